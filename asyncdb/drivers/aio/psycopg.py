"""The psycopg driver."""

import math
import re
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import psycopg
from psycopg import pq
from psycopg.adapt import Transformer

from asyncdb.drivers import psycopg_private, sockets
from asyncdb.drivers.aio.base import Finished, ServerCursor, Sink
from asyncdb.drivers.aio.libpq import Wire
from asyncdb.drivers.aio.postgres import EVERYDAY, Portal, PostgresDriver, Report
from asyncdb.drivers.values import Column, Result, Shared, Target, Traits
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.postgres import Host, Plan
from asyncdb.sql.purity import is_query

_TUPLES = int(pq.ExecStatus.TUPLES_OK)
_BAD = int(pq.ConnStatus.BAD)
_ACTIVE = int(pq.TransactionStatus.ACTIVE)
_IDLE = int(pq.TransactionStatus.IDLE)
# libpq 17 can close a statement or portal at the protocol level, which never fails.
_CAN_CLOSE = psycopg.capabilities.has_send_close_prepared()
# libpq gives a failure to connect no code, only words.
_REFUSALS = re.compile(
    r"authentication failed|does not exist|no password supplied|pg_hba\.conf|not permitted"
    r"|permission denied for|certificate|no such (user|database)|does not support SSL"
    r"|channel binding|invalid |unrecognized|unsupported startup"
)


@dataclass(slots=True)
class _Statement:
    uses: int = 0
    name: bytes | None = None
    description: tuple[Column, ...] | None = None


# A connection from psycopg's own pool comes back again and again with its statements prepared.
_caches: weakref.WeakKeyDictionary[Any, tuple[int | None, OrderedDict[Any, _Statement]]]
_caches = weakref.WeakKeyDictionary()


@cache
def _traits(level: Any, read_only: bool | None, deferrable: bool | None) -> Traits:
    return Traits(level and level.name.replace("_", " "), read_only, deferrable)


class PsycopgDriver(PostgresDriver):
    begins_again = True

    def __init__(self, native: Any, shared: Shared) -> None:
        if not isinstance(native, psycopg.AsyncConnection):
            kind = f"{type(native).__module__}.{type(native).__name__}"
            raise TypeError(f"this engine runs on psycopg 3, but its creator gave a {kind}")
        super().__init__(native, shared)
        self._wire = Wire(native)
        self._pgconn = native.pgconn
        threshold = native.prepare_threshold if _CAN_CLOSE else None
        self._threshold, self._statements = _caches.setdefault(native, (threshold, OrderedDict()))
        # psycopg numbers its statements per client, so behind a pooler they would collide.
        native.prepare_threshold = None
        self._row: int | None = None
        # After `close` the connection may be alive in psycopg's pool, and someone else's.
        self._let_go = False

    @classmethod
    async def connect(cls, plan: Plan, host: Host, shared: Shared, timeout: float | None) -> Self:
        arguments = {**plan.arguments(host), "connect_timeout": math.ceil(timeout or 0)}
        try:
            async with runtime.limit(timeout):
                return cls(await psycopg.AsyncConnection.connect(**arguments), shared)
        except psycopg.errors.ConnectionTimeout as error:
            raise TimeoutError from error

    # The settings live on psycopg's connection, so that code which uses it directly is in step.

    @property
    def autocommit(self) -> bool:
        return bool(self.native.autocommit)

    @autocommit.setter
    def autocommit(self, value: bool) -> None:
        psycopg_private.set_autocommit(self.native, value)

    @property
    def traits(self) -> Traits:
        return _traits(self.native.isolation_level, self.native.read_only, self.native.deferrable)

    @traits.setter
    def traits(self, traits: Traits) -> None:
        psycopg_private.set_traits(self.native, traits)

    @property
    def closed(self) -> bool:
        return self.inherited or self._let_go or self._pgconn.status == _BAD

    @property
    def in_transaction(self) -> bool:
        return self._pgconn.transaction_status != _IDLE and not self.closed

    @property
    def out_of_step(self) -> bool:
        return self._pgconn.transaction_status == _ACTIVE

    def fileno(self) -> int | None:
        return None if self.closed else self._wire.fd

    def handshake_pid(self) -> int:
        return int(self._pgconn.backend_pid)

    def reported_setting(self, name: str) -> str | None:
        return self.native.info.parameter_status(name)  # type: ignore[no-any-return]

    def forget_statements(self) -> None:
        while self._statements:
            self._evict()

    def _evict(self) -> None:
        if (name := self._statements.popitem(last=False)[1].name) is not None:
            self.dead_statements.append(name.decode())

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

    def _cached(self, key: Any) -> _Statement | None:
        if self._threshold is None or self.pooled or self.shared.unnamed_only:
            return None
        statement = self._statements.get(key)
        if statement is not None:
            self._statements.move_to_end(key)
        elif self.cache_size:
            if len(self._statements) >= self.cache_size:
                self._evict()
            statement = self._statements[key] = _Statement()
        return statement

    async def execute(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> Result:
        if self.native.cursor_factory is not psycopg.AsyncCursor:
            return await self._by_cursor(sql, parameters, traits, many=False)
        transformer = Transformer(self.native)
        query = psycopg_private.bind(transformer, sql, parameters)
        begin = self.starting(traits)
        if not query.params and b";" in query.query:
            # Only the simple protocol takes several statements at once.
            if begin is not None:
                await self.command(begin)
            replies = await self._wire.query(query.query)
            first, *following = (self._result(sql, transformer, reply) for reply in replies)
            first.following = following
            return first

        pgconn = self._pgconn
        statement = self._cached((query.query, query.types))
        self._open_flight(begin)
        if statement is not None and statement.name is not None:
            self._reused = True
            pgconn.send_query_prepared(statement.name, query.params, query.formats)
            reply = (await self._wire.land())[-1]
            return self._result(sql, transformer, reply, statement.description)
        if statement is None or statement.uses < (self._threshold or 0):
            pgconn.send_query_params(query.query, query.params, query.types, query.formats)
            result = self._result(sql, transformer, (await self._wire.land())[-1])
            if statement is not None and str(result.status).startswith(EVERYDAY):
                statement.uses += 1
            return result
        name = self.new_name()
        pgconn.send_prepare(name.encode(), query.query, query.types)
        pgconn.send_query_prepared(name.encode(), query.params, query.formats)
        try:
            result = self._result(sql, transformer, (await self._wire.land())[-1])
        except BaseException:
            self.dead_statements.append(name)
            raise
        statement.name, statement.description = name.encode(), result.description  # type: ignore[assignment]
        return result

    def _result(self, sql: Any, transformer: Any, reply: Any, description: Any = None) -> Result:
        status = (reply.command_status or b"").decode()
        if not status.startswith(EVERYDAY):
            self.noticed(str(sql), status)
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
        self, sql: str, parameters: Any, traits: Traits | None, *, many: bool
    ) -> Result:
        """Run on the user's `cursor_factory`, which may bind on the client or log."""
        if (begin := self.starting(traits)) is not None:
            await self.command(begin)

        async def run() -> Result:
            async with self.native.cursor(row_factory=psycopg.rows.tuple_row) as cursor:
                await (cursor.executemany if many else cursor.execute)(sql, parameters)
                rows = [] if cursor.description is None else await cursor.fetchall()
                self.noticed(str(sql), cursor.statusmessage or "")
                return Result(cursor.description, rows, cursor.rowcount, cursor.statusmessage)

        autocommit, self.autocommit = self.autocommit, True
        try:
            return await self.shield.run(run)
        finally:
            self.autocommit = autocommit

    async def execute_many(
        self, sql: str, parameters: Sequence[Any], traits: Traits | None, cursor: Any = None
    ) -> Result:
        if self.native.cursor_factory is not psycopg.AsyncCursor:
            return await self._by_cursor(sql, parameters, traits, many=True)
        # Convert every row first: once something is queued, it cannot be taken back.
        self._row = 0
        query = psycopg_private.bind(Transformer(self.native), sql, parameters[0])
        rows = []
        for self._row, values in enumerate(parameters):
            query.dump(values)
            rows.append((query.params, query.types, query.formats))
        self._row = None
        self._open_flight(self.starting(traits))
        prepared_for = None
        for params, types, formats in rows:
            if types != prepared_for:
                self._pgconn.send_prepare(b"", query.query, types)
                prepared_for = types
            self._pgconn.send_query_prepared(b"", params, formats)
        return Result(rowcount=sum(reply.command_tuples or 0 for reply in await self._wire.land()))

    async def open_cursor(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> ServerCursor:
        if not is_query(sql):
            return Finished(await self.execute(sql, parameters, traits))
        name = self.new_name()
        transformer = Transformer(self.native)
        query = psycopg_private.bind(transformer, sql, parameters)
        declare = f"DECLARE {name} NO SCROLL CURSOR FOR ".encode() + query.query
        self._open_flight(self.starting(traits))
        self._pgconn.send_query_params(declare, query.params, query.types, query.formats)
        self._pgconn.send_describe_portal(name.encode())
        reply = (await self._wire.land())[-1]
        return Portal(self, name, self._describe(transformer, reply), transformer)

    async def fetch_portal(self, cursor: Portal, count: int) -> list[Any]:
        self._reused = False
        (reply,) = await self._wire.query(f"FETCH {count:d} FROM {cursor.name}".encode())
        return self._result("", cursor.state, reply, cursor.description).rows

    async def command(self, sql: str) -> str:
        self._reused = False
        status: bytes | None = (await self._wire.query(sql.encode()))[-1].command_status
        return (status or b"").decode()

    async def copy_in(self, target: Target, rows: Sequence[Any], traits: Traits) -> int:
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
        sql = f"{self.starting(traits) or ''};COPY {target.table}{columns} FROM STDIN"
        self._pgconn.send_query(sql.encode(transformer.encoding))
        replies = await self._wire.results(source=chunks())
        if failures:
            raise failures.pop()
        return int(replies[-1].command_tuples)

    async def copy_out(self, sql: str, parameters: Any, traits: Traits | None, sink: Sink) -> int:
        query = psycopg_private.merge(Transformer(self.native), sql, parameters)
        if (begin := self.starting(traits)) is not None:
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

    # Upkeep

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

    def sever(self) -> None:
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
            error.sqlstate, message, diag.constraint_name, diag.source_function, diag.context
        )

    @classmethod
    def is_transient(cls, error: Exception) -> bool:
        reachable = isinstance(error, psycopg.OperationalError | OSError)
        return reachable and not _REFUSALS.search(str(error))

    def left_running(self, error: Exception) -> bool:
        return self._wire.busy

    def failed_row(self, error: Exception) -> int | None:
        return super().failed_row(error) if self.report(error).sqlstate else self._row
