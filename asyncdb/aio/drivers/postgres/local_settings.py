"""Running a statement under the borrower's settings, or refusing it.

They are set with `set_config(..., true)`, so the server itself drops them when the transaction
ends, however it ends. Nothing is left for a next borrower, or for a pooler's next client.
"""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

from sqlalchemy import exc

from asyncdb.aio.drivers.base import Driver
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.sql.set_local import Kind, kind_of
from asyncdb.values import TransactionOptions, TransactionSettings

T = TypeVar("T")
Args = TypeVarTuple("Args")

# The settings that decide what a statement's names and literals mean.
_PARSE_NAMES = frozenset({"search_path", "role", "session_authorization", "timezone"})
_READ_ONLY = (("transaction_read_only", "on"),)
_CANNOT_HOLD = "transaction_settings cannot hold for {}, so it was not run"


class LocalSettings(Driver):
    # Whether the open transaction has been sent the settings.
    settings_applied = False
    # Whether the running operation must send them in front of its statement, in the same flight.
    settings_owed = False
    # Those of the settings that belong in a prepared statement's key, as text.
    parse_key = ""
    _must_have_replayed: str | None = None

    @abstractmethod
    async def command(self, sql: str) -> str:
        """Run SQL of our own, unprepared, and give its command tag."""

    @abstractmethod
    async def send_settings(self) -> None:
        """Apply the settings to the open transaction, in a round trip of their own."""

    @abstractmethod
    def can_send_settings_ahead(self) -> bool:
        """Whether `execute` and its like would heed `settings_owed`."""

    @abstractmethod
    async def learn_own_parse_settings(self) -> None:
        """Outside a transaction, find out those that `parse_key` is about to hide."""

    @abstractmethod
    async def end_lone_transaction(self, sql: str) -> None: ...

    def use_settings(self, settings: TransactionSettings | None) -> None:
        self.settings, self.settings_applied = settings, False
        parsing = [pair for pair in settings or () if pair[0] in _PARSE_NAMES]
        self.parse_key = repr(parsing) if parsing else ""

    def owed_values(self, *, begins: bool) -> list[str]:
        """The parameters of `set_local_sql`, which the caller is about to send."""
        # Outside a transaction they last only until the next Sync, and so stay owed.
        if begins or self.in_transaction:
            self.settings_owed = False
        values = [part for pair in self.settings or () for part in pair]
        return values if self._must_have_replayed is None else [*values, self._must_have_replayed]

    async def for_reader(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str | None,
        tx_options: TransactionOptions | None,
        replayed: str | None,
    ) -> T:
        """Run it read-only and, given a position, only if the server has `replayed` that.

        Both travel like settings, and so cost no round trip. `sql` is None for a flight.
        """
        if sql is not None and self.in_drivers_block:
            raise exc.InvalidRequestError(
                "A reader cannot run this inside the driver's own transaction()"
            )
        own = self.settings
        # Sent again, the borrower's settings would undo a SET LOCAL that has come since.
        has_own = self.settings_applied and self.in_transaction
        self.settings = _READ_ONLY if has_own else (*(own or ()), *_READ_ONLY)
        self._must_have_replayed, self.settings_applied = replayed, False
        try:
            if sql is None:
                return await operation(*args)
            return await self.under_settings(operation, args, sql, tx_options)
        finally:
            self.settings, self._must_have_replayed = own, None
            self.settings_applied |= has_own and self.in_transaction

    async def under_settings(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str,
        tx_options: TransactionOptions | None,
    ) -> T:
        kind = kind_of(sql)
        if kind is Kind.SCRIPT:
            raise exc.InvalidRequestError(_CANNOT_HOLD.format("a text of several statements"))
        if kind is Kind.ENDS_TRANSACTION or kind is Kind.KEEPS_TRANSACTION:
            # With AND CHAIN a new transaction is open at once, and lacks them.
            self.settings_applied &= kind is Kind.KEEPS_TRANSACTION
            return await operation(*args)
        if self.in_drivers_block:
            raise exc.InvalidRequestError(_CANNOT_HOLD.format("the driver's own transaction()"))
        # Whoever has the driver's connection can begin a new transaction unseen.
        is_applied = self.settings_applied and self.in_transaction and not self.state.is_exposed
        if is_applied:
            self.settings_applied = kind is not Kind.RESETS
            return await operation(*args)
        if self.parse_key and not self.in_transaction:
            await self.learn_own_parse_settings()
        self.settings_applied = False
        result = await self._after_settings(operation, args, tx_options, kind)
        self.settings_applied = self.in_transaction and kind is not Kind.RESETS
        return result

    async def _after_settings(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        tx_options: TransactionOptions | None,
        kind: Kind,
    ) -> T:
        is_lone = not (self.in_transaction or self.would_begin(tx_options))
        called: object = operation
        if is_lone and called == self.open_cursor:
            raise exc.InvalidRequestError(_CANNOT_HOLD.format("a stream outside a transaction"))
        heeding = self.execute, self.read, self.execute_many, self.execute_all, self.open_cursor
        if (
            (kind is Kind.ROWS or not is_lone)
            and called in heeding
            and self.can_send_settings_ahead()
        ):
            # A lone statement shares the server's implicit transaction with what is sent before it.
            self.settings_owed = True
            try:
                return await operation(*args)
            finally:
                self.settings_owed = False
        if not is_lone:
            if tx_options is not None and not self.in_transaction:
                await self.begin(tx_options)
            await self.send_settings()
            return await operation(*args)
        await self.command("BEGIN")
        try:
            await self.send_settings()
            result = await operation(*args)
        except Exception as error:
            if not (self.closed or self.left_running(error)):
                with suppress(Exception):
                    await self.end_lone_transaction("ROLLBACK")
            raise
        await self.end_lone_transaction("COMMIT")
        return result

    @abstractmethod
    def would_begin(self, tx_options: TransactionOptions | None) -> bool:
        """Whether a statement with these options begins a transaction, if none is open."""
