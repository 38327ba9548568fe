"""The first layer of the asyncpg driver: beginning and ending transactions.

BEGIN goes out with the first statement, unknown to asyncpg. Until it is answered, this layer and
not asyncpg knows that a transaction is open.
"""

from contextlib import suppress
from enum import Enum, auto
from typing import Any, Final

import asyncpg
from asyncpg.transaction import Transaction as DriverTransaction

from asyncdb.aio.drivers.asyncpg.errors import from_server
from asyncdb.aio.drivers.asyncpg.private.choice import is_traced, wire_for
from asyncdb.aio.drivers.asyncpg.private.names import Native
from asyncdb.aio.drivers.asyncpg.private.wire import Statement, Wire
from asyncdb.aio.drivers.postgres.driver import PostgresDriver
from asyncdb.connection_state import Transaction
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.postgres import CacheLimits
from asyncdb.sql.set_local import set_local_sql
from asyncdb.values import JOINING, EngineState, TransactionOptions, TransactionSettings


class Unsynced(Enum):
    """What has been sent since the last Sync message, which makes the server answer."""

    NOTHING = auto()
    # The server holds the locks that these took.
    MESSAGES = auto()
    # A BEGIN is among them, and asyncpg still takes the connection for idle.
    BEGIN = auto()


# Every statement reads these, and on Python 3.11 looking a member up on its enum is slow.
NOTHING: Final = Unsynced.NOTHING
MESSAGES: Final = Unsynced.MESSAGES
BEGIN: Final = Unsynced.BEGIN


class Transactions(PostgresDriver):
    native: Native
    begins_again = False
    nests_in_users_block = True
    queues_calls = False
    # The tap takes care of that answer.
    rollback_is_unanswered = False

    def __init__(self, native: Native, engine_state: EngineState, limits: CacheLimits) -> None:
        super().__init__(native, engine_state, limits)
        self._wire: Wire[Statement, object] = wire_for(native)
        self._unsynced = NOTHING
        # Inside the user's own `transaction()`, ours is a savepoint.
        self._nested: DriverTransaction | None = None
        self.writes_late = runtime.transports_write_late()

    @property
    def closed(self) -> bool:
        return self.inherited or not self._wire.is_connected()

    @property
    def in_transaction(self) -> bool:
        return (self._unsynced is BEGIN or self._wire.is_in_transaction()) and not self.closed

    @property
    def owns_transaction(self) -> bool:
        if self.state.transaction is Transaction.HANDED_OVER:
            return self.in_transaction and not self.in_drivers_block
        return self.state.has_begun

    @property
    def in_drivers_block(self) -> bool:
        return self._wire.in_users_block() and not self.closed

    @property
    def retiring(self) -> str | None:
        # Tracing was turned on after this connection was opened.
        return "instrumented" if is_traced() and self._wire.can_send_ahead else None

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
        level: Any = tx_options.isolation and tx_options.isolation.lower().replace(" ", "_")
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

    def roll_back_ahead(self, may_hold: bool) -> bool:
        is_plain = self._nested is None and self._unsynced is NOTHING and self.can_follow_rollback
        if not (is_plain and self._wire.roll_back_ahead(may_hold)):
            return False
        self._wire.mark_transaction(False)
        self._rolled_back_ahead()
        return True

    def flush_rollback(self) -> None:
        self._wire.flush_rollback()

    def failed_to_roll_back(self) -> bool:
        return self._wire.awaits_rollback() and not self.looks_alive()

    async def _end_nested(self, nested: DriverTransaction, *, commit: bool) -> bool:
        self._nested = None
        self.state.end_transaction()
        try:
            await (nested.commit() if commit else nested.rollback())
        finally:
            self._ended()
        return True

    def _start(self, tx_options: TransactionOptions | None) -> str | None:
        """Send BEGIN and pending closings ahead. Gives the BEGIN if the caller must run it."""
        begin = self.starting(tx_options)
        if begin is not None:
            self._wire.mark_transaction(True)
        if (begin or self.dead_statements or self.dead_portals) and self._wire.send_ahead(
            begin, self.dead_statements, self.dead_portals
        ):
            if begin is not None:
                self._unsynced = BEGIN
            elif self._unsynced is NOTHING:
                self._unsynced = MESSAGES
            begin = None
        if self.settings_owed:
            self._send_settings_ahead()
        return begin

    def _send_settings_ahead(self) -> None:
        values = self.owed_values(begins=False)
        self._wire.run_ahead(set_local_sql(len(values)), values)
        if self._unsynced is NOTHING:
            self._unsynced = MESSAGES

    def use_settings(self, settings: TransactionSettings | None) -> None:
        super().use_settings(settings)
        if settings and "jit" in dict(settings):
            # It would take the transaction's value for the session's, and make it last.
            self._wire.leave_jit_alone()

    def can_send_settings_ahead(self) -> bool:
        return self._wire.can_send_ahead

    async def command(self, sql: str) -> str:
        self._reused = False
        try:
            status: str = await self._wire.command(sql)
        except asyncpg.PostgresError:
            self._unsynced = NOTHING
            raise
        self._unsynced = NOTHING
        return status

    async def _sync_after(self, error: Exception) -> None:
        """An error raised on the client leaves what was sent before it without a Sync."""
        if self.left_running(error):
            return
        if self._unsynced is not NOTHING and not self.closed and not from_server(error):
            with suppress(asyncpg.InFailedSQLTransactionError):
                await self._sync()
        self._unsynced = NOTHING

    async def _sync(self) -> None:
        if self.settings is None:
            await self.command("SELECT")
            return
        # If the server refuses a setting, it ignores a simple query until a Sync has come.
        self._reused = False
        with suppress(asyncpg.PostgresError):
            statement, _ = await self._wire.prepare("SELECT", "")
            await self._wire.run(statement, ())
