# Generated from tests/aio/pool/test_dead_peers.py by `make generate`. Do not edit.
"""Connections that die, and servers that go away."""

import socket
import time

import pytest
from sqlalchemy import exc, func, make_url, select

from asyncdb import sync as db
from asyncdb.sync.drivers.postgres import hosts
from tests.support import with_driver
from tests.support.servers import Postgres
from tests.support.twins import SyncTasks, sync_until
from tests.support.watch import backends, kill, named, nothing_logged

PID = "select pg_backend_pid()"


def age(pool, seconds=2):
    """Make the idle connections look as if they had been silent for so long."""
    for link in pool._shared_pool.loop_pool().slots.idle:
        link.last_used -= seconds


def test_a_connection_that_the_server_closed_is_never_lent(pg_url, postgres, make_way):
    url, name = named(pg_url)
    way = make_way(url, min_size=3)
    way.pool.open()
    dead = backends(postgres, name)
    kill(postgres, name)
    with nothing_logged():
        assert {way.run(PID) for _ in range(6)}.isdisjoint(dead)
    assert way.pool.stats().closed == {"lost": 3}


@pytest.mark.parametrize("pre_ping", [False, True])
def test_only_a_long_idle_connection_costs_a_round_trip(pg_url, make_engine, proxy_to, pre_ping):
    proxy = proxy_to(pg_url)
    engine = make_engine(proxy.url(pg_url), pool_pre_ping=pre_ping)
    with engine.connect():
        pass
    for silence, cost in ((0.5, 0), (2, 1)):
        for link in db.pool_of(engine)._shared_pool.loop_pool().slots.idle:
            link.last_used = time.monotonic() - silence
        proxy.reset_counts()
        with engine.connect():
            pass
        assert (proxy.round_trips, proxy.connections) == (cost, 0)


@pytest.mark.parametrize("size", [3, 10])
def test_a_network_that_swallows_everything_is_got_round_in_time(pg_url, make_way, proxy_to, size):
    proxy = proxy_to(pg_url)
    way = make_way(proxy.url(pg_url), size=size, min_size=3, timeout=3)
    way.pool.open()
    proxy.drop()
    age(way.pool)
    assert way.run("select 1") == 1
    sync_until(lambda: way.pool.stats().closed == {"lost": 3})


def test_one_loss_does_not_cost_the_other_connections(pg_url, make_way):
    way = make_way(pg_url, size=2, min_size=2)
    way.pool.open()
    with pytest.raises(db.ConnectionLost) as caught:
        with way.transaction() as run:
            run("select pg_terminate_backend(pg_backend_pid())")
    assert type(caught.value) is db.ConnectionLost
    assert caught.value.connection_invalidated
    assert way.run("select 1") == 1
    assert way.pool.stats().closed == {"lost": 1}


def test_keepalive_is_on(pg_url, make_pool):
    with make_pool(pg_url).acquire() as connection:
        fd = connection._scope.checkout.physical.driver.fileno()
        with socket.socket(fileno=socket.dup(fd)) as sock:
            assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
            assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == 30


def test_callers_wait_out_a_restart_behind_one_reconnect_loop(pg_url, make_way):
    with Postgres() as server:
        way = make_way(with_driver(server.url, make_url(pg_url).get_driver_name()))
        way.run("select 1")
        server.stop()
        started = time.monotonic()
        with SyncTasks() as tasks:
            jobs = [tasks.start(way.run, "select 1") for _ in range(30)]
            sync_until(lambda: way.pool.stats().waiting == 30)
            sync_until(lambda: way.pool.stats().connect_failures >= 3)
            server.start()
        assert [job.result() for job in jobs] == [1] * 30
        # One attempt for each slot at first, and then one at a time with growing pauses.
        assert way.pool.stats().connect_failures <= 10 + 5 + (time.monotonic() - started) / 0.375
        way.pool.close()


def test_a_timeout_while_the_server_is_down_says_why(pg_url, make_way, proxy_to):
    proxy = proxy_to(pg_url)
    way = make_way(proxy.url(pg_url), timeout=1)
    way.run("select 1")
    proxy.refuse()
    proxy.cut()
    age(way.pool)
    with pytest.raises(db.PoolTimeout, match=f"last connect failure: .*{proxy.port}"):
        way.run("select 1")
    proxy.accept()
    sync_until(lambda: succeeds(way))


def succeeds(way):
    try:
        return way.run("select 1")
    except db.PoolTimeout:
        return False


def test_a_pool_that_never_connected_reports_a_refusal_at_once(url, make_way, proxy_to):
    proxy = proxy_to(url)
    proxy.refuse()
    way = make_way(proxy.url(url), timeout=None)

    def refused():
        with pytest.raises(exc.OperationalError, match=r"(?i)refused|connect call failed"):
            way.run(select(1))

    with SyncTasks() as tasks:
        for _ in range(20):
            tasks.start(refused)
    proxy.accept()
    assert way.run(select(1)) == 1


def test_a_database_that_is_gone_fails_at_once(pg_url, postgres, make_way):
    _, name = named(pg_url)
    postgres.sql(f"create database {name}")
    way = make_way(make_url(pg_url).set(database=name), timeout=None)
    way.run("select 1")
    postgres.sql(f"drop database {name} with (force)")
    for _ in range(2):
        with pytest.raises(exc.OperationalError, match="does not exist"):
            way.run("select 1")


def test_a_full_server_leaves_callers_to_share_what_is_open(pg_url, postgres, make_way):
    _, name = named(pg_url)
    postgres.sql(f"create role {name} login connection limit 2")
    way = make_way(make_url(pg_url).set(username=name))
    way.run("select 1")
    with SyncTasks() as tasks:
        jobs = [tasks.start(way.run, "select 1 from pg_sleep(0.01)") for _ in range(20)]
    assert [job.result() for job in jobs] == [1] * 20
    assert way.pool.stats().size <= 2


@pytest.mark.parametrize("step", ["commit", "statement", "commit as text"])
def test_a_loss_while_committing_is_an_unknown_outcome_and_runs_once(
    pg_url, postgres, make_way, make_items, proxy_to, step
):
    items = make_items(pg_url)
    proxy = proxy_to(pg_url)
    way = make_way(proxy.url(pg_url))
    add = items.insert().values(id=select(func.count()).select_from(items).scalar_subquery())
    for _ in range(8):
        with way.transaction() as run:
            run(add.values(name="known"))
            run("COMMIT")
    with pytest.raises(db.CommitOutcomeUnknown):
        if step == "statement":
            proxy.cut_after(b"doubt")
            way.alone(add.values(name="doubt"))
        with way.transaction() as run:
            run(add.values(name="doubt"))
            proxy.cut_after(b"")  # whatever comes next: a prepared COMMIT goes by its name
            if step == "commit as text":
                run("COMMIT")
    count = f"select count(*) from {items.name} where name = 'doubt'"
    sync_until(lambda: postgres.sql(count) != [(0,)])
    assert way.run(count) == 1


def test_a_transaction_whose_loss_was_swallowed_cannot_commit(pg_url, postgres, make_way):
    url, name = named(pg_url)
    with pytest.raises((db.ConnectionLost, exc.PendingRollbackError)) as caught:
        with make_way(url).transaction() as run:
            run("select 1")
            kill(postgres, name)
            with pytest.raises(db.ConnectionLost):
                run("select 1")
    assert not isinstance(caught.value, db.CommitOutcomeUnknown)


def test_a_silent_server_is_tried_afresh_beside_one_patient_attempt(
    pg_url, make_pool, proxy_to, monkeypatch
):
    monkeypatch.setattr(hosts, "_BRIEFLY", 0.2)
    proxy = proxy_to(pg_url)
    proxy.stall()
    pool = make_pool(proxy.url(pg_url))
    with SyncTasks() as tasks:
        asking = tasks.start(pool.fetch_value, "select 1")
        sync_until(lambda: proxy.connections >= 3)
        proxy.drop()  # the attempts so far will never hear anything
        proxy.resume()
    assert asking.result() == 1
