# Generated from tests/aio/test_otel.py by `make generate`. Do not edit.
"""Spans and metrics, read back through the OpenTelemetry SDK."""

from types import SimpleNamespace

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.semconv._incubating.attributes import db_attributes as names
from opentelemetry.semconv._incubating.metrics import db_metrics as metric
from opentelemetry.semconv.attributes import error_attributes, server_attributes
from opentelemetry.trace import SpanKind, StatusCode
from sqlalchemy import exc, insert, literal, make_url, select

from asyncdb import otel
from asyncdb import sync as db
from tests.support.twins import SyncTasks, sync_until

POOL, STATE = names.DB_CLIENT_CONNECTION_POOL_NAME, names.DB_CLIENT_CONNECTION_STATE


@pytest.fixture
def sdk():
    spans, reader = InMemorySpanExporter(), InMemoryMetricReader()
    tracers, meters = TracerProvider(), MeterProvider([reader])
    tracers.add_span_processor(SimpleSpanProcessor(spans))

    def points(name):
        data = reader.get_metrics_data()
        scopes = data.resource_metrics[0].scope_metrics if data else []
        return [p for s in scopes for m in s.metrics if m.name == name for p in m.data.data_points]

    yield SimpleNamespace(
        start=lambda: otel.instrument(tracers, meters),
        spans=spans.get_finished_spans,
        tracer=tracers.get_tracer("test"),
        points=points,
    )
    otel.uninstrument()
    tracers.shutdown()
    meters.shutdown()


def test_a_statement_is_a_span_under_the_callers(url, make_way, items, sdk):
    way = make_way(url)
    way.run(select(items))
    sdk.start()
    with sdk.tracer.start_as_current_span("request") as request:
        with way.transaction() as run:
            run(insert(items).values(id=1, name="private"))
    statement, commit, _ = sdk.spans()
    assert (statement.name, commit.name) == ("INSERT", "COMMIT")
    assert statement.parent == commit.parent == request.get_span_context()
    assert (statement.kind, statement.status.status_code) == (SpanKind.CLIENT, StatusCode.UNSET)
    attributes, target = dict(statement.attributes), make_url(url)
    assert attributes.pop(names.DB_QUERY_TEXT).startswith(f"INSERT INTO {items.name} (id, name)")
    systems = names.DbSystemNameValues
    assert attributes == {
        names.DB_SYSTEM_NAME: (systems.POSTGRESQL if target.database else systems.ORACLE_DB).value,
        names.DB_NAMESPACE: target.database or target.query["service_name"],
        names.DB_OPERATION_NAME: "INSERT",
        server_attributes.SERVER_ADDRESS: target.host,
        server_attributes.SERVER_PORT: target.port,
    }
    durations = sdk.points(metric.DB_CLIENT_OPERATION_DURATION)
    assert [point.count for point in durations if point.attributes == attributes] == [1]


def test_no_value_is_recorded_not_even_from_an_error(url, make_way, items, sdk):
    way = make_way(url)
    way.run(insert(items).values(id=918273645))
    sdk.start()
    with pytest.raises(db.UniqueViolation):
        way.run(insert(items).values(id=918273645, name="private"))
    with pytest.raises(exc.DBAPIError):
        way.run("select * from nowhere where a = 'private' /* private */ and b = 918273645")
    way.run(select(literal("it's private", literal_execute=True)))
    recorded = "".join(span.to_json() for span in sdk.spans())
    assert "private" not in recorded
    assert "918273645" not in recorded
    violation, missing = sdk.spans()[:2]
    codes = ("ORA-00001", "ORA-00942") if url.startswith("oracle") else ("23505", "42P01")
    for span, kind, code in zip(
        (violation, missing), ("UniqueViolation", codes[1]), codes, strict=True
    ):
        assert span.status.status_code == StatusCode.ERROR
        assert span.attributes[error_attributes.ERROR_TYPE] == kind
        assert span.attributes[names.DB_RESPONSE_STATUS_CODE] == code
    assert (
        missing.attributes[names.DB_QUERY_TEXT] == "select * from nowhere where a = ?   and b = ?"
    )


def test_literals_of_each_spelling_are_hidden(postgres_url, make_pool, sdk):
    pool = make_pool(postgres_url)
    pool.execute("select 1")
    sdk.start()
    pool.execute(r"""-- note
        (select E'a\'b', $x$c$x$, 1.5e3, .25, x'1f', (array[7])[1:23], 1 as "d 2", 2 as t1)""")
    (span,) = sdk.spans()
    assert span.name == "SELECT"
    text = '(select ?, ?, ?, .?, ?, (array[?])[?:23], ? as "d 2", ? as t1)'
    assert span.attributes[names.DB_QUERY_TEXT] == text


def test_batches_streams_and_copies_have_spans(pg_url, make_pool, make_items, sdk):
    items = make_items(pg_url)
    with make_pool(pg_url).transaction() as conn:
        sdk.start()
        conn.execute_many(insert(items), [{"id": 1}, {"id": 2}])
        with conn.stream(select(items), batch_size=1) as rows:
            assert len([row for row in rows]) == 2
        conn.copy_in(items, [(3, "a")])
        conn.copy_out(items, len)
    expected = ["INSERT", "SELECT", "SAVEPOINT", "SELECT", "COPY", "RELEASE", "COPY", "COMMIT"]
    assert [span.name for span in sdk.spans()] == expected


def test_pool_metrics(pg_url, make_engine, sdk):
    options = {"pool_size": 1, "max_overflow": 0, "pool_max_waiting": 1}
    name = f"orders_{id(sdk)}"
    pool, twin = (db.pool_of(make_engine(pg_url, pool_logging_name=name, **options)) for _ in "ab")

    def read(instrument, field="value"):
        points = [point for point in sdk.points(instrument) if point.attributes[POOL] == name]
        return {point.attributes.get(STATE): getattr(point, field) for point in points}

    sdk.start()
    sdk.start()
    twin.execute("select 1")
    with SyncTasks() as tasks, pool.acquire():
        tasks.start(pool.execute, "select 1")
        sync_until(lambda: pool.stats().waiting)
        with pytest.raises(db.PoolTimeout):
            pool.execute("select 1")
        assert read(metric.DB_CLIENT_CONNECTION_COUNT) == {"idle": 1, "used": 1}
        assert read("db.client.connection.limit") == {None: 2}
        assert read(metric.DB_CLIENT_CONNECTION_PENDING_REQUESTS) == {None: 1}
        assert read(metric.DB_CLIENT_CONNECTION_TIMEOUTS) == {None: 1}
    assert read(metric.DB_CLIENT_CONNECTION_CREATE_TIME, "count") == {None: 2}
    assert read(metric.DB_CLIENT_CONNECTION_WAIT_TIME, "count") == {None: 3}
    assert read(metric.DB_CLIENT_CONNECTION_USE_TIME, "count") == {None: 3}

    otel.uninstrument()
    before = len(sdk.spans())
    pool.execute("select 1")
    assert (len(sdk.spans()), read(metric.DB_CLIENT_CONNECTION_COUNT)) == (before, {})
    sdk.start()
    assert read(metric.DB_CLIENT_CONNECTION_COUNT) == {"idle": 2, "used": 0}


def test_each_statement_of_a_batch_is_a_span(pool, items, sdk):
    pool.execute(select(items))
    sdk.start()
    with pytest.raises(db.UniqueViolation):
        with pool.batch() as batch:
            batch.execute(items.delete())
            batch.execute(insert(items), {"id": 1})
            batch.execute(insert(items), {"id": 1})
    assert [(span.name, span.status.is_ok) for span in sdk.spans()] == [
        ("DELETE", True),
        ("INSERT", True),
        ("INSERT", False),
    ]
