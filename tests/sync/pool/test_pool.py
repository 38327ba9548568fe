# Generated from tests/aio/pool/test_pool.py by `make generate`. Do not edit.
"""Lending: order, limits, time-outs, lifetimes and closing."""

import gc
import logging
import time

import pytest
from sqlalchemy import exc, insert, literal, select, text

from asyncdb import sync as db
from tests.support.twins import SyncTasks, sync_run, sync_until
from tests.support.watch import backends, named

ONE = select(literal(1))
PID = "select pg_backend_pid()"


def test_a_pool_opens_on_first_use_and_reuses_its_connection(pool):
    assert pool.stats().size == 0
    assert [pool.fetch_value(ONE) for _ in range(3)] == [1, 1, 1]
    stats = pool.stats()
    assert (stats.size, stats.idle, stats.in_use, stats.acquired) == (1, 1, 0, 3)
    assert (stats.opened, stats.closed) == ({"demand": 1}, {})


def test_open_waits_for_min_size(url):
    with db.Pool(url, min_size=3) as pool:
        assert pool.stats().idle == 3
    assert (pool.stats().size, pool.stats().closed) == (0, {"pool closed": 3})


def test_waiters_are_served_in_the_order_they_came(url, make_pool):
    pool = make_pool(url, max_size=1)
    served = []

    def borrow(number):
        with pool.acquire():
            served.append(number)

    with SyncTasks() as tasks:
        held = pool.acquire()
        for number in range(8):
            tasks.start(borrow, number)
            sync_until(lambda number=number: pool.stats().waiting == number + 1)
        held.close()
        # Handed straight on: even the caller that gave it back goes to the end of the line.
        borrow("again")
    assert served == [*range(8), "again"]
    assert pool.stats().waits >= 9
    assert 0 < pool.stats().wait_time_max <= pool.stats().wait_time_total


def test_many_callers_never_exceed_max_size(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=3)

    def work():
        return {pool.fetch_value(PID) for _ in range(10)}

    with SyncTasks() as tasks:
        jobs = [tasks.start(work) for _ in range(40)]
    assert len(set().union(*(job.result() for job in jobs))) <= 3
    assert (pool.stats().acquired, pool.stats().in_use) == (400, 0)


def test_a_timeout_tells_the_counts_and_the_longest_holder(url, make_pool):
    pool = make_pool(url, max_size=1, timeout=1)
    with pool.acquire():
        with pytest.raises(db.PoolTimeout) as caught:
            pool.fetch_value(ONE)
    message = str(caught.value)
    assert "after 1 s: max_size 1, 1 in use, 0 idle" in message
    assert "the longest is held for 1." in message
    assert "test_a_timeout_tells" in message or "MainThread" in message
    assert isinstance(caught.value, exc.TimeoutError)
    assert (pool.stats().timeouts, pool.stats().waiting) == (1, 0)
    assert pool.fetch_value(ONE) == 1


def test_the_timeout_covers_connecting(url, make_pool, proxy_to):
    proxy = proxy_to(url)
    proxy.stall()
    pool = make_pool(proxy.url(url), timeout=0.2)
    with pytest.raises(db.PoolTimeout, match="1 connecting"):
        pool.fetch_value(ONE)
    proxy.resume()


@pytest.mark.parametrize("limit", [0, 2])
def test_past_max_waiting_a_caller_is_refused_at_once(pg_url, make_way, limit):
    way = make_way(pg_url, size=1, max_waiting=limit, timeout=None)
    with SyncTasks() as tasks, way.pool.acquire():
        jobs = [tasks.start(way.run, ONE) for _ in range(limit)]
        sync_until(lambda: way.pool.stats().waiting == limit)
        with pytest.raises(db.PoolTimeout, match=f"max_waiting={limit}"):
            way.run(ONE)
    assert [job.result() for job in jobs] == [1] * limit


def test_a_timeout_of_zero_still_connects(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1, timeout=0)
    with pool.acquire():
        with pytest.raises(db.PoolTimeout):
            pool.fetch_value(ONE)


def test_an_open_transaction_never_reaches_the_next_borrower(url, make_engine, items):
    engine = make_engine(url, pool_size=1, max_overflow=0, pool_reset_on_return=None)
    pool = db.pool_of(engine)
    with engine.connect() as connection:
        # Behind SQLAlchemy's back, so that only the pool can know.
        sync_run(connection, lambda c: c.connection.cursor().execute(insert_sql(items)))
    with pool.transaction() as connection:
        assert connection.fetch_all(select(items)) == []
    assert pool.stats().opened == {"demand": 1}


def insert_sql(items):
    return f"insert into {items.name} values (1, 'a')"


def test_a_begin_of_the_borrowers_own_is_rolled_back(pg_url, make_pool, make_items):
    items = make_items(pg_url)
    pool = make_pool(pg_url, max_size=1)
    with pool.acquire() as connection:
        connection.execute("begin")
        connection.execute(insert(items).values(id=1))
    assert pool.fetch_all(select(items)) == []


@pytest.mark.parametrize(
    "change",
    [
        lambda raw: setattr(raw, "autocommit", True),
        lambda raw: raw.set_isolation_level("SERIALIZABLE"),
        lambda raw: raw.set_read_only(True),
        lambda raw: raw.execute("set session characteristics as transaction read only"),
        lambda raw: raw.execute("set default_transaction_isolation = 'repeatable read'"),
    ],
)
def test_changed_settings_never_reach_the_next_borrower(pg_url, make_engine, change):
    engine = make_engine(pg_url, pool_size=1, max_overflow=0)
    settings = text(
        "select pg_backend_pid(), current_setting('transaction_isolation'),"
        " current_setting('transaction_read_only')"
    )
    with engine.connect() as connection:
        before = (connection.execute(settings)).one()
    with engine.begin() as connection:
        sync_run(connection, lambda c: change(c.connection.dbapi_connection))
    with engine.connect() as connection:
        assert (connection.execute(settings)).one() == before
        ids = [connection.scalar(text("select txid_current()")) for _ in range(2)]
        assert ids[0] == ids[1]


def test_on_connect_runs_once_for_each_connection_and_lasts(pg_url, make_pool):
    calls = []

    def set_up(connection):
        calls.append(connection.fetch_value(PID))
        connection.execute("set default_transaction_isolation = 'serializable'")

    pool = make_pool(pg_url, max_size=1, on_connect=set_up)
    pool.execute("set default_transaction_isolation = 'repeatable read'")
    assert pool.fetch_value("show transaction_isolation") == "serializable"
    assert calls == [pool.fetch_value(PID)]


def test_a_failing_on_connect_reaches_the_caller_and_leaks_nothing(pg_url, postgres, make_pool):
    url, name = named(pg_url)
    pool = make_pool(url, on_connect=lambda connection: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pool.fetch_value(ONE)
    sync_until(lambda: not backends(postgres, name))


def test_idle_connections_close_down_to_min_size(pg_url, postgres, make_pool):
    url, name = named(pg_url)
    pool = make_pool(url, min_size=1, max_idle=0.05)
    with pool.acquire(), pool.acquire(), pool.acquire():
        pass
    sync_until(lambda: len(backends(postgres, name)) == 1)
    assert pool.stats().size == 1
    assert set(pool.stats().closed) == {"max_idle"}


@pytest.mark.parametrize("lifo", [False, True])
def test_overflow_idles_out_even_under_a_trickle_of_work(pg_url, make_engine, lifo):
    engine = make_engine(pg_url, pool_size=2, pool_max_idle=0.5, pool_use_lifo=lifo)
    pool = db.pool_of(engine)
    with engine.connect(), engine.connect(), engine.connect(), engine.connect():
        pass
    assert engine.pool.checkedin() == 4

    def trickle():
        return pool.fetch_value(ONE) and pool.stats().size == 2

    sync_until(trickle)
    assert pool.stats().closed == {"max_idle": 2}


def test_an_old_connection_is_replaced_but_never_under_its_borrower(pg_url, make_pool):
    pool = make_pool(pg_url, max_lifetime=0.05)
    with pool.acquire() as connection:
        first, taken = connection.fetch_value(PID), time.monotonic()
        sync_until(lambda: time.monotonic() > taken + 0.1)
        assert connection.fetch_value(PID) == first
    assert pool.fetch_value(PID) != first
    sync_until(lambda: pool.stats().closed == {"max_lifetime": 2})


def test_lifetimes_have_jitter(pg_url):
    with db.Pool(pg_url, min_size=5, max_lifetime=10_000) as pool:
        left = [
            link.expires - time.monotonic() for link in pool._shared_pool.loop_pool().slots.idle
        ]
    assert 8_900 < min(left) < max(left) - 20 < 10_000


def test_close_waits_for_borrowers_and_refuses_everyone_else(url, make_pool):
    pool = make_pool(url, max_size=1)

    def wait_in_vain():
        with pytest.raises(db.PoolClosed):
            pool.fetch_value(ONE)

    with SyncTasks() as tasks, pool.acquire() as connection:
        tasks.start(wait_in_vain)
        sync_until(lambda: pool.stats().waiting)
        closing = tasks.start(pool.close, None)
        sync_until(lambda: not pool.stats().waiting)
        wait_in_vain()
        assert connection.fetch_value(ONE) == 1
        assert not closing.done()
    assert pool.stats().size == 0
    with pool:
        assert pool.fetch_value(ONE) == 1


def test_close_gives_up_on_a_borrower_and_stops_its_statement(pg_url, postgres, make_way):
    url, name = named(pg_url)
    way = make_way(url)

    def sleep():
        with pytest.raises(exc.OperationalError):
            way.run("select pg_sleep(60)")

    with SyncTasks() as tasks:
        tasks.start(sleep)
        sync_until(lambda: backends(postgres, name, "wait_event = 'PgSleep'"))
        way.pool.close(timeout=0.05)
    sync_until(lambda: not backends(postgres, name))


def test_a_dropped_connection_comes_back(pg_url, make_pool, caplog):
    pool = make_pool(pg_url, max_size=1)
    pool.acquire()
    gc.collect()
    assert pool.fetch_value(ONE) == 1
    assert "dropped without close()" in caplog.text


def test_a_long_hold_is_logged_with_the_line_that_took_it(pg_url, make_engine, caplog):
    engine = make_engine(pg_url, pool_hold_warning=0.05)
    for borrow in (engine.connect, db.pool_of(engine).acquire):
        caplog.clear()
        with borrow():
            [record] = sync_until(lambda: caplog.records)
        assert (record.name, record.levelno) == ("asyncdb", logging.WARNING)
        assert " by task " in record.message or " by thread " in record.message
        assert f"taken at {__file__}:" in record.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_size": 0}, "'max_size' must be a whole number, at least 1"),
        ({"min_size": 3, "max_size": 2}, "'min_size' is 3, above the max_size of 2"),
        ({"timeout": "5"}, "'timeout' must be seconds"),
        ({"max_idle": float("nan")}, "'max_idle' must be seconds"),
        ({"max_waiting": -1}, "'max_waiting' must be a whole number"),
        ({"on_connect": "set x"}, "'on_connect' must be a function"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(exc.ArgumentError, match=message):
        db.Pool("postgres://app@127.0.0.1/shop", **options)
