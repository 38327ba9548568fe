"""How the pool treats a server that refuses it, is full, or is slow."""

import socket
import threading
from contextlib import suppress

import psycopg
import pytest
from sqlalchemy import exc, make_url, text

from asyncdb import aio as db
from asyncdb.aio.drivers.psycopg.driver import PsycopgDriver
from asyncdb.runtime import on_asyncio as runtime
from tests.aio.engine_kit import ids_in, unique
from tests.support import with_driver
from tests.support.servers import PgBouncer
from tests.support.twins import AsyncTasks, async_until


async def test_a_rejected_password_is_tried_only_when_a_caller_asks(
    url, system_postgres, make_pool, monkeypatch
):
    monkeypatch.setattr(f"{db.__name__}.pool.connector._FIRST_PAUSE", 0)
    target, right = make_url(url), make_url(url).password
    if target.get_backend_name() == "postgresql":
        target = target.set(username=system_postgres.user, port=system_postgres.port)
        right = system_postgres.password
    passwords = ["outdated", right, right]
    pool = make_pool(target, min_size=2, password=lambda: passwords.pop(0))
    with pytest.raises(exc.OperationalError):
        await pool.acquire()
    # With no pause, a retry would have started before the caller heard of the failure.
    assert pool._shared_pool.loop_pool().slots.opening == 0
    assert (len(passwords), pool.stats().size) == (2, 0)
    async with pool.acquire():
        await async_until(lambda: pool.stats().size == 2)


async def test_after_a_loss_one_login_goes_first(pg_url, system_postgres, make_pool, proxy_to):
    target = make_url(pg_url).set(username=system_postgres.user, port=system_postgres.port)
    proxy, given = proxy_to(target), []
    password = system_postgres.password
    pool = make_pool(
        proxy.url(target.render_as_string()),
        min_size=4,
        password=lambda: given.append(password) or password,
    )
    await pool.open()
    await async_until(lambda: pool.stats().idle == 4)
    password = "outdated"
    proxy.cut()
    calls = 0
    while "outdated" not in given:  # the first may still be lent a connection that has been cut
        calls += 1
        with pytest.raises(exc.OperationalError):
            await pool.execute("select 1")
    await async_until(lambda: not pool._shared_pool.loop_pool().slots.opening)
    assert given.count("outdated") <= calls + 1 < 4


def test_a_refusal_in_another_language_is_not_taken_for_an_outage(system_postgres):
    with pytest.raises(psycopg.OperationalError) as refused:
        psycopg.connect(system_postgres.password_url, password="outdated")
    refused.value.args = ("FATAL:  Passwort-Authentifizierung fehlgeschlagen",)
    assert not PsycopgDriver.is_transient(refused.value)


async def test_a_first_connection_waits_for_room(pg_url, postgres, make_pool):
    role = unique("few")
    postgres.sql(f"create role {role} login connection limit 1")
    pool = make_pool(make_url(pg_url).set(username=role))
    async with AsyncTasks() as tasks:
        with psycopg.connect(postgres.url, user=role):
            waiting = tasks.start(pool.fetch_value, "select 7")
            await async_until(lambda: pool.stats().connect_failures > 1)
    assert waiting.result() == 7
    await pool.close()
    postgres.sql(f"drop role {role}")


@pytest.fixture
def full_pooler():
    """A stand-in that answers every login as a full Supavisor does. Gives its port."""
    fields = b"SFATAL\0VFATAL\0CXX000\0M(EMAXCONNSESSION) max clients reached in session mode\0\0"

    def refuse(listener):
        with suppress(OSError):
            while True:
                with listener.accept()[0] as client, suppress(ConnectionError):
                    client.recv(4096)
                    client.sendall(b"E" + (len(fields) + 4).to_bytes(4) + fields)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=refuse, args=(listener,), daemon=True)
        thread.start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)
        thread.join()


async def test_a_full_pooler_makes_callers_wait(pg_url, full_pooler, make_pool):
    plain = make_url(f"{pg_url}?sslmode=disable&gssencmode=disable").set(port=full_pooler)
    with pytest.raises(db.PoolTimeout, match="max clients reached"):
        await make_pool(plain, timeout=0.5).execute("select 1")


def test_connections_above_pool_size_idle_out_in_ten_seconds(postgres_url):
    options = db.pool_of(db.create_async_engine(postgres_url, pool_size=2))._shared_pool.options
    assert (options.keep, options.max_idle) == (2, 10)


async def test_a_slow_rollback_keeps_its_connection(
    url, make_engine, pool, items, proxy_to, monkeypatch
):
    monkeypatch.setattr(f"{db.__name__}.pool.cleanup.CLEANUP_TIMEOUT", 0.01)
    proxy = proxy_to(url)
    engine = make_engine(proxy.url(url))
    async with engine.connect() as connection:
        await connection.execute(items.insert().values(id=1))
        proxy.stall()
        # The delay is the fault: it is many times the patience that other clean-ups get.
        threading.Timer(0.5, proxy.resume).start()
        await connection.rollback()
        await connection.execute(items.insert().values(id=2))
        await connection.commit()
    assert await ids_in(pool, items) == [2]
    assert db.pool_of(engine).stats().closed == {}


@pytest.mark.parametrize("option", ["", "?pgbouncer=true"])
@pytest.mark.parametrize("settings", [{}, {"ignore_startup_parameters": "options"}])
async def test_command_timeout_holds_behind_a_pooler(
    postgres, pgbouncer_url, make_engine, option, settings
):
    with PgBouncer(postgres, settings) as bouncer:
        url = with_driver(bouncer.url, "psycopg") + option
        engine = make_engine(url, connect_args={"command_timeout": 0.3}, pool_size=1)
        async with engine.connect() as connection:
            with pytest.raises(db.QueryCanceled):
                await connection.execute(text("select pg_sleep(100)"))
            await connection.rollback()
            assert await connection.scalar(text("select 1")) == 1
        factory = psycopg.AsyncClientCursor if runtime.IS_ASYNC else psycopg.ClientCursor
        arguments = {"command_timeout": 0.3, "cursor_factory": factory}
        async with db.Pool(url, connect_args=arguments) as on_client:
            with pytest.raises(db.QueryCanceled):
                await on_client.execute("select pg_sleep(100)")
        with pytest.raises(db.QueryCanceled):
            await db.pool_of(engine).execute_many("select pg_sleep(:s)", [{"s": 0}, {"s": 100}])
        assert db.pool_of(engine).stats().closed == {}
        await engine.dispose()
