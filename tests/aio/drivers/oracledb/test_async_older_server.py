"""A Mirror of this module's own, which announces Oracle 12.1 and can be killed."""

import asyncio

import pytest
import sqlalchemy as sa
from sqlalchemy import Column, MetaData, Table, select

import asyncdb
from tests.aio.oracle_kit import DUAL, unique
from tests.support.servers import OracleMirror
from tests.support.twins import async_until
from tests.support.watch import nothing_logged


@pytest.fixture(scope="module")
def mirror():
    with OracleMirror(presents="12.1") as server:
        yield server


async def test_the_dialect_adapts_to_the_version(mirror, make_engine, make_tables):
    table = Table(
        unique("t"),
        MetaData(),
        Column("id", sa.Integer, sa.Identity(), primary_key=True),
        Column("flag", sa.Boolean),
        Column("words", sa.Text),
    )
    await make_tables(mirror.url, table.metadata)
    insert = table.insert().values(flag=True, words="é" * 5000).returning(table.c.id)
    query = select(table).order_by(table.c.id).limit(1).offset(1)
    engine, blocking = make_engine(mirror.url), asyncdb.create_engine(mirror.url)
    async with engine.begin() as connection:
        assert await connection.scalar(insert) == 1
    with asyncdb.sync.pool_of(blocking) as pool:
        assert pool.fetch_value(insert) == 2
        with pytest.raises(asyncdb.UniqueViolation):
            pool.execute(table.insert().values(id=1))
        assert pool.fetch_one(query) == (2, True, "é" * 5000)
    assert await asyncdb.pool_of(engine).fetch_one(query) == (2, True, "é" * 5000)
    for dialect in (engine.dialect, blocking.dialect):
        assert dialect.server_version_info[:2] == (12, 1)
        assert (dialect.max_identifier_length, dialect.supports_native_boolean) == (30, False)


async def test_a_batch_runs_in_turn(mirror, make_pool, make_items):
    pool, items = make_pool(mirror.url), await make_items(mirror.url)
    async with pool.batch() as batch:
        counts = [batch.execute(items.insert(), {"id": number}) for number in (1, 2)]
        rows = batch.fetch_all(select(items.c.id).order_by(items.c.id))
    assert ([count.result() for count in counts], rows.result()) == ([1, 1], [(1,), (2,)])


async def test_a_connection_is_kept_after_a_cancellation(mirror, make_pool, proxy_to):
    proxy = proxy_to(mirror.url)
    pool = make_pool(proxy.url(mirror.url), max_size=1)
    stalled = proxy.stall_after(b"held")
    task = asyncio.create_task(pool.fetch_value("select 'held' from dual"))
    await async_until(stalled.is_set)
    task.cancel()
    await asyncio.wait([task])
    proxy.resume()
    assert (await pool.fetch_value(DUAL), pool.stats().closed) == (1, {})


async def test_callers_wait_for_a_killed_server_to_come_back(mirror, make_engine):
    engine, blocking = make_engine(mirror.url), asyncdb.create_engine(mirror.url)
    pool, blocking_pool = asyncdb.pool_of(engine), asyncdb.sync.pool_of(blocking)

    async def through_engine():
        async with engine.connect() as connection:
            return await connection.scalar(sa.text(DUAL))

    def through_blocking_engine():
        with blocking.connect() as connection:
            return connection.scalar(sa.text(DUAL))

    def everyone():
        return asyncio.gather(
            through_engine(),
            pool.fetch_value(DUAL),
            asyncio.to_thread(through_blocking_engine),
            asyncio.to_thread(blocking_pool.fetch_value, DUAL),
        )

    with blocking_pool, nothing_logged():
        assert await everyone() == [1] * 4
        mirror.kill()
        waiting = everyone()
        await async_until(lambda: all(p.stats().connect_failures for p in (pool, blocking_pool)))
        await asyncio.to_thread(mirror.start)
        assert await waiting == [1] * 4
