"""Cancellation on PostgreSQL. Oracle's is in tests/aio/drivers/oracledb."""

import asyncio
from contextlib import suppress

import anyio
import pytest
from sqlalchemy import NullPool, exc, make_url, text
from sqlalchemy.ext.asyncio import AsyncSession

import asyncdb
from tests.support import with_driver
from tests.support.twins import async_until
from tests.support.watch import backends, named, nothing_logged

PID = "select pg_backend_pid()"
SLEEPING = "wait_event = 'PgSleep'"


async def by_timeout(work, moment):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as limit:
            watcher = asyncio.create_task(moment())
            watcher.add_done_callback(lambda _: limit.reschedule(0))
            await work()


async def by_task(work, moment, times=1):
    task = asyncio.create_task(work())
    await moment()
    for _ in range(times):
        task.cancel()
        await asyncio.sleep(0)
    with pytest.raises(asyncio.CancelledError):
        await task


async def by_task_twice(work, moment):
    await by_task(work, moment, times=2)


async def by_anyio(work, moment):
    with anyio.CancelScope() as scope:
        watcher = asyncio.create_task(moment())
        watcher.add_done_callback(lambda _: scope.cancel())
        await work()
    assert scope.cancelled_caught


@pytest.fixture(params=[by_timeout, by_task, by_task_twice, by_anyio])
def cancel(request):
    """`await cancel(work, moment)` cancels `work()` once `moment()` has returned."""
    with nothing_logged():
        yield request.param


async def test_the_statement_stops_its_locks_go_and_the_connection_is_reused(
    pg_url, postgres, make_way, cancel
):
    url, name = named(pg_url)
    way = make_way(url, size=1)
    pid = await way.run(PID)

    async def work():
        async with way.transaction() as run:
            await run("select pg_advisory_xact_lock(4)")
            await run("select pg_sleep(60)")

    await cancel(work, lambda: async_until(lambda: backends(postgres, name, SLEEPING)))
    await async_until(lambda: backends(postgres, name, "state = 'idle'"))
    assert postgres.sql(f"select * from pg_locks where pid = {pid}") == []
    assert await way.run(PID) == pid


@pytest.mark.parametrize("step", ["connect", "statement", "between statements", "commit"])
async def test_a_silent_server_does_not_hold_the_caller(pg_url, make_way, proxy_to, cancel, step):
    proxy = proxy_to(pg_url)
    way = make_way(proxy.url(pg_url), size=1)
    silent = asyncio.Event()

    def stall_at(here):
        if step == here:
            proxy.stall()
            silent.set()

    async def work():
        stall_at("connect")
        async with way.transaction() as run:
            await run("select 1")
            stall_at("statement")
            await run("select 2")
            stall_at("between statements")
            if silent.is_set():
                await asyncio.Future()
            stall_at("commit")

    await cancel(work, silent.wait)
    # Had the caller waited for the server, the pool would have given the connection up by now.
    assert way.pool.stats().closed == {}
    proxy.resume()
    assert await way.run("select 3") == 3
    assert way.pool.stats().opened == {"demand": 1}


async def test_a_connection_that_does_not_recover_is_closed(
    pg_url, make_way, proxy_to, monkeypatch
):
    monkeypatch.setattr("asyncdb.aio.pool.cleanup.CLEANUP_TIMEOUT", 0.3)
    proxy = proxy_to(pg_url)
    way = make_way(proxy.url(pg_url), size=1)
    first = await way.run(PID)
    proxy.drop()
    proxy.reset_counts()
    with nothing_logged():
        await by_task(lambda: way.run("select 1"), lambda: async_until(lambda: proxy.sent))
        assert await way.run(PID) != first
    assert way.pool.stats().closed == {"lost": 1}


async def test_a_rollback_that_gets_no_answer_holds_neither_the_caller_nor_the_slot(
    pg_url, make_way, proxy_to, monkeypatch
):
    monkeypatch.setattr("asyncdb.aio.pool.cleanup.CLEANUP_TIMEOUT", 1)
    proxy = proxy_to(pg_url)
    way = make_way(proxy.url(pg_url), size=1)
    with nothing_logged():
        with pytest.raises(ZeroDivisionError):
            async with way.transaction() as run:
                first = await run(PID)
                proxy.drop()
                raise ZeroDivisionError
        assert way.pool.stats().closed == {}
        assert await way.run(PID) != first
    assert way.pool.stats().closed == {"lost": 1}


async def test_a_late_cancel_request_never_hits_the_next_borrower(pg_url, make_way):
    way = make_way(pg_url, size=1)
    await way.run("select 1")
    for turn in range(40):
        # The statement ends at about the time that the request to stop it arrives.
        with suppress(TimeoutError):
            async with asyncio.timeout(0.001):
                await way.run("select pg_sleep(:seconds)", {"seconds": turn / 8000})
        assert await way.run("select 1 from pg_sleep(0.01)") == 1
    assert way.pool.stats().opened == {"demand": 1}


async def test_an_interrupted_transaction_can_only_roll_back(
    pg_url, postgres, make_way, make_items, cancel
):
    items = await make_items(pg_url)
    url, name = named(pg_url)
    way = make_way(url)
    with pytest.raises(exc.PendingRollbackError):
        async with way.transaction() as run:
            await run(items.insert().values(id=1))
            asleep = lambda: async_until(lambda: backends(postgres, name, SLEEPING))  # noqa: E731
            await cancel(lambda: run("select pg_sleep(60)"), asleep)
            with pytest.raises(exc.PendingRollbackError):
                await run(items.insert().values(id=2))
    assert await way.run(items.select()) is None
    assert way.pool.stats().opened == {"demand": 1}


async def test_a_session_goes_on_after_rolling_back(pg_url, postgres, make_engine, cancel):
    url, name = named(pg_url)
    async with AsyncSession(make_engine(url)) as session:
        pid = await session.scalar(text(PID))

        async def work():
            async with session.begin_nested():
                await session.execute(text("select pg_sleep(60)"))

        await cancel(work, lambda: async_until(lambda: backends(postgres, name, SLEEPING)))
        await async_until(lambda: not session.in_nested_transaction())
        with pytest.raises(exc.PendingRollbackError):
            await session.commit()
        await session.rollback()
        await async_until(lambda: backends(postgres, name, "state = 'idle'"))
        assert await session.scalar(text(PID)) == pid


async def test_cancelling_between_statements_undoes_only_the_savepoint(
    pg_url, make_engine, make_items, proxy_to, cancel
):
    items = await make_items(pg_url)
    proxy = proxy_to(pg_url)
    async with AsyncSession(make_engine(proxy.url(pg_url))) as session:
        direct = await asyncdb.connection_of(session)
        await session.execute(items.insert().values(id=1))
        for nest, run in (
            (session.begin_nested, session.execute),
            (direct.transaction, direct.execute),
        ):
            waiting = asyncio.Event()

            async def work(nest=nest, run=run, waiting=waiting):
                async with nest():
                    await run(items.insert().values(id=2))
                    proxy.stall()
                    waiting.set()
                    await asyncio.Future()

            await cancel(work, waiting.wait)
            proxy.resume()
        await session.commit()
        assert (await session.execute(items.select())).all() == [(1, None)]


async def test_a_statement_behind_pgbouncer_stops_too(
    pg_url, pgbouncer_url, postgres, make_way, cancel
):
    url, name = named(with_driver(pgbouncer_url, make_url(pg_url).get_driver_name()))
    way = make_way(url, size=1)
    asleep = lambda: backends(postgres, name, SLEEPING)  # noqa: E731
    await cancel(lambda: way.run("select pg_sleep(60)"), lambda: async_until(asleep))
    await async_until(lambda: not asleep())
    assert await way.run("select 1") == 1


async def test_a_cancelled_waiter_passes_on_what_it_was_just_handed(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1)
    held = await pool.acquire()
    first, second = (asyncio.create_task(pool.fetch_value("select 1")) for _ in range(2))
    await async_until(lambda: pool.stats().waiting == 2)
    await held.close()
    first.cancel()
    assert await second == 1
    assert first.cancelled()


@pytest.mark.parametrize("cancel", [by_timeout, by_task], indirect=True)
async def test_a_cancelled_call_on_the_drivers_connection_leaves_it_usable(
    pg_url, postgres, make_pool, cancel
):
    url, name = named(pg_url)
    pool = make_pool(url, max_size=1)

    async def work():
        async with pool.acquire() as connection:
            await connection.driver_connection.execute("select pg_sleep(60)")

    await cancel(work, lambda: async_until(lambda: backends(postgres, name, SLEEPING)))
    async with pool.transaction() as connection:
        assert await connection.fetch_value("select 1 from pg_sleep(0.05)") == 1
    await async_until(lambda: not backends(postgres, name, SLEEPING))


async def test_a_connection_outside_any_pool_is_stopped_and_closed(pg_url, postgres, cancel):
    url, name = named(pg_url)
    engine = asyncdb.create_async_engine(url, poolclass=NullPool)

    async def directly():
        async with asyncdb.connect(url) as connection:
            await connection.execute("select pg_sleep(60)")

    async def through_the_engine():
        async with engine.connect() as connection:
            await connection.execute(text("select pg_sleep(60)"))

    for work in (directly, through_the_engine):
        await cancel(work, lambda: async_until(lambda: backends(postgres, name, SLEEPING)))
        await async_until(lambda: not backends(postgres, name))
