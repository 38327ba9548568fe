# Generated from asyncdb/aio/drivers/psycopg/pipeline.py by `make generate`. Do not edit.
"""The third layer of the psycopg driver: a batch's statements in one libpq pipeline.

After an error the server skips everything up to the pipeline's one Sync. So COMMIT or RELEASE can
travel with the statements, and runs only if they all succeeded.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import psycopg
from psycopg import abc, pq
from psycopg.adapt import Transformer
from psycopg.pq.abc import PGresult
from sqlalchemy import exc

from asyncdb.sql.batching import FORMAT_SETTINGS, may_change_formats
from asyncdb.sql.effects import Reuse
from asyncdb.sync.drivers.flight import Flight, Frame, Step
from asyncdb.sync.drivers.psycopg import private as psycopg_private
from asyncdb.sync.drivers.psycopg.batch import Batch
from asyncdb.sync.drivers.psycopg.execution import PART, PsycopgExecution
from asyncdb.sync.drivers.psycopg.statements import Prepared, Statements
from asyncdb.values import Result, TransactionOptions

_SKIPPED = int(pq.ExecStatus.PIPELINE_ABORTED)
_OVERHEAD = 64
_SAVEPOINT = "SAVEPOINT asyncdb_flight"
_UNDO = f"ROLLBACK TO {_SAVEPOINT}; RELEASE {_SAVEPOINT}"
_ENDINGS = {Frame.TRANSACTION: b"COMMIT", Frame.SAVEPOINT: f"RELEASE {_SAVEPOINT}".encode()}


class _Converted:
    """A step as libpq takes it, and its place in the pipeline."""

    __slots__ = ("end", "is_new", "key", "prepared", "query", "reuse", "start")

    def __init__(self, query: psycopg_private.PostgresQuery | Batch) -> None:
        self.query = query
        self.reuse = Reuse.NEVER
        self.key: Hashable = None
        self.prepared: Prepared | None = None
        # Whether this flight prepares the statement, here or in an earlier step.
        self.is_new = False
        # Each message gets one reply. This step's are those from `start` up to `end`.
        self.start = self.end = 0


class PsycopgPipeline(PsycopgExecution):
    def _can_pipeline(self) -> bool:
        # The client's own time limit, behind a pooler, could not tell one statement from the next.
        if self._needs_own_cursor() or self.in_drivers_block or self._wire.time_limit is not None:
            return False
        return self.settings is None or self.can_send_settings_ahead()

    def can_frame(
        self, steps: Sequence[Step], frame: Frame, tx_options: TransactionOptions
    ) -> bool:
        # Rows are read at the end, under the settings that hold by then.
        if frame is Frame.TRANSACTION and not FORMAT_SETTINGS.isdisjoint(dict(self.settings or ())):
            return False
        return self._can_pipeline() and not any(map(_goes_alone, steps))

    def flights_of(self, steps: Sequence[Step]) -> list[list[Step]]:
        if not self._can_pipeline():
            return super().flights_of(steps)
        flights: list[list[Step]] = [[]]
        for step in steps:
            if _goes_alone(step):
                flights += [step], []
            else:
                flights[-1].append(step)
        return [flight for flight in flights if flight]

    def run_flight(self, flight: Flight, tx_options: TransactionOptions) -> None:
        is_whole = flight.frame is Frame.TRANSACTION
        if is_whole and self.in_transaction:
            raise exc.InvalidRequestError("Another thread began a transaction on this connection")
        self._reused = False
        transformer = Transformer(self.native)
        statements = self._statements_for(direct=True)
        converted = self._convert(flight, transformer, statements)
        if self.settings is not None:
            if self.parse_key and not self.in_transaction:
                self.learn_own_parse_settings()
            holds = self.settings_applied and self.in_transaction and not self.state.is_exposed
            self.settings_owed = not holds
        try:
            if any(item.reuse is Reuse.UNDER_THE_SAME_SETTINGS for item in converted):
                parsing = self.known_parse_settings() or self.ask_parse_settings(
                    None if is_whole else tx_options
                )
            else:
                parsing = None
            self._open_pipeline(self.starting(tx_options))
        finally:
            self.settings_owed = False
        replies = self._exchange(flight, converted, statements, parsing)
        self.settings_applied = not is_whole
        self._collect(flight, converted, replies, transformer, statements)
        if is_whole:
            self.commit()  # the server has done it, so this only notes the end

    def _convert(
        self, flight: Flight, transformer: abc.Transformer, statements: Statements | None
    ) -> list[_Converted]:
        """Convert every value before anything is queued, since that cannot be taken back."""
        converted = []
        for index, step in enumerate(flight.steps):
            flight.culprit = index
            if step.many:
                rows = Batch(transformer, step.sql, step.parameters)
                rows.check()
                item = _Converted(rows)
            else:
                query = psycopg_private.bind(transformer, step.sql, step.parameters)
                item = _Converted(query)
                if statements is not None and statements.is_familiar(query.query, query.types):
                    item.reuse = self.reuse_of(step.sql, step.parameters)
            converted.append(item)
            if not step.is_ordinary:
                # It may change the schema or the search path under a prepared statement. And if
                # a later one proved stale, the batch could not be run again.
                statements = None
        flight.culprit = None
        return converted

    def _exchange(
        self,
        flight: Flight,
        converted: list[_Converted],
        statements: Statements | None,
        parsing: str | None,
    ) -> list[PGresult]:
        """Fill the open pipeline and send it. Gives the replies, from the first step's on."""
        new: dict[Hashable, Prepared] = {}
        replies: list[PGresult] = []
        ending = _ENDINGS.get(flight.frame)
        has_savepoint = flight.frame is Frame.SAVEPOINT
        count = 0
        try:
            try:
                if has_savepoint:
                    self._pgconn.send_query_params(_SAVEPOINT.encode(), None)
                self._queue(flight, converted, statements, parsing, new)
                if ending is not None:
                    self._pgconn.send_query_params(ending, None)
                count = converted[-1].end + (ending is not None)
            except Exception:
                self._wire.sync_after_refusal(after_rows=True)
                raise
            self._wire.sync(replies)
        except BaseException as error:
            self.dead_statements += (prepared.name.decode() for prepared in new.values())
            if self.closed:
                flight.culprit = None
            elif isinstance(error, Exception) and not self._wire.busy:
                # The replies to what went ahead of the steps are not counted, so count back.
                failed = count - 1 - sum(reply.status == _SKIPPED for reply in replies)
                if has_savepoint and (failed >= 0 or not count):
                    self._undo()
                if count:
                    self._blame(flight, converted, statements, failed)
            raise
        return replies[-count:]

    def _queue(
        self,
        flight: Flight,
        converted: list[_Converted],
        statements: Statements | None,
        parsing: str | None,
        new: dict[Hashable, Prepared],
    ) -> None:
        pgconn = self._pgconn
        count = queued = 0
        for index, item in enumerate(converted):
            flight.culprit = index
            item.start, query = count, item.query
            if isinstance(query, Batch):
                prepared_for = None
                for params, types, formats, size in query:
                    if types != prepared_for:
                        pgconn.send_prepare(b"", query.sql, types)
                        prepared_for, count = types, count + 1
                    pgconn.send_query_prepared(b"", params, formats)
                    count, queued = count + 1, queued + size
                    if queued >= PART:
                        self._wire.send_part()
                        queued = 0
            else:
                under = "" if item.reuse is Reuse.ALWAYS else parsing
                if statements is None or item.reuse is Reuse.NEVER or under is None:
                    pgconn.send_query_params(query.query, query.params, query.types, query.formats)
                    queued += len(query.query)
                else:
                    key = item.key = query.query, query.types, under
                    item.prepared = statements.prepared.get(key)
                    if item.prepared is None:
                        if key not in new:
                            new[key] = Prepared(self.new_name().encode(), None)
                            pgconn.send_prepare(new[key].name, query.query, query.types)
                            count += 1
                        item.prepared, item.is_new = new[key], True
                    pgconn.send_query_prepared(item.prepared.name, query.params, query.formats)
                count += 1
                queued += _OVERHEAD + sum(map(len, filter(None, query.params or ())))
                if queued >= PART:
                    self._wire.send_part()
                    queued = 0
            item.end = count
        flight.culprit = None

    def _undo(self) -> None:
        # If this fails, the transaction stays aborted, and the server will not commit it.
        with suppress(psycopg.Error):
            self.command(_UNDO)
            self.finished(_UNDO, None, "ROLLBACK")

    def _blame(
        self,
        flight: Flight,
        converted: list[_Converted],
        statements: Statements | None,
        failed: int,
    ) -> None:
        """Find the step that the reply with this number belongs to, if there is one."""
        for index, item in enumerate(converted):
            if item.start <= failed < item.end:
                flight.culprit = index
                self._reused = item.prepared is not None and not item.is_new
                if statements is not None and not isinstance(item.query, Batch):
                    statements.forget(item.query.query, item.query.types, item.key)

    def _collect(
        self,
        flight: Flight,
        converted: list[_Converted],
        replies: list[PGresult],
        transformer: abc.Transformer,
        statements: Statements | None,
    ) -> None:
        kept: set[Hashable] = set()
        for step, item in zip(flight.steps, converted, strict=True):
            result: Result | Exception
            if step.many:
                self.finished(step.sql, step.parameters, "")
                counts = (reply.command_tuples or 0 for reply in replies[item.start : item.end])
                flight.results.append(Result(rowcount=sum(counts)))
                continue
            description = item.prepared.description if item.prepared else None
            try:
                reply = replies[item.end - 1]
                result = self._result(step.sql, step.parameters, transformer, reply, description)
                description = result.description
            except Exception as error:
                result = error
            flight.results.append(result)
            if item.is_new and item.prepared and statements is not None and item.key not in kept:
                kept.add(item.key)
                statements.prepared.put(item.key, Prepared(item.prepared.name, description))


def _goes_alone(step: Step) -> bool:
    """Whether the statements around it must be converted before, and after, it has run."""
    return not step.is_ordinary and may_change_formats(step.sql, step.parameters)
