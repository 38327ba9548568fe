# Generated from tests/aio/drivers/oracledb/test_transactions.py by `make generate`. Do not edit.
"""Isolation, read-only and two-phase commit. The Mirror enforces none, so calls are checked."""

import pytest
from sqlalchemy import NullPool, StaticPool, event, exc, text

import asyncdb
from asyncdb import sync as db
from asyncdb.runtime import sqlalchemy_on_threads as sqlalchemy_side
from tests.support.twins import sync_inner, sync_run, sync_until
from tests.sync.oracle_kit import DUAL, TWO_PHASE, Recorder, server_error

SERIALIZABLE = "ALTER SESSION SET ISOLATION_LEVEL=SERIALIZABLE"
READ_COMMITTED = "ALTER SESSION SET ISOLATION_LEVEL=READ COMMITTED"
READ_ONLY = "SET TRANSACTION READ ONLY"


@pytest.fixture
def recorder():
    return Recorder(**{**dict.fromkeys(TWO_PHASE), "tpc_prepare": True})


@pytest.fixture
def recorded(url, make_engine, recorder):
    """An engine of one connection, which has been set up already."""

    def make(**options):
        if "poolclass" not in options:
            options.update(pool_size=1, max_overflow=0)
        engine = make_engine(url, connect_args=recorder.connect_args, **options)
        with engine.connect():
            recorder.take()
        return engine

    return make


def read(engine, **options):
    with engine.connect() as connection:
        if options:
            connection.execution_options(**options)
        assert connection.scalar(text(DUAL)) == 1
        connection.commit()


@pytest.mark.parametrize("options", [{}, {"poolclass": StaticPool}])
def test_a_connections_level_ends_with_its_loan(recorded, recorder, options):
    engine = recorded(**options)
    read(engine, isolation_level="SERIALIZABLE")
    read(engine)
    assert recorder.take() == [SERIALIZABLE, DUAL, "commit", READ_COMMITTED, DUAL, "commit"]


def test_an_engines_level_is_set_once_and_comes_back(recorded, recorder):
    engine = recorded(isolation_level="SERIALIZABLE")
    read(engine)
    assert recorder.take() == [DUAL, "commit"]
    read(engine, isolation_level="READ COMMITTED")
    read(engine)
    assert recorder.take() == [READ_COMMITTED, DUAL, "commit", SERIALIZABLE, DUAL, "commit"]


def test_a_level_that_a_borrower_sets_in_sql_is_undone(recorded, recorder):
    engine = recorded()
    own = "alter session set isolation_level = serializable"
    with db.pool_of(engine).acquire() as connection:
        connection.execute(own)
        connection.execute(DUAL)
    read(engine)
    assert recorder.take() == [own, DUAL, READ_COMMITTED, DUAL, "commit"]


def test_a_level_that_a_connect_listener_sets_is_the_one_to_go_back_to(url, make_engine, recorder):
    engine = make_engine(url, connect_args=recorder.connect_args, pool_size=1, max_overflow=0)
    event.listen(sync_inner(engine), "connect", lambda c, _: c.cursor().execute(SERIALIZABLE))
    read(engine)
    recorder.take()
    read(engine, isolation_level="READ COMMITTED")
    read(engine)
    assert recorder.take() == [READ_COMMITTED, DUAL, "commit", SERIALIZABLE, DUAL, "commit"]


def test_a_direct_transactions_settings_end_with_it(recorded, recorder):
    with db.pool_of(recorded()).acquire() as connection:
        with connection.transaction(isolation="SERIALIZABLE", read_only=True):
            connection.execute(DUAL)
            connection.execute(DUAL)
        assert recorder.take() == [SERIALIZABLE, READ_ONLY, DUAL, DUAL, "commit", READ_COMMITTED]
        connection.execute(DUAL)
        assert recorder.take() == [DUAL]


def test_nothing_runs_in_a_transaction_that_could_not_be_made_read_only(recorded, recorder):
    pool = db.pool_of(recorded())
    recorder.answers[READ_ONLY] = server_error("ORA-01453: SET TRANSACTION must be first")
    with pool.acquire() as connection:
        for _ in range(2):
            with pytest.raises(exc.DatabaseError, match="ORA-01453"):
                with connection.transaction(read_only=True):
                    connection.execute(DUAL)
    assert recorder.take() == [READ_ONLY, READ_ONLY]


def test_asking_for_the_level_keeps_an_open_transaction_and_leaves_no_other(recorded, recorder):
    engine = recorded()
    recorder.answers["begin :trans_id"] = lambda _, sql, out: out["trans_id"].setvalue(0, "1.2.3")
    recorder.answers["SELECT CASE"] = lambda execute, *_: execute("select 'SERIALIZABLE' from dual")
    with engine.connect() as connection:
        assert connection.get_isolation_level() == "SERIALIZABLE"
        connection.execute(text(DUAL))
        assert recorder.take()[-2:] == ["rollback", DUAL]
        connection.get_isolation_level()
        connection.commit()
        assert recorder.take()[2:] == ["commit"]


def test_lazy_begin_needs_no_commit_for_a_plain_read(recorded, recorder, items):
    with (recorded(lazy_begin=True)).begin() as connection:
        assert (connection.execute(items.select())).all() == []
    assert [call.split()[0] for call in recorder.take()] == ["SELECT"]


def test_what_oracle_lacks_is_refused(engine, pool):
    with pytest.raises(exc.ArgumentError, match="REPEATABLE READ"):
        read(engine, isolation_level="REPEATABLE READ")
    with pytest.raises(exc.ArgumentError, match="READ COMMITTED, SERIALIZABLE"):
        with pool.transaction(isolation="REPEATABLE READ"):
            pass
    with pytest.raises(exc.NotSupportedError, match="deferrable"):
        with pool.transaction(deferrable=True):
            pass


def test_autocommit_commits_and_ends_with_its_loan(recorded, pool, items):
    engine = recorded()
    with engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        connection.execute(items.insert().values(id=1))
    with engine.connect() as connection:
        connection.execute(items.insert().values(id=2))
    assert pool.fetch_all(items.select()) == [(1, None)]


def test_a_failed_lone_statement_leaves_no_transaction_for_the_next(
    recorded, recorder, pool, items
):
    def fail_after_writing(execute, *args):
        execute.__self__.connection.autocommit = False
        execute(f"insert into {items.name} (id) values (1)")
        raise server_error("ORA-20000: no")

    with db.pool_of(recorded()).acquire() as connection:
        recorder.answers["begin"] = fail_after_writing
        with pytest.raises(exc.DatabaseError, match="ORA-20000"):
            connection.execute("begin null; end;")
        connection.execute(items.insert().values(id=2))
        assert pool.fetch_all(items.select()) == [(2, None)]


def test_execute_many_of_plsql_is_all_or_nothing(pool, items):
    block = f"begin insert into {items.name} (id) values (:n); end;"
    with pytest.raises(asyncdb.UniqueViolation):
        pool.execute_many(block, [{"n": 1}, {"n": 1}])
    pool.execute_many(block, [{"n": 2}, {"n": 3}])
    assert pool.fetch_all(items.select().order_by("id")) == [(2, None), (3, None)]


# Two-phase commit


@pytest.mark.parametrize(
    ("steps", "calls"),
    [
        (["prepare", "commit"], ["tpc_prepare", "tpc_commit"]),
        (["commit"], ["tpc_prepare", "tpc_commit"]),
        (["prepare", "rollback"], ["tpc_prepare", "tpc_rollback"]),
        (["rollback"], ["tpc_rollback"]),
    ],
)
def test_two_phase_calls(recorded, recorder, steps, calls):
    def work(connection):
        transaction = connection.begin_twophase((7, "global", "branch"))
        assert recorder.arguments[-1] == ((7, "global", "branch"),)
        connection.execute(text(DUAL))
        for step in steps:
            getattr(transaction, step)()

    engine = recorded()
    with engine.connect() as connection:
        sync_run(connection, work)
    read(engine)
    assert recorder.take() == ["tpc_begin", DUAL, *calls, DUAL, "commit"]


@pytest.mark.parametrize("ending", ["commit", "rollback"])
def test_a_branch_that_only_read_is_over_once_prepared(recorded, recorder, ending):
    def work(connection):
        transaction = connection.begin_twophase()
        transaction.prepare()
        getattr(transaction, ending)()

    recorder.answers["tpc_prepare"] = False
    with (recorded()).connect() as connection:
        sync_run(connection, work)
    assert recorder.take() == ["tpc_begin", "tpc_prepare"]


def test_a_session_commits_in_two_phases(recorded, recorder):
    with sqlalchemy_side.Session(recorded(), twophase=True) as session, session.begin():
        session.execute(text(DUAL))
    assert recorder.take() == ["tpc_begin", DUAL, "tpc_prepare", "tpc_commit"]


def test_prepared_transactions_are_found_and_decided(recorded, recorder):
    def work(connection):
        first, second = connection.recover_twophase()
        connection.commit_prepared(first, recover=True)
        connection.rollback_prepared(second, recover=True)

    recorder.answers["tpc_recover"] = [(7, b"a", b"b"), (7, b"c", b"d")]
    with (recorded()).connect() as connection:
        sync_run(connection, work)
    assert recorder.arguments[-2:] == [((7, "a", "b"),), ((7, "c", "d"),)]
    assert recorder.take() == ["tpc_recover", "tpc_commit", "tpc_rollback"]


@pytest.mark.parametrize("options", [{}, {"poolclass": NullPool}])
@pytest.mark.parametrize(
    ("message", "raised"),
    [
        ("ORA-03113: end-of-file on communication channel", asyncdb.CommitOutcomeUnknown),
        ("ORA-02054: transaction 1.2.3 in-doubt", exc.DatabaseError),
    ],
)
def test_a_prepared_branch_is_never_rolled_back_unasked(
    recorded, recorder, options, message, raised
):
    engine = recorded(**options)
    recorder.answers["tpc_commit"] = server_error(message)
    with engine.connect() as connection:
        native = sync_run(connection, lambda inner: inner.connection.driver_connection)
        with pytest.raises(raised):
            sync_run(connection, lambda inner: inner.begin_twophase().commit())
    sync_until(lambda: not native.is_healthy())
    assert recorder.take()[-3:] == ["tpc_begin", "tpc_prepare", "tpc_commit"]
