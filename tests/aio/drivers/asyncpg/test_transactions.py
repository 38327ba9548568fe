"""Inside asyncpg's own transaction(), an engine's transaction is a savepoint."""

import asyncio

import asyncpg
import pytest
from sqlalchemy import StaticPool, exc, insert
from sqlalchemy.ext.asyncio import AsyncSession

import asyncdb
from tests.aio.engine_kit import ids_in, native_of
from tests.support import with_driver
from tests.support.twins import async_until


@pytest.fixture
def url(postgres_url):
    return with_driver(postgres_url, "asyncpg")


@pytest.mark.parametrize("commits", [True, False])
@pytest.mark.parametrize("lazy", [True, False])
async def test_commit_and_rollback_end_only_the_savepoint(
    url, make_engine, make_pool, items, commits, lazy
):
    async with make_engine(url, lazy_begin=lazy).connect() as connection:
        outer = (await native_of(connection)).transaction()
        await outer.start()
        for key, end in ((1, connection.commit), (2, connection.rollback), (3, connection.commit)):
            await connection.execute(insert(items).values(id=key))
            await end()
        assert await ids_in(make_pool(url), items) == []
        await (outer.commit() if commits else outer.rollback())
    assert await ids_in(make_pool(url), items) == ([1, 3] if commits else [])


@pytest.mark.parametrize("options", [{"poolclass": StaticPool}, {"pool_size": 1}])
async def test_a_fixtures_transaction_outlives_sessions(
    postgres_url, url, make_engine, make_pool, items, options
):
    native = await asyncpg.connect(postgres_url)
    outer = native.transaction()
    await outer.start()

    async def creator():
        return native

    engine = make_engine("postgresql+asyncpg://", async_creator=creator, **options)
    for key in (1, 2, 3):
        async with AsyncSession(engine) as session:
            await session.execute(insert(items).values(id=key))
            if key != 2:
                await session.commit()
    assert await native.fetchval(f"select array_agg(id order by id) from {items.name}") == [1, 3]
    await outer.rollback()
    assert await ids_in(make_pool(url), items) == []


async def test_a_bare_begin_on_the_driver_is_not_the_engines_to_commit(
    url, make_engine, make_pool, items
):
    async with make_engine(url).connect() as connection:
        await (await native_of(connection)).execute(f"begin; insert into {items.name} values (1)")
        with pytest.raises(exc.InterfaceError, match="manually started"):
            await connection.execute(insert(items).values(id=2))
        await connection.commit()
    assert await ids_in(make_pool(url), items) == []


async def test_a_session_may_give_its_connection_back_inside_the_block(
    url, make_engine, make_pool, items
):
    engine = make_engine(url, pool_size=1, max_overflow=0)
    async with AsyncSession(engine) as session:
        async with (await native_of(await session.connection())).transaction():
            await session.execute(insert(items).values(id=1))
            await session.commit()
        await session.execute(insert(items).values(id=2))
        await session.commit()
    assert await ids_in(make_pool(url), items) == [1, 2]
    assert asyncdb.pool_of(engine).stats().closed == {}


async def test_a_block_that_stays_open_is_never_lent_and_cannot_commit_silently(
    url, make_engine, items, monkeypatch
):
    monkeypatch.setattr("asyncdb.aio.pool.cleanup.CLEANUP_TIMEOUT", 0.1)
    engine = make_engine(url, pool_size=1, max_overflow=0)
    async with engine.connect() as connection:
        outer = (await native_of(connection)).transaction()
        await outer.start()
        await connection.execute(insert(items).values(id=1))
        await connection.commit()
    pool = asyncdb.pool_of(engine)
    await pool.execute(insert(items).values(id=2))
    await async_until(lambda: pool.stats().closed)
    with pytest.raises(asyncpg.InterfaceError):
        await outer.commit()
    assert await ids_in(pool, items) == [2]


async def test_a_batch_that_fails_on_the_driver_does_not_end_the_block(url, make_pool, items):
    pool, add = make_pool(url, max_size=1), f"insert into {items.name} (id) values ($1)"
    async with pool.acquire() as connection:
        await connection.driver_connection.executemany(add, [(-1,)])
    with pytest.raises(KeyError):
        async with pool.transaction() as block:
            with pytest.raises(asyncpg.DataError):
                await block.driver_connection.executemany(add, zip([*range(20_000), "bad"]))
            await block.execute(insert(items).values(id=-2))
            raise KeyError
    assert await ids_in(pool, items) == [-1]


async def test_a_savepoint_that_is_cancelled_inside_the_drivers_block_rolls_back_alone(
    url, make_pool, items
):
    pool = make_pool(url)
    async with pool.acquire() as connection:
        async with connection.driver_connection.transaction():
            with pytest.raises(asyncio.CancelledError):
                async with connection.transaction():
                    await connection.execute(insert(items).values(id=1))
                    raise asyncio.CancelledError
            await connection.execute(insert(items).values(id=2))
        with pytest.raises(KeyError):
            async with connection.transaction():
                await connection.execute(insert(items).values(id=3))
                raise KeyError
    assert await ids_in(pool, items) == [2]
