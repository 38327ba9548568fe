"""Cancelling a batch."""

import asyncio

import pytest
from sqlalchemy import exc

from asyncdb.aio.drivers.oracledb import driver as oracle_driver
from tests.aio.direct.test_batches import add, ids, run
from tests.aio.oracle_kit import HAS_PIPELINES
from tests.support.twins import async_until

SLEEP = "select pg_sleep(60) as batch_sleeps"
SLEEPING = "select count(*) from pg_stat_activity where state = 'active' and query = :query"


async def cancel_when(condition, work):
    task = asyncio.create_task(work)
    await async_until(condition)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


@pytest.mark.parametrize("megabytes", [0, 32], ids=["sent", "half sent"])
async def test_it_is_stopped_and_the_connection_kept(pg_url, make_pool, make_items, megabytes):
    pool, watcher = make_pool(pg_url, max_size=1), make_pool(pg_url)
    items = await make_items(pg_url)

    async def work():
        async with pool.batch() as batch:
            batch.execute(add(items, 1))
            batch.execute(SLEEP)
            for _ in range(megabytes):
                batch.execute("select length(:v::text)", {"v": "x" * (1 << 20)})

    await cancel_when(lambda: watcher.fetch_value(SLEEPING, {"query": SLEEP}), work())
    await run(pool, add(items, 2), add(items, 3))
    assert (await ids(pool, items), pool.stats().closed) == ([2, 3], {})


async def test_it_takes_its_transaction_with_it(pg_url, make_pool, make_items):
    pool, watcher = make_pool(pg_url, max_size=1), make_pool(pg_url)
    items = await make_items(pg_url)

    def is_sleeping():
        return watcher.fetch_value(SLEEPING, {"query": SLEEP})

    async with pool.acquire() as conn:
        with pytest.raises(exc.PendingRollbackError):
            async with conn.transaction():
                await conn.execute(add(items, 1))
                await cancel_when(is_sleeping, run(conn, add(items, 2), SLEEP))
        await cancel_when(is_sleeping, run(conn, add(items, 3), SLEEP))
        await conn.execute(add(items, 4))
    assert await ids(pool, items) == [4]


@pytest.mark.parametrize("ends", [True, False], ids=["ends by itself", "is broken off"])
async def test_an_oracle_pipeline_is_rolled_back(
    oracle_url, make_pool, make_items, proxy_to, monkeypatch, ends
):
    monkeypatch.setattr(oracle_driver, "_PIPELINE_GRACE", 60 if ends else 0)
    is_kept = ends or not HAS_PIPELINES
    proxy, items = proxy_to(oracle_url), await make_items(oracle_url)
    pool = make_pool(proxy.url(oracle_url), max_size=1)
    stalled = proxy.stall_after(b"INSERT INTO")
    await cancel_when(stalled.is_set, run(pool, add(items, 1), add(items, 2)))
    await async_until(lambda: is_kept or pool.stats().closed)
    proxy.resume()
    await run(pool, add(items, 3), add(items, 4))
    assert (await ids(pool, items), bool(pool.stats().closed)) == ([3, 4], not is_kept)
