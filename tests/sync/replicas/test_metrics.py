# Generated from tests/aio/replicas/test_metrics.py by `make generate`. Do not edit.
"""The replicas' metrics, read back through the OpenTelemetry SDK."""

from typing import get_args

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import Gauge, InMemoryMetricReader, Sum
from sqlalchemy import make_url

from asyncdb import otel
from asyncdb import sync as db
from asyncdb.replication import standby as limits
from asyncdb.stats import ReplicaState
from tests.support.twins import SyncTasks, sync_until
from tests.sync.replica_kit import paused, started, until_on, until_states

POOL, REPLICA = "db.client.connection.pool.name", "asyncdb.replica.name"
STATE, LAG, BACKLOG = (f"asyncdb.replica.{name}" for name in ("state", "lag", "backlog"))
READS, RETRIED = "asyncdb.reads", "asyncdb.reads.retried"
SERVER, REASON = "asyncdb.read.server", "asyncdb.read.reason"


class Metrics:
    def __init__(self, reader, port):
        self._reader, self._port = reader, port

    def all(self):
        data = self._reader.get_metrics_data()
        scopes = data.resource_metrics[0].scope_metrics if data else []
        return {metric.name: metric for scope in scopes for metric in scope.metrics}

    def points(self, name):
        metric = self.all().get(name)
        return metric.data.data_points if metric else []

    def values(self, name, *keys):
        """The values of this cluster's pools, by these attributes. A replica goes by its port."""
        found = {}
        for point in self.points(name):
            attributes = dict(point.attributes)
            if f":{self._port}/" in attributes.pop(POOL):
                assert attributes.keys() <= set(keys)
                if REPLICA in attributes:
                    attributes[REPLICA] = make_url(attributes[REPLICA]).port
                key = tuple(attributes[key] for key in keys if key in attributes)
                found[key[0] if len(key) == 1 else key] = point.value
        return found

    def states(self):
        values = self.values(STATE, REPLICA, STATE)
        ports = {port for port, _ in values}
        assert values.keys() == {
            (port, state) for port in ports for state in get_args(ReplicaState)
        }
        assert sum(values.values()) == len(ports)
        return {port: state for (port, state), value in values.items() if value == 1}

    def reads(self):
        return self.values(READS, SERVER, REPLICA, REASON)


@pytest.fixture
def metrics(cluster):
    reader = InMemoryMetricReader()
    meters = MeterProvider([reader])
    otel.instrument(meter_provider=meters)
    yield Metrics(reader, cluster.primary.port)
    otel.uninstrument()
    meters.shutdown()


def test_state_and_lag_follow_each_replica(
    cluster, replicated, make_pool, notes, metrics, monkeypatch
):
    slow, healthy = cluster.standbys
    pool = replicated(make_pool)
    assert metrics.states() == {slow.port: "starting", healthy.port: "starting"}
    assert metrics.values(LAG, REPLICA) == metrics.values(BACKLOG, REPLICA) == {}

    def is_level(standby):
        return [metrics.values(name, REPLICA)[standby.port] for name in (LAG, BACKLOG)] == [0, 0]

    started(pool)
    sync_until(lambda: metrics.states() == {slow.port: "ready", healthy.port: "ready"})
    with paused(slow):
        monkeypatch.setattr(limits, "MOST_LAG", 0.3)
        pool.execute(notes.add)
        wanted = {slow.port: "far behind", healthy.port: "ready"}
        sync_until(lambda: metrics.states() == wanted and is_level(healthy))
        assert metrics.values(LAG, REPLICA)[slow.port] > 0.3
        assert metrics.values(BACKLOG, REPLICA)[slow.port] > 0
    sync_until(lambda: metrics.states()[slow.port] == "ready" and is_level(slow))


def test_reads_are_counted_by_server_and_reason(cluster, replicated, make_pool, notes, metrics):
    pool = replicated(make_pool)
    reader = db.reader_of(pool)
    ports = [(reader.fetch_one(notes.look))[1]]  # No replica has been asked yet.
    started(pool)
    with paused(*cluster.standbys):
        pool.execute(notes.add)
        ports += [(reader.fetch_one(notes.look))[1] for _ in range(2)]
        with db.consistency("damaged"):
            ports += [(reader.fetch_one(notes.look))[1] for _ in range(3)]
        with reader.transaction(isolation="SERIALIZABLE") as connection:
            ports.append((connection.fetch_one(notes.look))[1])
        with db.consistency():
            ports += [(reader.fetch_one(notes.look))[1] for _ in range(5)]
    # A pool of the same name is added to it.
    ports.append((db.reader_of(replicated(make_pool, replicas=[])).fetch_one(notes.look))[1])

    reasons = {"unavailable": 1, "behind": 2, "token": 3, "serializable": 1, "no replicas": 1}
    assert ports.count(cluster.primary.port) == sum(reasons.values())
    assert metrics.reads() == {
        **{("primary", reason): count for reason, count in reasons.items()},
        **{("replica", each.port): ports.count(each.port) for each in cluster.standbys},
    }


def test_a_read_that_is_run_again_is_counted(cluster, replicated, make_pool, metrics):
    standby = cluster.standbys[0]
    pool = started(replicated(make_pool, replicas=[standby.url]))
    assert metrics.values(RETRIED) == {(): 0}

    def read():
        with db.consistency():
            stalling = "select inet_server_port() from pg_sleep(60 * pg_is_in_recovery()::int)"
            return db.reader_of(pool).fetch_value(stalling)

    end_it = "select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'"
    with SyncTasks() as tasks:
        port = tasks.start(read)
        sync_until(lambda: standby.sql(end_it))
    assert port.result() == cluster.primary.port
    assert metrics.values(RETRIED) == {(): 1}


def test_the_metrics_have_their_kinds_and_units_and_hide_passwords(
    cluster, replicated, make_pool, notes, metrics
):
    standby = cluster.standbys[0]
    urls = [server.url.replace("@", ":hunter2@") for server in (cluster.primary, standby)]
    pool = replicated(make_pool, urls[0], replicas=urls[1:])
    until_on(pool, notes, [standby], 0)
    until_states(pool, "ready")

    found = metrics.all()
    ours = {name: each for name, each in found.items() if name.startswith("asyncdb.")}
    assert {name: (type(each.data), each.unit) for name, each in ours.items()} == {
        STATE: (Gauge, "1"),
        LAG: (Gauge, "s"),
        BACKLOG: (Gauge, "By"),
        READS: (Sum, "{read}"),
        RETRIED: (Sum, "{read}"),
    }
    assert "hunter2" not in "".join(each.to_json() for each in found.values())
    # The replica's own pool has the connection metrics, under the same name.
    [replica] = pool.stats().replicas
    assert replica.name in {point.attributes[REPLICA] for point in metrics.points(STATE)}
    counts = metrics.points("db.client.connection.count")
    assert sum(point.value for point in counts if point.attributes[POOL] == replica.name) == 1

    pool.close()
    assert metrics.states() == metrics.values(LAG, REPLICA) == {}


def test_a_pool_without_replicas_has_none_of_them(replicated, make_pool, metrics):
    replicated(make_pool, replicas=None).execute("select 1")
    assert metrics.values("db.client.connection.limit")
    assert [name for name in (STATE, LAG, BACKLOG, READS, RETRIED) if metrics.values(name)] == []
