"""What only an async engine has."""

import asyncio

import asyncpg
import pytest
from sqlalchemy import NullPool, event, exc, literal, select, text, union_all
from sqlalchemy.ext.asyncio import (
    AsyncEngine,
    AsyncSession,
    async_scoped_session,
    async_sessionmaker,
)

import asyncdb
from tests.aio.engine_kit import ONE, native_of, unique, value
from tests.support import with_driver

NUMBERS = union_all(*(select(literal(n).label("n")) for n in range(5))).order_by("n")


@pytest.fixture
def asyncpg_url(postgres_url):
    return with_driver(postgres_url, "asyncpg")


async def test_stream(url, make_engine):
    engine = make_engine(url)
    assert isinstance(engine, AsyncEngine)
    async with engine.connect() as connection:
        async with connection.stream(NUMBERS) as result:
            assert await result.fetchone() == (0,)
            assert [row.n async for row in result] == [1, 2, 3, 4]
        async with connection.stream_scalars(NUMBERS) as result:
            assert await result.first() == 0
    async with AsyncSession(engine) as session:
        result = await session.stream_scalars(NUMBERS.execution_options(yield_per=2))
        assert [part async for part in result.partitions()] == [[0, 1], [2, 3], [4]]


async def test_a_buffered_result_outlives_its_connection(url, make_engine):
    engine = make_engine(url)
    async with engine.connect() as connection:
        result = await connection.execute(NUMBERS)
    await engine.dispose()
    assert result.scalars().all() == [0, 1, 2, 3, 4]


async def test_run_async_gets_the_drivers_connection(url, make_engine):
    engine, seen = make_engine(url), []

    async def set_up(native):
        await asyncio.sleep(0)
        return native

    @event.listens_for(engine.sync_engine, "connect")
    def connect(dbapi_connection, record):
        seen.append(dbapi_connection.run_async(set_up))

    async with engine.connect() as connection:
        assert seen == [(await connection.get_raw_connection()).driver_connection]


async def test_scoped_sessions_have_a_connection_each(pg_url, make_engine):
    sessions = async_scoped_session(async_sessionmaker(make_engine(pg_url)), asyncio.current_task)
    together = asyncio.Barrier(3)

    async def backend():
        pid = await sessions.scalar(text("select pg_backend_pid()"))
        await together.wait()
        await sessions.remove()
        return pid

    assert len(set(await asyncio.gather(backend(), backend(), backend()))) == 3


async def test_blocking_use_of_an_async_engine_is_refused(url, make_engine):
    engine = make_engine(url, pool_size=1, max_overflow=0)
    for _ in range(2):
        with pytest.raises(exc.MissingGreenlet):
            engine.sync_engine.connect()
        async with engine.connect() as connection:
            assert await connection.scalar(ONE) == 1


async def test_a_codec_set_on_connect_is_used(asyncpg_url, make_engine):
    engine = make_engine(asyncpg_url)

    @event.listens_for(engine.sync_engine, "connect")
    def connect(dbapi_connection, record):
        codec = {"encoder": str, "decoder": float, "schema": "pg_catalog"}
        dbapi_connection.run_async(lambda native: native.set_type_codec("numeric", **codec))

    assert await value(engine, "select 0.1") == 0.1
    assert await asyncdb.pool_of(engine).fetch_value("select 0.2") == 0.2


async def test_asyncpgs_copy_joins_the_transaction(asyncpg_url, make_engine):
    async with make_engine(asyncpg_url).connect() as connection:
        await connection.execute(text("create temp table numbers (n int)"))
        await (await native_of(connection)).copy_records_to_table("numbers", records=[(1,), (2,)])
        assert await connection.scalar(text("select sum(n) from numbers")) == 3
        await connection.rollback()
        assert await connection.scalar(text("select to_regclass('numbers')")) is None


@pytest.mark.parametrize("size", [0, 100])
async def test_prepared_statement_name_func(asyncpg_url, make_engine, size):
    options = {
        "prepared_statement_name_func": lambda: unique("mine"),
        "prepared_statement_cache_size": size,
    }
    engine = make_engine(asyncpg_url, connect_args=options)
    own_name = (
        "select array_agg(name) from pg_prepared_statements where statement = current_query()"
    )
    names = [name for _ in range(2) for name in await value(engine, own_name)]
    assert [name[:5] for name in names] == ["mine_", "mine_"]
    assert len(set(names)) == (1 if size else 2)


async def test_the_pgbouncer_recipe(pgbouncer_url, make_engine):
    engine = make_engine(
        with_driver(pgbouncer_url, "asyncpg"),
        poolclass=NullPool,
        connect_args={"prepared_statement_name_func": lambda: unique("mine")},
    )
    assert await asyncio.gather(*(value(engine, f"select {n}") for n in range(4))) == [0, 1, 2, 3]


@pytest.mark.parametrize("options", [{}, {"poolclass": NullPool}], ids=["own pool", "NullPool"])
async def test_async_creator_on_asyncpg(postgres_url, make_engine, asyncpg_url, options):
    made = []

    async def create():
        made.append(await asyncpg.connect(postgres_url))
        return made[-1]

    engine = make_engine(asyncpg_url, async_creator=create, **options)
    async with engine.connect() as connection:
        assert await connection.scalar(text("select '[1]'::jsonb")) == [1]
        assert made == [await native_of(connection)]


async def test_async_creator_on_asyncpgs_pool(postgres_url, make_engine, asyncpg_url):
    async with asyncpg.create_pool(postgres_url, min_size=0, max_size=1) as theirs:
        engine = make_engine(
            asyncpg_url, poolclass=NullPool, async_creator=lambda: theirs.acquire(timeout=10)
        )
        for number in range(3):
            assert await value(engine, f"select {number}") == number
        async with engine.connect() as connection:
            await connection.invalidate()
        assert await value(engine, "select 1") == 1


async def test_a_creator_for_another_driver_is_refused_clearly(postgres_url, make_engine):
    native = await asyncpg.connect(postgres_url)

    async def create():
        return native

    with pytest.raises(TypeError, match=r"psycopg 3.*asyncpg"):
        await make_engine(with_driver(postgres_url, "psycopg"), async_creator=create).connect()
    await native.close()
