"""SQLAlchemy's pool, connection and dialect events fire as on its own dialects."""

from contextvars import ContextVar

import pytest
from sqlalchemy import NullPool, event, exc, insert, make_url, text

from asyncdb import aio as db
from tests.aio.engine_kit import (
    ONE,
    inside,
    is_closed,
    native_of,
    next_native,
    record_events,
    sqlalchemys_engine,
)
from tests.support.twins import AsyncTasks, async_inner, async_run, async_until

POOL_EVENTS = "do_connect first_connect connect checkout reset checkin invalidate close"
CONNECTION_EVENTS = (
    "engine_connect begin commit rollback savepoint rollback_savepoint release_savepoint"
    " before_execute after_execute before_cursor_execute after_cursor_execute handle_error"
    " set_connection_execution_options engine_disposed"
)


@pytest.mark.parametrize("options", [{}, {"poolclass": NullPool}], ids=["own pool", "NullPool"])
async def test_events_come_in_sqlalchemys_order(url, make_engine, items, options):
    async def events_of(engine):
        fired = record_events(engine, *POOL_EVENTS.split(), *CONNECTION_EVENTS.split())
        async with engine.begin() as connection:
            async with connection.begin_nested():
                await connection.execute(insert(items).values(id=1))
            with pytest.raises(exc.IntegrityError):
                async with connection.begin_nested():
                    await connection.execute(insert(items).values(id=1))
            await connection.execute(items.delete())
        async with engine.connect() as connection:
            await connection.execution_options(isolation_level="AUTOCOMMIT")
            await connection.invalidate()
        await next_native(engine)
        await engine.dispose()
        return list(fired)

    async with sqlalchemys_engine(url, **options) as stock:
        assert await events_of(make_engine(url, **options)) == await events_of(stock)


async def test_connect_fires_once_for_each_physical_connection(url, make_engine):
    engine, seen = make_engine(url, pool_size=3, max_overflow=0), []
    fired = record_events(engine, "first_connect")

    @event.listens_for(async_inner(engine), "connect")
    def note(dbapi_connection, record):
        seen.append(record.driver_connection)

    async with AsyncTasks() as tasks:
        users = [tasks.start(next_native, engine) for _ in range(12)]
    assert await db.pool_of(engine).fetch_value(ONE) == 1
    assert {user.result() for user in users} <= set(seen)
    assert len(seen) == len(set(seen)) <= 3
    assert fired == ["first_connect"]


async def test_info_ends_with_a_connection_and_record_info_outlives_it(url, make_engine):
    def visit(connection):
        proxy = connection.connection
        for notes in (proxy.info, proxy.record_info):
            notes["visits"] = notes.get("visits", 0) + 1
        return proxy.info["visits"], proxy.record_info["visits"]

    engine = make_engine(url, pool_size=1, max_overflow=0)
    assert [await inside(engine, visit) for _ in range(2)] == [(1, 1), (2, 2)]
    await inside(engine, lambda connection: connection.invalidate())
    assert await inside(engine, visit) == (1, 3)


@pytest.mark.parametrize("error", [exc.DisconnectionError, exc.InvalidatePoolError])
async def test_a_checkout_listener_can_ask_for_another_connection(url, make_engine, error):
    engine = make_engine(url, pool_size=2, max_overflow=0)
    async with engine.connect() as second, engine.connect() as first:
        refused, other = await native_of(first), await native_of(second)

    @event.listens_for(async_inner(engine), "checkout")
    def refuse(dbapi_connection, record, proxy):
        if record.driver_connection is refused:
            raise error

    async with engine.connect() as first, engine.connect() as second:
        natives = [await native_of(first), await native_of(second)]
        assert await first.scalar(ONE) == 1
        assert engine.pool.checkedout() == 2
    assert refused not in natives
    assert (other in natives) is (error is exc.DisconnectionError)
    assert await next_native(engine) in natives
    await async_until(lambda: is_closed(refused) and engine.pool.checkedin() == 2)


@pytest.mark.parametrize(
    ("name", "raised", "seen"),
    [
        ("checkout", exc.DisconnectionError, exc.InvalidRequestError),
        ("checkout", KeyError, KeyError),
        ("connect", KeyError, KeyError),
        ("do_connect", KeyError, KeyError),
    ],
)
async def test_a_failing_listener_costs_no_slot(url, make_engine, name, raised, seen):
    engine, failing = make_engine(url, pool_size=1, max_overflow=0, pool_timeout=10), [True]

    @event.listens_for(async_inner(engine), name)
    def fail(*args):
        if failing:
            raise raised

    for _ in range(2):
        with pytest.raises(seen):
            await engine.connect()
    failing.clear()
    assert await next_native(engine) is await next_native(engine)


async def test_a_failing_reset_listener_costs_the_connection_only(url, make_engine):
    engine, failures = make_engine(url, pool_size=1, max_overflow=0), [KeyError()]

    @event.listens_for(async_inner(engine), "reset")
    def fail(*args):
        if failures:
            raise failures.pop()

    assert await next_native(engine) is not await next_native(engine)


async def test_do_connect_can_change_the_arguments(system_postgres, pg_url, make_engine):
    url = make_url(system_postgres.password_url).set(drivername=make_url(pg_url).drivername)
    engine, token = make_engine(url.set(password="expired")), ContextVar("token")

    @event.listens_for(async_inner(engine), "do_connect")
    def add_token(dialect, record, cargs, cparams):
        cparams["password"] = token.get()

    token.set(system_postgres.password)
    async with engine.connect() as connection:
        assert await connection.scalar(text("select current_user")) == system_postgres.user


@pytest.mark.parametrize("maker", ["dialect", "dbapi"])
async def test_do_connect_can_make_the_connection(engine, items, maker):
    made = []

    @event.listens_for(async_inner(engine), "do_connect")
    def connect(dialect, record, cargs, cparams):
        made.append((dialect if maker == "dialect" else dialect.dbapi).connect(*cargs, **cparams))
        return made[-1]

    async with engine.connect() as connection:
        await connection.execute(insert(items).values(id=1))
        native = await native_of(connection)
    assert [getattr(one, "driver_connection", one) for one in made] == [native]
    assert await db.pool_of(engine).fetch_all(items.select()) == []
    await engine.dispose()
    assert is_closed(native)


async def test_handle_error_can_call_an_error_a_disconnect(engine, items):
    @event.listens_for(async_inner(engine), "handle_error")
    def judge(context):
        context.is_disconnect = isinstance(context.sqlalchemy_exception, db.UniqueViolation)

    async with engine.connect() as connection:
        natives = [await native_of(connection), await next_native(engine)]
        with pytest.raises(db.UniqueViolation) as caught:
            await connection.execute(insert(items), [{"id": 1}, {"id": 1}])
    assert caught.value.connection_invalidated
    await async_until(lambda: all(map(is_closed, natives)))


async def test_a_listener_can_rewrite_a_statement_and_use_its_cursor(pg_url, make_engine):
    engine = make_engine(pg_url)

    @event.listens_for(async_inner(engine), "before_cursor_execute", retval=True)
    def rewrite(connection, cursor, statement, parameters, context, many):
        cursor.execute("set local work_mem = '7MB'")
        return statement.replace("timezone", "work_mem"), parameters

    async with engine.connect() as connection:
        assert await async_run(connection, lambda c: c.scalar(text("show timezone"))) == "7MB"
