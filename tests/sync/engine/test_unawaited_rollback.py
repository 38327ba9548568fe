# Generated from tests/aio/engine/test_unawaited_rollback.py by `make generate`. Do not edit.
"""The ROLLBACK of a transaction that only read, which nobody waits for."""

import psycopg
import pytest
from sqlalchemy import NullPool, StaticPool, event, exc, func, select, text

from asyncdb import sync as db
from asyncdb.sync.pool import cleanup
from tests.support import with_driver
from tests.support.asyncpg_release import by_public_api
from tests.support.twins import SyncTasks, sync_inner, sync_until
from tests.sync.engine_kit import ONE, ids_in, native_of, run_on


@pytest.fixture
def items(pg_url, make_items):
    return make_items(pg_url)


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


def read_unanswered(engine, proxy, items):
    """Leave the engine's one connection with a ROLLBACK that the proxy holds back."""
    with engine.connect() as connection:
        connection.execute(select(items))
        proxy.stall()
        proxy.reset_counts()
    sync_until(lambda: proxy.sent)


def locks_on(watcher, items):
    sql = "select count(*) from pg_locks where relation = to_regclass(:name)"
    return watcher.fetch_value(sql, {"name": items.name})


def test_it_is_sent_at_once_and_frees_the_tables(engine, proxy, items, watcher):
    read_unanswered(engine, proxy, items)
    assert locks_on(watcher, items) == 1
    proxy.resume()
    watcher.execute(f"alter table {items.name} add column n int")


def test_under_one_of_sqlalchemys_pools(pg_url, make_engine, proxy, items, watcher):
    engine = make_engine(proxy.url(pg_url), poolclass=NullPool)
    if by_public_api(pg_url):  # the caller waits
        with engine.connect() as connection:
            connection.execute(select(items))
    else:
        read_unanswered(engine, proxy, items)
        proxy.resume()
    watcher.execute(f"alter table {items.name} add column n int")


def test_the_next_statement_follows_it_unanswered(pg_url, engine, proxy, items):
    def write():
        with engine.begin() as connection:
            connection.execute(items.insert().values(id=1))

    read_unanswered(engine, proxy, items)
    rollback = proxy.sent
    with SyncTasks() as tasks:
        tasks.start(write)
        sync_until(lambda: proxy.sent > rollback or by_public_api(pg_url))
        proxy.resume()
    assert ids_in(db.pool_of(engine), items) == [1]


def lone_write(engine, items):
    db.pool_of(engine).execute(items.insert().values(id=1))


def lone_batch(engine, items):
    pool = db.pool_of(engine)
    with pytest.raises(exc.StatementError):
        pool.execute_many(items.insert(), [*({"id": n} for n in range(2, 9000)), {"id": pool}])
    pool.execute_many(items.insert(), [{"id": 1}])


def copy(engine, items):
    with db.pool_of(engine).acquire() as connection:
        connection.copy_in(items, [(1, "a")])


def vacuum(engine, items):
    db.pool_of(engine).execute(f"vacuum {items.name}")
    lone_write(engine, items)


def rolled_back(engine, items):
    with engine.connect() as connection:
        connection.execute(items.insert().values(id=2))
    lone_write(engine, items)


def failure(engine, items):
    with pytest.raises(exc.DBAPIError, match="division by zero"):
        db.pool_of(engine).execute("select 1 / 0")
    lone_write(engine, items)


def on_the_engines_driver(engine, items):
    with (
        engine.connect() as connection,
        (native := native_of(connection)).transaction(),
    ):
        run_on(native, f"insert into {items.name} values (1)")


def on_the_pools_driver(engine, items):
    with db.pool_of(engine).acquire() as connection:
        native = connection.driver_connection
        with native.transaction():
            run_on(native, f"insert into {items.name} values (1)")


def with_settings(engine, items):
    pool = db.pool_of(engine).with_settings({"app.key": "1"})
    pool.execute(f"insert into {items.name} values (current_setting('app.key')::int)")


FOLLOWERS = [lone_write, lone_batch, copy, vacuum, rolled_back, failure, with_settings]
FOLLOWERS += [on_the_engines_driver, on_the_pools_driver]


@pytest.mark.parametrize("follower", FOLLOWERS)
@pytest.mark.parametrize("is_waiting", [False, True])
def test_whatever_follows_it_is_outside_its_transaction(
    engine, proxy, items, watcher, follower, is_waiting
):
    pool = db.pool_of(engine)
    with SyncTasks() as tasks:
        with engine.connect() as connection:
            connection.execute(select(items))
            if is_waiting:
                tasks.start(follower, engine, items)
                sync_until(lambda: pool.stats().waiting)
                connection.execute(select(items))
            else:
                proxy.stall()
        if not is_waiting:
            tasks.start(follower, engine, items)
            sync_until(lambda: pool.stats().in_use or pool.stats().waiting)
            proxy.resume()
    assert ids_in(watcher, items) == [1]
    assert pool.stats().closed == {}


def test_a_borrower_that_runs_nothing_does_not_hold_it_up(engine, items, watcher):
    def borrow():
        with engine.connect():
            watcher.execute(f"alter table {items.name} add column n int")

    with SyncTasks() as tasks, engine.connect() as connection:
        tasks.start(borrow)
        sync_until(lambda: db.pool_of(engine).stats().waiting)
        connection.execute(select(items))
    assert locks_on(watcher, items) == 0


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
def test_any_other_statement_makes_the_caller_wait(engine, proxy, items, other, place):
    statements, ended = [select(items)], []
    statements.insert(place, other(items))

    def request():
        with engine.connect() as connection:
            for statement in statements:
                connection.execute(statement)
            stalled.append(proxy.stall_after(b"ROLLBACK"))
        ended.append(True)

    stalled = []
    with SyncTasks() as tasks:
        tasks.start(request)
        sync_until(lambda: stalled and stalled[0].is_set())
        assert not ended
        proxy.resume()
    assert ended


def test_sqlalchemys_pool_does_not_lend_one_that_died_before_it(
    pg_url, postgres_url, make_engine, items
):
    engine = make_engine(pg_url, poolclass=StaticPool)
    with engine.connect() as connection:
        pid = connection.scalar(select(func.pg_backend_pid()))
    with psycopg.connect(postgres_url, autocommit=True) as other:
        with engine.connect() as connection:
            connection.execute(select(items))
            # A blocking call, so that no event loop reads of the death.
            other.execute("select pg_terminate_backend(%s, 5000)", [pid])
    with engine.connect() as connection:
        assert connection.scalar(ONE) == 1


@pytest.mark.parametrize("options", [{}, {"poolclass": NullPool}])
def test_closing_behind_a_pooler_waits_for_the_answer(
    pg_url, pgbouncer_url, make_engine, proxy_to, options
):
    url = with_driver(pgbouncer_url, pg_url.split(":")[0].split("+")[1])
    proxy, stalled, ended = proxy_to(url), [], []
    engine = make_engine(proxy.url(url), **options)

    def request():
        with engine.connect() as connection:
            connection.execute(ONE)
            stalled.append(proxy.stall_after(b"ROLLBACK"))
        engine.dispose()
        ended.append(True)

    with SyncTasks() as tasks:
        tasks.start(request)
        sync_until(lambda: stalled and stalled[0].is_set())
        with make_engine(url).connect() as connection:  # gives it the time to end
            connection.execute(ONE)
        assert not ended
        proxy.resume()
    assert ended


def test_a_connection_that_died_behind_it_is_not_lent(pg_url, make_engine, items, watcher):
    engine = make_engine(pg_url, pool_size=1, max_overflow=0)
    pid = db.pool_of(engine).fetch_value("select pg_backend_pid()")
    with engine.connect() as connection:
        connection.execute(select(items))
    watcher.execute("select pg_terminate_backend(:pid, 5000)", {"pid": pid})
    with engine.connect() as connection:
        assert connection.scalar(ONE) == 1


def test_settings_that_the_server_reports_change_back_first(engine, items):
    zone = text("select current_setting('TimeZone'), timestamptz '2020-01-01 00:00'")
    tokyo = engine.execution_options(transaction_settings={"timezone": "Asia/Tokyo"})
    with engine.connect() as connection:
        usual = (connection.execute(zone)).one()
    for _ in range(8):
        with tokyo.connect() as connection:
            connection.execute(select(items))
        with engine.connect() as connection:
            assert (connection.execute(zone)).one() == usual


def test_a_driver_connection_that_a_listener_kept_goes_on_working(pg_url, engine, items):
    kept = []
    event.listen(sync_inner(engine), "connect", lambda c, _: kept.append(c.driver_connection))
    with engine.connect() as connection:
        connection.execute(select(items))
        connection.rollback()
        assert run_on(kept[0], "select 7") == 7


def test_behind_pgbouncer(pg_url, pgbouncer_url, make_engine, items):
    url = with_driver(pgbouncer_url, pg_url.split(":")[0].split("+")[1])
    engine = make_engine(url, pool_size=2, max_overflow=0)

    def requests(first):
        for key in range(first, first + 10):
            with engine.connect() as connection:
                connection.execute(select(items))
            db.pool_of(engine).execute(items.insert().values(id=key))

    with SyncTasks() as tasks:
        for first in range(0, 60, 10):
            tasks.start(requests, first)
    assert ids_in(db.pool_of(engine), items) == list(range(60))
