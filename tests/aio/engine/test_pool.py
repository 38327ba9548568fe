"""SQLAlchemy's pool arguments and methods keep their meaning."""

import gc
import logging
import warnings
from contextlib import AsyncExitStack

import pytest
from sqlalchemy import NullPool, StaticPool, exc, func, insert, select
from sqlalchemy.pool import AssertionPool

from asyncdb import aio as db
from asyncdb.runtime import sqlalchemy_on_asyncio as side
from tests.aio.engine_kit import (
    ONE,
    inside,
    is_closed,
    native_of,
    next_native,
    record_events,
    sqlalchemys_engine,
    unique,
)
from tests.support.twins import async_run, async_until


def counters(engine):
    pool = engine.pool
    return pool.size(), pool.checkedin(), pool.checkedout(), pool.overflow(), pool.status()


async def count(engine, items):
    async with engine.connect() as connection:
        return await connection.scalar(select(func.count()).select_from(items))


async def test_counters_and_status_read_as_sqlalchemys(url, make_engine):
    async def readings(engine):
        found = [counters(engine)]
        async with AsyncExitStack() as stack:
            for _ in range(3):
                await stack.enter_async_context(engine.connect())
                found.append(counters(engine))
            with pytest.raises(exc.TimeoutError):
                await engine.connect()
        return found, engine.pool.timeout()

    options = {"pool_size": 2, "max_overflow": 1, "pool_timeout": 0}
    engine = make_engine(url, **options)
    async with sqlalchemys_engine(url, **options) as stock:
        assert await readings(engine) == await readings(stock)
    assert counters(engine)[:4] == (2, 3, 0, 1)


async def test_connections_above_pool_size_idle_out(url, make_engine):
    engine = make_engine(url, pool_size=1, pool_max_idle=0.05)
    async with engine.connect(), engine.connect(), engine.connect():
        assert engine.pool.overflow() == 2
    await async_until(lambda: counters(engine)[:4] == (1, 1, 0, 0))


@pytest.mark.parametrize("options", [{"pool_size": 0}, {"pool_size": 1, "max_overflow": -1}])
async def test_a_pool_can_be_unlimited(url, make_engine, options):
    engine = make_engine(url, **{"max_overflow": 0, **options})
    async with engine.connect(), engine.connect(), engine.connect():
        assert engine.pool.checkedout() == 3


@pytest.mark.parametrize(("lifo", "order"), [(False, [0, 1, 0]), (True, [1, 1, 1])])
async def test_pool_use_lifo(url, make_engine, lifo, order):
    engine = make_engine(url, pool_use_lifo=lifo)
    async with engine.connect() as second, engine.connect() as first:
        natives = [await native_of(first), await native_of(second)]
    found = []
    for _ in order:
        async with engine.connect() as connection:
            found.append(natives.index(await native_of(connection)))
    assert found == order


async def test_pool_recycle_replaces_an_old_connection_but_not_under_its_user(url, make_engine):
    engine = make_engine(url, pool_recycle=0.01)
    async with engine.connect() as connection:
        native = await native_of(connection)
        for _ in range(20):
            assert await connection.scalar(ONE) == 1
    await async_until(lambda: is_closed(native))
    assert await next_native(engine) is not native


@pytest.mark.parametrize("options", [{"pool_recycle": -1}, {"pool_pre_ping": True}])
async def test_a_sound_connection_is_kept(url, make_engine, options):
    engine = make_engine(url, pool_size=1, max_overflow=0, **options)
    assert await next_native(engine) is await next_native(engine)


@pytest.mark.parametrize(("reset", "kept"), [("rollback", 0), ("commit", 1), (None, 0)])
async def test_pool_reset_on_return(url, make_engine, items, reset, kept):
    engine = make_engine(url, pool_reset_on_return=reset, pool_size=1, max_overflow=0)

    def leave_a_transaction_open(connection):
        connection.connection.cursor().execute(f"insert into {items.name} (id) values (1)")

    await inside(engine, leave_a_transaction_open)
    assert await count(engine, items) == kept


async def test_null_pool_closes_each_connection(url, make_engine, items):
    engine = make_engine(url, poolclass=NullPool)
    async with engine.begin() as connection:
        await connection.execute(insert(items).values(id=1))
        native = await native_of(connection)
    await async_until(lambda: is_closed(native))
    assert await count(engine, items) == 1
    with pytest.raises(exc.ArgumentError, match="NullPool"):
        db.pool_of(engine)


@pytest.mark.parametrize("poolclass", [StaticPool, AssertionPool])
async def test_a_pool_of_one_connection(url, make_engine, poolclass):
    engine = make_engine(url, poolclass=poolclass)
    first = await next_native(engine)
    assert await next_native(engine) is first
    async with engine.connect() as connection:
        await connection.invalidate()
    second = await next_native(engine)
    await engine.dispose()
    await async_until(lambda: is_closed(first) and is_closed(second))
    assert await next_native(engine) not in (first, second)


async def test_static_pool_shares_one_transaction(url, make_engine, items):
    engine = make_engine(url, poolclass=StaticPool)
    async with engine.connect() as connection:
        await connection.execute(insert(items).values(id=1))
        assert await count(engine, items) == 1


async def test_naming_the_usual_pool_class_gives_asyncdbs_pool(url, make_engine):
    engine = make_engine(url, poolclass=side.QueuePool, pool_size=2, max_overflow=1)
    assert db.pool_of(engine).stats().max_size == 3


async def test_invalidate_really_closes(url, make_engine):
    engine = make_engine(url, pool_size=1, max_overflow=0)
    async with engine.connect() as connection:
        native = await native_of(connection)
        await connection.invalidate()
        await async_until(lambda: is_closed(native))
        assert engine.pool.checkedout() == 0
    assert await next_native(engine) is not native
    assert db.pool_of(engine).stats().closed == {"invalidated": 1}


async def test_a_soft_invalidation_waits_for_the_return(url, make_engine):
    engine = make_engine(url, pool_size=1, max_overflow=0)
    fired = record_events(engine, "soft_invalidate", "invalidate", "close")
    async with engine.connect() as connection:
        native = await native_of(connection)
        await async_run(connection, lambda inner: inner.connection.invalidate(soft=True))
        assert await connection.scalar(ONE) == 1
    replacement = await next_native(engine)
    assert is_closed(native)
    assert await next_native(engine) is replacement
    assert fired == ["soft_invalidate", "close"]


async def test_a_detached_connection_frees_its_slot_and_closes_with_its_user(url, make_engine):
    engine = make_engine(url, pool_size=1, max_overflow=0)
    fired = record_events(engine, "detach", "close_detached")
    async with engine.connect() as connection:
        native = await native_of(connection)
        await async_run(connection, lambda inner: inner.detach())
        assert await next_native(engine) is not native
        await engine.dispose()
        assert await connection.scalar(ONE) == 1
    await async_until(lambda: is_closed(native))
    assert fired == ["detach", "close_detached"]


async def test_dispose_closes_idle_connections_now_and_lent_ones_later(engine):
    pool, fired = db.pool_of(engine), record_events(engine, "connect", "engine_disposed")
    async with engine.connect() as connection:
        lent, idle = await native_of(connection), await next_native(engine)
        await engine.dispose()
        assert is_closed(idle)
        assert await connection.scalar(ONE) == 1
    await async_until(lambda: is_closed(lent))
    assert await next_native(engine) not in (lent, idle)
    assert fired == ["connect", "connect", "engine_disposed", "connect"]
    assert db.pool_of(engine) is pool
    assert await pool.fetch_value(ONE) == 1


async def test_dispose_without_closing_lends_no_old_connection(engine):
    native = await next_native(engine)
    await engine.dispose(close=False)
    assert not is_closed(native)
    assert await next_native(engine) is not native


async def test_a_connection_that_is_never_closed_gives_its_slot_back(url, make_engine, items):
    engine = make_engine(url, pool_size=1, max_overflow=0)
    with warnings.catch_warnings(action="ignore", category=exc.SAWarning):
        connection = await engine.connect()
        await connection.execute(insert(items).values(id=1))
        del connection
        gc.collect()
    assert await count(engine, items) == 0


async def test_the_pool_logs_under_sqlalchemys_name(url, make_engine, caplog):
    name = unique("echoing")
    engine = make_engine(url, pool_logging_name=name)
    caplog.set_level(logging.DEBUG, "sqlalchemy.pool")
    await next_native(engine)
    assert "checked out from pool" in caplog.text
    assert {r.name.rpartition(".")[2] for r in caplog.records if "pool" in r.name} == {name}


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"pool_size": -1}, exc.ArgumentError, "pool_size"),
        ({"max_overflow": "3"}, exc.ArgumentError, "max_overflow"),
        ({"pool_recycle": -5}, exc.ArgumentError, "pool_recycle"),
        ({"pool_reset_on_return": "undo"}, exc.ArgumentError, "reset_on_return"),
        ({"pool_sise": 1}, TypeError, "pool_sise"),
        ({"poolclass": NullPool, "pool_max_idle": 1}, TypeError, "pool_max_idle"),
        ({"connect_args": {"pasword": "x"}}, exc.ArgumentError, "pasword"),
    ],
)
def test_a_wrong_argument_is_named(url, options, error, words):
    with pytest.raises(error, match=words):
        db.create_async_engine(url, **options)
