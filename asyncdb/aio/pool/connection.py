"""One physical connection's transactions and loans, for an engine and the direct API alike.

Two things hold here. A borrower's work is never committed after part of it was lost, and the next
borrower finds nothing that it would not find under SQLAlchemy's own dialect.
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
from asyncdb.aio.pool.operations import Operations
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.values import BoundValues, DriverRow, Result, TransactionOptions


class OwningPool(Protocol):
    def release(self, physical: "PhysicalConnection", reason: str | None = None) -> None: ...

    @property
    def has_waiters(self) -> bool: ...

    def exchange(self, old: "PhysicalConnection", new: "PhysicalConnection") -> None: ...


class PhysicalConnection(Operations):
    """`Operations` runs its statements, and `Cleanup` does its background work."""

    # SQLAlchemy's entry for it, whichever pool class is in use. The dialect sets it on connecting.
    record: ConnectionPoolEntry
    # Who has it, when no pool of ours knows: under one of SQLAlchemy's, or once it is detached.
    loan: Loan | None = None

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

    # Transactions

    @property
    def has_transaction(self) -> bool:
        """Whether a commit or rollback has anything to end."""
        return self.state.needs_rollback or self.driver.owns_transaction

    @property
    def is_in_transaction(self) -> bool:
        """As the borrower sees it: from the first statement until the commit or rollback."""
        state = self.state
        if CleanupStep.ROLLBACK in self._steps:
            return state.needs_rollback
        return state.needs_rollback or state.deferred is not None or self.driver.in_transaction

    def begin(self, tx_options: TransactionOptions) -> runtime.Pending[None]:
        return self.run(self.driver.begin, (tx_options,), None, tx_options)

    def defer_begin(self, tx_options: TransactionOptions) -> bool:
        """Leave BEGIN to the transaction's first statement, if no one could tell."""
        if self.state.is_exposed or self._steps or not self.driver.can_defer(tx_options):
            return False
        self.state.defer(tx_options)
        return True

    def needs_commit(self) -> bool:
        """The borrower commits. Tells whether `commit` has anything to do."""
        self.state.drop_deferred()
        return self.has_transaction

    async def commit(self) -> bool:
        """End the transaction, whatever comes of it. False if the server rolled it back."""
        # On a closed connection this raises only if there was work to lose.
        if self.closed and not (self.state.has_begun or self.state.needs_rollback):
            return True
        self.driver.check_may_end("commit")
        try:
            return await self.run(self.driver.commit, (), "COMMIT", None)
        except BaseException:
            self.rollback()
            raise

    def rollback(self, *, is_returning: bool = False) -> runtime.Event | None:
        """Start a rollback. It never fails: a connection that cannot roll back is closed.

        Gives an event only if the caller should wait. One that `is_returning` the connection does
        so before it next awaits.
        """
        if self._is_at_rest():
            self.epoch += 1
            return None
        self._leave_transaction()
        if not self._has_work():
            return None
        state = self.state
        if self._has_only_read and self._steps == {CleanupStep.ROLLBACK} and not state.is_exposed:
            return None  # SQLAlchemy rolls back again when a session gives its connection up
        is_unseen = self._can_end_unseen()
        if is_unseen and self._roll_back_ahead(is_returning):
            return None
        # Our statements wait for a rollback in the background. Calls on the driver would not.
        self._has_only_read = is_unseen = is_unseen and state.was_never_exposed
        is_leaving = state.was_interrupted or state.is_ending or runtime.is_unwinding()
        work = self._schedule_rollback(is_awaited=not is_leaving)
        return None if is_unseen else work

    def roll_back_unawaited(self) -> bool:
        """For a borrower who is returning it. False, with nothing done, if that has to wait."""
        if self._is_at_rest():
            return True
        if self._lock.held or self._steps:
            return False
        if self._can_end_unseen() and self._roll_back_ahead(is_returning=True):
            self._leave_transaction()
            return True
        if self._has_work() and not (self.state.was_never_exposed and self._can_end_unseen()):
            return False
        self.rollback(is_returning=True)
        return True

    def _is_at_rest(self) -> bool:
        """Most rollbacks and resets find nothing to do, and this tells so at less cost."""
        driver = self.driver
        return self.state.is_at_rest and not (
            self._lock.held or self._steps or driver.from_creator or driver.in_transaction
        )

    def _can_end_unseen(self) -> bool:
        """Whether the transaction only read, and nobody would miss the answer to its ROLLBACK."""
        driver, state = self.driver, self.state
        return (
            self._has_only_read
            and state.has_begun
            and not (self._steps or state.is_exposed or state.was_interrupted or state.is_ending)
            and not (driver.from_creator or driver.undoes_slowly or driver.out_of_step)
            # The caller may go on to block the loop, in a call that waits for the reads' locks.
            and not driver.writes_late
            and driver.in_transaction
            and self.loop_context.is_here()
        )

    def _roll_back_ahead(self, is_returning: bool) -> bool:
        if not self._lock.take():
            return False
        # Whoever has the driver's own connection could get a statement in ahead of it.
        may_hold = is_returning and self.state.was_never_exposed
        may_hold = may_hold and self.pool is not None and self.pool.has_waiters
        try:
            is_done = self.driver.roll_back_ahead(may_hold)
        finally:
            self._lock.release()
        if is_done and may_hold:
            # The next borrower wakes in the loop's next pass, and may not run a statement at once.
            self.loop_context.call_after_next_pass(self.driver.flush_rollback)
        return is_done

    def failed_to_roll_back(self) -> bool:
        """Whether it has died under a ROLLBACK that nobody waited for. asyncdb's pool can tell."""
        if not self._lock.take():
            return False
        try:
            return self.driver.failed_to_roll_back()
        finally:
            self._lock.release()

    def close(self) -> runtime.Event | None:
        driver = self.driver
        in_background = self._has_only_read and CleanupStep.ROLLBACK in self._steps
        if driver.pooled and (in_background or driver.rollback_is_unanswered) and not self.closed:
            # A pooler drops its own connection to the server if a client leaves before the answer.
            self.state.close()
            self._rollback_is_awaited = False
            return self._schedule(CleanupStep.CLOSE)
        return super().close()

    def roll_back_to(self, savepoint: str) -> None:
        """Go back to a savepoint, whose name is quoted already, for a caller that cannot wait."""
        if not self.state.needs_rollback:
            self._savepoints.append(savepoint)
            self._schedule(CleanupStep.SAVEPOINT)

    def claim_transaction(self) -> None:
        """Take on a transaction that was begun on the driver, as its user has finished."""
        driver = self.driver
        if self.state.is_unowned and driver.in_transaction and not driver.in_drivers_block:
            self.state.hand_over()

    def restore_level(self) -> runtime.Event | None:
        """On Oracle the level is the session's, so a block that changed it must change it back."""
        wanted = not self.driver.has_explicit_begin and self.driver.needs_reset
        return self._schedule(CleanupStep.RESET) if wanted and not self.closed else None

    def _leave_transaction(self) -> None:
        self.state.acknowledge_interruption()
        self.epoch += 1
        if self.state.drop_deferred():
            self.driver.note_rollback()

    def _has_work(self) -> bool:
        return self.driver.owns_transaction or self.driver.out_of_step or self._lock.held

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
