"""What only asyncio has: tasks that inherit a block, async sources, sinks and passwords."""

import asyncio

import pytest
from sqlalchemy import exc

import asyncdb


@pytest.fixture
async def conn(pg_url):
    async with asyncdb.connect(pg_url) as connection:
        await connection.execute("create temp table t (n int)")
        yield connection


def add(conn, number):
    return conn.execute("insert into t values (:n)", {"n": number})


async def numbers(conn):
    return [row.n for row in await conn.fetch_all("select n from t order by n")]


async def test_tasks_started_inside_a_block_take_part_in_it(conn):
    with pytest.raises(ZeroDivisionError):
        async with conn.transaction():
            await asyncio.gather(add(conn, 1), add(conn, 2))
            assert await numbers(conn) == [1, 2]
            raise ZeroDivisionError
    assert await numbers(conn) == []


async def test_the_commit_waits_for_a_statement_that_is_under_way(conn):
    async with conn.transaction():
        task = asyncio.create_task(add(conn, 1))
        await asyncio.sleep(0)
    assert task.result() == 1
    assert await numbers(conn) == [1]


async def test_a_late_task_goes_on_after_a_commit_but_not_after_a_rollback(conn):
    async with conn.transaction():
        late = asyncio.create_task(add(conn, 1))
    await late
    with pytest.raises(ZeroDivisionError):
        async with conn.transaction():
            late = asyncio.create_task(add(conn, 2))
            raise ZeroDivisionError
    with pytest.raises(exc.InvalidRequestError, match="has been rolled back"):
        await late
    assert await numbers(conn) == [1]


async def test_a_time_out_that_is_caught_inside_a_block_leaves_nothing_to_commit(conn):
    with pytest.raises(exc.PendingRollbackError):
        async with conn.transaction():
            await add(conn, 1)
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(0.02), conn.transaction():
                    await conn.execute("select pg_sleep(60)")
    assert await numbers(conn) == []


async def test_a_cancelled_load_loads_nothing(conn):
    under_way = asyncio.Event()

    async def rows():
        for number in range(25_000):
            yield (number,)
        under_way.set()
        await asyncio.Event().wait()

    task = asyncio.create_task(conn.copy_in("t", rows()))
    await under_way.wait()
    task.cancel()
    await asyncio.wait([task])
    assert await numbers(conn) == []


async def test_tasks_that_share_a_stream_get_each_row_once(conn):
    async def read(rows):
        return [row[0] async for row in rows]

    async with conn.stream("select generate_series(1, 100)", batch_size=7) as rows:
        parts = await asyncio.gather(read(rows), read(rows), read(rows))
    assert sorted(number for part in parts for number in part) == list(range(1, 101))


def test_the_blocking_api_refuses_an_async_password(postgres_url):
    async def password():
        return "secret"

    with pytest.raises(exc.ArgumentError, match="is async"):
        asyncdb.sync.connect(postgres_url, password=password)
