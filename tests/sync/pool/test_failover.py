# Generated from tests/aio/pool/test_failover.py by `make generate`. Do not edit.
"""Failover and replicas, on PostgreSQL's own streaming replication."""

import itertools
import time

import pytest
from sqlalchemy import exc, make_url

from asyncdb import sync as db
from tests.support import with_driver
from tests.support.servers import Cluster
from tests.support.twins import SyncTasks, sync_until

PORT = "select inet_server_port()"


def on(url, pg_url):
    return with_driver(url, make_url(pg_url).get_driver_name())


@pytest.fixture(scope="module")
def replicas():
    with Cluster(standbys=2) as cluster:
        yield cluster


def test_writers_ride_out_a_crash_and_a_promotion(pg_url, make_engine):
    with Cluster(synchronous=True) as cluster:
        cluster.primary.sql("create table log (id int primary key)")
        engine = make_engine(on(cluster.url, pg_url) + "?target_session_attrs=primary")
        pool = db.pool_of(engine)
        ids = itertools.count()
        acknowledged, failed, running = {}, [], [True]

        def writer(is_direct):
            while running:
                key = next(ids)
                try:
                    if is_direct:
                        pool.execute("insert into log values (:id)", {"id": key})
                    else:
                        with engine.begin() as connection:
                            connection.exec_driver_sql(f"insert into log values ({key})")
                    acknowledged[key] = time.monotonic()
                except db.ConnectionLost as error:
                    failed.append((key, error))

        with SyncTasks() as tasks:
            try:
                for number in range(20):
                    tasks.start(writer, number % 2)
                sync_until(lambda: len(acknowledged) > 100)
                cluster.crash()
                crashed = time.monotonic()
                sync_until(lambda: time.monotonic() > crashed + 2)
                before = len(acknowledged)
                standby = cluster.promote()
                promoted = time.monotonic()
                sync_until(lambda: len(acknowledged) > before + 100)
            finally:
                running.clear()

        assert list(acknowledged.values())[before] - promoted < 2
        # No more than there were connections for transactions to be in flight on.
        assert len(failed) <= 15
        stored = {key for (key,) in standby.sql("select id from log")}
        unknown = {key for key, error in failed if isinstance(error, db.CommitOutcomeUnknown)}
        assert set(acknowledged) <= stored <= set(acknowledged) | unknown
        pool.close()


def test_a_server_that_turns_read_only_is_let_go_with_all_its_connections(
    pg_url, postgres, make_way, replicas
):
    primary = replicas.primary
    hosts = f"{primary.host}:{primary.port},{postgres.host}:{postgres.port}"
    url = f"postgresql://postgres@{hosts}/postgres?target_session_attrs=read-write"
    way = make_way(on(url, pg_url), min_size=3)
    way.pool.open()
    write = "select lo_unlink(lo_create(0))"
    primary.sql("alter system set default_transaction_read_only = on", "select pg_reload_conf()")
    try:
        sync_until(lambda: primary.sql("show transaction_read_only") == [("on",)])
        with pytest.raises(exc.DBAPIError, match="read-only transaction"):
            way.run("create temp table t ()")
        assert {way.run(PORT) for _ in range(6)} == {postgres.port}
        assert way.run(write) == 1
        assert way.pool.stats().closed == {"read-only": 3}
    finally:
        primary.sql("alter system reset default_transaction_read_only", "select pg_reload_conf()")
        sync_until(lambda: primary.sql("show transaction_read_only") == [("off",)])


def test_a_connection_that_is_read_only_on_request_is_kept(pg_url, make_pool, replicas):
    pool = make_pool(on(replicas.url, pg_url) + "?target_session_attrs=standby")
    with pytest.raises(exc.DBAPIError, match="read-only transaction"):
        pool.execute("create table t ()")
    other = make_pool(pg_url)
    with pytest.raises(exc.DBAPIError, match="read-only transaction"):
        with other.transaction(read_only=True) as connection:
            connection.execute("create table t ()")
    for each in (pool, other):
        assert each.fetch_value("select 1") == 1
        assert each.stats().closed == {}


def ports_of_new_connections(pool, count):
    """`pool` has a lifetime of zero, so that each statement connects afresh."""
    return [pool.fetch_value(PORT) for _ in range(count)]


def test_a_read_pool_spreads_over_the_replicas(pg_url, make_pool, replicas):
    options = "?target_session_attrs=prefer-standby&load_balance_hosts=random"
    pool = make_pool(on(replicas.url, pg_url) + options, max_lifetime=0)
    ports = ports_of_new_connections(pool, 24)
    assert set(ports) == {standby.port for standby in replicas.standbys}


def test_a_host_that_is_down_is_tried_once_and_then_skipped(pg_url, make_pool, replicas, proxy_to):
    proxy = proxy_to(replicas.standbys[0].url)
    proxy.stall()
    hosts = f"127.0.0.1:{proxy.port},127.0.0.1:{replicas.primary.port}"
    url = f"postgresql://postgres@{hosts}/postgres?target_session_attrs=prefer-standby"
    pool = make_pool(on(url, pg_url), max_lifetime=0)
    assert set(ports_of_new_connections(pool, 4)) == {replicas.primary.port}
    assert proxy.connections == 1


def test_a_silent_host_does_not_hold_up_the_search_for_the_primary(pg_url, make_pool, proxy_to):
    with Cluster() as cluster:
        silent, standby = proxy_to(cluster.primary.url), proxy_to(cluster.standbys[0].url)
        silent.stall()
        hosts = f"127.0.0.1:{silent.port},127.0.0.1:{standby.port}"
        options = "target_session_attrs=primary&connect_timeout=600"
        pool = make_pool(on(f"postgresql://postgres@{hosts}/postgres?{options}", pg_url))
        with SyncTasks() as tasks:
            asking = tasks.start(pool.fetch_value, PORT)
            sync_until(lambda: standby.connections >= 2)
            cluster.promote()
        assert asking.result() == cluster.standbys[0].port
        pool.close()
