# Generated from asyncdb/aio/drivers/oracledb/pipeline.py by `make generate`. Do not edit.
"""The third layer of the Oracle driver: a batch's statements in python-oracledb's pipelines.

The driver tells which operation failed only if the server goes on after a failure, and a value
that it refuses merely drops its operation. So a COMMIT never travels in a pipeline: it would
commit whatever had succeeded.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import oracledb

from asyncdb.runtime import on_threads as runtime
from asyncdb.sql import text
from asyncdb.sql.purity import reads_only
from asyncdb.sync.drivers.flight import Flight, Frame, Step
from asyncdb.sync.drivers.oracledb import private as oracledb_private
from asyncdb.sync.drivers.oracledb.execution import OracledbExecution, row_count
from asyncdb.values import Result, TransactionOptions

# Each operation holds a cursor on the server until the pipeline ends. OPEN_CURSORS may be as low
# as 50, and the driver's statement cache takes 20 of those.
_LONGEST = 25
_QUERY = re.compile(r"[\s(]*(select|with)\b", re.I)
_RETURNING = re.compile(r"\breturn(ing)?\b", re.I)
_SURROGATE = re.compile("[\ud800-\udfff]")
_ALWAYS_WRITTEN = (type(None), bool, bytes, date, datetime, timedelta)
# A cached query's columns have changed. Outside a pipeline, the driver runs it again by itself.
_STALE = (932, 1007)


class OracledbPipeline(OracledbExecution):
    # Not None while a pipeline is running.
    _pipeline_ends: runtime.Event | None = None

    def _can_pipeline(self) -> bool:
        # The driver ignores `call_timeout` in a pipeline.
        if not runtime.IS_ASYNC or self.closed or self.native.call_timeout:
            return False
        return self._wire.can_pipeline

    def can_frame(
        self, steps: Sequence[Step], frame: Frame, tx_options: TransactionOptions
    ) -> bool:
        """Only plain reads, which leave nothing to commit or to undo."""
        is_plain = tx_options == TransactionOptions() and self.reads_committed()
        return (
            (frame is Frame.SAVEPOINT or is_plain)
            and self._can_pipeline()
            and 1 < len(steps) <= _LONGEST
            and all(reads_only(step.sql, "oracle") and _can_join(step) for step in steps)
        )

    def flights_of(self, steps: Sequence[Step]) -> list[list[Step]]:
        if not self._can_pipeline():
            return super().flights_of(steps)
        flights: list[list[Step]] = []
        is_open = follows_query = False
        for step in steps:
            joins, is_query = _can_join(step), _is_query(step)
            # The driver finishes a query only after the whole pipeline, and may send it again
            # then. It must not see a later statement's write.
            is_in_order = is_query or not follows_query
            if joins and is_open and is_in_order and len(flights[-1]) < _LONGEST:
                flights[-1].append(step)
            else:
                flights.append([step])
            is_open, follows_query = joins, is_query
        return flights

    def run_flight(self, flight: Flight, tx_options: TransactionOptions) -> None:
        pipeline = oracledb.create_pipeline()
        for step in flight.steps:
            if step.many:
                pipeline.add_executemany(step.sql, list(step.parameters))
            elif _is_query(step):
                pipeline.add_fetchall(step.sql, step.parameters, step.cursor.arraysize)
            else:
                pipeline.add_execute(step.sql, step.parameters)
        cursors = [step.cursor for step in flight.steps]

        def run() -> None:
            self._pipeline_ends = ends = runtime.Event()
            try:
                outcomes = self._wire.run_pipeline(pipeline, cursors)
            finally:
                self._pipeline_ends = None
                ends.set()
            for index, (step, outcome) in enumerate(zip(flight.steps, outcomes, strict=True)):
                if outcome.error is not None:
                    flight.culprit = None if self.closed else index
                    self.met_stale_statement = outcome.error.code in _STALE and all(
                        other.is_ordinary for other in flight.steps
                    )
                    raise oracledb_private.exception_of(outcome)
                if outcome.rows is None:
                    result = Result(rowcount=row_count(step.sql, step.cursor, direct=True))
                else:
                    description: Any = outcome.columns  # FetchInfo is not typed as a sequence
                    result = Result(description, outcome.rows, len(outcome.rows))
                flight.results.append(result)

        self.call(run, tx_options)
        if flight.frame is Frame.TRANSACTION:
            if self.native.transaction_in_progress:  # as after a read over a database link
                self.commit()
            else:
                self._ended()


def _is_query(step: Step) -> bool:
    return _QUERY.match(text.words(step.sql, "oracle")) is not None


def _can_join(step: Step) -> bool:
    # A RETURNING that fails needs an exchange of its own, which a pipeline has no place for.
    if _RETURNING.search(step.sql) or (step.many and _is_query(step)):
        return False
    rows: Sequence[Mapping[str, object]] = step.parameters if step.many else [step.parameters]
    return all(isinstance(row, Mapping) and all(map(_is_writable, row.values())) for row in rows)


def _is_writable(value: object) -> bool:
    """Whether the driver is certain to get the value onto the wire.

    If it failed halfway through a pipeline, it would wait for ever for that operation's answer.
    """
    if type(value) is str:
        return value.isascii() or _SURROGATE.search(value) is None
    if type(value) is int or type(value) is float or type(value) is Decimal:
        number = Decimal(repr(value) if type(value) is float else value)
        fits = len(number.as_tuple().digits) <= 38 and abs(number.adjusted()) < 100
        return fits and number.is_finite()
    return type(value) in _ALWAYS_WRITTEN
