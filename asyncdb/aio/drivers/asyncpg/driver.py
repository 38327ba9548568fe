"""The asyncpg driver. It has no blocking API, so it has no generated twin."""

import socket
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeVar

import asyncpg
from asyncpg.transaction import Transaction as DriverTransaction

from asyncdb import sqlalchemy_private
from asyncdb.aio.drivers.asyncpg import errors as asyncpg_errors
from asyncdb.aio.drivers.asyncpg import private as asyncpg_private
from asyncdb.aio.drivers.asyncpg.connect import connect
from asyncdb.aio.drivers.asyncpg.errors import from_server, refused_a_value
from asyncdb.aio.drivers.asyncpg.narrowing import Narrowing, narrowing, would_lose
from asyncdb.aio.drivers.asyncpg.private import rowcount
from asyncdb.aio.drivers.base import Finished, ServerCursor, Sink
from asyncdb.aio.drivers.postgres.driver import (
    ASK_PARSE_SETTINGS,
    Portal,
    PostgresDriver,
    Role,
    modes_sql,
)
from asyncdb.aio.drivers.postgres.statement_cache import StatementCache
from asyncdb.connection_state import Transaction
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.postgres import DEFAULT_LIMITS, CacheLimits, Host, Plan
from asyncdb.sql.effects import Reuse
from asyncdb.sql.purity import is_query
from asyncdb.values import (
    JOINING,
    Column,
    CopyUnsupported,
    EngineState,
    Result,
    Target,
    TransactionOptions,
)

T = TypeVar("T")


class _Prepared(NamedTuple):
    name: str
    statement: Any
    description: tuple[Column, ...] | None
    narrow: Narrowing


@lru_cache(maxsize=256)
def _read_tag(tag: bytes | None) -> tuple[str, int]:
    status = tag.decode() if tag else ""
    return status, rowcount(status)


class AsyncpgDriver(PostgresDriver):
    begins_again = False
    nests_in_users_block = True

    def __init__(
        self, native: Any, engine_state: EngineState, limits: CacheLimits = DEFAULT_LIMITS
    ) -> None:
        super().__init__(native, engine_state, limits)
        self._wire = asyncpg_private.wire_for(native)
        self._socket = self._wire.socket()
        close = self.dead_statements.append
        self._statements = StatementCache[_Prepared](limits, lambda prepared: close(prepared.name))
        self._name_statement: Callable[[], str | None] | None = None
        # The types of ASK_PARSE_SETTINGS never change, so it needs describing only once.
        self._question: _Prepared | None = None
        self._types_stale = False
        # Messages went out that no Sync has followed. Until one does, the server holds their
        # locks, and asyncpg knows nothing of a BEGIN among them.
        self._unsynced = False
        self._begin_unsynced = False
        # Inside the user's own `transaction()`, ours is a savepoint.
        self._nested: DriverTransaction | None = None
        self._statements_seen: int | None = None
        self._stopping = False
        self._feeding: runtime.Job | None = None
        self._row: int | None = None
        self._copyable: dict[tuple[int, ...], bool] = {}
        self._hung_up = runtime.Event()

    @classmethod
    async def connect(
        cls, plan: Plan, host: Host, engine_state: EngineState, timeout: float | None
    ) -> Self:
        arguments = {"connection_class": asyncpg_private.Connection, **plan.arguments(host)}
        self = cls(await connect({**arguments, "timeout": timeout}), engine_state, plan.cache)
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
    def owns_transaction(self) -> bool:
        if self.state.transaction is Transaction.HANDED_OVER:
            return self.in_transaction and not self.in_drivers_block
        return self.state.has_begun

    @property
    def in_drivers_block(self) -> bool:
        return self._wire.in_users_block() and not self.closed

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

    def borrower_ran_statements(self) -> bool:
        seen, self._statements_seen = self._statements_seen, self._wire.statements_run()
        return seen is None or seen != self._statements_seen

    def forget_statements(self) -> None:
        self._statements.clear()
        self._copyable.clear()
        self._types_stale = True

    # Transactions

    def can_defer(self, tx_options: TransactionOptions) -> bool:
        return self._wire.can_send_ahead and self._wire.is_our_class

    def begin_ahead(self, tx_options: TransactionOptions) -> bool:
        self._start(tx_options)
        self._wire.flush()
        return True

    async def begin(self, tx_options: TransactionOptions) -> None:
        if self._must_nest(tx_options):
            await self._nest(tx_options)
        elif (sql := self.starting(tx_options)) is not None:
            self._wire.mark_transaction(True)
            try:
                await self.command(sql)
            except Exception as error:
                self._forget_failed_begin(error)
                raise

    def _must_nest(self, tx_options: TransactionOptions) -> bool:
        return self.state.is_unowned and self.in_transaction and tx_options is not JOINING

    async def _nest(self, tx_options: TransactionOptions) -> None:
        """asyncpg sets a savepoint inside its own block, and refuses inside a bare BEGIN."""
        level = tx_options.isolation and tx_options.isolation.lower().replace(" ", "_")
        nested = self.native.transaction(isolation=level)
        await nested.start()
        self._nested = nested
        self.state.begin()

    def _forget_failed_begin(self, error: Exception) -> None:
        # The next statement must begin again, or it would commit by itself.
        if not (self.in_transaction or self.closed or self.left_running(error)):
            self.state.end_transaction()
            self._wire.mark_transaction(False)

    async def take_over(self, tx_options: TransactionOptions) -> None:
        self._wire.mark_transaction(True)
        await super().take_over(tx_options)

    def _end(self, sql: str) -> runtime.Pending[bool]:
        if self._nested is not None:
            return self._end_nested(self._nested, commit=sql == "COMMIT")
        self._wire.mark_transaction(False)
        return super()._end(sql)

    async def _end_nested(self, nested: DriverTransaction, *, commit: bool) -> bool:
        self._nested = None
        self.state.end_transaction()
        try:
            await (nested.commit() if commit else nested.rollback())
        finally:
            self._ended()
        return True

    # Statements

    def _start(self, tx_options: TransactionOptions | None) -> str | None:
        """Send what can go ahead, and give a BEGIN that could not."""
        begin = self.starting(tx_options)
        if begin is not None:
            self._wire.mark_transaction(True)
        if (begin or self.dead_statements or self.dead_portals) and self._wire.send_ahead(
            begin, self.dead_statements, self.dead_portals
        ):
            self._unsynced = True
            self._begin_unsynced = self._begin_unsynced or begin is not None
            return None
        return begin

    async def _prepare(self, sql: str, name: str) -> _Prepared:
        if self._types_stale:
            self._types_stale = False
            await self.native.reload_schema_state()
        if self.engine_state.unnamed_only:
            self._wire.stop_caching()
        self._unsynced = True
        is_question = sql is ASK_PARSE_SETTINGS and not name
        if is_question and self._question and self._wire.parse_again(self._question.statement):
            return self._question
        statement, types = await self._wire.prepare(sql, name)
        prepared = _Prepared(name, statement, self._wire.describe(statement), narrowing(sql, types))
        if is_question:
            self._question = prepared
        return prepared

    def _name_for(self, is_kept: bool) -> str:
        """A statement that is kept needs a name.

        The server would parse an unnamed one anew without saying that its columns have changed,
        and their values would be decoded as the old types.
        """
        if self.pooled or self.engine_state.unnamed_only:
            return ""
        chosen = None if self._name_statement is None else self._name_statement()
        return chosen if chosen is not None else self.new_name() if is_kept else ""

    async def _perform(
        self,
        sql: str,
        rows: Any,
        tx_options: TransactionOptions | None,
        run: Callable[..., Any],
        *args: Any,
    ) -> tuple[_Prepared, Any]:
        """Await `run(statement, *args)`, on a statement from the cache or on a new one."""
        if tx_options is not None and self._must_nest(tx_options):
            await self._nest(tx_options)
        self.notice_borrowers_statements()  # before ours are counted among them
        key: tuple[str, str | None] | None = None
        reuse = self.reuse_of(sql, rows[0]) if self.limits.size else Reuse.NEVER
        if reuse is Reuse.UNDER_THE_SAME_SETTINGS:
            key = sql, self.known_parse_settings() or await self.ask_parse_settings(tx_options)
        elif reuse is Reuse.ALWAYS:
            key = sql, None
        had_begun = self.state.has_begun
        begin = self._start(tx_options)
        try:
            if begin is not None:
                await self.command(begin)
            prepared = self._statements.get(key)
            if prepared is not None and prepared.narrow and would_lose(prepared.narrow, rows):
                prepared = None
            if prepared is not None:
                self._reused = True
                try:
                    outcome = await run(prepared.statement, *args)
                except asyncpg.DataError as error:
                    # The cached parameter type may be what refuses it, as when a column has been
                    # widened. Nothing was sent, unless earlier rows of a batch were.
                    if self._row or not refused_a_value(error):
                        raise
                    prepared, self._reused = None, False
            if prepared is None:
                prepared, outcome = await self._run_new(sql, key, run, args)
        except Exception as error:
            self._statements.drop(key)
            await self._sync_after(error)
            if not had_begun:
                # BEGIN failed, or asyncpg, not knowing of it, rolled a bad batch back.
                self._forget_failed_begin(error)
                if tx_options is not None and not (
                    self.state.has_begun or self.closed or from_server(error)
                ):
                    await self.begin(tx_options)
            raise
        self._unsynced = self._begin_unsynced = False
        if self.state.is_exposed:
            self._statements_seen = self._wire.statements_run()
        return prepared, outcome

    async def _run_new(
        self, sql: str, key: Hashable | None, run: Callable[..., Any], args: Sequence[Any]
    ) -> tuple[_Prepared, Any]:
        name = self._name_for(is_kept=key is not None)
        try:
            prepared = await self._prepare(sql, name)
            outcome = await run(prepared.statement, *args)
            if name and key is not None:
                self._statements.put(key, prepared)
                name = ""
            return prepared, outcome
        finally:
            if name:
                self.dead_statements.append(name)

    async def _sync_after(self, error: Exception) -> None:
        if self.left_running(error):
            return
        if self._unsynced and not self.closed and not from_server(error):
            with suppress(asyncpg.InFailedSQLTransactionError):
                await self.command("SELECT")
        self._unsynced = self._begin_unsynced = False

    async def execute(
        self,
        sql: str,
        parameters: Any,
        tx_options: TransactionOptions | None,
        cursor: Any = None,
        direct: bool = False,
    ) -> Result:
        self._row = None
        prepared, answer = await self._perform(
            sql, (parameters,), tx_options, self._wire.run, parameters or ()
        )
        return self._result(sql, parameters, prepared.description, answer)

    def _result(
        self, sql: str, parameters: Any, description: tuple[Column, ...] | None, answer: Any
    ) -> Result:
        rows, tag, _ = answer
        status, count = _read_tag(tag)
        self.finished(sql, parameters, status)
        return Result(description, rows, count, status)

    async def execute_many(
        self,
        sql: str,
        parameters: Sequence[Any],
        tx_options: TransactionOptions | None,
        cursor: Any = None,
    ) -> Result:
        async def run(statement: Any) -> int:
            rows = self._numbered(parameters)
            if not self._wire.can_send_ahead:
                return await self._wire.run_many(statement, rows)
            # asyncpg swallows a cancellation that comes between two packets, and then waits
            # for ever for an answer to what it never finished sending.
            return await self.shield.run(lambda: self._send(self._wire.run_many(statement, rows)))

        self._row = None
        _, count = await self._perform(sql, parameters, tx_options, run)
        self.finished(sql, parameters, "")
        return Result(rowcount=count)

    async def execute_all(
        self,
        sql: str,
        parameters: Sequence[Any],
        tx_options: TransactionOptions | None,
        cursor: Any = None,
    ) -> Result:
        # asyncpg encodes rows as it sends them, so it may refuse a value when earlier rows have
        # run. The server knows nothing of that, and would let the transaction commit them.
        joins = self.in_transaction
        if len(parameters) == 1 or (tx_options is None and not joins):
            return await self.execute_many(sql, parameters, tx_options)
        if joins:
            await self.command("SAVEPOINT asyncdb_batch")
        try:
            result = await self.execute_many(sql, parameters, tx_options)
        except Exception as error:
            if self.in_transaction and not (from_server(error) or self.left_running(error)):
                undo = "ROLLBACK TO asyncdb_batch; RELEASE asyncdb_batch"
                await self.command(
                    undo if joins else "ROLLBACK; BEGIN" + modes_sql(tx_options or JOINING)
                )
            raise
        if joins:
            await self.command("RELEASE asyncdb_batch")
        return result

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
        self, sql: str, parameters: Any, tx_options: TransactionOptions | None, cursor: Any = None
    ) -> ServerCursor:
        only_reads = is_query(sql, "postgresql")
        if (tx_options is None or self.state.has_begun) and not self.in_transaction:
            if only_reads:
                raise asyncpg.NoActiveSQLTransactionError("a stream needs a transaction")
            return Finished(await self.execute(sql, parameters, tx_options))
        name = self.new_name()

        async def run(statement: Any) -> ServerCursor:
            description = self._wire.describe(statement)
            if description is None:
                answer = await self._wire.run(statement, values)
                return Finished(self._result(sql, values, None, answer))
            state = await self._wire.open_portal(statement, values, name)
            portal = Portal(self, name, description, state)
            if not only_reads:
                # Opening a portal only binds its statement. The first fetch runs it.
                portal.ahead = await self._wire.fetch_portal(state, name, 1)
            self.finished(sql, values, "")
            return portal

        self._row, values = None, parameters or ()
        opened: ServerCursor = (await self._perform(sql, (parameters,), tx_options, run))[1]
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

    async def copy_in(
        self, target: Target, rows: Sequence[Any], tx_options: TransactionOptions
    ) -> int:
        if not self._wire.can_copy():
            raise CopyUnsupported
        self._row = None
        query = f"SELECT {', '.join(target.columns) or '*'} FROM {target.table}"
        self._start(tx_options)
        try:
            # Described afresh, since the server cannot tell binary values of an outdated type.
            prepared = await self._prepare(query, "")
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

    async def copy_out(
        self, sql: str, parameters: Any, tx_options: TransactionOptions | None, sink: Sink
    ) -> int:
        if tx_options is not None:
            await self.begin(tx_options)

        async def feed(data: bytes) -> None:
            self._feeding = runtime.Job(lambda: sink(data))
            await self._feeding.done.wait()

        # Cancelled between two pieces, asyncpg would be left in the middle of the COPY.
        return rowcount(await self.shield.run(lambda: self._wire.copy_out(sql, parameters, feed)))

    async def listen(self, channels: Sequence[str], deliver: Callable[[str, str], None]) -> None:
        self.native.add_termination_listener(lambda _: self._hung_up.set())
        for channel in channels:
            await self.native.add_listener(channel, lambda _, pid, *message: deliver(*message))

    async def receive(self, seconds: float) -> None:
        await self._hung_up.wait(seconds)

    # Cleanup

    async def ping(self, timeout: float) -> None:
        self._start(None)
        with suppress(asyncpg.InFailedSQLTransactionError):
            await self.command("SELECT")

    async def recover(self) -> None:
        self._stopping = True
        if self._feeding is not None:
            self._feeding.cancel()
        try:
            await super().recover()
        finally:
            if self.closed and not runtime.being_cancelled():
                await self.after_loss()

    async def after_loss(self) -> None:
        # Over direct TLS asyncpg's own cancel request fails, and it closes the connection.
        if not self.inherited and self._wire.has_direct_tls():
            await self.cancel()

    async def start_afresh(self) -> None:
        await super().start_afresh()
        # This drops the statements that asyncpg had prepared for itself.
        await self.native.reload_schema_state()

    async def until_idle(self) -> None:
        await self.shield.wait()
        await self._wire.until_cancelled()

    async def cancel(self) -> None:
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

    def forget_stale(self, error: Exception) -> bool:
        if isinstance(error, asyncpg.OutdatedSchemaCacheError):
            # Found while decoding, so the statement has run.
            self.engine_state.schema += 1
            return False
        earlier_rows_ran = self._row is not None and self._wire.batch_ran()
        return super().forget_stale(error) and not earlier_rows_ran

    def failed_row(self, error: Exception) -> int | None:
        return super().failed_row(error) if from_server(error) else self._row
