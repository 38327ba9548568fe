"""Beginning and ending a physical connection's transactions.

A borrower's work is never committed after part of it was lost. A rollback never fails, and its
caller waits for it only if the transaction did more than read.
"""

from asyncdb.aio.pool.cleanup import CleanupStep
from asyncdb.aio.pool.operations import Operations
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.values import TransactionOptions


class Transactions(Operations):
    def _is_waited_for(self) -> bool:
        """Whether a caller is queued who would get this connection next."""
        return False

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

    def rollback(self, *, ends_loan: bool = False) -> runtime.Event | None:
        """Start a rollback. It never fails: a connection that cannot roll back is closed.

        Gives an event only if the caller should wait. With `ends_loan` the connection goes
        straight back to asyncdb's pool, which lends it only once the rollback is over.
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
        if is_unseen and self._roll_back_ahead():
            return None
        # Our statements wait for a rollback in the background. Calls on the driver may not.
        is_unseen = is_unseen and state.was_never_exposed
        self._has_only_read = is_unseen = is_unseen and (ends_loan or self.driver.queues_calls)
        is_leaving = state.was_interrupted or state.is_ending or runtime.is_unwinding()
        work = self._schedule_rollback(is_awaited=not is_leaving)
        return None if is_unseen else work

    def roll_back_unawaited(self) -> bool:
        """For a borrower who is returning it. False, with nothing done, if that has to wait."""
        if self._is_at_rest():
            return True
        if self._lock.held or self._steps:
            return False
        if self._can_end_unseen() and self._roll_back_ahead():
            self._leave_transaction()
            return True
        if self._has_work() and not (self.state.was_never_exposed and self._can_end_unseen()):
            return False
        self.rollback(ends_loan=True)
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

    def _roll_back_ahead(self) -> bool:
        if not self._lock.take():
            return False
        # Whoever has the driver's own connection could get a statement in ahead of it.
        may_hold = self.state.was_never_exposed and self._is_waited_for()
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
