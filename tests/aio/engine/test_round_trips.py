"""What each kind of request costs on PostgreSQL, counted by a proxy."""

import pytest
from sqlalchemy import Column, Integer, String, func, literal_column, select, text
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase

from asyncdb import aio as db
from tests.support.asyncpg_release import by_public_api
from tests.support.twins import async_until


@pytest.fixture
async def items(pg_url, make_items):
    return await make_items(pg_url)


@pytest.fixture
def proxy(pg_url, proxy_to):
    return proxy_to(pg_url)


def is_quiet(engine):
    slots = db.pool_of(engine)._shared_pool.loop_pool().slots
    drivers = [physical.driver for physical in slots.idle]
    for driver in drivers:
        assert driver.looks_alive()  # which on psycopg reads an answer that has come
    return not (slots.checking or any(map(awaits_rollback, drivers)))


def awaits_rollback(driver):
    return driver.rollback_is_unanswered or getattr(driver._wire, "awaits_rollback", bool)()


@pytest.fixture
def cost(proxy):
    async def measure(engine, request):
        """The round trips of a request on a connection that has served it before.

        They include a last ROLLBACK that the request does not wait for.
        """
        counts = []
        for _ in range(9):
            proxy.reset_counts()
            await request()
            await async_until(lambda: is_quiet(engine))
            counts.append(proxy.round_trips)
        # A machine that stalls for a second brings a ping on one of them.
        return min(counts[-2:])

    return measure


async def test_through_an_engine(pg_url, make_engine, items, proxy, cost):
    engine = make_engine(proxy.url(pg_url), pool_pre_ping=True)

    class Base(DeclarativeBase):
        pass

    class Item(Base):
        __tablename__ = items.name
        id = Column(Integer, primary_key=True)
        name = Column(String)

    async def nothing():
        async with engine.begin():
            pass

    async def read():
        async with engine.connect() as connection:
            await connection.execute(select(items).where(items.c.id == 1))

    async def get():
        async with AsyncSession(engine) as session:
            await session.get(Item, 1)

    async def write():
        async with engine.connect() as connection:
            await connection.execution_options(isolation_level="SERIALIZABLE")
            await connection.execute(items.update().values(name="a"))
            await connection.execute(items.delete())
            await connection.commit()

    expected = [0, 3, 3, 4] if by_public_api(pg_url) else [0, 2, 2, 3]
    assert [await cost(engine, request) for request in (nothing, read, get, write)] == expected


async def test_directly(pg_url, make_engine, items, proxy, cost):
    engine = make_engine(proxy.url(pg_url))
    pool = db.pool_of(engine)

    async def transaction():
        async with pool.transaction(isolation="SERIALIZABLE") as connection:
            await connection.execute(items.delete())

    async def empty_transaction():
        async with pool.transaction():
            pass

    rows, is_public = [{"name": "a"}] * 50, by_public_api(pg_url)
    assert await cost(engine, lambda: pool.fetch_one(select(items))) == 1
    assert await cost(engine, lambda: pool.execute_many(items.update(), rows)) == 1
    assert await cost(engine, transaction) == (3 if is_public else 2)
    assert await cost(engine, empty_transaction) == (2 if is_public else 0)


def plain_reads(t):
    other = t.alias()
    return [
        select(t).where(t.c.id == 1),
        select(func.count(), func.coalesce(func.max(t.c.id), 0)).select_from(t),
        select(t).join(other, other.c.id == t.c.id).where(t.c.id.in_([1, 2])).limit(3),
        select(select(t).cte()).union(select(t).where(select(other).exists())),
        select(t.c.name.cast(JSONB)["key"].astext).where(t.c.name == "for update; delete"),
    ]


def other_statements(t):
    return [
        select(t).with_for_update(),
        select(t).with_for_update(read=True),
        select(select(t).with_for_update().subquery()),
        select(t.delete().returning(t.c.id).cte()),
        select(t).add_cte(t.update().values(name="a").cte()),
        select(t).where(text("id = 1")),
        select(literal_column("1 + 1")),
        select(func.pg_advisory_xact_lock(1)),
        select(func.now()),
        select(func.current_timestamp()),
        select(func.pg_catalog.lower("A")),
        select(t).suffix_with("for key share"),
        select(t.c.id.op("#")(1)),
        text("select 1"),
        t.update().values(name="a"),
    ]


async def test_lazy_begin_spares_plain_reads_only(pg_url, make_engine, items, proxy, cost):
    engine = make_engine(proxy.url(pg_url), lazy_begin=True)

    async def run(statement, **options):
        async with engine.connect() as connection:
            await connection.execution_options(**options)
            await connection.execute(statement)

    lazy, usual = (3, 3) if by_public_api(pg_url) else (1, 2)
    for statements, expected in ((plain_reads(items), lazy), (other_statements(items), usual)):
        for statement in statements:
            assert await cost(engine, lambda s=statement: run(s)) == expected, str(statement)
    strict = {"isolation_level": "REPEATABLE READ"}
    assert await cost(engine, lambda: run(select(items), **strict)) == usual


async def test_with_lazy_begin_a_transaction_is_as_usual_from_its_first_write(
    url, make_engine, make_items
):
    items = await make_items(url)
    async with make_engine(url, lazy_begin=True).connect() as connection:
        assert (await connection.execute(select(items))).all() == []
        await connection.execute(items.insert().values(id=1))
        assert (await connection.execute(select(items.c.id))).all() == [(1,)]
        await connection.rollback()
        assert (await connection.execute(select(items))).all() == []
