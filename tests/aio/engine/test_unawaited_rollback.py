"""The ROLLBACK of a transaction that only read, which nobody waits for."""

import psycopg
import pytest
from sqlalchemy import NullPool, StaticPool, event, exc, func, select, text

from asyncdb import aio as db
from asyncdb.aio.pool import cleanup
from tests.aio.engine_kit import ONE, ids_in, native_of, run_on
from tests.support import with_driver
from tests.support.asyncpg_release import by_public_api
from tests.support.twins import AsyncTasks, async_inner, async_until


@pytest.fixture
async def items(pg_url, make_items):
    return await make_items(pg_url)


@pytest.fixture
def proxy(pg_url, proxy_to):
    return proxy_to(pg_url)


@pytest.fixture
def engine(pg_url, make_engine, proxy):
    return make_engine(proxy.url(pg_url), pool_size=1, max_overflow=0)


@pytest.fixture
def watcher(pg_url, make_pool):
    return make_pool(pg_url)


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """A caller that waits for a rollback now does so for longer than any test lasts."""
    monkeypatch.setattr(cleanup, "_GRACE", 1000)


async def read_unanswered(engine, proxy, items):
    """Leave the engine's one connection with a ROLLBACK that the proxy holds back."""
    async with engine.connect() as connection:
        await connection.execute(select(items))
        proxy.stall()
        proxy.reset_counts()
    await async_until(lambda: proxy.sent)


async def locks_on(watcher, items):
    sql = "select count(*) from pg_locks where relation = to_regclass(:name)"
    return await watcher.fetch_value(sql, {"name": items.name})


async def test_it_is_sent_at_once_and_frees_the_tables(engine, proxy, items, watcher):
    await read_unanswered(engine, proxy, items)
    assert await locks_on(watcher, items) == 1
    proxy.resume()
    await watcher.execute(f"alter table {items.name} add column n int")


async def test_under_one_of_sqlalchemys_pools(pg_url, make_engine, proxy, items, watcher):
    engine = make_engine(proxy.url(pg_url), poolclass=NullPool)
    if by_public_api(pg_url):  # the caller waits
        async with engine.connect() as connection:
            await connection.execute(select(items))
    else:
        await read_unanswered(engine, proxy, items)
        proxy.resume()
    await watcher.execute(f"alter table {items.name} add column n int")


async def test_the_next_statement_follows_it_unanswered(pg_url, engine, proxy, items):
    async def write():
        async with engine.begin() as connection:
            await connection.execute(items.insert().values(id=1))

    await read_unanswered(engine, proxy, items)
    rollback = proxy.sent
    async with AsyncTasks() as tasks:
        tasks.start(write)
        await async_until(lambda: proxy.sent > rollback or by_public_api(pg_url))
        proxy.resume()
    assert await ids_in(db.pool_of(engine), items) == [1]


async def lone_write(engine, items):
    await db.pool_of(engine).execute(items.insert().values(id=1))


async def lone_batch(engine, items):
    pool = db.pool_of(engine)
    with pytest.raises(exc.StatementError):
        await pool.execute_many(
            items.insert(), [*({"id": n} for n in range(2, 9000)), {"id": pool}]
        )
    await pool.execute_many(items.insert(), [{"id": 1}])


async def copy(engine, items):
    async with db.pool_of(engine).acquire() as connection:
        await connection.copy_in(items, [(1, "a")])


async def vacuum(engine, items):
    await db.pool_of(engine).execute(f"vacuum {items.name}")
    await lone_write(engine, items)


async def rolled_back(engine, items):
    async with engine.connect() as connection:
        await connection.execute(items.insert().values(id=2))
    await lone_write(engine, items)


async def failure(engine, items):
    with pytest.raises(exc.DBAPIError, match="division by zero"):
        await db.pool_of(engine).execute("select 1 / 0")
    await lone_write(engine, items)


async def on_the_engines_driver(engine, items):
    async with (
        engine.connect() as connection,
        (native := await native_of(connection)).transaction(),
    ):
        await run_on(native, f"insert into {items.name} values (1)")


async def on_the_pools_driver(engine, items):
    async with db.pool_of(engine).acquire() as connection:
        native = connection.driver_connection
        async with native.transaction():
            await run_on(native, f"insert into {items.name} values (1)")


async def with_settings(engine, items):
    pool = db.pool_of(engine).with_settings({"app.key": "1"})
    await pool.execute(f"insert into {items.name} values (current_setting('app.key')::int)")


FOLLOWERS = [lone_write, lone_batch, copy, vacuum, rolled_back, failure, with_settings]
FOLLOWERS += [on_the_engines_driver, on_the_pools_driver]


@pytest.mark.parametrize("follower", FOLLOWERS)
@pytest.mark.parametrize("is_waiting", [False, True])
async def test_whatever_follows_it_is_outside_its_transaction(
    engine, proxy, items, watcher, follower, is_waiting
):
    pool = db.pool_of(engine)
    async with AsyncTasks() as tasks:
        async with engine.connect() as connection:
            await connection.execute(select(items))
            if is_waiting:
                tasks.start(follower, engine, items)
                await async_until(lambda: pool.stats().waiting)
                await connection.execute(select(items))
            else:
                proxy.stall()
        if not is_waiting:
            tasks.start(follower, engine, items)
            await async_until(lambda: pool.stats().in_use or pool.stats().waiting)
            proxy.resume()
    assert await ids_in(watcher, items) == [1]
    assert pool.stats().closed == {}


async def test_a_borrower_that_runs_nothing_does_not_hold_it_up(engine, items, watcher):
    async def borrow():
        async with engine.connect():
            await watcher.execute(f"alter table {items.name} add column n int")

    async with AsyncTasks() as tasks, engine.connect() as connection:
        tasks.start(borrow)
        await async_until(lambda: db.pool_of(engine).stats().waiting)
        await connection.execute(select(items))
    assert await locks_on(watcher, items) == 0


@pytest.mark.parametrize(
    "other",
    [
        lambda items: items.insert().values(id=1),
        lambda items: select(items).with_for_update(),
        lambda items: select(func.pg_advisory_xact_lock(1)),
        lambda items: text(f"select * from {items.name}"),
    ],
)
@pytest.mark.parametrize("place", [0, 1])
async def test_any_other_statement_makes_the_caller_wait(engine, proxy, items, other, place):
    statements, ended = [select(items)], []
    statements.insert(place, other(items))

    async def request():
        async with engine.connect() as connection:
            for statement in statements:
                await connection.execute(statement)
            stalled.append(proxy.stall_after(b"ROLLBACK"))
        ended.append(True)

    stalled = []
    async with AsyncTasks() as tasks:
        tasks.start(request)
        await async_until(lambda: stalled and stalled[0].is_set())
        assert not ended
        proxy.resume()
    assert ended


async def test_sqlalchemys_pool_does_not_lend_one_that_died_before_it(
    pg_url, postgres_url, make_engine, items
):
    engine = make_engine(pg_url, poolclass=StaticPool)
    async with engine.connect() as connection:
        pid = await connection.scalar(select(func.pg_backend_pid()))
    with psycopg.connect(postgres_url, autocommit=True) as other:
        async with engine.connect() as connection:
            await connection.execute(select(items))
            # A blocking call, so that no event loop reads of the death.
            other.execute("select pg_terminate_backend(%s, 5000)", [pid])
    async with engine.connect() as connection:
        assert await connection.scalar(ONE) == 1


@pytest.mark.parametrize("options", [{}, {"poolclass": NullPool}])
async def test_closing_behind_a_pooler_waits_for_the_answer(
    pg_url, pgbouncer_url, make_engine, proxy_to, options
):
    url = with_driver(pgbouncer_url, pg_url.split(":")[0].split("+")[1])
    proxy, stalled, ended = proxy_to(url), [], []
    engine = make_engine(proxy.url(url), **options)

    async def request():
        async with engine.connect() as connection:
            await connection.execute(ONE)
            stalled.append(proxy.stall_after(b"ROLLBACK"))
        await engine.dispose()
        ended.append(True)

    async with AsyncTasks() as tasks:
        tasks.start(request)
        await async_until(lambda: stalled and stalled[0].is_set())
        async with make_engine(url).connect() as connection:  # gives it the time to end
            await connection.execute(ONE)
        assert not ended
        proxy.resume()
    assert ended


async def test_a_connection_that_died_behind_it_is_not_lent(pg_url, make_engine, items, watcher):
    engine = make_engine(pg_url, pool_size=1, max_overflow=0)
    pid = await db.pool_of(engine).fetch_value("select pg_backend_pid()")
    async with engine.connect() as connection:
        await connection.execute(select(items))
    await watcher.execute("select pg_terminate_backend(:pid, 5000)", {"pid": pid})
    async with engine.connect() as connection:
        assert await connection.scalar(ONE) == 1


async def test_settings_that_the_server_reports_change_back_first(engine, items):
    zone = text("select current_setting('TimeZone'), timestamptz '2020-01-01 00:00'")
    tokyo = engine.execution_options(transaction_settings={"timezone": "Asia/Tokyo"})
    async with engine.connect() as connection:
        usual = (await connection.execute(zone)).one()
    for _ in range(8):
        async with tokyo.connect() as connection:
            await connection.execute(select(items))
        async with engine.connect() as connection:
            assert (await connection.execute(zone)).one() == usual


async def test_a_driver_connection_that_a_listener_kept_goes_on_working(pg_url, engine, items):
    kept = []
    event.listen(async_inner(engine), "connect", lambda c, _: kept.append(c.driver_connection))
    async with engine.connect() as connection:
        await connection.execute(select(items))
        await connection.rollback()
        assert await run_on(kept[0], "select 7") == 7


async def test_behind_pgbouncer(pg_url, pgbouncer_url, make_engine, items):
    url = with_driver(pgbouncer_url, pg_url.split(":")[0].split("+")[1])
    engine = make_engine(url, pool_size=2, max_overflow=0)

    async def requests(first):
        for key in range(first, first + 10):
            async with engine.connect() as connection:
                await connection.execute(select(items))
            await db.pool_of(engine).execute(items.insert().values(id=key))

    async with AsyncTasks() as tasks:
        for first in range(0, 60, 10):
            tasks.start(requests, first)
    assert await ids_in(db.pool_of(engine), items) == list(range(60))
