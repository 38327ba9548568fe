"""The second layer of the psycopg driver: statements, batches, server cursors and COPY.

They go straight to libpq. psycopg's cursor runs a statement only when the user has chosen a
`cursor_factory` or opened a `pipeline()`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar, TypeVarTuple

import psycopg
from psycopg import abc, pq
from psycopg.adapt import Transformer
from psycopg.client_cursor import ClientCursorMixin
from psycopg.pq.abc import PGresult

from asyncdb.aio.drivers.base import DriverCursor, Finished, ServerCursor, Sink
from asyncdb.aio.drivers.postgres.driver import Portal
from asyncdb.aio.drivers.psycopg import private as psycopg_private
from asyncdb.aio.drivers.psycopg.batch import Batch
from asyncdb.aio.drivers.psycopg.libpq import CAN_CLOSE
from asyncdb.aio.drivers.psycopg.statements import Prepared, Statements
from asyncdb.aio.drivers.psycopg.transactions import PsycopgTransactions
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.sql.effects import Reuse
from asyncdb.sql.purity import is_query
from asyncdb.sql.set_local import set_local_sql
from asyncdb.values import (
    BoundValues,
    Column,
    Description,
    DriverRow,
    Result,
    Target,
    TransactionOptions,
)

T = TypeVar("T")
Args = TypeVarTuple("Args")

_TUPLES = int(pq.ExecStatus.TUPLES_OK)
# The pipeline is emptied onto the network whenever about this many bytes are queued.
PART = 1 << 17


class PsycopgExecution(PsycopgTransactions):
    def _open_pipeline(self, begin: str | None) -> None:
        """Queue what goes ahead of a statement: the closing of what was discarded, and BEGIN."""
        pgconn = self._pgconn
        # First, since with anything queued libpq no longer tells whether a transaction is open.
        values = self.owed_values(begins=begin is not None) if self.settings_owed else None
        self._wire.open_pipeline()
        while self.dead_portals:
            name = self.dead_portals.pop()
            if CAN_CLOSE:
                pgconn.send_close_portal(name.encode())
        while self.dead_statements:
            pgconn.send_close_prepared(self.dead_statements.pop().encode())
        if begin is not None:
            pgconn.send_query_params(begin.encode(), None)
        if values is not None:
            self._queue_settings([value.encode() for value in values])

    def _queue_settings(self, values: list[bytes]) -> None:
        self._pgconn.send_query_params(set_local_sql(len(values)).encode(), values)

    async def send_settings(self) -> None:
        encoding = self.native.info.encoding
        values = [value.encode(encoding) for value in self.owed_values(begins=False)]
        self._open_pipeline(None)
        self._queue_settings(values)
        await self._wire.sync()

    def can_send_settings_ahead(self) -> bool:
        # In another encoding a value might fail to encode, with the pipeline half filled.
        is_utf8 = self._pgconn.parameter_status(b"client_encoding") == b"UTF8"
        return is_utf8 and not self._needs_own_cursor()

    def _statements_for(self, direct: bool) -> Statements | None:
        caches = self._caches
        if caches is None or self.pooled:
            return None
        if direct or self.limits.size_was_given:
            return caches.for_direct
        return None if self.state.is_exposed else caches.for_engine

    async def exclusively(
        self, operation: Callable[[*Args], runtime.Pending[T]], args: tuple[*Args]
    ) -> T:
        if self._needs_own_cursor() or getattr(operation, "__self__", None) is self.shield:
            return await operation(*args)  # psycopg's own methods take the lock themselves
        async with self.native.lock:
            return await operation(*args)

    def _needs_own_cursor(self) -> bool:
        return self.native.cursor_factory is not psycopg.AsyncCursor or self._wire.in_users_pipeline

    async def _begin_despite_bad_value(self, tx_options: TransactionOptions | None) -> None:
        """psycopg begins before it looks at the values, so a bad one leaves a transaction open."""
        if tx_options is not None:
            await self.begin(tx_options)

    async def execute(
        self,
        sql: str,
        parameters: BoundValues,
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
        direct: bool = False,
    ) -> Result:
        if self._needs_own_cursor():
            return await self._by_cursor(sql, parameters, tx_options, many=False)
        transformer = Transformer(self.native)
        try:
            query = psycopg_private.bind(transformer, sql, parameters)
        except Exception:
            await self._begin_despite_bad_value(tx_options)
            raise
        text = sql if isinstance(sql, str) else query.query.decode(transformer.encoding)
        # Under settings several statements have been refused, so a semicolon divides nothing.
        if not query.params and b";" in query.query and not self.settings_owed:
            return await self._run_script(text, query.query, transformer, tx_options)

        statements, key = self._statements_for(direct), None
        if statements is not None and statements.is_familiar(query.query, query.types):
            reuse = self.reuse_of(text, parameters)
            if reuse is Reuse.UNDER_THE_SAME_SETTINGS:
                settings = self.known_parse_settings() or await self.ask_parse_settings(tx_options)
                key = (query.query, query.types, settings) if settings else None
            elif reuse is Reuse.ALWAYS:
                key = query.query, query.types, ""
        begin = self.starting(tx_options)
        prepared = None if statements is None else statements.prepared.get(key)
        name = self.new_name().encode() if key and not prepared else None
        self._reused = prepared is not None
        try:
            reply = await self._send(begin, query, prepared.name if prepared else name, bool(name))
            description = prepared.description if prepared else None
            result = self._result(text, parameters, transformer, reply, description)
        except BaseException:
            if name:
                self.dead_statements.append(name.decode())
            if statements is not None:
                statements.forget(query.query, query.types, key)
            raise
        if name and statements is not None:
            statements.prepared.put(key, Prepared(name, result.description))
        return result

    async def _send(
        self,
        begin: str | None,
        query: psycopg_private.PostgresQuery,
        name: bytes | None,
        is_new: bool,
    ) -> PGresult:
        """Run one statement, under a name if it has one, and give its reply."""
        pgconn = self._pgconn
        self._open_pipeline(begin)
        try:
            if name is None:
                pgconn.send_query_params(query.query, query.params, query.types, query.formats)
            else:
                if is_new:
                    pgconn.send_prepare(name, query.query, query.types)
                pgconn.send_query_prepared(name, query.params, query.formats)
        except Exception:
            await self._wire.sync_after_refusal()
            raise
        return (await self._wire.sync())[-1]

    async def _run_script(
        self,
        text: str,
        script: bytes,
        transformer: abc.Transformer,
        tx_options: TransactionOptions | None,
        source: Iterable[bytes] | None = None,
        sink: Sink | None = None,
    ) -> Result:
        """Only the simple protocol takes several statements at once."""
        await self.hear_rollback()
        if (begin := self.starting(tx_options)) is not None:
            await self.command(begin)
        try:
            self._pgconn.send_query(script)
            replies = await self._wire.results(source, sink, by_row=True)
        except psycopg.Error:
            # The statements before the one that failed have run, and may have been committed.
            self.finished(text, None, "SET")
            if self.in_transaction and self.state.is_unowned and not self.state.is_exposed:
                self.state.hand_over()
            raise
        first, *following = (self._result(text, None, transformer, reply) for reply in replies)
        first.following = following
        return first

    def _result(
        self,
        sql: str,
        parameters: BoundValues,
        transformer: abc.Transformer,
        reply: PGresult,
        description: Description | None = None,
    ) -> Result:
        status = (reply.command_status or b"").decode()
        self.finished(sql, parameters, status)
        if reply.status != _TUPLES:
            count = reply.command_tuples
            return Result(None, [], -1 if count is None else count, status)
        transformer.set_pgresult(reply)
        rows: list[DriverRow] = transformer.load_rows(0, reply.ntuples, tuple)
        return Result(description or self._describe(transformer, reply), rows, len(rows), status)

    def _describe(self, transformer: abc.Transformer, reply: PGresult) -> tuple[Column, ...]:
        columns = []
        for index in range(reply.nfields):
            name = (reply.fname(index) or b"").decode(transformer.encoding)
            oid, modifier, size = reply.ftype(index), reply.fmod(index), reply.fsize(index)
            column = Column(name, oid, None, size if size >= 0 else None)
            if modifier >= 0 and (info := self.native.adapters.types.get(oid)) is not None:
                column = column._replace(
                    display_size=info.get_display_size(modifier),
                    precision=info.get_precision(modifier),
                    scale=info.get_scale(modifier),
                )
            columns.append(column)
        return tuple(columns)

    async def _by_cursor(
        self,
        sql: str,
        parameters: Any,
        tx_options: TransactionOptions | None,
        *,
        many: bool,
    ) -> Result:
        """Run on psycopg's cursor: the user's class may bind on the client, or log."""
        await self.hear_rollback()
        begins_itself = tx_options is not None and self._wire.in_users_pipeline
        if begins_itself:
            self.state.begin()
        elif (begin := self.starting(tx_options)) is not None:
            await self.command(begin)

        async def run() -> Result:
            async with self.native.cursor(row_factory=psycopg.rows.tuple_row) as cursor:
                await (cursor.executemany if many else cursor.execute)(sql, parameters)
                rows: list[Any] = [] if cursor.description is None else await cursor.fetchall()
                self.finished(str(sql), parameters, cursor.statusmessage or "")
                return Result(cursor.description, rows, cursor.rowcount, cursor.statusmessage)

        autocommit, self.autocommit = self.autocommit, not begins_itself
        try:
            return await self.shield.run(lambda: self._wire.within_time_limit(run))
        finally:
            self.autocommit = autocommit

    async def execute_many(
        self,
        sql: str,
        parameters: Sequence[BoundValues],
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
    ) -> Result:
        if self._needs_own_cursor():
            return await self._by_cursor(sql, parameters, tx_options, many=True)
        batch = Batch(Transformer(self.native), sql, parameters)
        try:
            batch.check()
        except Exception:
            self._row = batch.row
            await self._begin_despite_bad_value(tx_options)
            raise
        self._row = None
        self._open_pipeline(self.starting(tx_options))
        prepared_for, queued, has_rows = None, 0, False
        try:
            for params, types, formats, size in batch:
                if queued >= PART:
                    await self._wire.send_part()
                    queued = 0
                if types != prepared_for:
                    self._pgconn.send_prepare(b"", batch.sql, types)
                    prepared_for, queued = types, queued + len(batch.sql)
                self._pgconn.send_query_prepared(b"", params, formats)
                queued, has_rows = queued + size, True
        except Exception:
            await self._wire.sync_after_refusal(after_rows=has_rows)
            raise
        replies = await self._wire.sync()
        self.finished(str(sql), parameters, "")
        return Result(rowcount=sum(reply.command_tuples or 0 for reply in replies))

    async def execute_all(
        self,
        sql: str,
        parameters: Sequence[BoundValues],
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
    ) -> Result:
        if self._needs_own_cursor():
            # That cursor sends each row as it converts it, so they are all tried first.
            binds_on_client = issubclass(self.native.cursor_factory, ClientCursorMixin)
            convert = psycopg_private.merge if binds_on_client else psycopg_private.bind
            transformer = Transformer(self.native)
            for self._row, values in enumerate(parameters):
                convert(transformer, sql, values)
            self._row = None
        return await self.execute_many(sql, parameters, tx_options)

    async def open_cursor(
        self,
        sql: str,
        parameters: BoundValues,
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
    ) -> ServerCursor:
        if not is_query(sql, "postgresql") or self._wire.in_users_pipeline:
            return Finished(await self.execute(sql, parameters, tx_options))
        name = self.new_name()
        transformer = Transformer(self.native)
        try:
            query = psycopg_private.bind(transformer, sql, parameters)
        except Exception:
            await self._begin_despite_bad_value(tx_options)
            raise
        declare = f"DECLARE {name} NO SCROLL CURSOR FOR ".encode() + query.query
        self._open_pipeline(self.starting(tx_options))
        try:
            self._pgconn.send_query_params(declare, query.params, query.types, query.formats)
            self._pgconn.send_describe_portal(name.encode())
        except Exception:
            await self._wire.sync_after_refusal()
            raise
        reply = (await self._wire.sync())[-1]
        self.finished(sql, parameters, "")
        return Portal(self, name, self._describe(transformer, reply), transformer)

    async def fetch_portal(self, cursor: Portal, count: int) -> list[DriverRow]:
        self._reused = False
        (reply,) = await self._wire.query(f"FETCH {count:d} FROM {cursor.name}".encode())
        return self._result("FETCH", None, cursor.state, reply, cursor.description).rows

    async def command(self, sql: str) -> str:
        if self._wire.rolls_back:
            await self.hear_rollback()
        self._reused = False
        status = (await self._wire.query(sql.encode()))[-1].command_status
        return (status or b"").decode()

    async def copy_in(
        self, target: Target, rows: Sequence[Sequence[object]], tx_options: TransactionOptions
    ) -> int:
        transformer = Transformer(self.native)
        failures: list[Exception] = []

        def chunks() -> Iterator[bytearray]:
            chunk = bytearray()
            try:
                for self._row, row in enumerate(rows):
                    psycopg_private.format_row_text(row, transformer, chunk)
                    if len(chunk) >= 1 << 15:
                        yield chunk
                        chunk = bytearray()
            except Exception as error:
                # COPY ends in good order; the caller rolls back the rows that went before.
                failures.append(error)
            else:
                self._row = None
                yield chunk

        columns = f"({', '.join(target.columns)})" if target.columns else ""
        sql = f"{self.starting(tx_options) or ''};COPY {target.table}{columns} FROM STDIN"
        self._pgconn.send_query(sql.encode(transformer.encoding))
        replies = await self._wire.results(source=chunks())
        if failures:
            raise failures.pop()
        return replies[-1].command_tuples or 0

    async def copy_file(
        self, sql: str, tx_options: TransactionOptions | None, source: Iterable[bytes], sink: Sink
    ) -> Result:
        """Run the user's own COPY, which reads from `source` or gives each row to `sink`."""
        transformer = self.transformer()
        script = sql.encode(transformer.encoding)
        return await self._run_script(sql, script, transformer, tx_options, source, sink)

    def transformer(self) -> abc.Transformer:
        """Converts values as this connection does."""
        return Transformer(self.native)

    async def copy_out(
        self, sql: str, parameters: BoundValues, tx_options: TransactionOptions | None, sink: Sink
    ) -> int:
        query = psycopg_private.merge(Transformer(self.native), sql, parameters)
        if (begin := self.starting(tx_options)) is not None:
            await self.command(begin)
        self._pgconn.send_query(query)
        return (await self._wire.results(sink=sink))[-1].command_tuples or 0
