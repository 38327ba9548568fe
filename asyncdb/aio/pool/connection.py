"""One physical connection and its loans, for an engine and the direct API alike.

The next borrower finds nothing that it would not find under SQLAlchemy's own dialect.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from sqlalchemy import exc
from sqlalchemy.pool import ConnectionPoolEntry

from asyncdb.aio.drivers.base import Driver, DriverCursor, ServerCursor
from asyncdb.aio.pool import cleanup
from asyncdb.aio.pool.cleanup import CleanupStep
from asyncdb.aio.pool.loan import Loan
from asyncdb.aio.pool.transactions import Transactions
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.values import BoundValues, DriverRow, Result, TransactionOptions


class OwningPool(Protocol):
    def release(self, physical: "PhysicalConnection", reason: str | None = None) -> None: ...

    @property
    def has_waiters(self) -> bool: ...

    def exchange(self, old: "PhysicalConnection", new: "PhysicalConnection") -> None: ...


class PhysicalConnection(Transactions):
    """`Operations` runs its statements, `Transactions` ends them, and `Cleanup` tidies up."""

    # SQLAlchemy's entry for it, whichever pool class is in use. The dialect sets it on connecting.
    record: ConnectionPoolEntry
    # Who has it, when no pool of ours knows: under one of SQLAlchemy's, or once it is detached.
    loan: Loan | None = None
    # On a replica, which run of which server it reached.
    server_started: str | None = None

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        # None under one of SQLAlchemy's pool classes, and until set-up is over.
        self.pool: OwningPool | None = None
        self.expires = self.idle_since = 0.0
        # The transaction options and autocommit setting that each borrower starts with.
        self._baseline = driver.tx_options, driver.autocommit

    # Statements

    def execute(
        self,
        sql: str,
        parameters: BoundValues,
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
    ) -> runtime.Pending[Result]:
        return self.run(self.driver.execute, (sql, parameters, tx_options, cursor), sql, tx_options)

    def may_read_alone(self) -> bool:
        """Whether nothing but the session's own level speaks against putting BEGIN off."""
        driver, tx_options = self.driver, self.driver.tx_options
        return (
            not (driver.autocommit or self.state.is_exposed)
            and not (self.has_transaction or driver.in_transaction)
            and tx_options.isolation in (None, "READ COMMITTED")
            and driver.can_defer(tx_options)
        )

    async def read(self, sql: str, parameters: BoundValues, cursor: DriverCursor | None) -> Result:
        """Run a plain read, with no transaction if the session's level makes that the same."""
        driver, tx_options = self.driver, self.driver.tx_options
        if driver.reads_committed() is None:
            await self.run(driver.ask_isolation, (), None, None, harmless=True)
        if not driver.reads_committed():
            return await self.execute(sql, parameters, tx_options, cursor)
        self.state.defer(tx_options)
        return await self.run(driver.read, (sql, parameters, cursor), sql, None, harmless=True)

    def fetch(self, cursor: ServerCursor, count: int) -> runtime.Pending[list[DriverRow]]:
        return self.run(cursor.fetch, (count,), None, None, harmless=True)

    def discard(self, cursor: ServerCursor) -> runtime.Event | None:
        """Close a cursor that still has rows."""
        return self._schedule(CleanupStep.PING) if cursor.discard() else None

    def ping(self, timeout: float) -> runtime.Pending[None]:
        return self.run(self.driver.ping, (timeout,), None, None, harmless=True)

    # The driver's own connection

    @property
    def hides_driver(self) -> bool:
        """Oracle's settings are the session's. PostgreSQL's would end at the user's next commit."""
        return self.driver.settings is not None and self.driver.has_explicit_begin

    def expose(self) -> Any:
        """The driver's own connection, in the state that it would have without our shortcuts."""
        if self.hides_driver:
            raise exc.InvalidRequestError(
                "transaction_settings cannot hold for calls on the driver's own connection."
                " Use asyncdb's methods, or a connection that has no such settings"
            )
        self.state.expose()
        self.driver.note_exposure()
        if self.reader is None:
            self._note_exposure()
        if self.move_here():
            self.driver.flush_rollback()
            if runtime.IS_ASYNC and self._steps and runtime.can_block():
                runtime.block_on(self.cleaned_up())
            self.begin_if_deferred()
            if self.driver.rollback_is_unanswered:
                self._hear_rollback()
        return self.driver.native

    def _hear_rollback(self) -> None:
        driver = self.driver
        if runtime.can_block():
            runtime.block_on(self.run(driver.hear_rollback, (), None, None, harmless=True))
        elif self._lock.take():
            self._run_unawaited(driver.hear_rollback)

    def begin_if_deferred(self) -> None:
        """For code that is not async, and could tell that no BEGIN has been sent."""
        tx_options = self.state.deferred
        if tx_options is None or self.state.needs_rollback or self.closed:
            return
        if not self.driver.has_explicit_begin:
            self.driver.begin_ahead(tx_options)
        elif runtime.can_block():
            runtime.block_on(self.begin(tx_options))
        elif not self.has_transaction:
            self._begin_unawaited(tx_options)

    def _begin_unawaited(self, tx_options: TransactionOptions) -> None:
        """`driver_connection` is a plain attribute, so its reader cannot wait for a BEGIN.

        The reader's next call on the driver races with that BEGIN. Either the driver sends both in
        one flight, or the call is held back until the BEGIN has been answered.
        """
        if self._steps or not self._lock.take():
            # Another task's statement is running, and may be one that begins nothing.
            self.state.drop_deferred()
            self.abort_transaction()
            return
        if self.driver.begin_ahead(tx_options):
            self._lock.release()
            return
        self._run_unawaited(partial(self.driver.begin, tx_options))

    def _run_unawaited(self, operation: Callable[[], runtime.Pending[None]]) -> None:
        """Start it, with calls on the driver held back. It releases the lock, which is taken."""
        release_calls, succeeded = self.driver.hold_calls(), False

        async def work() -> None:
            nonlocal succeeded
            with suppress(Exception):
                await operation()
                succeeded = True

        def after() -> None:
            self._lock.release()
            if not succeeded:
                self._give_up()
            release_calls()

        def time_allowed() -> float:
            # Until a clean-up is waiting, only the borrower is kept waiting, who can cancel.
            return cleanup.CLEANUP_TIMEOUT if self._steps else math.inf

        runtime.EagerJob(self.loop_context, work, after, time_allowed)

    # Loans

    def _is_waited_for(self) -> bool:
        return self.pool is not None and self.pool.has_waiters

    @property
    def retiring(self) -> str | None:
        """Why the connection, which still works, should not be lent again."""
        return self.state.retiring_for or self.driver.retiring

    def release(self, reason: str | None = None) -> None:
        """Give it back to asyncdb's pool, which closes it if there is a `reason` to."""
        assert self.pool is not None
        self.pool.release(self, reason)

    def finish_set_up(self) -> None:
        """Take the present settings for those that every borrower starts with."""
        self._baseline = self.driver.tx_options, self.driver.autocommit
        self.driver.finish_set_up()
        self.driver.end_loan()
        self.state.end_loan()
        self.state.finish_set_up()

    async def keep_defaults(self) -> None:
        """Take the transaction settings that set-up gave the session for those to go back to."""
        await self.run(self.driver.note_defaults, (), None, None, harmless=True)
        if not self.driver.has_explicit_begin:
            # On Oracle the session's level is among the transaction options.
            self._baseline = self.driver.tx_options, self._baseline[1]

    def reset_for_reuse(self) -> bool:
        """Undo what a borrower left. Tells whether that is done, or needs `cleaned_up`."""
        driver = self.driver
        if self.reader is not None:
            self.reader.end()
        if self._is_at_rest():
            self.epoch += 1
        else:
            self._end_borrowers_transaction()
        driver.tx_options, driver.autocommit = self._baseline
        if driver.needs_reset:
            self._steps.add(CleanupStep.RESET)
        return self.end_loan()

    def _end_borrowers_transaction(self) -> None:
        driver = self.driver
        self._leave_transaction()
        if driver.in_drivers_block:
            # A creator's connection may come inside its maker's transaction, and stays there.
            if not (driver.from_creator and driver.nests_in_users_block):
                self._steps.add(CleanupStep.AWAIT_USERS_BLOCK)
            if self.state.has_begun and driver.nests_in_users_block:
                self._steps.add(CleanupStep.ROLLBACK)
        else:
            self.claim_transaction()
            if self._has_work():
                self._steps.add(CleanupStep.ROLLBACK)

    def end_loan(self) -> bool:
        """The part of `reset_for_reuse` that any pool class needs. Tells the same."""
        self._rollback_is_awaited = False
        driver, state = self.driver, self.state
        if self.reader is not None:
            self.reader.end()
        if driver.settings is not None:
            driver.use_settings(None)
        # SQLAlchemy's dialects drop an interrupted connection, and with it the locks and settings
        # that a `finally` had no chance to release. Ours is kept only if it can be made as good
        # as new, which rules out state on the driver's object, and notes in `info` that would lie.
        if state.was_interrupted:
            driver.tx_options, driver.autocommit = self._baseline
            if driver.can_start_afresh and not (state.is_exposed or self.record.info):
                self._steps.add(CleanupStep.START_AFRESH)
            else:
                state.retire("interrupted")
        driver.end_loan()
        state.end_loan()
        return not self._steps or self._start_cleanup().is_set
