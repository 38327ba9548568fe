"""The direct API's features on sessions with several engines, and on engines with options."""

import pytest
from sqlalchemy import exc, select, text
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker

from asyncdb import aio as db


async def test_a_chosen_engines_connection_follows_the_sessions_savepoints(engine, pool, items):
    async with AsyncSession(binds={items: engine}) as session:
        connection = await db.connection_of(session, bind_arguments={"clause": select(items)})
        await connection.execute(items.insert().values(id=1))
        with pytest.raises(KeyError):
            async with session.begin_nested():
                await connection.execute(items.insert().values(id=2))
                raise KeyError
        await session.commit()
    assert await pool.fetch_all(select(items.c.id)) == [(1,)]


async def test_a_session_joined_to_an_outer_transaction_keeps_covering_it(engine, items):
    async with engine.connect() as outer:
        await outer.begin()
        async with AsyncSession(outer, join_transaction_mode="create_savepoint") as session:
            connection = await db.connection_of(session)
            await session.commit()
            await connection.execute(items.insert().values(id=1))
            await session.rollback()
        assert (await outer.execute(select(items))).all() == []


async def test_a_block_whose_owner_rolled_back_raises(engine, items):
    async with engine.connect() as owner:
        connection = await db.connection_of(owner)
        with pytest.raises(exc.ResourceClosedError, match="Nothing was committed"):
            async with connection.transaction():
                await connection.execute(items.insert().values(id=1))
                await owner.rollback()


async def test_run_transaction_raises_if_the_server_aborted(pg_url, make_engine):
    async def swallow(session):
        with pytest.raises(exc.DBAPIError):
            await session.execute(text("select 1 / 0"))

    with pytest.raises(exc.InternalError, match="rolled back, not committed"):
        await db.run_transaction(async_sessionmaker(make_engine(pg_url)), swallow)


async def test_run_transaction_needs_a_real_transaction_on_every_engine(
    pg_url, make_engine, make_items
):
    items = await make_items(pg_url)
    sessions = async_sessionmaker(binds={items: make_engine(pg_url, isolation_level="AUTOCOMMIT")})

    async def level(session):
        show = text("show transaction_isolation")
        return await session.scalar(show, bind_arguments={"clause": select(items)})

    assert await db.run_transaction(sessions, level, isolation="SERIALIZABLE") == "serializable"
    with pytest.raises(exc.ArgumentError, match="AUTOCOMMIT"):
        await db.run_transaction(sessions, level)


async def test_an_engines_execution_options_are_its_pools_defaults(pg_url, make_engine):
    options = {"isolation_level": "REPEATABLE READ", "postgresql_readonly": True}
    pool = db.pool_of(make_engine(pg_url).execution_options(**options))
    ask = (
        "select current_setting('transaction_isolation'), current_setting('transaction_read_only')"
    )
    async with pool.transaction() as connection:
        assert await connection.fetch_one(ask) == ("repeatable read", "on")
    async with pool.transaction(read_only=False) as connection:
        assert await connection.fetch_one(ask) == ("repeatable read", "off")
