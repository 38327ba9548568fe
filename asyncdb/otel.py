"""OpenTelemetry spans and metrics, under the names of the database semantic conventions.

Parameters, literals and error messages are never recorded. Only `instrument` imports OpenTelemetry.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from time import monotonic
from typing import TYPE_CHECKING, TypeAlias, get_args

from asyncdb import errors, observing
from asyncdb.sql.text import Kind, spans
from asyncdb.stats import PoolStats, ReplicaState

if TYPE_CHECKING:
    from opentelemetry.metrics import CallbackT, Histogram, Meter, MeterProvider
    from opentelemetry.trace import Tracer, TracerProvider

__all__ = ["instrument", "uninstrument"]

_SYSTEMS = {"PostgreSQL": "postgresql", "Oracle": "oracle.db"}
_POOL_NAME = "db.client.connection.pool.name"
_REPLICA = "asyncdb.replica.name"
# A metric's values, each with its attributes.
_Points: TypeAlias = Iterable[tuple[float | None, dict[str, str]]]
# The SDK's own bounds are meant for milliseconds.
_BOUNDS = (0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10)
_LONGEST_TEXT = 4096
_NUMBER = re.compile(r"(?<![\w$:])\d[\w.]*")
_FIRST_WORD = re.compile(r"[\s(]*([A-Za-z]+)\b")


def instrument(
    tracer_provider: "TracerProvider | None" = None, meter_provider: "MeterProvider | None" = None
) -> None:
    """Report the statements and pools of this process, also those that exist already.

    The providers default to the global ones. A second call replaces the first.
    """
    try:
        from opentelemetry import metrics, trace
    except ImportError as error:
        raise ImportError(
            "asyncdb.otel needs the package opentelemetry-api: install sqlalchemy-asyncdb[otel]"
        ) from error
    tracer = trace.get_tracer("asyncdb", tracer_provider=tracer_provider)
    meter = metrics.get_meter("asyncdb", meter_provider=meter_provider)
    _watch_pools(meter)
    _watch_replicas(meter)
    observing.observer = _Observer(tracer, meter)


def uninstrument() -> None:
    """Stop reporting."""
    observing.observer = None


class _Observer:
    def __init__(self, tracer: "Tracer", meter: "Meter") -> None:
        from opentelemetry.trace import SpanKind, StatusCode

        def histogram(name: str, description: str) -> "Histogram":
            return meter.create_histogram(
                f"db.client.{name}", "s", description, explicit_bucket_boundaries_advisory=_BOUNDS
            )

        self._span_kind = SpanKind.CLIENT
        self._error_status = StatusCode.ERROR
        self._tracer = tracer
        self._duration = histogram("operation.duration", "How long statements took")
        self._wait_time = histogram("connection.wait_time", "How long callers waited for the pool")
        self._use_time = histogram("connection.use_time", "How long connections were borrowed")
        self._create_time = histogram("connection.create_time", "How long connecting took")

    @contextmanager
    def operation(self, driver: observing.ObservedDriver, sql: str) -> Iterator[None]:
        sql = str(sql)
        name, text = (_describe_cached if len(sql) <= _LONGEST_TEXT else _describe)(
            sql, driver.database.lower()
        )
        host, port, namespace = driver.address
        system = _SYSTEMS[driver.database]
        known = {
            "db.system.name": system,
            "db.namespace": namespace,
            "db.operation.name": name,
            "server.address": host,
            "server.port": port,
        }
        attributes = {key: value for key, value in known.items() if value is not None}
        span = self._tracer.start_span(
            name or system,
            kind=self._span_kind,
            attributes={**attributes, "db.query.text": text},
        )
        started = monotonic()
        try:
            yield
        except BaseException as error:
            # Neither the message nor the exception is recorded: servers quote values in them.
            failure = _failure(error)
            attributes.update(failure)
            span.set_attributes(failure)
            span.set_status(self._error_status)
            raise
        finally:
            self._duration.record(monotonic() - started, attributes)
            span.end()

    def acquired(self, pool_name: str, waited: float) -> None:
        self._wait_time.record(waited, {_POOL_NAME: pool_name})

    def released(self, pool_name: str, held: float) -> None:
        self._use_time.record(held, {_POOL_NAME: pool_name})

    def connected(self, pool_name: str, took: float) -> None:
        self._create_time.record(took, {_POOL_NAME: pool_name})


def _describe(sql: str, database: str) -> tuple[str | None, str]:
    """The statement's first word, and its text without literals and comments."""

    def hide(kind: Kind, piece: str) -> str:
        if kind is Kind.CODE:
            return _NUMBER.sub("?", piece)
        # A quoted name that never closes may hold all the values that follow.
        if kind is Kind.QUOTED_NAME and piece.count('"') % 2 == 0:
            return piece
        return " " if kind is Kind.COMMENT else "?"

    text = "".join(hide(kind, sql[start:end]) for kind, start, end in spans(sql, database)).strip()
    word = _FIRST_WORD.match(text)
    return word[1].upper() if word else None, text[:_LONGEST_TEXT]


_describe_cached = lru_cache(maxsize=500)(_describe)


def _failure(error: BaseException) -> dict[str, str]:
    details = error.args[0] if error.args else None
    code = getattr(error, "sqlstate", None) or getattr(details, "full_code", None)
    kind = errors.diagnosis_of(error).kind
    if not code:
        return {"error.type": (kind or type(error)).__name__}
    return {"error.type": kind.__name__ if kind else code, "db.response.status_code": code}


def _watch_pools(meter: "Meter") -> None:
    from opentelemetry.metrics import Observation

    def reading(read: Callable[[PoolStats], int | None], state: str | None = None) -> "CallbackT":
        # OpenTelemetry cannot remove an instrument, so after uninstrument() it reports nothing.
        def callback(options: object) -> list[Observation]:
            totals: Counter[str] = Counter()
            for pool in _open_pools() if observing.observer is not None else ():
                # Pools of one name count as one, or the last would hide the others.
                if (value := read(pool.stats())) is not None:
                    totals[pool.name] += value
            extra = {"db.client.connection.state": state} if state else {}
            return [Observation(n, {_POOL_NAME: name, **extra}) for name, n in totals.items()]

        return callback

    def gauge(name: str, unit: str, description: str, *callbacks: "CallbackT") -> None:
        name = f"db.client.connection.{name}"
        meter.create_observable_up_down_counter(name, callbacks, unit, description)

    idle = reading(lambda stats: stats.idle, "idle")
    used = reading(lambda stats: stats.in_use, "used")
    limit = reading(lambda stats: stats.max_size)
    waiting = reading(lambda stats: stats.waiting)
    timeouts = reading(lambda stats: stats.timeouts)
    gauge("count", "{connection}", "Open connections", idle, used)
    gauge("limit", "{connection}", "The most connections that may be open", limit)
    gauge("pending_requests", "{request}", "Callers waiting for a connection", waiting)
    meter.create_observable_counter(
        "db.client.connection.timeouts", [timeouts], "{timeout}", "Callers that got PoolTimeout"
    )


def _watch_replicas(meter: "Meter") -> None:
    """The conventions have no names for these."""
    from opentelemetry.metrics import Observation

    def reading(read: Callable[[PoolStats], _Points], *, adds_up: bool = False) -> "CallbackT":
        def callback(options: object) -> list[Observation]:
            totals: dict[tuple[tuple[str, str], ...], float] = {}
            for pool in _open_pools() if observing.observer is not None else ():
                for value, attributes in read(pool.stats()):
                    if value is not None:
                        key = ((_POOL_NAME, pool.name), *attributes.items())
                        before = totals.get(key, 0)
                        totals[key] = before + value if adds_up else max(before, value)
            return [Observation(value, dict(key)) for key, value in totals.items()]

        return callback

    def states(stats: PoolStats) -> _Points:
        # Every state is reported, so that a dashboard sees the old one end.
        for replica in stats.replicas:
            for state in get_args(ReplicaState):
                attributes = {_REPLICA: replica.name, "asyncdb.replica.state": state}
                yield int(state == replica.state), attributes

    def lags(stats: PoolStats) -> _Points:
        return ((each.lag_seconds, {_REPLICA: each.name}) for each in stats.replicas)

    def backlogs(stats: PoolStats) -> _Points:
        return ((each.lag_bytes, {_REPLICA: each.name}) for each in stats.replicas)

    def reads(stats: PoolStats) -> _Points:
        for replica in stats.replicas:
            yield replica.reads, {"asyncdb.read.server": "replica", _REPLICA: replica.name}
        for reason, count in stats.reads.items():
            if reason != "replica":
                yield count, {"asyncdb.read.server": "primary", "asyncdb.read.reason": reason}

    def retries(stats: PoolStats) -> _Points:
        return [(stats.reads_retried, {})] if stats.replicas else []

    gauge, counter = meter.create_observable_gauge, meter.create_observable_counter
    gauge("asyncdb.replica.state", [reading(states)], "1", "1 for the state that a replica is in")
    gauge("asyncdb.replica.lag", [reading(lags)], "s", "How long a replica has been behind")
    gauge("asyncdb.replica.backlog", [reading(backlogs)], "By", "WAL that it has yet to replay")
    counter("asyncdb.reads", [reading(reads, adds_up=True)], "{read}", "Where readers went")
    counter("asyncdb.reads.retried", [reading(retries, adds_up=True)], "{read}", "Reads run again")


def _open_pools() -> list[observing.ObservedPool]:
    while True:
        # The exporter's thread reads the set while another may be adding a pool.
        with suppress(RuntimeError):
            return [pool for pool in observing.pools if not pool.closed]
