"""Oracle connections that the server or the network has ended."""

import time

import pytest
from sqlalchemy import exc, select, text

import asyncdb
from asyncdb import aio as db
from asyncdb.aio.pool import cleanup, connector, loop_pool
from tests.aio.oracle_kit import DUAL, Recorder
from tests.support.twins import AsyncTasks, async_run, async_until
from tests.support.watch import nothing_logged


@pytest.fixture
def url(oracle_url, proxy):
    return proxy.url(oracle_url)


async def test_one_closed_while_idle_is_dropped_without_a_round_trip(url, proxy, make_engine):
    recorder = Recorder()
    engine = make_engine(url, connect_args=recorder.connect_args)
    pool = db.pool_of(engine)
    for lost in (1, 2):
        await pool.fetch_value(DUAL)
        proxy.cut()
        # Blocking, so that an event loop gets no chance to notice first.
        time.sleep(2 * loop_pool._FRESH_FOR)
        recorder.take()
        async with engine.connect() if lost == 1 else pool.acquire() as connection:
            await connection.execute(text(DUAL))
            assert recorder.calls == [DUAL]
        assert pool.stats().closed == {"lost": lost}


async def test_one_that_went_silent_is_replaced(url, proxy, make_engine, monkeypatch):
    pool = db.pool_of(make_engine(url, pool_timeout=2))
    await pool.fetch_value(DUAL)
    proxy.drop()
    monkeypatch.setattr(loop_pool, "_TRUSTED_FOR", 0)
    assert await pool.fetch_value(DUAL) == 1
    await async_until(lambda: pool.stats().closed == {"lost": 1})


async def test_a_login_that_is_never_answered_is_given_up(url, proxy, make_pool, monkeypatch):
    monkeypatch.setattr(connector, "_LEAST_TIMEOUT", 0)
    pool = make_pool(url, timeout=0.2)
    proxy.stall()
    with pytest.raises((asyncdb.PoolTimeout, exc.OperationalError)):
        await pool.fetch_value(DUAL)
    await async_until(lambda: pool.stats().connect_failures)


async def test_a_loss_inside_a_transaction_commits_nothing(url, proxy, make_way, items):
    way = make_way(url)
    with nothing_logged(), pytest.raises(asyncdb.ConnectionLost) as caught:
        async with way.transaction() as run:
            await run(items.insert().values(id=1))
            proxy.cut()
            await run(items.insert().values(id=2))
    assert type(caught.value) is asyncdb.ConnectionLost
    assert await way.run(select(items.c.id)) is None


async def test_a_loss_during_commit_has_an_unknown_outcome(url, proxy, make_way, items):
    way = make_way(url)
    with pytest.raises(asyncdb.CommitOutcomeUnknown):
        async with way.transaction() as run:
            await run(items.insert().values(id=1))
            proxy.cut_after(b"")
    assert await async_until(lambda: way.run(select(items.c.id))) == 1


async def test_a_loss_during_a_lone_statement_has_an_unknown_outcome(url, proxy, make_way, items):
    way = make_way(url)
    proxy.cut_after(b"insert into")
    with pytest.raises(asyncdb.CommitOutcomeUnknown):
        await way.alone(f"insert into {items.name} (id) values (1)")
    assert await async_until(lambda: way.run(f"select count(*) from {items.name}")) == 1


async def test_a_loss_during_ddl_has_an_unknown_outcome(url, proxy, make_way, items):
    with pytest.raises(asyncdb.CommitOutcomeUnknown):
        async with make_way(url).transaction() as run:
            await run(items.insert().values(id=1))
            proxy.cut_after(b"comment on")
            await run(f"comment on table {items.name} is 'DDL commits what went before'")


async def test_one_that_was_closed_under_the_engine_is_lost(url, make_engine):
    async with make_engine(url).connect() as connection:
        native = await async_run(connection, lambda inner: inner.connection.driver_connection)
        await native.close()
        with pytest.raises(asyncdb.ConnectionLost):
            await connection.execute(text(DUAL))


async def test_closing_the_pool_ends_a_stalled_statement(url, proxy, make_pool, monkeypatch):
    monkeypatch.setattr(cleanup, "CLEANUP_TIMEOUT", 0.3)
    pool = make_pool(url)
    stalled = proxy.stall_after(b"never")

    async def wait_for_ever():
        with pytest.raises(exc.OperationalError):
            await pool.fetch_value("select 'never' from dual")

    async with AsyncTasks() as tasks:
        tasks.start(wait_for_ever)
        await async_until(stalled.is_set)
        await pool.close(timeout=0)
    assert pool.stats().size == 0
