# Generated from asyncdb/aio/drivers/psycopg/transactions.py by `make generate`. Do not edit.
"""The first layer of the psycopg driver: a connection's state, and its transactions.

The user may also work on psycopg's own connection, so the state is read from there, never copied.
"""

from collections.abc import Callable
from functools import cache
from typing import TypeVar, TypeVarTuple

import psycopg
from psycopg import pq
from psycopg.client_cursor import ClientCursorMixin

from asyncdb.runtime import on_threads as runtime
from asyncdb.settings.postgres import DEFAULT_LIMITS, CacheLimits
from asyncdb.sync.drivers.postgres.driver import PostgresDriver
from asyncdb.sync.drivers.psycopg import private as psycopg_private
from asyncdb.sync.drivers.psycopg.libpq import Wire
from asyncdb.sync.drivers.psycopg.statements import caches_of
from asyncdb.values import EngineState, TransactionOptions

T = TypeVar("T")
Args = TypeVarTuple("Args")

_BAD = int(pq.ConnStatus.BAD)
_ACTIVE = int(pq.TransactionStatus.ACTIVE)
_IDLE = int(pq.TransactionStatus.IDLE)


@cache
def _tx_options(
    level: psycopg.IsolationLevel | None, read_only: bool | None, deferrable: bool | None
) -> TransactionOptions:
    return TransactionOptions(
        level.name.replace("_", " ") if level else None, read_only, deferrable
    )


class PsycopgTransactions(PostgresDriver):
    native: psycopg.Connection[object]

    begins_again = True
    serves_any_loop = True
    refuses_changes_in_transaction = True

    def __init__(
        self, native: object, engine_state: EngineState, limits: CacheLimits = DEFAULT_LIMITS
    ) -> None:
        if not isinstance(native, psycopg.Connection):
            kind = f"{type(native).__module__}.{type(native).__name__}"
            raise TypeError(f"this engine runs on psycopg 3, but its creator gave a {kind}")
        super().__init__(native, engine_state, limits)
        self._wire = Wire(native)
        self._pgconn = native.pgconn
        self._caches = caches_of(native, limits)
        if self._caches is not None:
            self.dead_statements = self._caches.dead
        self._command_timeout: float | None = None
        # psycopg numbers its statements per client, so behind a pooler they would collide.
        native.prepare_threshold = None
        # The index of the row of a bulk operation that psycopg could not convert.
        self._row: int | None = None
        # Set by `close`. The connection may live on in psycopg's pool, lent to someone else.
        self._released = False
        self._may_follow_rollback = False

    # These are stored on psycopg's connection, so that code which uses it directly sees them too.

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
        return self.inherited or self._released or self._pgconn.status == _BAD

    @property
    def in_transaction(self) -> bool:
        if self._pgconn.transaction_status == _IDLE:
            return False
        return not (self._wire.rolls_back or self.closed)

    @property
    def out_of_step(self) -> bool:
        if self._pgconn.transaction_status != _ACTIVE:
            return False
        return not (self._wire.rolls_back or self._wire.in_users_pipeline)

    @property
    def in_drivers_block(self) -> bool:
        in_block = psycopg_private.in_users_block(self.native) or self._wire.in_users_pipeline
        return in_block and not self.closed

    def fileno(self) -> int | None:
        return None if self.closed else self._wire.fd

    def handshake_pid(self) -> int:
        return self._pgconn.backend_pid

    def reported_setting(self, name: str) -> str | None:
        # Not through `info`, which looks the encoding up twice. The value is only compared.
        value = self._pgconn.parameter_status(name.encode())
        return None if value is None else value.decode("latin-1")

    def forget_statements(self) -> None:
        if self._caches is not None:
            self._caches.for_engine.clear()
            self._caches.for_direct.clear()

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
        # psycopg drops its prepared statements at each rollback. A request that only reads ends in
        # one, so it never meets a generic plan, a frozen literal or an outdated type. Programs
        # rely on that.
        if self._caches is not None and not self.limits.size_was_given:
            self._caches.for_engine.clear()

    def _end(self, sql: str) -> runtime.Pending[bool]:
        if sql != "COMMIT":
            self.note_rollback()
        return self._end_in_pipeline(sql) if self._wire.in_users_pipeline else super()._end(sql)

    def roll_back_ahead(self, may_hold: bool) -> bool:
        # Calls on psycopg's own connection would fail until the answer has been read.
        if not self.state.was_never_exposed:
            return False
        self.note_rollback()
        self._may_follow_rollback = self.can_follow_rollback
        self._wire.hold_rollback()
        self._rolled_back_ahead()
        if not (may_hold and self._may_follow_rollback):
            self.flush_rollback()
        return True

    def flush_rollback(self) -> None:
        if self._wire.rolls_back and not self.closed:
            try:
                self._wire.send_rollback()
            except psycopg.Error:
                self.terminate()

    @property
    def rollback_is_unanswered(self) -> bool:
        return self._wire.rolls_back

    def hear_rollback(self) -> None:
        if self._wire.rolls_back:
            self._wire.rollback_answer()

    def after_rollback(
        self, operation: Callable[[*Args], runtime.Pending[T]], args: tuple[*Args]
    ) -> runtime.Pending[T]:
        called: object = operation
        if self._may_follow_rollback and called in (self.execute, self.read):
            return operation(*args)
        return self._once_rolled_back(operation, args)

    def _once_rolled_back(
        self, operation: Callable[[*Args], runtime.Pending[T]], args: tuple[*Args]
    ) -> T:
        self.hear_rollback()
        return operation(*args)

    def looks_alive(self) -> bool:
        if self._wire.rolls_back and not self.closed:
            try:
                self._wire.read_rollback_if_answered()
            except psycopg.Error:
                self.terminate()
            if self._wire.has_sent_rollback:
                # It has just read the socket, and anything that is there now is that answer.
                return not self.closed
        return super().looks_alive()

    def _end_in_pipeline(self, sql: str) -> bool:
        self.state.end_transaction()
        self.shield.run(self.native.commit if sql == "COMMIT" else self.native.rollback)
        return True

    def _follow_command(self, sql: str, status: str) -> None:
        super()._follow_command(sql, status)
        if status == "ROLLBACK":
            self.note_rollback()

    def end_loan(self) -> None:
        if self.state.is_exposed:
            self.note_rollback()  # the borrower may have rolled back on the driver's connection
        factory = self.native.cursor_factory
        if factory is not psycopg.Cursor and isinstance(factory, type):
            self.engine_state.binds_on_client |= issubclass(factory, ClientCursorMixin)
        super().end_loan()
