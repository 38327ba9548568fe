# Generated from tests/aio/direct/test_batches.py by `make generate`. Do not edit.
"""Batches: their results, that they are all or nothing, and what they cost."""

import json
import threading
import uuid
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
import sqlalchemy as sa
from sqlalchemy import event, exc, func, insert, select, update

from asyncdb import sync as db
from asyncdb.runtime import on_threads as runtime
from asyncdb.runtime import sqlalchemy_on_threads as stock
from asyncdb.sync.drivers.psycopg.libpq import Wire
from asyncdb.sync.pool import loop_pool
from tests.support import with_driver
from tests.support.asyncpg_release import by_public_api
from tests.support.twins import sync_inner
from tests.sync.oracle_kit import HAS_PIPELINES

# More runs than psycopg takes to prepare a statement.
WARM = 7


class Oops(Exception):
    pass


def add(items, number):
    return insert(items).values(id=number)


def ids(source, items):
    return [row.id for row in source.fetch_all(select(items).order_by(items.c.id))]


def run(source, *statements):
    with source.batch() as batch:
        handles = [batch.fetch_value(statement) for statement in statements]
    return [handle.result() for handle in handles]


@pytest.fixture
def pg_items(pg_url, make_items):
    return make_items(pg_url)


@pytest.fixture
def counted(make_pool, proxy_to, monkeypatch):
    """`counted(url)` gives a pool of one connection, and the proxy that it goes through."""
    # Or a busy machine's pause would add the check of an idle connection.
    monkeypatch.setattr(loop_pool, "_TRUSTED_FOR", 600)

    def make(url):
        proxy = proxy_to(url)
        return make_pool(proxy.url(url), max_size=1), proxy

    return make


def test_each_statement_has_its_own_result(pool, items):
    in_order = select(items).order_by(items.c.id)
    with pool.batch() as batch:
        one = batch.execute(insert(items), {"id": 1, "name": "a"})
        many = batch.execute_many(insert(items), ({"id": n, "name": None} for n in (2, 3)))
        none = batch.execute_many(insert(items), [])
        before = batch.fetch_all(in_order)
        changed = batch.execute(update(items).where(items.c.id > 1).values(name="b"))
        returned = batch.fetch_one(add(items, 4).returning(items.c.id))
        after = batch.fetch_all(in_order)
        missing = batch.fetch_one(select(items).where(items.c.id == 9))
        count = batch.fetch_value(f"select count(*) from {items.name} where id > :n", {"n": 1})
    assert [handle.result() for handle in (one, many, none, changed, count)] == [1, 2, 0, 2, 3]
    assert before.result() == [(1, "a"), (2, None), (3, None)]
    assert (returned.result().id, missing.result()) == (4, None)
    assert after.result() == [(1, "a"), (2, "b"), (3, "b"), (4, None)]
    assert after.result() == pool.fetch_all(in_order)


def test_values_are_converted_as_for_a_lone_statement(url, pool, make_tables):
    kinds = [
        sa.Integer(),
        sa.Numeric(8, 2),
        sa.Float(),
        sa.Text(),
        sa.LargeBinary(),
        sa.TIMESTAMP(),
    ]
    columns = (sa.Column(f"c{n}", kind) for n, kind in enumerate(kinds))
    table = sa.Table(f"kinds_{uuid.uuid4().hex[:8]}", sa.MetaData(), *columns)
    make_tables(url, table.metadata)
    row = (1, Decimal("2.50"), 0.5, "é" * 5000, b"\0" * 5000, datetime(2025, 1, 2, 3, 4, 5, 6))
    with pool.batch() as batch:
        batch.execute(insert(table), dict(zip(table.c.keys(), row, strict=True)))
        found = [batch.fetch_one(select(table)) for _ in range(2)]
    alone = pool.fetch_one(select(table))
    assert alone == row
    assert [repr(tuple(handle.result())) for handle in found] == [repr(tuple(alone))] * 2


def test_nothing_is_borrowed_or_sent_before_the_block_ends_well(pool, items):
    with pool.batch():
        pass
    with pytest.raises(Oops):
        with pool.batch() as batch:
            handle = batch.execute(add(items, 1))
            with pytest.raises(exc.InvalidRequestError, match="after the block"):
                handle.result()
            raise Oops
    assert pool.stats().size == 0
    with pytest.raises(exc.InvalidRequestError, match="nothing was sent"):
        handle.result()
    with pytest.raises(exc.InvalidRequestError, match="has ended"):
        batch.execute(add(items, 1))
    with pytest.raises(exc.InvalidRequestError, match="runs once"):
        with batch:
            pass
    with pytest.raises(exc.InvalidRequestError, match="Enter the batch's block"):
        pool.batch().execute(add(items, 1))
    assert ids(pool, items) == []


def test_parameters_are_taken_at_the_call(pool, items):
    values, wanted = {"name": "a"}, [1]
    with pool.batch() as batch:
        for values["id"] in (1, 2):
            batch.execute(insert(items), values)
        found = batch.fetch_all(select(items.c.id).where(items.c.id.in_(wanted)))
        named = batch.fetch_all(f"select id from {items.name} where name = :name", values)
        values.clear()
        wanted.append(2)
    assert (found.result(), len(named.result())) == ([(1,)], 2)


def test_nested_values_are_taken_at_the_call(pg_url, make_pool):
    document, numbers, data = {"tags": ["a"]}, [1], bytearray(b"a")
    with make_pool(pg_url).batch() as batch:
        as_json = batch.fetch_value(select(sa.cast(sa.literal(document, sa.JSON), sa.JSON)))
        row = batch.fetch_one("select :n::int[], :d::bytea", {"n": numbers, "d": data})
        for changing in (document["tags"], numbers, data):
            changing.clear()
    assert (as_json.result(), row.result()) == ({"tags": ["a"]}, ([1], b"a"))


def test_values_that_deepcopy_refuses_are_taken_at_the_call(pg_url, make_engine):
    class Attributes(dict):
        __getattr__ = dict.__getitem__

    class Serializer:
        def __init__(self):
            self.lock = threading.Lock()

        def dumps(self, value):
            return json.dumps(value)

    pool = db.pool_of(make_engine(pg_url, json_serializer=Serializer().dumps))
    document, data = Attributes(tags=["a"]), bytearray(b"a")
    both = select(
        sa.cast(sa.bindparam("document", type_=sa.JSON), sa.JSON),
        sa.cast(sa.bindparam("data", type_=sa.LargeBinary), sa.LargeBinary),
    )
    with pool.batch() as batch:
        row = batch.fetch_one(both, {"document": document, "data": memoryview(data)})
        document.tags.clear()
        data[0] = 0
    assert row.result() == ({"tags": ["a"]}, b"a")


@pytest.mark.parametrize("place", ["open_pipeline", "send_part", "_wait"])
def test_an_interrupt_between_waits_keeps_the_connection(
    psycopg_url, make_pool, make_items, monkeypatch, place
):
    """Ctrl-C can come at any line, as when a pipeline has been opened but has no Sync yet."""

    class Interrupt(BaseException):
        pass

    items, pool = make_items(psycopg_url), make_pool(psycopg_url, max_size=1)
    pid, original = pool.fetch_value("select pg_backend_pid()"), getattr(Wire, place)

    def interrupted(wire, *args, **kw):
        monkeypatch.setattr(Wire, place, original)
        if place == "open_pipeline":
            original(wire)
        raise Interrupt

    with pool.acquire() as connection:
        monkeypatch.setattr(Wire, place, interrupted)
        with pytest.raises(Interrupt):
            run(connection, add(items, 1), select(sa.literal("x" * 200_000), func.pg_sleep(9)))
        assert connection.fetch_value("select pg_backend_pid()") == pid
    assert ids(pool, items) == []


@pytest.mark.parametrize("many", [False, True])
def test_a_failure_applies_nothing_and_names_its_statement(pool, items, many):
    with pytest.raises(db.UniqueViolation, match="statement 3 of 4 failed") as caught:
        with pool.batch() as batch:
            first = batch.execute(add(items, 1))
            batch.execute_many(insert(items), [{"id": 2}, {"id": 3}])
            if many:
                culprit = batch.execute_many(insert(items), [{"id": 4}, {"id": 1}])
            else:
                culprit = batch.execute(add(items, 1))
            last = batch.execute(update(items).values(name="x"))
    assert caught.value.statement.startswith("INSERT")
    with pytest.raises(db.UniqueViolation):
        culprit.result()
    for handle in (first, last):
        with pytest.raises(exc.InvalidRequestError, match="its batch failed"):
            handle.result()
    assert (ids(pool, items), pool.stats().closed) == ([], {})


@pytest.mark.parametrize("bad", [object(), "\ud800"], ids=["object", "surrogate"])
def test_a_value_that_the_driver_refuses_applies_nothing(pool, items, bad):
    def fail(source):
        with pytest.raises((exc.DBAPIError, UnicodeError)) as caught:
            with source.batch() as batch:
                batch.execute(add(items, 1))
                rows = [{"id": 2, "name": "a"}, {"id": 3, "name": bad}]
                batch.execute_many(f"insert into {items.name} values (:id, :name)", rows)
        assert "statement 2 of 2" in f"{caught.value} {getattr(caught.value, '__notes__', '')}"

    fail(pool)
    with pool.transaction() as conn:
        conn.execute(add(items, 7))
        fail(conn)
    assert ids(pool, items) == [7]


def test_a_result_that_cannot_be_converted_fails_only_its_handle(pool, items):
    class Broken(sa.TypeDecorator):
        impl, cache_ok = sa.Integer, True

        def process_result_value(self, value, dialect):
            raise Oops

    with pool.batch() as batch:
        batch.execute(add(items, 1))
        broken = batch.fetch_all(select(sa.type_coerce(items.c.id, Broken)))
        last = batch.execute(add(items, 2))
    with pytest.raises(Oops):
        broken.result()
    assert (last.result(), ids(pool, items)) == (1, [1, 2])


def test_rows_that_psycopg_cannot_read_fail_only_their_handle(psycopg_url, make_pool):
    with make_pool(psycopg_url).batch() as batch:
        broken, sound = batch.fetch_value("select 'infinity'::date"), batch.fetch_value("select 1")
    with pytest.raises(exc.DataError, match="infinity"):
        broken.result()
    assert sound.result() == 1


def test_inside_a_transaction_it_is_a_savepoint(pool, items):
    with pool.transaction() as conn:
        run(conn, add(items, 1), add(items, 2))
        with pytest.raises(db.UniqueViolation):
            run(conn, add(items, 3), add(items, 1))
        with pytest.raises(exc.DBAPIError, match="statement 2 of 2"):
            run(conn, select(items), "select * from no_such_table")
        conn.execute(add(items, 4))
        assert ids(pool, items) == []
    with pytest.raises(Oops):
        with pool.transaction() as conn:
            run(conn, add(items, 5), add(items, 6))
            raise Oops
    assert ids(pool, items) == [1, 2, 4]


def test_it_does_not_mend_a_failed_transaction(pg_url, make_pool):
    with pytest.raises(exc.InternalError, match="not committed"):
        with make_pool(pg_url).transaction() as conn:
            run(conn, "select 1", "select 2")
            with pytest.raises(exc.DBAPIError):
                conn.execute("select 1 / 0")
            with pytest.raises(exc.DBAPIError, match="aborted") as caught:
                run(conn, "select 1", "select 2")
    assert "statement 1" not in str(caught.value)


def test_it_joins_a_sessions_transaction(engine, pool, items):
    with stock.Session(engine) as session:
        conn = db.connection_of(session)
        run(conn, add(items, 1), add(items, 2))
        with pytest.raises(db.UniqueViolation):
            run(conn, add(items, 3), add(items, 1))
        assert ids(pool, items) == []
        session.commit()
        run(db.connection_of(session), add(items, 4), add(items, 5))
    with engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        conn = db.connection_of(connection)
        with pytest.raises(db.UniqueViolation):
            run(conn, add(items, 6), add(items, 1))
        run(conn, add(items, 7), add(items, 8))
        assert ids(pool, items) == [1, 2, 7, 8]


def test_a_failure_at_the_commit_blames_no_statement(pg_url, make_pool):
    with make_pool(pg_url).acquire() as conn:
        conn.execute("create temp table late (n int unique deferrable initially deferred)")
        with pytest.raises(db.UniqueViolation) as caught:
            run(conn, *["insert into late values (1)"] * 2)
        assert caught.value.statement is None
        assert "statement" not in str(caught.value)
        assert conn.fetch_all("select * from late") == []


def test_a_connection_lost_at_the_commit_leaves_it_in_doubt(pg_url, pg_items, counted):
    pool, proxy = counted(pg_url)
    proxy.cut_after(b"COMMIT")
    with pytest.raises(db.CommitOutcomeUnknown) as caught:
        run(pool, add(pg_items, 1), add(pg_items, 2))
    assert "applied nothing" not in str(caught.value)
    assert ids(pool, pg_items) in ([], [1, 2])


def test_a_connection_lost_before_the_commit_applies_nothing(url, items, counted):
    pool, proxy = counted(url)
    proxy.cut_after(b"INSERT INTO")
    with pytest.raises(db.ConnectionLost) as caught:
        with pool.transaction() as conn:
            run(conn, add(items, 1), add(items, 2), add(items, 3))
    assert not isinstance(caught.value, db.CommitOutcomeUnknown)
    assert ids(pool, items) == []


def test_statements_that_would_break_it_up_are_refused(url, pool):
    refused = ["commit", "/* x */ ROLLBACK", "savepoint a", "set transaction read only"]
    if url.startswith("oracle"):
        refused += ["create table t (n int)", "begin null; end;", "call p()", "truncate table t"]
    else:
        refused += ["select 1; commit", "copy t from stdin", "release a", "begin", "end"]
    with pool.batch() as batch:
        for sql in refused:
            with pytest.raises(exc.InvalidRequestError, match="batch"):
                batch.execute(sql)


@pytest.mark.parametrize("sql", ["do $$ begin commit; end $$", "vacuum"])
def test_the_server_refuses_a_statement_that_commits(pg_url, make_pool, pg_items, sql):
    pool = make_pool(pg_url)
    with pytest.raises(exc.DBAPIError, match="statement 2 of 2"):
        run(pool, add(pg_items, 1), sql)
    assert ids(pool, pg_items) == []


def test_later_statements_see_ddl_and_settings(pg_url, make_pool, pg_items):
    pool, name = make_pool(pg_url, max_size=1), pg_items.name
    read, moment = f"select * from {name}", "select timestamptz '2025-01-02 00:00Z'"
    for _ in range(WARM):
        run(pool, read, moment)
    with pool.batch() as batch:
        batch.execute(f"alter table {name} add extra int default 5")
        batch.execute(add(pg_items, 1))
        row, before = batch.fetch_one(read), batch.fetch_value(moment)
        batch.execute("set local time zone 'Asia/Tokyo'")
        after = batch.fetch_value(moment)
    assert row.result() == pool.fetch_one(read) == (1, None, 5)
    assert before.result() == after.result() == datetime(2025, 1, 2, tzinfo=UTC)
    if "psycopg" in pg_url:
        assert after.result().utcoffset() == timedelta(hours=9) != before.result().utcoffset()


@pytest.mark.parametrize("nested", [False, True])
def test_it_recovers_from_another_clients_migration(pg_url, make_pool, pg_items, nested):
    pool, name = make_pool(pg_url, max_size=1), pg_items.name
    write = f"insert into {name} (id) select count(*) from {name}"
    for _ in range(WARM):
        run(pool, write, f"select * from {name}")
    make_pool(pg_url).execute(f"alter table {name} add extra int")
    with pool.transaction() if nested else pool.acquire() as conn, conn.batch() as batch:
        batch.execute(write)
        rows = batch.fetch_all(f"select * from {name}")
    assert [tuple(row) for row in rows.result()] == [(n, None, None) for n in range(WARM + 1)]


def test_a_function_is_never_called_twice(pg_url, make_pool, pg_items):
    pool, read = make_pool(pg_url, max_size=1), f"select * from {pg_items.name}"
    for _ in range(WARM):
        pool.execute(read)
    make_pool(pg_url).execute(f"alter table {pg_items.name} add extra int")
    try:
        run(pool, "select pg_advisory_lock(713)", read)
    except exc.DBAPIError:
        assert "asyncpg" in pg_url  # psycopg uses no prepared statement after the call
    assert run(pool, *["select pg_advisory_unlock(713)"] * 2) == [True, False]


def test_the_next_borrower_gets_the_sessions_defaults_back(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1)
    run(pool, "select 1", "set default_transaction_read_only = on", "select 2")
    assert pool.fetch_value("show default_transaction_read_only") == "off"


@pytest.mark.parametrize("pooled", [False, True])
def test_settings_hold_for_it_and_no_longer(pg_url, make_pool, request, pooled):
    if pooled:
        driver = sa.make_url(pg_url).get_driver_name()
        pg_url = with_driver(request.getfixturevalue("pgbouncer_url"), driver)
    pool, ask = make_pool(pg_url, max_size=1), "select current_setting('app.tenant', true)"
    for tenant in map(str, range(WARM)):
        view = pool.with_settings({"app.tenant": tenant, "search_path": "public"})
        assert run(view, "select 1", ask, ask) == [1, tenant, tenant]
    assert run(view, ask, "reset all", ask) == [tenant, None, tenant]
    with view.transaction() as conn:
        with pytest.raises(exc.DBAPIError):
            run(conn, ask, "select 1 / 0")
        assert [conn.fetch_value(ask), *run(conn, ask, ask)] == [tenant] * 3
    assert not pool.fetch_value(ask)


def test_an_engines_options_and_listeners_hold(pg_url, make_engine, pg_items):
    engine = make_engine(pg_url, pool_size=1)
    elsewhere = pg_items.to_metadata(sa.MetaData(), schema="tenant")
    options = {"schema_translate_map": {"tenant": "public"}, "isolation_level": "SERIALIZABLE"}
    view = engine.execution_options(**options)
    found = run(db.pool_of(view), add(elsewhere, 1), "show transaction_isolation")
    assert found == [None, "serializable"]

    @event.listens_for(sync_inner(engine), "checkout")
    def choose_tenant(connection, record, proxy):
        connection.cursor().execute("set local app.tenant = 'acme'")

    found = run(db.pool_of(engine), add(pg_items, 2), "show app.tenant")
    assert (found, ids(db.pool_of(engine), pg_items)) == ([None, "acme"], [1, 2])


@pytest.mark.parametrize("pooled", [False, True])
def test_a_command_timeout_stops_it(pg_url, make_pool, pg_items, request, pooled):
    url = pg_url
    if pooled:
        driver = sa.make_url(pg_url).get_driver_name()
        url = with_driver(request.getfixturevalue("pgbouncer_url"), driver)
    pool = make_pool(url, max_size=1, connect_args={"command_timeout": 0.5})
    with pytest.raises((db.QueryCanceled, TimeoutError)):
        run(pool, add(pg_items, 1), "select pg_sleep(60)")
    assert run(pool, select(func.count()).select_from(pg_items), "select 1") == [0, 1]


def test_large_parameters_and_results_at_once(pg_url, make_pool):
    # Far more, in each direction, than the sockets' buffers hold.
    large = "x" * (1 << 20)
    with make_pool(pg_url).batch() as batch:
        echoes = [batch.fetch_value("select :v::text", {"v": large}) for _ in range(24)]
        many = batch.execute_many("select :v::text", [{"v": large}] * 24)
        small = [batch.fetch_value("select :n::int", {"n": n}) for n in range(2000)]
    assert all(echo.result() == large for echo in echoes)
    assert (many.result(), [handle.result() for handle in small]) == (24, list(range(2000)))


def test_a_long_batch_on_oracle(oracle_url, make_pool, make_items):
    items = make_items(oracle_url)
    with make_pool(oracle_url).batch() as batch:
        counts = [batch.execute(insert(items), {"id": n}) for n in range(60)]
        numbers = batch.fetch_all("select level from dual connect by level <= 250")
        total = batch.fetch_value(select(func.count()).select_from(items))
    assert {count.result() for count in counts} == {1}
    assert (len(numbers.result()), total.result()) == (250, 60)


def test_round_trips(url, items, counted):
    pool, proxy = counted(url)
    reads = [select(items).where(items.c.id == n) for n in range(3)]
    writes = [update(items).values(name="a"), update(items).values(name="b"), reads[0]]

    def trips(source, statements):
        for _ in range(3):
            proxy.reset_counts()
            run(source, *statements)
        return proxy.round_trips

    found = [trips(pool, reads), trips(pool, writes)]
    with pool.transaction() as conn:
        found += [trips(conn, reads), trips(conn, writes)]
    expected = {
        "psycopg": [1, 1, 1, 1],
        "asyncpg": [5, 5, 5, 5] if by_public_api(url) else [4, 4, 5, 5],
        "oracledb": [1, 2, 1, 2] if runtime.IS_ASYNC and HAS_PIPELINES else [4, 4, 4, 4],
    }
    assert found == expected[sa.make_url(url).get_driver_name()]
