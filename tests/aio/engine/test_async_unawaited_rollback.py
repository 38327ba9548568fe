"""What only asyncio has of the ROLLBACK that nobody waits for."""

import asyncio
import time

import psycopg
import pytest
import uvloop
from sqlalchemy import select
from sqlalchemy.orm import registry

import asyncdb
from asyncdb.aio.drivers.asyncpg.tap import Tap
from asyncdb.aio.pool import cleanup, loop_pool
from tests.aio.engine_kit import ONE
from tests.support import with_driver
from tests.support.asyncpg_release import by_public_api
from tests.support.twins import async_until


async def test_on_every_driver_a_session_closes_without_the_server(
    url, make_engine, items, proxy_to, monkeypatch
):
    monkeypatch.setattr(cleanup, "_GRACE", 1000)
    proxy = proxy_to(url)
    engine = make_engine(proxy.url(url), pool_size=1, max_overflow=0)
    # SQLAlchemy's session rolls back as a borrower would who might call the driver next.
    usual = [] if by_public_api(url) else [asyncdb.AsyncSession.__base__]
    for session_class in (asyncdb.AsyncSession, *usual):
        async with session_class(engine) as session:
            await session.execute(select(items))
            proxy.stall()
        proxy.resume()
        async with engine.connect() as connection:
            assert (await connection.execute(select(items))).all() == []
    assert asyncdb.pool_of(engine).stats().closed == {}


async def test_a_get_takes_one_flight_when_others_wait(
    pg_url, make_engine, make_items, proxy_to, monkeypatch
):
    monkeypatch.setattr(loop_pool, "_TRUSTED_FOR", 1000)
    proxy, model = proxy_to(pg_url), type("Item", (), {})
    registry().map_imperatively(model, await make_items(pg_url))
    engine = make_engine(proxy.url(pg_url), pool_size=1, max_overflow=0)

    async def get():
        async with asyncdb.AsyncSession(engine) as session:
            assert await session.get(model, 1) is None

    await asyncio.gather(*(get() for _ in range(3)))
    await asyncdb.pool_of(engine).execute(ONE)
    proxy.reset_counts()
    await asyncio.gather(*(get() for _ in range(20)))
    # The last ROLLBACK goes alone.
    expected = 60 if by_public_api(pg_url) else 21
    await async_until(lambda: proxy.round_trips >= expected)
    assert proxy.round_trips == expected


@pytest.mark.parametrize("is_killed", [False, True])
async def test_an_answer_that_a_blocked_loop_has_not_read_is_no_sign_of_death(
    pg_url, postgres_url, make_engine, is_killed
):
    engine = make_engine(pg_url, pool_size=1, max_overflow=0)
    pool = asyncdb.pool_of(engine)
    pid = await pool.fetch_value("select pg_backend_pid()")
    with psycopg.connect(postgres_url, autocommit=True) as other:
        async with engine.connect() as connection:
            await connection.execute(ONE)
        state = "select state from pg_stat_activity where pid = %s"
        while other.execute(state, [pid]).fetchone() != ("idle",):
            time.sleep(0.002)
        if is_killed:
            other.execute("select pg_terminate_backend(%s, 5000)", [pid])
    assert (await pool.fetch_value("select pg_backend_pid()") != pid) == is_killed


async def test_the_next_borrower_can_be_cancelled_before_the_answer(pg_url, make_engine, proxy_to):
    proxy = proxy_to(pg_url)
    engine = make_engine(proxy.url(pg_url), pool_size=1, max_overflow=0)
    pool = asyncdb.pool_of(engine)
    async with engine.connect() as connection:
        await connection.execute(ONE)
        proxy.stall()
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0.05):
            await pool.execute("select pg_sleep(100)")
    proxy.resume()
    assert await pool.fetch_value("select 2") == 2


async def test_it_leaves_no_claim_on_the_next_borrowers_own_transaction(
    postgres_url, make_engine, make_items
):
    url = with_driver(postgres_url, "asyncpg")
    items = await make_items(url)
    engine = make_engine(url, pool_size=1, max_overflow=0)
    # Under settings, the answer is awaited in the background after the connection has gone back.
    tokyo = engine.execution_options(transaction_settings={"timezone": "Asia/Tokyo"})
    async with tokyo.connect() as connection:
        await connection.execute(select(items))
    async with engine.connect() as connection:
        native = (await connection.get_raw_connection()).driver_connection
        async with native.transaction():
            await connection.execute(items.insert().values(id=1))
            await connection.rollback()  # to a savepoint, as under SQLAlchemy's dialect
        assert (await connection.execute(select(items))).all() == []


async def test_asyncpgs_time_limit_holds_for_the_next_statement(postgres_url, make_engine):
    url = with_driver(postgres_url, "asyncpg")
    engine = make_engine(url, pool_size=1, connect_args={"command_timeout": 0.3})
    pool, sleep = asyncdb.pool_of(engine), "select pg_sleep(:seconds)"
    await pool.execute(sleep, {"seconds": 0})
    async with engine.connect() as connection:
        await connection.execute(ONE)
    with pytest.raises(TimeoutError):
        await pool.execute(sleep, {"seconds": 5})


@pytest.mark.parametrize(("release", "waits"), [("0.22.1", True), ("0.23.0", False)])
def test_the_caller_waits_on_a_uvloop_that_sends_late(postgres_url, monkeypatch, release, waits):
    monkeypatch.setattr(uvloop, "__version__", release)

    async def gives_the_loop_a_turn():
        engine, turns = asyncdb.create_async_engine(with_driver(postgres_url, "asyncpg")), []
        async with asyncdb.AsyncSession(engine) as session:
            await session.execute(ONE)
            asyncio.get_running_loop().call_soon(turns.append, 1)
        had_turn = bool(turns)
        await engine.dispose()
        return had_turn

    assert uvloop.run(gives_the_loop_a_turn()) == waits


def message(kind, body):
    return kind + (len(body) + 4).to_bytes(4) + body


class Peer:
    """Stands for both asyncpg's protocol and its transport."""

    received, is_aborted = b"", False

    def data_received(self, data):
        self.received += data

    def abort(self):
        self.is_aborted = True


NOTICE, NEXT = message(b"N", b"Mhello\0\0"), message(b"C", b"BEGIN\0") + message(b"Z", b"I")
DONE = message(b"C", b"ROLLBACK\0")


@pytest.mark.parametrize(
    ("answer", "passed"),
    [
        (DONE + message(b"Z", b"I"), NEXT),
        (NOTICE + DONE + NOTICE + message(b"Z", b"I"), NOTICE + NOTICE + NEXT),
        (message(b"E", b"C57014\0\0") + message(b"Z", b"E"), b""),
        (DONE + message(b"Z", b"T"), b""),
    ],
)
def test_the_tap_takes_out_the_answer_however_it_is_split(answer, passed):
    data = answer + NEXT
    for size in range(1, len(data) + 1):
        peer = Peer()
        tap = Tap(peer, peer)
        tap.expect_rollback()
        for start in range(0, len(data), size):
            if not peer.is_aborted:
                tap.data_received(data[start : start + size])
        assert (peer.received, peer.is_aborted) == (passed, not passed)


@pytest.mark.parametrize("is_pooled", [False, True])
async def test_a_borrower_who_keeps_the_connection_can_call_the_driver_next(
    pg_url, pgbouncer_url, make_engine, is_pooled
):
    driver = "asyncpg" if "asyncpg" in pg_url else "psycopg"
    engine = make_engine(with_driver(pgbouncer_url, driver) if is_pooled else pg_url)
    async with engine.connect() as connection:
        await connection.execute(ONE)
        await connection.rollback()
        # Outside a greenlet, as after SQLAlchemy's own `get_raw_connection`, this cannot wait.
        native = connection.sync_connection.connection.driver_connection
        async with native.transaction():
            await native.execute("select 1")
        assert await connection.scalar(ONE) == 1
