"""The psycopg driver."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, Self, TypeVar, TypeVarTuple

import psycopg
from psycopg import pq
from psycopg.adapt import Transformer
from psycopg.client_cursor import ClientCursorMixin

from asyncdb.aio.drivers.base import Finished, ServerCursor, Sink
from asyncdb.aio.drivers.postgres.driver import Portal, PostgresDriver, Role
from asyncdb.aio.drivers.postgres.errors import Report
from asyncdb.aio.drivers.psycopg import connect as psycopg_connect
from asyncdb.aio.drivers.psycopg import private as psycopg_private
from asyncdb.aio.drivers.psycopg.batch import Batch
from asyncdb.aio.drivers.psycopg.libpq import Wire
from asyncdb.aio.drivers.psycopg.statements import Prepared, Statements
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sockets
from asyncdb.settings.postgres import DEFAULT_LIMITS, CacheLimits, Host, Plan
from asyncdb.sql.effects import Reuse
from asyncdb.sql.purity import is_query
from asyncdb.values import Column, EngineState, Result, Target, TransactionOptions

T = TypeVar("T")
Args = TypeVarTuple("Args")

_TUPLES = int(pq.ExecStatus.TUPLES_OK)
_BAD = int(pq.ConnStatus.BAD)
_ACTIVE = int(pq.TransactionStatus.ACTIVE)
_IDLE = int(pq.TransactionStatus.IDLE)
# libpq 17 can close a statement or portal at the protocol level, which never fails.
_CAN_CLOSE = psycopg.capabilities.has_send_close_prepared()
# The pipeline is emptied onto the network whenever about this many bytes are queued.
_PART = 1 << 17


class _Kept(NamedTuple):
    """What is prepared on one connection."""

    for_engine: Statements
    for_direct: Statements
    dead: list[str]


# A connection from psycopg's own pool comes back again and again with its statements prepared.
_kept: weakref.WeakKeyDictionary[Any, _Kept | None] = weakref.WeakKeyDictionary()


def _new_kept(threshold: int | None, limits: CacheLimits) -> _Kept | None:
    if threshold is None or not (_CAN_CLOSE and limits.size):
        return None
    dead: list[str] = []
    direct = Statements(limits, threshold, dead)
    engine = direct if limits.size_was_given else Statements(limits, threshold, dead)
    return _Kept(engine, direct, dead)


@cache
def _tx_options(level: Any, read_only: bool | None, deferrable: bool | None) -> TransactionOptions:
    return TransactionOptions(level and level.name.replace("_", " "), read_only, deferrable)


class PsycopgDriver(PostgresDriver):
    begins_again = True
    refuses_changes_in_transaction = True

    def __init__(
        self, native: Any, engine_state: EngineState, limits: CacheLimits = DEFAULT_LIMITS
    ) -> None:
        if not isinstance(native, psycopg.AsyncConnection):
            kind = f"{type(native).__module__}.{type(native).__name__}"
            raise TypeError(f"this engine runs on psycopg 3, but its creator gave a {kind}")
        super().__init__(native, engine_state, limits)
        self._wire = Wire(native)
        self._pgconn = native.pgconn
        self._kept = _kept.setdefault(native, _new_kept(native.prepare_threshold, limits))
        if self._kept is not None:
            self.dead_statements = self._kept.dead
        self._command_timeout: float | None = None
        # psycopg numbers its statements per client, so behind a pooler they would collide.
        native.prepare_threshold = None
        self._row: int | None = None
        # After `close` the connection may be alive in psycopg's pool, and someone else's.
        self._let_go = False

    @classmethod
    async def connect(
        cls, plan: Plan, host: Host, engine_state: EngineState, timeout: float | None
    ) -> Self:
        self = cls(
            await psycopg_connect.connect(plan, host, engine_state, timeout),
            engine_state,
            plan.cache,
        )
        self._command_timeout = plan.command_timeout or None
        return self

    async def probe(self, pooler: bool | None) -> Role:
        role = await super().probe(pooler)
        if self.pooled or self.engine_state.refuses_options:
            # A pooler refuses statement_timeout or drops it, so the time is kept on this side.
            self._wire.time_limit = self._command_timeout
        return role

    # The settings live on psycopg's connection, so that code which uses it directly is in step.

    @property
    def autocommit(self) -> bool:
        return bool(self.native.autocommit)

    @autocommit.setter
    def autocommit(self, value: bool) -> None:
        psycopg_private.set_autocommit(self.native, value)

    @property
    def tx_options(self) -> TransactionOptions:
        return _tx_options(
            self.native.isolation_level, self.native.read_only, self.native.deferrable
        )

    @tx_options.setter
    def tx_options(self, tx_options: TransactionOptions) -> None:
        psycopg_private.set_tx_options(self.native, tx_options)

    @property
    def closed(self) -> bool:
        return self.inherited or self._let_go or self._pgconn.status == _BAD

    @property
    def in_transaction(self) -> bool:
        return self._pgconn.transaction_status != _IDLE and not self.closed

    @property
    def out_of_step(self) -> bool:
        return self._pgconn.transaction_status == _ACTIVE and not self._wire.in_users_pipeline

    @property
    def in_drivers_block(self) -> bool:
        in_block = psycopg_private.in_users_block(self.native) or self._wire.in_users_pipeline
        return in_block and not self.closed

    def fileno(self) -> int | None:
        return None if self.closed else self._wire.fd

    def handshake_pid(self) -> int:
        return int(self._pgconn.backend_pid)

    def reported_setting(self, name: str) -> str | None:
        return self.native.info.parameter_status(name)  # type: ignore[no-any-return]

    def forget_statements(self) -> None:
        if self._kept is not None:
            self._kept.for_engine.clear()
            self._kept.for_direct.clear()

    # Transactions

    def hold_calls(self) -> Callable[[], None]:
        return psycopg_private.hold_lock(self.native)

    def check_may_end(self, verb: str) -> None:
        if psycopg_private.in_users_block(self.native) and not self.closed:
            raise psycopg.ProgrammingError(
                f"cannot {verb} inside a transaction that psycopg's own transaction() or"
                " tpc_begin() holds open on this connection"
            )

    def note_rollback(self) -> None:
        # psycopg drops its prepared statements at each rollback. Requests that only read so never
        # meet a generic plan, a frozen literal or an outdated type, and programs lean on that.
        if self._kept is not None and not self.limits.size_was_given:
            self._kept.for_engine.clear()

    def _end(self, sql: str) -> runtime.Pending[bool]:
        if sql != "COMMIT":
            self.note_rollback()
        return self._end_in_pipeline(sql) if self._wire.in_users_pipeline else super()._end(sql)

    async def _end_in_pipeline(self, sql: str) -> bool:
        self.state.end_transaction()
        await self.shield.run(self.native.commit if sql == "COMMIT" else self.native.rollback)
        return True

    def _follow_command(self, sql: str, status: str) -> None:
        super()._follow_command(sql, status)
        if status == "ROLLBACK":
            self.note_rollback()

    def end_loan(self) -> None:
        if self.state.is_exposed:
            self.note_rollback()  # the borrower may have made one on the driver's connection
        factory = self.native.cursor_factory
        if factory is not psycopg.AsyncCursor and isinstance(factory, type):
            self.engine_state.binds_on_client |= issubclass(factory, ClientCursorMixin)
        super().end_loan()

    # Statements

    def _open_flight(self, begin: str | None) -> None:
        pgconn = self._pgconn
        self._wire.open_flight()
        while self.dead_portals:
            name = self.dead_portals.pop()
            if _CAN_CLOSE:
                pgconn.send_close_portal(name.encode())
        while self.dead_statements:
            pgconn.send_close_prepared(self.dead_statements.pop().encode())
        if begin is not None:
            pgconn.send_query_params(begin.encode(), None)

    def _statements_for(self, direct: bool) -> Statements | None:
        kept = self._kept
        if kept is None or self.pooled:
            return None
        if direct or self.limits.size_was_given:
            return kept.for_direct
        return None if self.state.is_exposed else kept.for_engine

    async def exclusively(
        self, operation: Callable[[*Args], runtime.Pending[T]], args: tuple[*Args]
    ) -> T:
        if self._needs_own_cursor() or getattr(operation, "__self__", None) is self.shield:
            return await operation(*args)  # psycopg's own methods take the lock themselves
        async with self.native.lock:
            return await operation(*args)

    def _needs_own_cursor(self) -> bool:
        return self.native.cursor_factory is not psycopg.AsyncCursor or self._wire.in_users_pipeline

    async def _refused(self, tx_options: TransactionOptions | None) -> None:
        """psycopg begins before it looks at the values, so a bad one leaves a transaction open."""
        if tx_options is not None:
            await self.begin(tx_options)

    async def execute(
        self,
        sql: str,
        parameters: Any,
        tx_options: TransactionOptions | None,
        cursor: Any = None,
        direct: bool = False,
    ) -> Result:
        if self._needs_own_cursor():
            return await self._by_cursor(sql, parameters, tx_options, many=False)
        transformer = Transformer(self.native)
        try:
            query = psycopg_private.bind(transformer, sql, parameters)
        except Exception:
            await self._refused(tx_options)
            raise
        text = sql if isinstance(sql, str) else query.query.decode(transformer.encoding)
        if not query.params and b";" in query.query:
            return await self._run_script(text, query.query, transformer, tx_options)

        statements, key = self._statements_for(direct), None
        if statements is not None and statements.is_familiar(query.query, query.types):
            reuse = self.reuse_of(text, parameters)
            if reuse is Reuse.UNDER_THE_SAME_SETTINGS:
                settings = self.known_parse_settings() or await self.ask_parse_settings(tx_options)
                key = query.query, query.types, settings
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

    async def _send(self, begin: str | None, query: Any, name: bytes | None, is_new: bool) -> Any:
        """Run one statement, under a name if it has one, and give its reply."""
        pgconn = self._pgconn
        self._open_flight(begin)
        try:
            if name is None:
                pgconn.send_query_params(query.query, query.params, query.types, query.formats)
            else:
                if is_new:
                    pgconn.send_prepare(name, query.query, query.types)
                pgconn.send_query_prepared(name, query.params, query.formats)
        except Exception:
            await self._wire.land_after_refusal()
            raise
        return (await self._wire.land())[-1]

    async def _run_script(
        self, text: str, script: bytes, transformer: Any, tx_options: TransactionOptions | None
    ) -> Result:
        """Only the simple protocol takes several statements at once."""
        if (begin := self.starting(tx_options)) is not None:
            await self.command(begin)
        try:
            replies = await self._wire.query(script)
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
        self, sql: str, parameters: Any, transformer: Any, reply: Any, description: Any = None
    ) -> Result:
        status = (reply.command_status or b"").decode()
        self.finished(sql, parameters, status)
        if reply.status != _TUPLES:
            count = reply.command_tuples
            return Result(None, [], -1 if count is None else count, status)
        transformer.set_pgresult(reply)
        rows = transformer.load_rows(0, reply.ntuples, tuple)
        return Result(description or self._describe(transformer, reply), rows, len(rows), status)

    def _describe(self, transformer: Any, reply: Any) -> tuple[Column, ...]:
        columns = []
        for index in range(reply.nfields):
            name = reply.fname(index).decode(transformer.encoding)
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
        self, sql: str, parameters: Any, tx_options: TransactionOptions | None, *, many: bool
    ) -> Result:
        """Run on psycopg's cursor: the user's class may bind on the client, or log."""
        begins_itself = tx_options is not None and self._wire.in_users_pipeline
        if begins_itself:
            self.state.begin()
        elif (begin := self.starting(tx_options)) is not None:
            await self.command(begin)

        async def run() -> Result:
            async with self.native.cursor(row_factory=psycopg.rows.tuple_row) as cursor:
                await (cursor.executemany if many else cursor.execute)(sql, parameters)
                rows = [] if cursor.description is None else await cursor.fetchall()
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
        parameters: Sequence[Any],
        tx_options: TransactionOptions | None,
        cursor: Any = None,
    ) -> Result:
        if self._needs_own_cursor():
            return await self._by_cursor(sql, parameters, tx_options, many=True)
        batch = Batch(Transformer(self.native), sql, parameters)
        try:
            batch.check()
        except Exception:
            self._row = batch.row
            await self._refused(tx_options)
            raise
        self._row = None
        self._open_flight(self.starting(tx_options))
        prepared_for, queued, has_rows = None, 0, False
        try:
            for params, types, formats, size in batch:
                if queued >= _PART:
                    await self._wire.send_part()
                    queued = 0
                if types != prepared_for:
                    self._pgconn.send_prepare(b"", batch.sql, types)
                    prepared_for, queued = types, queued + len(batch.sql)
                self._pgconn.send_query_prepared(b"", params, formats)
                queued, has_rows = queued + size, True
        except Exception:
            await self._wire.land_after_refusal(after_rows=has_rows)
            raise
        replies = await self._wire.land()
        self.finished(str(sql), parameters, "")
        return Result(rowcount=sum(reply.command_tuples or 0 for reply in replies))

    async def execute_all(
        self,
        sql: str,
        parameters: Sequence[Any],
        tx_options: TransactionOptions | None,
        cursor: Any = None,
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
        self, sql: str, parameters: Any, tx_options: TransactionOptions | None, cursor: Any = None
    ) -> ServerCursor:
        if not is_query(sql, "postgresql") or self._wire.in_users_pipeline:
            return Finished(await self.execute(sql, parameters, tx_options))
        name = self.new_name()
        transformer = Transformer(self.native)
        try:
            query = psycopg_private.bind(transformer, sql, parameters)
        except Exception:
            await self._refused(tx_options)
            raise
        declare = f"DECLARE {name} NO SCROLL CURSOR FOR ".encode() + query.query
        self._open_flight(self.starting(tx_options))
        try:
            self._pgconn.send_query_params(declare, query.params, query.types, query.formats)
            self._pgconn.send_describe_portal(name.encode())
        except Exception:
            await self._wire.land_after_refusal()
            raise
        reply = (await self._wire.land())[-1]
        self.finished(sql, parameters, "")
        return Portal(self, name, self._describe(transformer, reply), transformer)

    async def fetch_portal(self, cursor: Portal, count: int) -> list[Any]:
        self._reused = False
        (reply,) = await self._wire.query(f"FETCH {count:d} FROM {cursor.name}".encode())
        return self._result("FETCH", None, cursor.state, reply, cursor.description).rows

    async def command(self, sql: str) -> str:
        self._reused = False
        status: bytes | None = (await self._wire.query(sql.encode()))[-1].command_status
        return (status or b"").decode()

    async def copy_in(
        self, target: Target, rows: Sequence[Any], tx_options: TransactionOptions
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
        return int(replies[-1].command_tuples)

    async def copy_out(
        self, sql: str, parameters: Any, tx_options: TransactionOptions | None, sink: Sink
    ) -> int:
        query = psycopg_private.merge(Transformer(self.native), sql, parameters)
        if (begin := self.starting(tx_options)) is not None:
            await self.command(begin)
        self._pgconn.send_query(query)
        return int((await self._wire.results(sink=sink))[-1].command_tuples)

    async def listen(self, channels: Sequence[str], deliver: Callable[[str, str], None]) -> None:
        self.native.add_notify_handler(lambda message: deliver(message.channel, message.payload))
        names = (psycopg.sql.Identifier(channel).as_bytes(self.native) for channel in channels)
        await self._wire.query(b";".join(b"LISTEN " + name for name in names))

    async def receive(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with runtime.limit(seconds):
                while True:
                    await runtime.wait_socket(self._wire.fd)
                    self._pgconn.consume_input()
                    self._wire.deliver_notifications()

    # Cleanup

    async def ping(self, timeout: float) -> None:
        self._open_flight(None)
        await self._wire.land()

    async def until_idle(self) -> None:
        await self.shield.wait()
        if self._wire.busy or self.out_of_step:
            try:
                await self._wire.results()
            except psycopg.Error:
                if self.closed:
                    raise

    async def cancel(self) -> None:
        await self.native.cancel_safe(timeout=2)

    async def close(self) -> None:
        if not (self.inherited or self._let_go):
            self._let_go = True
            await psycopg_private.close(self.native)

    def terminate(self) -> None:
        if not self._let_go:
            self._pgconn.finish()

    def break_off(self) -> None:
        if not self.closed:
            sockets.shut_down(self._wire.fd)

    # Errors

    @classmethod
    def report(cls, error: Exception) -> Report:
        if not isinstance(error, psycopg.Error):
            return Report()
        diag = error.diag
        message = diag.message_primary or ""
        return Report(
            error.sqlstate,
            message,
            diag.constraint_name,
            diag.source_function,
            diag.context,
            diag.statement_position,
        )

    is_transient = staticmethod(psycopg_connect.is_transient)

    def left_running(self, error: Exception) -> bool:
        return self._wire.busy

    def failed_row(self, error: Exception) -> int | None:
        return super().failed_row(error) if self.report(error).sqlstate else self._row
