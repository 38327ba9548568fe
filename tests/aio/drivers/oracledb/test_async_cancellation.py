"""Cancelling a task that waits for Oracle."""

import asyncio

import anyio
import oracledb
import pytest
from sqlalchemy import NullPool, exc, select, text

import asyncdb
from asyncdb.aio.pool import cleanup
from tests.aio.oracle_kit import DUAL, TWO_PHASE, Recorder, login
from tests.support.twins import async_until
from tests.support.watch import nothing_logged

HELD = "select 'held' from dual"


@pytest.fixture
def url(oracle_url, proxy):
    return proxy.url(oracle_url)


@pytest.fixture(autouse=True)
def quiet():
    with nothing_logged():
        yield


async def by_timeout(work, ready):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as limit:
            watcher = asyncio.ensure_future(async_until(ready))
            watcher.add_done_callback(lambda _: limit.reschedule(0))
            await work()


async def by_cancelling_twice(work, ready):
    task = asyncio.create_task(work())
    await async_until(ready)
    task.cancel()
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


async def by_anyio_scope(work, ready):
    with anyio.CancelScope() as scope:
        watcher = asyncio.ensure_future(async_until(ready))
        watcher.add_done_callback(lambda _: scope.cancel())
        await work()
    assert scope.cancelled_caught


@pytest.mark.parametrize("interrupt", [by_timeout, by_cancelling_twice, by_anyio_scope])
async def test_the_caller_is_freed_while_the_server_is_silent(
    oracle_url, url, proxy, make_way, make_items, interrupt, monkeypatch
):
    # A caller that waited for the server would now run into the test's time limit.
    monkeypatch.setattr(cleanup, "CLEANUP_TIMEOUT", 3600)
    way, items = make_way(url, size=1), await make_items(oracle_url)

    async def work():
        async with way.transaction() as run:
            await run(items.insert().values(id=1))
            await run(HELD)

    await interrupt(work, proxy.stall_after(b"held").is_set)
    proxy.resume()
    await way.run(items.insert().values(id=2))
    assert await way.run(select(items.c.id).order_by(items.c.id)) == 2
    assert (way.pool.stats().opened, way.pool.stats().closed) == ({"demand": 1}, {})


@pytest.mark.parametrize(
    ("sql", "closed"),
    [
        ("select 'sleep' from dual", {}),
        # PL/SQL may have taken a lock or changed the session, which nothing short of this undoes.
        ("begin dbms_session.sleep(0.3); end;", {"interrupted": 1}),
    ],
)
async def test_a_running_statement_is_sent_a_break(url, proxy, make_way, sql, closed):
    way = make_way(url, size=1)
    started = proxy.stall_after(b"sleep")
    task = asyncio.create_task(way.alone(sql))
    await async_until(started.is_set)
    interrupted = proxy.stall_after(b"")
    task.cancel()
    await async_until(interrupted.is_set)
    proxy.resume()
    assert await way.run("select 7 from dual") == 7
    assert way.pool.stats().closed == closed


async def test_a_server_that_stays_silent_costs_only_that_connection(
    url, proxy, make_way, monkeypatch
):
    way = make_way(url, size=1)
    await way.run(DUAL)
    proxy.drop()
    sent = proxy.sent
    with monkeypatch.context() as patch:
        patch.setattr(cleanup, "CLEANUP_TIMEOUT", 0.1)
        await by_timeout(lambda: way.run(HELD), lambda: proxy.sent > sent)
        await async_until(lambda: way.pool.stats().closed)
    assert await way.run(DUAL) == 1
    assert way.pool.stats().closed == {"lost": 1}
    await async_until(lambda: proxy.open_connections == 1)


async def test_a_cancellation_at_any_moment_leaves_the_pool_whole(oracle_url, make_way, make_items):
    way, items = make_way(oracle_url, size=1), await make_items(oracle_url)
    await way.run(items.insert().values(id=0))
    loop = asyncio.get_running_loop()

    async def work(n):
        async with way.transaction() as run:
            await run(items.insert().values(id=n))
            with pytest.raises(asyncdb.UniqueViolation):
                await run(items.insert().values(id=0))
            await run(items.insert().values(id=-n))

    started = loop.time()
    await work(100)
    duration, cancelled = loop.time() - started, 0
    for n in range(1, 31):
        task = asyncio.create_task(work(n))
        await asyncio.sleep(duration * (n - 1) / 30)
        task.cancel()
        await asyncio.wait([task])
        cancelled += task.cancelled()
        rows = await way.run(f"select count(*) from {items.name} where abs(id) = {n}")
        assert rows in (0, 2) if task.cancelled() else (task.result(), rows) == (None, 2)
    assert cancelled
    assert (way.pool.stats().in_use, way.pool.stats().size) == (0, 1)


async def test_an_interrupted_transaction_can_only_roll_back(url, proxy, make_way):
    with pytest.raises(exc.PendingRollbackError):
        async with make_way(url).transaction() as run:
            await by_timeout(lambda: run(HELD), proxy.stall_after(b"held").is_set)
            proxy.resume()
            await run(DUAL)


async def test_a_connection_that_is_out_of_step_is_never_reused(url, proxy, make_pool):
    recorder = Recorder()
    pool = make_pool(url, max_size=1, connect_args=recorder.connect_args)
    # The driver's answer to the check after the break is that of some other statement.
    recorder.answers["SELECT :token"] = lambda execute, *_: execute(HELD)
    await by_timeout(lambda: pool.fetch_value(HELD), proxy.stall_after(b"held").is_set)
    proxy.resume()
    assert await pool.fetch_value(DUAL) == 1
    assert pool.stats().closed == {"lost": 1}


@pytest.mark.parametrize("through_run_async", [True, False])
async def test_a_call_on_the_drivers_connection_that_is_cancelled_twice_closes_it(
    url, proxy, make_engine, through_run_async
):
    engine = make_engine(url, pool_size=1, max_overflow=0)
    pool = asyncdb.pool_of(engine)

    async def work():
        async with engine.connect() as connection:
            raw = (await connection.get_raw_connection()).dbapi_connection
            if through_run_async:
                await connection.run_sync(lambda _: raw.run_async(lambda c: c.fetchone(HELD)))
            await raw.driver_connection.fetchone(HELD)

    await by_cancelling_twice(work, proxy.stall_after(b"held").is_set)
    await async_until(lambda: pool.stats().closed)
    proxy.resume()
    assert await pool.fetch_value(DUAL) == 1
    assert sum(pool.stats().closed.values()) == 1


async def test_autocommit_does_not_outlive_a_cancelled_borrower(
    oracle_url, url, proxy, make_engine, make_items
):
    engine, items = make_engine(url, pool_size=1, max_overflow=0), await make_items(oracle_url)

    async def work():
        async with engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
            await connection.execute(text(HELD))

    await by_timeout(work, proxy.stall_after(b"held").is_set)
    proxy.resume()
    async with engine.connect() as connection:
        await connection.execute(items.insert().values(id=1))
    assert await asyncdb.pool_of(engine).fetch_all(select(items)) == []


async def test_an_interrupted_branch_is_rolled_back_as_a_branch(url, proxy, make_engine):
    recorder = Recorder(**dict.fromkeys(TWO_PHASE))
    engine = make_engine(url, pool_size=1, max_overflow=0, connect_args=recorder.connect_args)

    async def work():
        async with engine.connect() as connection:
            await connection.run_sync(lambda inner: inner.begin_twophase())
            recorder.take()
            await connection.execute(text(HELD))

    await by_timeout(work, proxy.stall_after(b"held").is_set)
    proxy.resume()
    assert await asyncdb.pool_of(engine).fetch_value(DUAL) == 1
    assert recorder.take() == [HELD, "tpc_rollback", "SELECT :token FROM DUAL", DUAL]


async def test_a_session_that_is_given_up_frees_its_place_in_the_drivers_pool(
    url, proxy, make_engine, monkeypatch
):
    sessions = oracledb.create_pool_async(**login(url), min=0, max=1)
    engine = make_engine("oracle+oracledb://", async_creator=sessions.acquire, poolclass=NullPool)

    async def work():
        async with engine.connect() as connection:
            monkeypatch.setattr(cleanup, "CLEANUP_TIMEOUT", 0.1)
            await connection.execute(text(HELD))

    try:
        await by_timeout(work, proxy.stall_after(b"held").is_set)
        await async_until(lambda: sessions.busy == 0)
        assert sessions.opened == 0
    finally:
        proxy.resume()
        await sessions.close(force=True)
