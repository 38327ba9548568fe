"""A new session's `get`, which holds its connection before SQLAlchemy knows of it."""

import asyncio
import gc
import logging
from unittest import mock

import pytest
from sqlalchemy import Connection, event, exc, func, orm, select, update

import asyncdb
from tests.support import with_driver
from tests.support.twins import async_until


@pytest.fixture(params=["asyncpg", "psycopg"])
def url(request, postgres_url):
    return with_driver(postgres_url, request.param)


@pytest.fixture
async def engine(url, models, make_engine):
    engine = make_engine(url, pool_size=1, max_overflow=0, pool_timeout=0.2)
    async with asyncdb.AsyncSession(engine) as session:
        await session.get(models.User, 1)  # the first one configures the mappers
    return engine


async def test_it_makes_no_connection_object(sessions, engine, models):
    with mock.patch.object(Connection, "__init__", side_effect=AssertionError):
        async with sessions() as session:
            user = await session.get(models.User, 1)
            assert user in session and user.name == "user 1"
            assert engine.pool.checkedout() == 1
    assert engine.pool.checkedout() == 0


@pytest.mark.parametrize("name", ["do_begin", "do_execute", "do_rollback", "connect"])
async def test_a_mock_on_the_dialect_or_the_pool_is_called(sessions, engine, models, name):
    owner = engine.pool if name == "connect" else engine.dialect
    with mock.patch.object(owner, name, side_effect=getattr(owner, name)) as method:
        async with sessions() as session:
            await session.get(models.User, 1)
    assert method.called


async def test_an_unknown_discriminator_raises_what_sqlalchemy_raises(sessions, engine, models):
    model, table = type("Kind", (), {}), models.User.__table__
    mappers = orm.registry()
    mappers.map_imperatively(model, table, polymorphic_on=table.c.name, polymorphic_identity="a")
    mappers.configure()
    async with sessions() as session:
        with pytest.raises(AssertionError, match="No such polymorphic_identity"):
            await session.get(model, 1)


async def test_later_work_is_in_the_same_transaction(url, make_engine, make_pool, models, engine):
    user, other = models.User, make_pool(url)
    strict = make_engine(url, isolation_level="REPEATABLE READ")
    async with asyncdb.AsyncSession(strict) as session:
        first = await session.get(user, 1)
        await other.execute(update(user).values(name="changed"))
        assert (await session.get(user, 2)).name == "user 2"
        first.name = "lost update"
        with pytest.raises(asyncdb.SerializationFailure):
            await session.commit()


async def test_a_change_is_committed(sessions, engine, models):
    async with sessions() as session:
        (await session.get(models.User, 1)).name = "new"
        await session.commit()
    name = select(models.User.name).where(models.User.id == 1)
    assert await asyncdb.pool_of(engine).fetch_value(name) == "new"


async def test_a_full_pool_times_out(sessions, engine, models):
    async with engine.connect(), sessions() as session:
        with pytest.raises(asyncdb.PoolTimeout):
            await session.get(models.User, 1)


@pytest.mark.parametrize("ending", ["cancelled", "killed"])
async def test_an_interrupted_one_needs_a_rollback(url, make_pool, sessions, models, ending):
    other, table = make_pool(url), models.User.__tablename__
    waiter = "select pid from pg_locks where not granted"
    async with sessions() as session:
        async with other.transaction() as blocker:
            await blocker.execute(f"lock table {table}")
            getting = asyncio.ensure_future(session.get(models.User, 1))
            pid = await async_until(lambda: other.fetch_value(waiter))
            if ending == "cancelled":
                getting.cancel()
            else:
                await other.execute(select(func.pg_terminate_backend(pid)))
            with pytest.raises(
                asyncdb.ConnectionLost if ending == "killed" else asyncio.CancelledError
            ):
                await getting
        with pytest.raises(exc.PendingRollbackError):
            await session.get(models.User, 1)
        await session.rollback()
        assert (await session.get(models.User, 1)).name == "user 1"


async def test_an_object_that_is_added_meanwhile_is_the_one_found(sessions, models):
    async with sessions() as session:
        detached = await session.get(models.User, 1)
    async with sessions() as session:
        getting = asyncio.ensure_future(session.get(models.User, 1))
        await asyncio.sleep(0)  # lets it run up to its wait for the server
        session.add(detached)
        assert await getting is detached


async def test_a_listener_that_comes_later_sees_the_ending(sessions, engine, models):
    seen = []
    async with sessions() as session:
        await session.get(models.User, 1)
        event.listen(engine.sync_engine, "checkin", lambda *_: seen.append("checkin"))
    assert seen == ["checkin"]


async def test_a_dropped_session_gives_its_connection_back(sessions, engine, models, caplog):
    with caplog.at_level(logging.WARNING, "asyncdb"):
        await sessions().get(models.User, 1)
        gc.collect()
    assert "dropped without close()" in caplog.text
    assert await asyncdb.pool_of(engine).fetch_value(select(1)) == 1


async def test_a_pool_that_closed_under_it(sessions, engine, models):
    async with sessions() as session:
        await session.get(models.User, 1)
        await asyncdb.pool_of(engine).close(0)
        with pytest.raises(asyncdb.PoolClosed):
            await session.get(models.User, 2)
