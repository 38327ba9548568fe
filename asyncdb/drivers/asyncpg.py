"""The asyncpg driver. It has no blocking API, so it has no generated twin."""

import socket
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeVar

import asyncpg

from asyncdb import sqlalchemy_private
from asyncdb.drivers import asyncpg_errors, asyncpg_private
from asyncdb.drivers.aio.base import Finished, ServerCursor, Sink
from asyncdb.drivers.aio.postgres import EVERYDAY, Portal, PostgresDriver, Role
from asyncdb.drivers.asyncpg_connect import connect
from asyncdb.drivers.asyncpg_errors import from_server
from asyncdb.drivers.asyncpg_narrowing import Narrowing, narrowing, would_lose
from asyncdb.drivers.asyncpg_private import rowcount
from asyncdb.drivers.values import Column, CopyUnsupported, Result, Shared, Target, Traits
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.postgres import Host, Plan
from asyncdb.sql.purity import is_query

T = TypeVar("T")


class _Prepared(NamedTuple):
    name: str
    statement: Any
    description: tuple[Column, ...] | None
    narrow: Narrowing


@lru_cache(maxsize=256)
def _read_tag(tag: bytes | None) -> tuple[str, int, bool]:
    status = tag.decode() if tag else ""
    return status, rowcount(status), status.startswith(EVERYDAY)


class AsyncpgDriver(PostgresDriver):
    begins_again = False

    def __init__(self, native: Any, shared: Shared) -> None:
        super().__init__(native, shared)
        self._wire = asyncpg_private.wire_for(native)
        self._socket = self._wire.socket()
        self._statements: OrderedDict[str, _Prepared] = OrderedDict()
        self._name_statement: Callable[[], str | None] | None = None
        self._types_stale = False
        # Messages went out that no Sync has followed. Until one does, the server holds their
        # locks, and asyncpg knows nothing of a BEGIN among them.
        self._unsynced = False
        self._begin_unsynced = False
        self._stopping = False
        self._feeding: runtime.Job | None = None
        self._row: int | None = None
        self._copyable: dict[tuple[int, ...], bool] = {}
        self._ended = runtime.Signal()

    @classmethod
    async def connect(cls, plan: Plan, host: Host, shared: Shared, timeout: float | None) -> Self:
        arguments = {"connection_class": asyncpg_private.Connection, **plan.arguments(host)}
        self = cls(await connect({**arguments, "timeout": timeout}), shared)
        self._name_statement = plan.statement_name
        if self._socket is not None and self._socket.family in (socket.AF_INET, socket.AF_INET6):
            for option in plan.socket_options:
                with suppress(OSError):  # the peer may be gone already; the probe will tell
                    self._socket.setsockopt(*option)
        return self

    async def probe(self, pooler: bool | None) -> Role:
        role = await super().probe(pooler)
        if self.pooled:
            self._wire.stop_caching()
        return role

    @property
    def closed(self) -> bool:
        return self.inherited or not self._wire.is_connected()

    @property
    def in_transaction(self) -> bool:
        return (self._begin_unsynced or self._wire.is_in_transaction()) and not self.closed

    @property
    def out_of_step(self) -> bool:
        return self._wire.is_cancelling()

    def fileno(self) -> int | None:
        fd = -1 if self.closed or self._socket is None else self._socket.fileno()
        return None if fd < 0 else fd

    def looks_alive(self) -> bool:
        # The event loop may have read the server's last words, leaving nothing on the socket.
        return not self._wire.heard_fatal() and super().looks_alive()

    def handshake_pid(self) -> int:
        return int(self.native.get_server_pid())

    def reported_setting(self, name: str) -> str | None:
        return getattr(self.native.get_settings(), name, None)

    def forget_statements(self) -> None:
        self.dead_statements.extend(prepared.name for prepared in self._statements.values())
        self._statements.clear()
        self._copyable.clear()
        self._types_stale = True

    # Statements

    def _start(self, sql: str, traits: Traits | None) -> tuple[str | None, _Prepared | None]:
        """Send what can go ahead. Gives a BEGIN that could not, and the cached statement."""
        begin = self.starting(traits)
        if begin is not None:
            self._wire.mark_transaction(True)
        if (begin or self.dead_statements or self.dead_portals) and self._wire.send_ahead(
            begin, self.dead_statements, self.dead_portals
        ):
            self._unsynced, self._begin_unsynced = True, begin is not None
            begin = None
        prepared = self._statements.get(sql)
        if prepared is not None:
            self._statements.move_to_end(sql)
            self._reused = True
        return begin, prepared

    async def _prepare(self, sql: str, *, named: bool = True) -> _Prepared:
        if self._types_stale:
            self._types_stale = False
            await self.native.reload_schema_state()
        name = ""
        if self.shared.unnamed_only:
            self._wire.stop_caching()
        elif named and not self.pooled:
            chosen = None if self._name_statement is None else self._name_statement()
            name = chosen if chosen is not None else self.new_name() if self.cache_size else ""
        self._unsynced = True
        try:
            statement, types = await self._wire.prepare(sql, name)
        except BaseException:
            if name:
                self.dead_statements.append(name)
            raise
        prepared = _Prepared(name, statement, self._wire.describe(statement), narrowing(sql, types))
        # An unnamed statement is never kept: the server would parse it anew without saying that
        # its columns have changed, and their values would be decoded as the old types.
        if name:
            self._statements[sql] = prepared
            if len(self._statements) > self.cache_size:
                self.dead_statements.append(self._statements.popitem(last=False)[1].name)
        return prepared

    async def _perform(
        self, sql: str, rows: Any, traits: Traits | None, run: Callable[..., Any], *args: Any
    ) -> tuple[_Prepared, Any]:
        had_begun = self.begun
        begin, prepared = self._start(sql, traits)
        try:
            if begin is not None:
                await self.command(begin)
            if prepared is not None and prepared.narrow and would_lose(prepared.narrow, rows):
                self._forget(sql)
                prepared = None
            if prepared is not None:
                try:
                    outcome = await run(prepared.statement, *args)
                except asyncpg.DataError as error:
                    # A value that the cached parameter type refuses, as when a column has been
                    # widened. Nothing was sent, unless earlier rows of a batch were.
                    if from_server(error) or (self._row or 0) > 0:
                        raise
                    self._forget(sql)
                    prepared = None
            if prepared is None:
                prepared = await self._prepare(sql)
                outcome = await run(prepared.statement, *args)
        except Exception as error:
            await self._sync_after(error)
            if not (had_begun or self.in_transaction or self.closed or self.left_running(error)):
                # BEGIN failed, or asyncpg, not knowing of it, rolled a bad batch back. Either way
                # the next statement must begin again, or it would commit by itself.
                self.begun = False
                self._wire.mark_transaction(False)
            raise
        self._unsynced = self._begin_unsynced = False
        return prepared, outcome

    def _forget(self, sql: str) -> None:
        self.dead_statements.append(self._statements.pop(sql).name)
        self._reused = False

    async def _sync_after(self, error: Exception) -> None:
        if self.left_running(error):
            return
        if self._unsynced and not self.closed and not from_server(error):
            with suppress(asyncpg.InFailedSQLTransactionError):
                await self.command("SELECT")
        self._unsynced = self._begin_unsynced = False

    async def execute(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> Result:
        self._row = None
        prepared, answer = await self._perform(
            sql, (parameters,), traits, self._wire.run, parameters or ()
        )
        return self._result(sql, prepared.description, answer)

    def _result(self, sql: str, description: tuple[Column, ...] | None, answer: Any) -> Result:
        rows, tag, _ = answer
        status, count, is_everyday = _read_tag(tag)
        if not is_everyday:
            self.noticed(sql, status)
        return Result(description, rows, count, status)

    async def execute_many(
        self, sql: str, parameters: Sequence[Any], traits: Traits | None, cursor: Any = None
    ) -> Result:
        async def run(statement: Any) -> int:
            # asyncpg swallows a cancellation that comes between two packets, and then waits
            # for ever for an answer to what it never finished sending.
            rows = self._numbered(parameters)
            return await self.shield.run(lambda: self._send(self._wire.run_many(statement, rows)))

        self._row = None
        return Result(rowcount=(await self._perform(sql, parameters, traits, run))[1])

    async def _send(self, batch: runtime.Pending[T]) -> T:
        """asyncpg would wait for ever for room in the buffer of a connection that has ended."""

        def give_up(_: object) -> None:
            self._stopping = True
            self._wire.unblock()

        self.native.add_termination_listener(give_up)
        try:
            return await batch
        finally:
            if self.closed:
                self.terminate()  # ends the cancel request that a failed COPY leaves waiting
            else:
                self.native.remove_termination_listener(give_up)

    def _numbered(self, rows: Sequence[Any]) -> Iterator[Any]:
        """The rows, noting which one is being encoded, and stopping when told to."""
        self._stopping = False
        for self._row, row in enumerate(rows):
            if self._stopping:
                raise InterruptedError("the connection ended in the middle of a batch")
            yield row

    async def open_cursor(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> ServerCursor:
        only_reads = is_query(sql)
        if traits is None and not self.in_transaction:
            if only_reads:
                raise asyncpg.NoActiveSQLTransactionError("a stream needs a transaction")
            return Finished(await self.execute(sql, parameters, traits))
        name = self.new_name()

        async def run(statement: Any) -> ServerCursor:
            description = self._wire.describe(statement)
            if description is None:
                return Finished(self._result(sql, None, await self._wire.run(statement, values)))
            state = await self._wire.open_portal(statement, values, name)
            portal = Portal(self, name, description, state)
            if not only_reads:
                # Opening a portal only binds its statement. The first fetch runs it.
                portal.ahead = await self._wire.fetch_portal(state, name, 1)
            return portal

        self._row, values = None, parameters or ()
        opened: ServerCursor = (await self._perform(sql, (parameters,), traits, run))[1]
        return opened

    async def fetch_portal(self, cursor: Portal, count: int) -> list[Any]:
        self._reused = False
        return await self._wire.fetch_portal(cursor.state, cursor.name, count)

    async def command(self, sql: str) -> str:
        self._reused = False
        try:
            status: str = await self._wire.command(sql)
        except asyncpg.PostgresError:
            self._unsynced = self._begin_unsynced = False
            raise
        self._unsynced = self._begin_unsynced = False
        return status

    def _end(self, sql: str) -> runtime.Pending[bool]:
        self._wire.mark_transaction(False)
        return super()._end(sql)

    async def copy_in(self, target: Target, rows: Sequence[Any], traits: Traits) -> int:
        if not self._wire.can_copy():
            raise CopyUnsupported
        self._row = None
        query = f"SELECT {', '.join(target.columns) or '*'} FROM {target.table}"
        self._start("", traits)
        try:
            # Described afresh, since the server cannot tell binary values of an outdated type.
            prepared = await self._prepare(query, named=False)
        except Exception as error:
            await self._sync_after(error)
            raise
        types = tuple(column.type_code for column in prepared.description or ())
        if types not in self._copyable:
            self._copyable[types] = await self._try_copy(target, prepared)
        if not self._copyable[types]:
            await self.command("SELECT")
            raise CopyUnsupported
        if len(rows[0]) != len(types):
            await self.command("SELECT")
            self._row = 0
            raise ValueError(f"{len(rows[0])} values for {len(types)} columns")
        return await self._copy(target, prepared, self._numbered(rows))

    async def _try_copy(self, target: Target, prepared: _Prepared) -> bool:
        """asyncpg has no binary form for some types, and says so only once COPY has begun."""
        await self.command("SAVEPOINT asyncdb_copy")
        copyable = True
        try:
            await self._copy(target, prepared, iter(()))
        except asyncpg.InternalClientError:
            copyable = False
        await self.command("ROLLBACK TO asyncdb_copy; RELEASE asyncdb_copy")
        return copyable

    async def _copy(self, target: Target, prepared: _Prepared, rows: Iterator[Any]) -> int:
        try:
            status = await self._send(self._wire.copy_in(target, prepared.statement, rows))
        except Exception as error:
            if self._wire.heard_fatal():
                self.terminate()
            elif not from_server(error) and not self.closed:
                await self.stop_statement()
            self._unsynced = self._begin_unsynced = False
            raise
        self._unsynced = self._begin_unsynced = False
        return rowcount(status)

    async def copy_out(self, sql: str, parameters: Any, traits: Traits | None, sink: Sink) -> int:
        if (begin := self.starting(traits)) is not None:
            self._wire.mark_transaction(True)
            await self.command(begin)

        async def feed(data: bytes) -> None:
            self._feeding = runtime.Job(lambda: sink(data))
            await self._feeding.done.wait()

        # Cancelled between two pieces, asyncpg would be left in the middle of the COPY.
        return rowcount(await self.shield.run(lambda: self._wire.copy_out(sql, parameters, feed)))

    async def listen(self, channels: Sequence[str], deliver: Callable[[str, str], None]) -> None:
        self.native.add_termination_listener(lambda _: self._ended.set())
        for channel in channels:
            await self.native.add_listener(channel, lambda _, pid, *message: deliver(*message))

    async def receive(self, seconds: float) -> None:
        await self._ended.wait(seconds)

    # Upkeep

    async def ping(self, timeout: float) -> None:
        self._start("", None)
        with suppress(asyncpg.InFailedSQLTransactionError):
            await self.command("SELECT")

    async def recover(self) -> None:
        self._stopping = True
        if self._feeding is not None:
            self._feeding.cancel()
        await super().recover()

    async def until_idle(self) -> None:
        await self.shield.wait()
        await self._wire.until_cancelled()

    async def cancel(self) -> None:
        with suppress(ConnectionResetError):
            await self._wire.cancel()

    async def close(self) -> None:
        if not self.closed:
            await self.native.close()

    def terminate(self) -> None:
        # A loop that is closed already refuses the transport's last callback.
        with suppress(RuntimeError, asyncpg.InterfaceError):
            self.native.terminate()

    # Errors

    report = staticmethod(asyncpg_errors.report)
    is_transient = staticmethod(asyncpg_errors.is_transient)

    @classmethod
    def dbapi_error(cls, dbapi: Any, error: Exception, *, always: bool = False) -> Exception:
        return sqlalchemy_private.asyncpg_error(
            dbapi, error, "OperationalError" if always else None
        )

    def left_running(self, error: Exception) -> bool:
        return isinstance(error, TimeoutError)  # asyncpg's own command_timeout

    def forget_stale(self, error: Exception, *, committing: bool) -> bool:
        if isinstance(error, asyncpg.OutdatedSchemaCacheError):
            # Found while decoding, so the statement has run.
            self.shared.schema += 1
            return not committing
        return super().forget_stale(error, committing=committing)

    def failed_row(self, error: Exception) -> int | None:
        return super().failed_row(error) if from_server(error) else self._row
