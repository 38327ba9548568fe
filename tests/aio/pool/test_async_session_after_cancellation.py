"""A cancelled borrower cannot clean up, so its locks and settings must not reach the next one."""

import asyncio
import ssl
from contextlib import suppress

import asyncpg
import pytest
from sqlalchemy import AsyncAdaptedQueuePool, NullPool, event, exc, make_url, text
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.util import await_only

import asyncdb
from tests.aio.engine_kit import ids_in, value
from tests.aio.pool.test_async_cancellation import PID, SLEEPING, by_anyio, by_task
from tests.support import with_driver
from tests.support.certificates import Authority
from tests.support.servers import PgBouncer
from tests.support.twins import async_until
from tests.support.watch import backends, named, nothing_logged

LOCKS = "select count(*) from pg_locks where locktype = 'advisory' and objid = 4711"
STATE = (
    "select concat_ws(' ', current_setting('search_path'), current_user,"
    " to_regclass('scratch'), nullif(current_setting('app.tenant', true), ''))"
)
LEFT_BEHIND = [
    "select pg_advisory_lock(4711)",
    "set search_path = elsewhere",
    "set app.tenant = 'cancelled'",
    "create temp table scratch ()",
    "set role pg_monitor",
]


async def cancel_a_job(postgres, name, engine, direct=False):
    async def job():
        if direct:
            async with asyncdb.pool_of(engine).acquire() as connection:
                for sql in (*LEFT_BEHIND, "select pg_sleep(100)"):
                    await connection.execute(sql)
        async with engine.connect() as connection:
            for sql in (*LEFT_BEHIND, "select pg_sleep(100)"):
                await connection.commit()
                await connection.execute(text(sql))

    await by_task(job, lambda: async_until(lambda: backends(postgres, name, SLEEPING)))
    await async_until(lambda: postgres.sql(LOCKS) == [(0,)])


@pytest.mark.parametrize("direct", [False, True])
async def test_the_session_is_reset_and_the_connection_kept(pg_url, postgres, make_engine, direct):
    url, name = named(pg_url)
    engine = make_engine(url, pool_size=1, max_overflow=0)
    before = [await value(engine, sql) for sql in (PID, STATE, "show application_name")]
    await cancel_a_job(postgres, name, engine, direct)
    assert [await value(engine, sql) for sql in (PID, STATE, "show application_name")] == before


async def test_it_is_reset_under_sqlalchemys_own_pool_too(pg_url, postgres):
    url, name = named(pg_url.replace("+", "+asyncdb_"))
    engine = create_async_engine(url, poolclass=AsyncAdaptedQueuePool, pool_size=1, max_overflow=0)
    before = await value(engine, STATE)
    await cancel_a_job(postgres, name, engine)
    assert await value(engine, STATE) == before
    await engine.dispose()


@pytest.mark.parametrize("listener", ["connect", "checkout"])
async def test_a_connection_that_listeners_set_up_is_replaced(
    pg_url, postgres, make_engine, listener
):
    url, name = named(pg_url)
    engine = make_engine(url, pool_size=1, max_overflow=0)

    @event.listens_for(engine.sync_engine, listener)
    def set_up_once(connection, record, *_):
        if listener == "connect" or not record.info.setdefault("is_set_up", False):
            connection.cursor().execute("set app.tenant = 'ours'")
            connection.commit()
        if listener == "checkout":
            record.info["is_set_up"] = True

    await cancel_a_job(postgres, name, engine)
    assert await value(engine, STATE) == '"$user", public postgres ours'
    assert asyncdb.pool_of(engine).stats().closed == {"interrupted": 1}


async def test_a_borrower_who_goes_on_keeps_its_lock(pg_url, postgres, make_pool):
    url, name = named(pg_url)
    async with make_pool(url).acquire() as connection:
        await connection.execute("select pg_advisory_lock(4711)")
        await by_task(
            lambda: connection.execute("select pg_sleep(100)"),
            lambda: async_until(lambda: backends(postgres, name, SLEEPING)),
        )
        assert await connection.fetch_value("select pg_advisory_unlock(4711)") is True


async def test_behind_a_pooler_the_transactions_session_locks_go(
    pg_url, postgres, pgbouncer_url, make_way
):
    url, name = named(with_driver(pgbouncer_url, make_url(pg_url).get_driver_name()))
    way = make_way(url)

    async def job():
        async with way.transaction() as run:
            await run("select pg_advisory_lock(4711)")
            await run("select pg_sleep(100)")

    await by_task(job, lambda: async_until(lambda: backends(postgres, name, SLEEPING)))
    await async_until(lambda: postgres.sql(LOCKS) == [(0,)])


@pytest.mark.parametrize("by_creator", [False, True])
async def test_a_type_look_up_leaves_jit_alone_behind_a_pooler(
    postgres, pgbouncer_url, make_engine, by_creator
):
    postgres.sql("drop type if exists jit_kind", "create type jit_kind as enum ('a')")
    # In turn, so that consecutive round trips outside a transaction reach different sessions.
    with PgBouncer(postgres, {"default_pool_size": 2, "server_round_robin": 1}) as bouncer:
        clients = [await asyncpg.connect(bouncer.url, statement_cache_size=0) for _ in range(2)]

        async def jit_on_each_session():
            for client in clients:
                await client.execute("begin")
            found = [await client.fetchval("show jit") for client in clients]
            for client in clients:
                await client.execute("rollback")
            return found

        before = await jit_on_each_session()
        assert before == ["on", "on"]
        creator = {"async_creator": lambda: asyncpg.connect(bouncer.url)} if by_creator else {}
        engine = make_engine(with_driver(bouncer.url, "asyncpg"), **creator)
        await asyncdb.pool_of(engine).execute("select 1")
        await clients[0].execute("select")  # so that the look-up starts on either session
        assert await asyncdb.pool_of(engine).fetch_value("select array['a']::jit_kind[]") == ["a"]
        assert await jit_on_each_session() == before
        await engine.dispose()
        for client in clients:
            await client.close()


async def test_a_batch_that_is_cancelled_half_sent_stores_nothing(
    pg_url, postgres, make_pool, make_items
):
    url, name = named(pg_url)
    pool, items = make_pool(url, max_size=1), await make_items(pg_url)
    add = f"insert into {items.name} select :id, left(:pad, 1) || pg_sleep(:pause::float8)"
    rows = [{"id": n, "pad": "x" * 20_000, "pause": 0.5 * (n == 5)} for n in range(3000)]
    await by_task(
        lambda: pool.execute_many(add, rows),
        lambda: async_until(lambda: backends(postgres, name, SLEEPING)),
    )
    assert await ids_in(pool, items) == []


@pytest.fixture
async def direct_tls_port(postgres, tmp_path):
    """A stand-in for a proxy, such as Cloud SQL's, that speaks nothing but TLS."""
    (tmp_path / "identity.pem").write_text("".join(Authority().issue("localhost")))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "identity.pem")
    context.set_alpn_protocols(["postgresql"])

    async def pump(source, sink):
        with suppress(OSError):
            while data := await source.read(1 << 16):
                sink.write(data)
        sink.close()

    async def relay(reader, writer):
        from_server, to_server = await asyncio.open_connection(postgres.host, postgres.port)
        await asyncio.gather(pump(reader, to_server), pump(from_server, writer))

    async with await asyncio.start_server(relay, "127.0.0.1", 0, ssl=context) as server:
        yield server.sockets[0].getsockname()[1]


@pytest.mark.parametrize("kind", ["asyncpg", "psycopg", "creator"])
async def test_a_statement_is_stopped_over_direct_tls(postgres, direct_tls_port, make_engine, kind):
    url, name = named(f"postgresql://postgres@127.0.0.1:{direct_tls_port}/postgres?sslmode=require")
    if kind == "creator":
        engine = make_engine(
            "postgresql+asyncpg://",
            async_creator=lambda: asyncpg.connect(url, direct_tls=True),
            poolclass=NullPool,
        )
    else:
        engine = make_engine(with_driver(url, kind) + "&sslnegotiation=direct", pool_size=1)
    first = await value(engine, PID)
    await by_task(
        lambda: value(engine, "select pg_sleep(100)"),
        lambda: async_until(lambda: backends(postgres, name, SLEEPING)),
    )
    await async_until(lambda: not backends(postgres, name, SLEEPING))
    assert (await value(engine, PID) == first) is (kind != "creator")
    await engine.dispose()


@pytest.mark.parametrize("listener", ["reset", "checkin"])
async def test_a_listener_runs_whole_after_a_cancelled_direct_loan(
    pg_url, postgres, make_engine, listener
):
    url, name = named(pg_url)
    engine, finished = make_engine(url, pool_size=1, max_overflow=0), []

    @event.listens_for(engine.sync_engine, listener)
    def tidy(connection, *_):
        connection.cursor().execute("reset all")
        finished.append(listener)

    pool = asyncdb.pool_of(engine)
    with nothing_logged():
        await by_anyio(
            lambda: pool.execute("select pg_sleep(100)"),
            lambda: async_until(lambda: backends(postgres, name, SLEEPING)),
        )
        assert await pool.fetch_value("select 1") == 1
    assert finished == [listener] * 2


async def test_rollback_ends_an_interrupted_transaction_that_has_no_block(
    pg_url, postgres, make_pool
):
    url, name = named(pg_url)
    async with make_pool(url).acquire() as connection:
        await connection.execute("begin")
        await by_task(
            lambda: connection.execute("select pg_sleep(100)"),
            lambda: async_until(lambda: backends(postgres, name, SLEEPING)),
        )
        with pytest.raises(exc.PendingRollbackError):
            await connection.execute("commit")
        await connection.execute("rollback")
        assert await connection.fetch_value("select 1") == 1


async def test_cancelling_a_listeners_other_connection_commits_no_part(
    pg_url, postgres, make_engine, make_pool, make_items
):
    items = await make_items(pg_url)
    url, name = named(pg_url)
    engine, other = make_engine(pg_url), make_pool(url)

    def audit(*_):
        await_only(other.execute("select pg_sleep(100)"))

    async with engine.connect() as connection:
        await connection.execute(items.insert().values(id=1))
        event.listen(engine.sync_engine, "do_execute", audit, once=True)
        await by_task(
            lambda: connection.execute(items.insert().values(id=2)),
            lambda: async_until(lambda: backends(postgres, name, SLEEPING)),
        )
        with pytest.raises(exc.PendingRollbackError):
            await connection.commit()
    assert await other.fetch_all(items.select()) == []
