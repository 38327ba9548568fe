# Generated from tests/aio/replicas/test_promise.py by `make generate`. Do not edit.
"""A reader sees what its engine or pool has committed, on healthy and on lagging replicas."""

import pytest
from sqlalchemy import Column, Integer, event, exc, func, select, text
from sqlalchemy.orm import DeclarativeBase, Session

from asyncdb import sync as db
from asyncdb.replication import standby, tokens
from asyncdb.replication.positions import Position
from asyncdb.sync.pool import committing
from tests.support.servers import Cluster
from tests.support.twins import SyncTasks, sync_inner, sync_run, sync_until
from tests.sync.engine_kit import native_of, run_on
from tests.sync.replica_kit import Notes, paused, started, until_on, until_states


@pytest.fixture
def engine(replicated, make_engine, notes):
    engine = replicated(make_engine)
    started(engine)
    return engine


@pytest.fixture
def pool(engine):
    return db.pool_of(engine)


def look(engine, notes):
    with db.reader_of(engine).connect() as connection:
        return tuple((connection.execute(notes.look)).one())


def lone(engine, notes):
    db.pool_of(engine).execute(notes.add)


def in_a_query(engine, notes):
    db.pool_of(engine).fetch_all(f"with w as ({notes.add_sql} returning id) table w")


def many(engine, notes):
    db.pool_of(engine).execute_many(notes.table.insert(), [{"id": 1}])


def block(engine, notes):
    with db.pool_of(engine).transaction() as connection:
        connection.execute(notes.add)


def batch(engine, notes):
    with db.pool_of(engine).batch() as together:
        together.execute(notes.add)
        together.fetch_all(notes.look)


def copy(engine, notes):
    with db.pool_of(engine).acquire() as connection:
        connection.copy_in(notes.table.name, [(1,)])


def session(engine, notes):
    with Session(engine) as writer:
        writer.execute(select(1))
        writer.execute(notes.add)
        writer.commit()


def autocommit(engine, notes):
    with engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        connection.execute(notes.add)


def commit_as_sql(engine, notes):
    with engine.connect() as connection:
        connection.execute(notes.add)
        connection.exec_driver_sql("commit and chain")


def two_phase(engine, notes):
    def work(connection):
        transaction = connection.begin_twophase()
        connection.execute(notes.add)
        transaction.prepare()
        transaction.commit()

    with engine.connect() as connection:
        sync_run(connection, work)


def not_flushed(engine, notes):
    db.pool_of(engine).with_settings({"synchronous_commit": "off"}).execute(notes.add)


def before_an_error(engine, notes):
    with pytest.raises(exc.DBAPIError, match="on purpose"):
        db.pool_of(engine).execute(
            f"do $$ begin {notes.add_sql}; commit; raise 'on purpose'; end $$"
        )


def on_the_driver(engine, notes):
    with (
        engine.connect() as connection,
        (native := native_of(connection)).transaction(),
    ):
        run_on(native, notes.add_sql)


WRITES = [lone, in_a_query, many, block, batch, copy, session, autocommit, commit_as_sql]
WRITES += [two_phase, not_flushed, before_an_error, on_the_driver]


@pytest.mark.parametrize("write", WRITES)
def test_every_way_to_commit_is_seen(engine, pool, cluster, notes, write):
    on_primary = 1, cluster.primary.port
    with paused(*cluster.standbys):
        with db.consistency() as mine:
            write(engine, notes)
            assert look(engine, notes) == on_primary
        assert look(engine, notes) == on_primary
        sync_until(lambda: mine.token != tokens.UNKNOWN)
        with db.consistency(mine.token):
            assert db.reader_of(pool).fetch_one(notes.look) == on_primary
        with db.consistency():
            count, port = look(engine, notes)
            assert count == 0 and port != cluster.primary.port
    until_on(pool, notes, cluster.standbys, 1)
    with db.consistency(mine.token):
        until_on(pool, notes, cluster.standbys, 1)


def test_each_read_is_judged_by_the_replica_that_it_goes_to(pool, cluster, notes):
    slow, fast = cluster.standbys
    with paused(slow):
        pool.execute(notes.add)
        until_on(pool, notes, [fast], 1)
        for _ in range(20):
            assert db.reader_of(pool).fetch_one(notes.look) == (1, fast.port)


def test_a_token_holds_in_another_pool(pool, replicated, make_pool, cluster, notes):
    other = started(replicated(make_pool))
    with paused(*cluster.standbys):
        with db.consistency() as mine:
            pool.execute(notes.add)
            assert db.reader_of(other).fetch_one(notes.look) == (1, cluster.primary.port)
        assert len(mine.token) < 60 and mine.token != tokens.UNKNOWN
        with db.consistency(mine.token) as later:
            assert db.reader_of(other).fetch_one(notes.look) == (1, cluster.primary.port)
    with db.consistency(later.token):
        until_on(other, notes, cluster.standbys, 1)


def test_a_pool_without_replicas_leaves_a_safe_token(pool, replicated, make_pool, cluster, notes):
    with paused(*cluster.standbys):
        with db.consistency() as mine:
            replicated(make_pool, replicas=[]).execute(notes.add)
        with db.consistency(mine.token):
            assert db.reader_of(pool).fetch_one(notes.look) == (1, cluster.primary.port)


def test_inner_blocks_count_for_the_outer_one(pool, cluster, notes):
    with paused(*cluster.standbys), db.consistency() as outer:
        with db.consistency():
            pool.execute(notes.add)
        assert db.reader_of(pool).fetch_one(notes.look) == (1, cluster.primary.port)
        assert outer.token != db.consistency().token


def test_bad_tokens_go_to_the_primary_and_are_mended(pool, cluster, notes):
    with db.consistency() as mine:
        pool.execute(notes.add)
    [(key, position)] = tokens.read(mine.token).items()
    bad = [
        "",
        "x",
        "'; drop table t --",
        mine.token[:-1],
        mine.token.swapcase(),
        "é" * 9999,
        b"1",
        7,
    ]
    bad.append(tokens.write({b"others": Position(1, 1)}))
    bad.append(tokens.write({key: position._replace(lsn=2**63)}))
    with db.consistency(mine.token):
        until_on(pool, notes, cluster.standbys, 1)
    for token in [*bad, tokens.write({key: Position(9, 1)})]:
        with db.consistency(token) as theirs:
            assert db.reader_of(pool).fetch_one(notes.look) == (1, cluster.primary.port)
        if token in bad:
            sync_until(lambda: theirs.token not in (token, tokens.UNKNOWN))  # noqa: B023
            with db.consistency(theirs.token):
                until_on(pool, notes, cluster.standbys, 1)


@pytest.mark.parametrize("token", [tokens.UNKNOWN, tokens.write({b"others": Position(1, 1)})])
def test_one_read_mends_a_token_that_has_no_position(engine, pool, cluster, notes, token):
    # Without the watch, no report can come by luck.
    watch = pool._shared_pool.replicas._watch
    for probe in watch.start():
        probe.stop()
    with paused(*cluster.standbys):
        cluster.primary.sql(notes.add_sql)
        with db.consistency(token) as theirs:
            assert look(engine, notes) == (1, cluster.primary.port)
        mended = theirs.token
        assert mended not in (token, tokens.UNKNOWN)
        watch.stop()
        with db.consistency(mended):
            assert look(engine, notes) == (1, cluster.primary.port)
    with db.consistency(mended):
        until_on(pool, notes, cluster.standbys, 1)


def test_statements_prepared_before_the_replay_of_ddl_are_dropped(
    replicated, make_pool, cluster, notes
):
    replica = cluster.standbys[0]
    pool = started(replicated(make_pool, replicas=[replica.url], max_size=1))
    reader, everything = db.reader_of(pool), f"select *, 0 from {notes.table.name}"
    with paused(replica):
        pool.execute(f"alter table {notes.table.name} add column added int")
        pool.execute(notes.add)
        with db.consistency():
            for _ in range(10):  # psycopg prepares a statement only after several runs
                assert reader.fetch_all(everything) == []
    until_on(pool, notes, [replica], 1)
    with reader.transaction() as connection:
        assert connection.fetch_one(notes.look) == (1, replica.port)
        assert connection.fetch_all(everything) == [(1, None, 0)]


def test_wal_that_no_commit_flushes_does_not_keep_reads_on_the_primary(pool, cluster, notes):
    with pool.transaction() as left_open:
        left_open.execute(notes.add)
        pool.execute("select pg_backend_pid()")  # for all that asyncdb knows, it writes
        with paused(*cluster.standbys):
            assert db.reader_of(pool).fetch_one(notes.look) == (0, cluster.primary.port)
        until_on(pool, notes, cluster.standbys, 0)


def test_a_position_at_the_start_of_a_segment_is_reached(pool, cluster, notes):
    with db.consistency() as mine:
        pool.execute(notes.add)
        pool.execute("select pg_switch_wal()")
    [position] = tokens.read(mine.token).values()
    assert position.lsn % 2**24 != 40


@pytest.mark.parametrize("question", ["pg_sleep(600)", "1 / 0"])
def test_a_commit_stands_without_its_position(pool, cluster, notes, monkeypatch, question):
    ask = committing.ask_primary
    with paused(*cluster.standbys), db.consistency():
        with pool.acquire() as connection:
            pid = connection.fetch_value("select pg_backend_pid()")

            def fail(driver):
                if driver.handshake_pid() == pid:
                    driver.execute(f"select {question}", (), None)
                return ask(driver)

            monkeypatch.setattr(committing, "ask_primary", fail)
            connection.execute(notes.add)
            assert connection.fetch_one(notes.look) == (1, cluster.primary.port)
            with connection.transaction():
                connection.execute(notes.add)
        assert db.reader_of(pool).fetch_one(notes.look) == (2, cluster.primary.port)
        assert pool.fetch_one(notes.look) == (2, cluster.primary.port)
    assert pool.stats().closed == {}


def test_a_promotion_beside_a_primary_that_lives_on(make_pool, on_driver):
    with Cluster() as own:
        notes, [heir] = Notes(own), own.standbys
        hosts = ",".join(f"{server.host}:{server.port}" for server in (heir, own.primary))
        url = on_driver(f"postgresql://postgres@{hosts}/postgres?target_session_attrs=primary")
        pool = started(make_pool(url, replicas=[heir.url]))
        reader = db.reader_of(pool)
        with db.consistency():
            with reader.acquire() as held:
                assert held.fetch_one(notes.look) == (0, heir.port)
                heir.promote()
                with pytest.raises(exc.DBAPIError, match="read-only transaction"):
                    held.execute(notes.add)
        with pool.acquire() as old, pool.acquire() as new:
            assert old.fetch_one(notes.look) == (0, own.primary.port)
            new.execute(notes.add)
        with reader.acquire() as first, reader.acquire() as second:
            assert first.fetch_one(notes.look) == (1, heir.port)
            assert second.fetch_one(notes.look) == (1, heir.port)
        pool.close()


# A reader on the primary


@pytest.mark.parametrize(
    "steps",
    [
        ["commit", "begin", "savepoint a", "select 1", "rollback to a", "{}"],
        ["select 1", "commit and chain", "set transaction read write", "{}"],
        ["select 1", "commit; {}"],
        ["set transaction read write; {}"],
    ],
)
def test_sql_cannot_make_a_reader_write(replicated, make_engine, cluster, notes, steps):
    *before, write = steps
    with db.reader_of(replicated(make_engine, replicas=[])).connect() as connection:
        if "begin" in steps:
            connection.execution_options(isolation_level="AUTOCOMMIT")
        for step in before:
            connection.exec_driver_sql(step)
        with pytest.raises(exc.SQLAlchemyError, match="read-only"):
            connection.exec_driver_sql(write.format(notes.add_sql))
    assert cluster.primary.sql(f"table {notes.table.name}") == []


def test_set_local_outlasts_the_transaction_settings(replicated, make_engine):
    reader = db.reader_of(replicated(make_engine, replicas=[]))
    settings = {"app.a": "given", "app.b": "given"}
    both = text("select current_setting('app.a'), current_setting('app.b')")
    with reader.execution_options(transaction_settings=settings).connect() as connection:
        connection.execute(text("set local app.a = 'own'"))
        assert (connection.execute(both)).one() == ("own", "given")
        connection.execute(text("reset all"))
        assert (connection.execute(both)).one() == ("given", "given")


# A reader that keeps its connection


def test_a_session_sees_what_is_committed_between_its_statements(engine, pool, cluster, notes):
    class Base(DeclarativeBase):
        pass

    class Note(Base):
        __tablename__ = notes.table.name
        id = Column(Integer, primary_key=True)

    tenant = select(func.current_setting("app.tenant"), func.inet_server_port())
    reader = db.reader_of(engine).execution_options(transaction_settings={"app.tenant": "a"})
    with paused(*cluster.standbys):
        with Session(reader) as reading:
            assert reading.get(Note, 1) is None
            assert (reading.execute(tenant)).one() != ("a", cluster.primary.port)
            pool.execute(notes.add)
            assert (reading.get(Note, 1)).id == 1
            assert (reading.execute(tenant)).one() == ("a", cluster.primary.port)


def test_a_connection_with_state_waits_for_its_replica(pool, cluster, notes):
    with db.reader_of(pool).acquire() as connection, SyncTasks() as tasks:
        connection.execute("set app.tenant = 'a'")
        with paused(*cluster.standbys):
            pool.execute(notes.add)
            read = tasks.start(connection.fetch_one, notes.look)
            sync_until(lambda: all(each.lag_bytes for each in pool.stats().replicas))
    count, port = read.result()
    assert count == 1 and port != cluster.primary.port


def test_it_fails_rather_than_be_stale(engine, pool, cluster, notes, monkeypatch):
    with db.reader_of(engine).connect() as connection:
        connection.execute(text("set local app.tenant = 'a'"))
        with paused(*cluster.standbys):
            pool.execute(notes.add)
            monkeypatch.setattr(standby, "MOST_LAG", 0.2)
            with pytest.raises(db.SerializationFailure, match="has not caught up"):
                connection.execute(notes.look)


def test_a_snapshot_stays_on_its_replica(pool, cluster, notes):
    with db.reader_of(pool).transaction(isolation="REPEATABLE READ") as connection:
        first = connection.fetch_one(notes.look)
        with paused(*cluster.standbys):
            pool.execute(notes.add)
            assert connection.fetch_one(notes.look) == first


@pytest.mark.parametrize(
    "steps",
    [
        ["select 1", "commit and chain"],
        ["set transaction isolation level read committed", "select 1"],
    ],
)
def test_a_snapshot_that_sql_has_given_up(engine, pool, cluster, notes, monkeypatch, steps):
    reader = db.reader_of(engine).execution_options(isolation_level="REPEATABLE READ")
    with reader.connect() as connection:
        for step in steps:
            connection.exec_driver_sql(step)
        with paused(*cluster.standbys):
            pool.execute(notes.add)
            monkeypatch.setattr(standby, "MOST_LAG", 0.2)
            with pytest.raises(db.SerializationFailure, match="has not caught up"):
                connection.execute(notes.look)


# Spreading and leaving out


def test_the_least_busy_replica_is_chosen(pool, cluster, notes):
    reader = db.reader_of(pool)
    ports = [(reader.fetch_one(notes.look))[1] for _ in range(6)]
    assert sorted(ports) == sorted(standby.port for standby in cluster.standbys * 3)
    with reader.acquire() as busy:
        _, taken = busy.fetch_one(notes.look)
        assert taken not in [(reader.fetch_one(notes.look))[1] for _ in range(6)]
    assert pool.stats().reads == {"replica": 13}
    assert sum(replica.reads for replica in pool.stats().replicas) == 13


def test_one_that_is_far_behind_is_left_out(pool, cluster, notes, monkeypatch):
    monkeypatch.setattr(standby, "MOST_LAG", 0.3)
    slow, fast = cluster.standbys
    with paused(slow), db.consistency():
        cluster.primary.sql(notes.add_sql)
        until_states(pool, "far behind", "ready")
        behind = pool.stats().replicas[0]
        assert behind.lag_seconds > 0.3 and behind.lag_bytes > 0
        for _ in range(4):
            assert db.reader_of(pool).fetch_one(notes.look) == (1, fast.port)
    until_states(pool, "ready", "ready")


def test_serializable_work_runs_on_the_primary(engine, pool, cluster, notes):
    with db.reader_of(pool).transaction(isolation="SERIALIZABLE") as connection:
        assert connection.fetch_one(notes.look) == (0, cluster.primary.port)
    strict = db.reader_of(engine).execution_options(isolation_level="SERIALIZABLE")
    assert look(strict, notes) == (0, cluster.primary.port)
    assert pool.stats().reads == {"serializable": 2}


def test_listeners_and_options_are_shared(replicated, make_engine, cluster, notes):
    def name_it(connection):
        connection.execute("set application_name = 'named'")

    engine, ports = replicated(make_engine, pool_on_connect=name_it), set()
    reader, inner = db.reader_of(engine), sync_inner(engine)
    engine.dispose()
    event.listen(inner, "do_connect", lambda d, r, a, given: ports.add(int(given["port"])))
    event.listen(inner, "checkout", lambda c, *_: c.cursor().execute("set local app.a = 'b'"))
    pool = started(engine)
    ask = text("select current_setting('application_name'), current_setting('app.a')")
    with db.consistency():
        with reader.connect() as connection:
            assert (connection.execute(ask)).one() == ("named", "b")
        assert db.pool_of(reader).fetch_one(ask) == ("named", "b")
    assert ports == {server.port for server in cluster.servers}
    assert pool.stats().reads == {"replica": 2}
