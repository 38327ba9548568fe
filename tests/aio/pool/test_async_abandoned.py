"""Work that is left in the middle: by its owner, its event loop or its server."""

import asyncio
import gc
import io
from unittest import mock

import asyncpg
import psycopg
import pytest
from sqlalchemy import event, select

import asyncdb
from tests.support.twins import async_until, sync_until
from tests.support.watch import backends, kill, named, nothing_logged


@pytest.mark.parametrize("block", ["acquire", "transaction", "stream"])
async def test_a_collected_generator_leaves_the_next_borrower_alone(
    pg_url, make_pool, make_items, block
):
    items = await make_items(pg_url)
    pool = make_pool(pg_url, max_size=1)
    finalised = asyncio.Event()

    async def generate():
        try:
            async with getattr(pool, block)(*(["select 1"] if block == "stream" else [])):
                yield
        finally:
            finalised.set()

    cycle = [generate()]
    cycle.append(cycle)
    await anext(cycle[0])
    with nothing_logged():
        del cycle
        gc.collect()
        with pytest.raises(KeyError):
            async with pool.transaction() as connection:
                await connection.execute(items.insert().values(id=1))
                await finalised.wait()
                assert pool.stats().in_use == 1
                assert await connection.fetch_all(select(items.c.id)) == [(1,)]
                raise KeyError
    assert await pool.fetch_all(select(items)) == []


@pytest.mark.parametrize("method", ["execute_many", "copy_in"])
async def test_a_batch_that_fills_the_send_buffer_notices_a_loss(
    pg_url, postgres, make_pool, make_items, method
):
    items = await make_items(pg_url)
    postgres.sql(f"alter table {items.name} alter name type text")
    url, name = named(pg_url)
    rows = [{"id": key, "name": "x" * 4000} for key in range(8000)]

    async def load():
        async with make_pool(url).transaction() as connection:
            await getattr(connection, method)(
                items if method == "copy_in" else items.insert(), rows
            )

    with psycopg.connect(postgres.url) as rival, nothing_logged():
        rival.execute(f"insert into {items.name} values (5)")
        loading = asyncio.create_task(load())
        await async_until(lambda: backends(postgres, name, "wait_event_type = 'Lock'"))
        await asyncio.to_thread(kill, postgres, name)
        with pytest.raises(asyncdb.ConnectionLost):
            await loading
        await async_until(lambda: len(asyncio.all_tasks()) == 1)


async def test_an_export_cancelled_in_its_sink_keeps_the_connection(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1)
    for rows in (1, 200_000):
        in_sink = asyncio.Event()

        async def sink(data, in_sink=in_sink):
            in_sink.set()
            await asyncio.Future()

        async with pool.acquire() as connection:
            query = f"select generate_series(1, {rows})"
            export = asyncio.create_task(connection.copy_out(query, sink))
            await in_sink.wait()
            export.cancel()
            await asyncio.wait([export])
            assert await connection.copy_out("select 1", io.BytesIO()) == 1
    assert pool.stats().closed == {}


def test_a_statement_that_times_out_as_its_loop_ends_is_stopped(pg_url, postgres):
    url, name = named(pg_url)

    async def main():
        sleeping = asyncio.create_task(asyncdb.Pool(url).execute("select pg_sleep(60)"))
        await async_until(lambda: backends(postgres, name, "wait_event = 'PgSleep'"))
        sleeping.cancel()
        await asyncio.sleep(0)
        assert sleeping.cancelled()

    asyncio.run(main())
    sync_until(lambda: not backends(postgres, name))


def test_a_loop_that_stops_while_it_first_connects_does_not_block_the_next(pg_url, proxy_to):
    proxy = proxy_to(pg_url)
    pool = asyncdb.Pool(proxy.url(pg_url), timeout=10)
    proxy.stall()
    with asyncio.Runner() as stopped:
        stopped.get_loop().create_task(pool.fetch_value("select 1"))
        stopped.run(async_until(lambda: proxy.sent))
        proxy.resume()
        with asyncio.Runner() as second:
            assert second.run(pool.fetch_value("select 2")) == 2


async def test_dispose_under_a_waiting_caller_leaks_no_slot(pg_url, make_engine):
    engine = make_engine(pg_url, pool_size=1, max_overflow=0)

    async def ask():
        async with engine.connect() as connection:
            return await connection.scalar(select(1))

    async with engine.connect():
        waiting = asyncio.create_task(ask())
        await async_until(lambda: asyncdb.pool_of(engine).stats().waiting)
        await engine.dispose()
    assert await waiting == 1
    with (
        mock.patch.object(engine.sync_engine, "connect", side_effect=KeyError),
        pytest.raises(KeyError),
    ):
        await ask()
    assert (engine.pool.checkedout(), await ask()) == (0, 1)


async def test_a_connection_is_not_lent_between_the_servers_last_words_and_its_hang_up(
    pg_url, postgres, make_pool, proxy_to
):
    proxy = proxy_to(pg_url)
    proxy.passes_hang_ups = False
    url, name = named(proxy.url(pg_url))
    pool = make_pool(url)
    await pool.execute("select 1")
    [link] = pool._shared_pool.loop_pool().slots.idle
    kill(postgres, name)
    await async_until(lambda: not link.driver.looks_alive())
    await asyncio.sleep(0)  # the event loop reads what has come
    assert await pool.fetch_value("select 2") == 2
    assert pool.stats().closed == {"lost": 1}


@pytest.mark.filterwarnings("ignore:The garbage collector is trying")
async def test_a_collected_engine_connection_leaves_the_next_borrower_alone(
    pg_url, make_engine, make_items
):
    items = await make_items(pg_url)
    engine = make_engine(pg_url, pool_size=1, max_overflow=0)
    may_finish, finished = asyncio.Event(), asyncio.Event()

    async def generate():
        try:
            async with engine.connect():
                try:
                    yield
                finally:
                    await may_finish.wait()
        finally:
            finished.set()

    cycle = [generate()]
    cycle.append(cycle)
    await anext(cycle[0])
    del cycle
    gc.collect()
    async with engine.begin() as connection:
        await connection.execute(items.insert().values(id=1))
        may_finish.set()
        await finished.wait()
        await connection.execute(items.insert().values(id=2))
    assert await asyncdb.pool_of(engine).fetch_all(select(items.c.id)) == [(1,), (2,)]


async def test_a_cancel_that_lands_after_the_release_spares_the_next_borrower(
    pg_url, postgres, make_way
):
    url, name = named(pg_url)
    way = make_way(url, size=1)

    async def request():
        async with way.transaction() as run:
            child = asyncio.create_task(run("select pg_sleep(60)"))
            try:
                await asyncio.Future()
            finally:
                child.cancel()

    parent = asyncio.create_task(request())
    await async_until(lambda: backends(postgres, name, "wait_event = 'PgSleep'"))
    parent.cancel()
    assert await way.run("select 1") == 1


async def test_a_connection_that_dies_as_it_is_opened_is_not_lent(pg_url, postgres, make_pool):
    url, name = named(pg_url)
    opened = []

    def kill_the_first(connection):
        if not opened:
            kill(postgres, name)
        opened.append(connection)

    assert await make_pool(url, on_connect=kill_the_first).fetch_value("select 1") == 1
    assert len(opened) == 2


@pytest.mark.parametrize("step", ["handshake", "set-up"])
async def test_a_connection_that_ends_just_after_its_handshake_is_tried_again(
    postgres_url, make_engine, monkeypatch, step
):
    engine = make_engine(postgres_url)
    pool = asyncdb.pool_of(engine)
    usual, made = asyncpg.connect, []

    async def connect(**arguments):
        made.append(await usual(**arguments))
        if step == "handshake" and len(made) == 2:
            made[-1].terminate()
        return made[-1]

    @event.listens_for(engine.sync_engine, "connect", insert=True)
    def end(dbapi_connection, record):
        if step == "set-up" and len(made) == 2:
            made[-1].terminate()

    monkeypatch.setattr(asyncpg, "connect", connect)
    async with pool.acquire():
        assert await pool.fetch_value("select 1") == 1
    assert (len(made), pool.stats().connect_failures) == (3, 1)
