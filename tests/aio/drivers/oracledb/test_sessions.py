"""Oracle's own ways with a session: lone queries, draining, outages and invalid packages.

The Mirror produces few of these, so the driver's answers or the server's packets are stood in for.
"""

import struct

import pytest
from sqlalchemy import event, exc, select, text

from asyncdb import aio as db
from asyncdb.aio.drivers.oracledb.driver import OracledbDriver
from tests.aio.engine_kit import ids_in, inside, native_of, run_on
from tests.aio.oracle_kit import DUAL, TWO_PHASE, Recorder, server_error, unique
from tests.support.twins import async_inner, async_until

SERIALIZABLE = "ALTER SESSION SET ISOLATION_LEVEL=SERIALIZABLE"
READ_COMMITTED = "ALTER SESSION SET ISOLATION_LEVEL=READ COMMITTED"
LOCKING = "select 'as over a link' from dual"
# A control packet with an in-band notification of ORA-12573, which announces planned maintenance.
DRAIN_NOTICE = struct.pack(">IBBHHII", 18, 14, 0, 0, 8, 0, 12573)


@pytest.fixture
def recorder(items):
    async def open_a_transaction(execute, *args):
        """As a real server does for FOR UPDATE, where a repeated query commits nothing."""
        connection = execute.__self__.connection
        flag, connection.autocommit = connection.autocommit, False
        await execute(f"update {items.name} set id = id where 1 = 0")
        await execute(*args)
        connection.autocommit = flag

    return Recorder(**dict.fromkeys(TWO_PHASE), **{LOCKING: open_a_transaction})


@pytest.fixture
def recorded(url, make_engine, recorder):
    async def make(**options):
        engine = make_engine(
            url, connect_args=recorder.connect_args, pool_size=1, max_overflow=0, **options
        )
        async with engine.connect():
            recorder.take()
        return engine

    return make


async def test_direct_writes_commit_after_a_lone_query_opened_a_transaction(recorded, pool, items):
    async with db.pool_of(await recorded()).acquire() as connection:
        await connection.fetch_all(LOCKING)
        assert not connection.driver_connection.transaction_in_progress
        await run_on(connection.driver_connection, LOCKING)
        await connection.execute(items.insert().values(id=1))
        await run_on(connection.driver_connection, LOCKING)
        await connection.execute_many(items.insert(), [{"id": 2}, {"id": 3}])
        await run_on(connection.driver_connection, LOCKING)
        async with connection.transaction():
            await connection.execute(items.insert().values(id=4))
        assert await ids_in(pool, items) == [1, 2, 3, 4]


async def test_autocommit_writes_commit_after_a_lone_query_opened_one(recorded, pool, items):
    async with (await recorded(isolation_level="AUTOCOMMIT")).connect() as connection:
        await connection.execute(text(LOCKING))
        await connection.execute(items.insert().values(id=1))
        assert await ids_in(pool, items) == [1]


async def test_a_switch_to_autocommit_keeps_open_work(engine, pool, items):
    def work(connection):
        connection.connection.cursor().execute(f"insert into {items.name} (id) values (1)")
        connection.execution_options(isolation_level="AUTOCOMMIT")
        connection.execute(items.insert().values(id=2))

    await inside(engine, work)
    assert await ids_in(pool, items) == [1, 2]


async def test_calls_on_the_driver_have_the_level_and_mode(recorded, recorder):
    engine = await recorded()
    async with engine.execution_options(isolation_level="SERIALIZABLE").connect() as connection:
        await run_on(await native_of(connection), DUAL)
        assert recorder.take() == [SERIALIZABLE, DUAL]
    async with db.pool_of(engine).transaction(read_only=True) as block:
        await run_on(block.driver_connection, DUAL)
        assert recorder.take() == [READ_COMMITTED, "SET TRANSACTION READ ONLY", DUAL]


async def test_an_engines_level_is_not_for_a_lone_direct_write(recorded, recorder, items):
    pool = db.pool_of(await recorded(isolation_level="SERIALIZABLE"))
    write = f"delete from {items.name}"
    await pool.execute(DUAL)
    await pool.execute(write)
    async with pool.transaction() as block:
        await block.execute(write)
    assert recorder.take() == [DUAL, READ_COMMITTED, write, SERIALIZABLE, write, "commit"]


@pytest.mark.parametrize("set_up", [SERIALIZABLE, "begin null; end;"])
async def test_lazy_begin_is_off_once_the_level_may_have_changed(
    url, make_engine, recorder, set_up
):
    engine = make_engine(url, connect_args=recorder.connect_args, lazy_begin=True)
    event.listen(async_inner(engine), "connect", lambda new, _: new.cursor().execute(set_up))
    async with engine.connect() as connection:
        await connection.execute(select(1))
        await connection.commit()
        assert recorder.take()[-2:] == ["SELECT 1 FROM DUAL", "commit"]


async def test_commit_prepared_names_a_branch_that_is_not_the_sessions_own(recorded, recorder):
    def work(connection):
        connection.commit_prepared((7, "a", "b"))
        connection.rollback_prepared((7, "c", "d"))

    await inside(await recorded(), work)
    assert recorder.arguments == [((7, "a", "b"),), ((7, "c", "d"),)]
    assert recorder.take() == ["tpc_commit", "tpc_rollback"]


async def test_ddl_and_plsql_have_no_row_count_directly_and_zero_through_an_engine(engine, items):
    pool, name = db.pool_of(engine), unique("counted")
    block = f"begin insert into {items.name} (id) values (:n); end;"
    assert await pool.execute(f"create table {name} (n number)") == -1
    assert await pool.execute(block, {"n": 1}) == -1
    assert await pool.execute_many(block, [{"n": 2}, {"n": 3}]) == -1
    assert await pool.execute(f"/* all */ update {items.name} set name = 'a'") == 3
    async with engine.begin() as connection:
        assert (await connection.execute(text(f"drop table {name}"))).rowcount == 0


async def test_a_drain_notice_lets_the_borrower_finish(url, make_way, pool, items, proxy_to):
    proxy = proxy_to(url)
    way = make_way(proxy.url(url), size=1)
    async with way.transaction() as run:
        await run(items.insert().values(id=1))
        proxy.tell_clients(DRAIN_NOTICE)
        await run(items.insert().values(id=2))
        await run(items.insert().values(id=3))
    assert await ids_in(pool, items) == [1, 2, 3]
    await async_until(lambda: way.pool.stats().closed)
    assert way.pool.stats().closed == {"draining": 1}


async def test_a_discarded_package_state_raises_once_and_costs_nothing_else(
    recorded, recorder, pool, items
):
    engine = await recorded()
    recorder.answers["begin shop"] = server_error("ORA-04068: existing state has been discarded")
    async with engine.begin() as connection:
        await connection.execute(items.insert().values(id=1))
        with pytest.raises(exc.DatabaseError, match="ORA-04068"):
            await connection.execute(text("begin shop.pay; end;"))
    assert recorder.take().count("begin shop.pay; end;") == 1
    assert await ids_in(pool, items) == [1]
    assert db.pool_of(engine).stats().closed == {}


@pytest.mark.parametrize("code", ["ORA-12757", "ORA-16456"])
async def test_an_outage_that_the_driver_calls_recoverable(recorded, recorder, items, code):
    error = server_error(f"{code}: the instance is changing its role")
    assert OracledbDriver.is_transient(error)
    engine = await recorded()
    recorder.answers[DUAL] = error
    async with engine.connect() as connection:
        with pytest.raises(exc.DatabaseError, match=code):
            await connection.execute(text(DUAL))
        assert not connection.invalidated
    await async_until(lambda: db.pool_of(engine).stats().closed == {"draining": 1})
    del recorder.answers[DUAL]
    with pytest.raises(db.CommitOutcomeUnknown):
        async with engine.begin() as connection:
            await connection.execute(items.insert().values(id=1))
            recorder.answers["commit"] = error


@pytest.mark.parametrize(
    ("code", "is_full"), [("ORA-00018", True), ("ORA-02391", True), ("ORA-01017", False)]
)
def test_a_full_server_is_told_from_a_refusal(code, is_full):
    error = server_error(f"{code}: no")
    assert (OracledbDriver.is_full(error), OracledbDriver.is_transient(error)) == (is_full, is_full)
