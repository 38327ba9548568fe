"""One physical connection's statements and transaction, whatever happens to their callers."""

import math
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any, TypeVar

from sqlalchemy import exc

from asyncdb import errors, observing
from asyncdb.aio.upkeep import PATIENCE, Chore, Upkeep
from asyncdb.drivers.aio.base import Driver, ServerCursor
from asyncdb.drivers.values import CopyUnsupported, Owner, Result, Traits
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.sql.purity import is_ordinary

T = TypeVar("T")

_INTERRUPTED = (
    "This transaction was interrupted, by a cancellation or a time-out, and can only be rolled back"
)


class Link(Upkeep):
    """Both ways in run their statements here.

    Errors leave as the DB-API errors of SQLAlchemy's dialect, with a diagnosis attached.
    """

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self.generation = driver.shared.generation
        # An interrupted transaction: nothing runs until its owner has rolled back.
        self.doomed = False
        # The latest interruption came in a driver call, and is being taken care of.
        self.interrupted = False
        # Makes the next commit raise, rather than tell, if the server rolls back instead.
        self.must_commit = False
        # The borrower is in a transaction with these traits, for which no BEGIN has been sent.
        self._deferred: Traits | None = None
        # Something was interrupted during this loan, so the borrower could not clean up.
        self._cut_short = False
        self._unfit: str | None = None
        # For the pool.
        self.lender: Any = None
        self.record: Any = None
        self.expires = self.idle_since = 0.0
        self._baseline = driver.traits, driver.autocommit
        # Moves when operations that are still waiting for their turn have become pointless.
        self.epoch = 0

    @property
    def has_transaction(self) -> bool:
        """Whether a commit or rollback has anything to end."""
        return self.doomed or self.driver.owns_transaction

    @property
    def is_in_transaction(self) -> bool:
        """As the borrower sees it: from the first statement until the commit or rollback."""
        if Chore.ROLLBACK in self._chores:
            return self.doomed
        return self.doomed or self._deferred is not None or self.driver.in_transaction

    @property
    def retiring(self) -> str | None:
        """Why the connection, which still works, should not be lent again."""
        return self._unfit or self.driver.retiring

    def expose(self) -> Any:
        """The driver's own connection, in the state that it would have without our shortcuts."""
        driver = self.driver
        driver.note_use()
        driver.exposed = driver.opaque = True
        if not self.home.is_here():
            return driver.native
        if runtime.IS_ASYNC and self._chores and runtime.can_block():
            runtime.block_on(self.settled())
        self.begin_if_deferred()
        return driver.native

    def begin_if_deferred(self) -> None:
        """For blocking code, or code in SQLAlchemy's greenlet, that could tell the difference."""
        if (traits := self._deferred) is None or self.doomed or self.closed:
            return
        if runtime.can_block() and self.driver.has_explicit_begin:
            runtime.block_on(self.begin(traits))
        elif not self.has_transaction:
            self._deferred = None
            self._begin_unawaited(traits)

    def _begin_unawaited(self, traits: Traits) -> None:
        """`driver_connection` is a plain attribute, so its reader cannot wait for a BEGIN."""
        if not self.driver.has_explicit_begin:
            self.driver.begin_ahead(traits)
            return
        if self._chores or not self._turn.take():
            # Another task's statement is running, and may be one that begins nothing.
            self.doom()
            return
        if self.driver.begin_ahead(traits):
            self._turn.release()
            return
        release_calls, began = self.driver.hold_calls(), False

        async def work() -> None:
            nonlocal began
            with suppress(Exception):
                await self.driver.begin(traits)
                began = True

        def after() -> None:
            self._turn.release()
            if not began:
                self._give_up()
            release_calls()

        runtime.Errand(self.home, work, after, lambda: PATIENCE if self._chores else math.inf)

    # Operations

    def execute(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> runtime.Pending[Result]:
        return self.run(self.driver.execute, (sql, parameters, traits, cursor), sql, traits)

    async def read(self, sql: str, parameters: Any, cursor: Any) -> Result:
        """Run a plain read, with no transaction if the session's level makes that the same."""
        driver, traits = self.driver, self.driver.traits
        if driver.reads_committed() is None:
            await self.run(driver.ask_isolation, (), None, None, harmless=True)
        if not driver.reads_committed():
            return await self.execute(sql, parameters, traits, cursor)
        self._deferred = traits
        return await self.run(driver.read, (sql, parameters, cursor), sql, None, harmless=True)

    def fetch(self, cursor: ServerCursor, count: int) -> runtime.Pending[list[Any]]:
        return self.run(cursor.fetch, (count,), None, None, harmless=True)

    def ping(self, timeout: float) -> runtime.Pending[None]:
        return self.run(self.driver.ping, (timeout,), None, None, harmless=True)

    def run(
        self,
        operation: Callable[..., runtime.Pending[T]],
        args: tuple[Any, ...],
        sql: str | None,
        traits: Traits | None,
        *,
        harmless: bool = False,
    ) -> runtime.Pending[T]:
        """Call a driver's operation. A harmless one commits nothing, even when run alone."""
        if observing.observer is None or sql is None:
            return self._run(operation, args, sql, traits, harmless)
        return self._observed(observing.observer, operation, args, sql, traits, harmless)

    async def _observed(
        self, observer: observing.Observer, operation: Callable[..., runtime.Pending[T]], *rest: Any
    ) -> T:
        with observer.operation(self.driver, rest[1]):
            return await self._run(operation, *rest)

    async def _run(
        self,
        operation: Callable[..., runtime.Pending[T]],
        args: tuple[Any, ...],
        sql: str | None,
        traits: Traits | None,
        harmless: bool,
    ) -> T:
        driver = self.driver
        if not self.home.is_here():
            raise self._misplaced()
        if self._chores or not self._turn.take():
            await self._wait_for_turn(traits)
        running = joined = False
        epoch = self.epoch
        try:
            if self.doomed:
                raise exc.PendingRollbackError(_INTERRUPTED)
            if self._ending or driver.closed:
                raise self._lost(ConnectionError("the connection is closed"), committing=False)
            joined = driver.in_transaction
            alone = not joined and (traits is None or driver.begun)
            alone = alone or (traits is None and not driver.has_explicit_begin)
            if sql is not None:
                driver.note_use()
                if driver.shared.lazy_begin and not is_ordinary(sql, driver.database.lower()):
                    driver.doubt_isolation()
            # A retry begins the transaction again, which loses nothing only at its start.
            may_retry = sql is not None and not joined
            running = True
            while True:
                try:
                    # A thread can take the driver's connection in the middle of the operation.
                    if driver.exposed or not runtime.IS_ASYNC:
                        result = await driver.in_turn(operation, args)
                    else:
                        result = await operation(*args)
                except Exception as error:
                    if not (driver.forget_stale(error) and may_retry) or driver.closed:
                        commits = alone or driver.commits.match(sql or "") is not None
                        failure = self._failure(error, traits, commits and not harmless)
                        running = driver.left_running(error) and not driver.closed
                        raise failure  # noqa: B904
                else:
                    running = False
                    return result
                may_retry = False
                if driver.in_transaction:
                    # Should this fail, so will the second try, which reports it.
                    with suppress(Exception):
                        await driver.rollback()
        finally:
            self.last_used = monotonic()
            if traits is not None and epoch == self.epoch:
                # Only now, so that another thread which needs the BEGIN waits for its answer.
                self._deferred = None
            if running:
                self.interrupted = True
                # Unless that transaction is over, and the next may be somebody else's.
                if epoch == self.epoch:
                    self.doomed = joined or traits is not None
                self._cut_short = True
                self._chores.update((Chore.RECOVER, Chore.ROLLBACK))
            self._turn.release()
            if running:
                self._settle()

    async def _wait_for_turn(self, traits: Traits | None) -> None:
        epoch = self.epoch
        try:
            while True:
                while self._chores:
                    await self._settle().wait()
                await self._turn.acquire()
                if not self._chores:
                    break
                self._turn.release()
        except BaseException:
            self.interrupted = self._cut_short = True
            if traits is not None and epoch == self.epoch:
                self.doom()
            raise
        if epoch != self.epoch:
            self._turn.release()
            raise exc.InvalidRequestError(
                "Another task rolled back or released this connection before the statement's turn"
            )

    # Transactions

    def begin(self, traits: Traits) -> runtime.Pending[None]:
        return self.run(self.driver.begin, (traits,), None, traits)

    def defer_begin(self, traits: Traits) -> bool:
        """Leave BEGIN to the transaction's first statement, if no one could tell."""
        if self.driver.exposed or self._chores or not self.driver.can_defer(traits):
            return False
        self._deferred = traits
        return True

    def needs_commit(self) -> bool:
        """The borrower commits. Tells whether `commit` has anything to do."""
        self._deferred = None
        return self.has_transaction

    async def commit(self) -> bool:
        """End the transaction, whatever comes of it. False if the server rolled it back."""
        lost = self.closed and self.driver.begun
        must, self.must_commit = self.must_commit, False
        if self.closed and not (lost or self.doomed):
            return True
        self.driver.check_may_end("commit")
        try:
            committed = await self.run(self.driver.commit, (), "COMMIT", None)
        except BaseException:
            self.rollback()
            raise
        if must and not committed:
            raise errors.not_committed()
        return committed

    def rollback(self) -> runtime.Signal | None:
        """Start a rollback. It never fails: a connection that cannot roll back is closed."""
        self.doomed = self.must_commit = False
        self.epoch += 1
        self._drop_deferred()
        if not self._has_work():
            return None
        self._rollback_is_awaited = not (self._cut_short or self._ending or runtime.is_unwinding())
        return self._order(Chore.ROLLBACK)

    def _drop_deferred(self) -> None:
        if self._deferred is not None:
            self._deferred = None
            self.driver.note_rollback()

    def restore_level(self) -> runtime.Signal | None:
        """Give the session the level in its traits, where the server keeps that."""
        wanted = not self.driver.has_explicit_begin and self.driver.needs_reset
        return self._order(Chore.RESET) if wanted and not self.closed else None

    def doom(self) -> None:
        """Let the open transaction go, and refuse statements until its owner has rolled back."""
        self.doomed = True
        self._order(Chore.ROLLBACK)

    def roll_back_to(self, savepoint: str) -> None:
        """Go back to a savepoint, whose name is quoted already, for a caller that cannot wait."""
        if not self.doomed:
            self._savepoints.append(savepoint)
            self._order(Chore.SAVEPOINT)

    def discard(self, cursor: ServerCursor) -> runtime.Signal | None:
        """Close a cursor that still has rows."""
        return self._order(Chore.PING) if cursor.discard() else None

    # Lending

    def seal(self) -> None:
        """Take the present settings for those that every borrower starts with."""
        self._baseline = self.driver.traits, self.driver.autocommit
        self.driver.seal()

    async def keep_defaults(self) -> None:
        """Take the transaction settings that set-up gave the session for those to go back to."""
        await self.run(self.driver.note_defaults, (), None, None, harmless=True)
        if not self.driver.has_explicit_begin:
            # There the session's level is among the traits.
            self._baseline = self.driver.traits, self._baseline[1]

    def claim_transaction(self) -> None:
        """Take on a transaction that was begun on the driver, as its user has finished."""
        driver = self.driver
        if driver.owner is Owner.NOBODY and driver.in_transaction and not driver.in_drivers_block:
            driver.owner = Owner.BORROWER

    def reclaim(self) -> bool:
        """Undo what a borrower left. Tells whether that is done, or needs `settled`."""
        driver = self.driver
        self.doomed = self.interrupted = self.must_commit = False
        self.epoch += 1
        self._drop_deferred()
        if driver.in_drivers_block:
            # A creator's connection may come inside its maker's transaction, and stays there.
            if not (driver.adopted and driver.nests_in_users_block):
                self._chores.add(Chore.AWAIT_USERS_BLOCK)
            if driver.begun and driver.nests_in_users_block:
                self._chores.add(Chore.ROLLBACK)
        else:
            self.claim_transaction()
            if self._has_work():
                self._chores.add(Chore.ROLLBACK)
        driver.traits, driver.autocommit = self._baseline
        if driver.needs_reset:
            self._chores.add(Chore.RESET)
        return self.end_loan()

    def end_loan(self) -> bool:
        """The part of `reclaim` that any pool class needs. Tells whether nothing is left to do."""
        self._rollback_is_awaited = False
        driver = self.driver
        # SQLAlchemy's dialects drop an interrupted connection, and with it the locks and settings
        # that a `finally` had no chance to release. Ours is kept only if it can be made as good
        # as new, which rules out state on the driver's object, and notes in `info` that would lie.
        if self._cut_short:
            self._cut_short = False
            driver.traits, driver.autocommit = self._baseline
            if driver.can_start_afresh and not (driver.exposed or self.record.info):
                self._chores.add(Chore.START_AFRESH)
            else:
                self._unfit = "interrupted"
        driver.end_loan()
        return not self._chores or self._settle().is_set

    def _has_work(self) -> bool:
        return self.driver.owns_transaction or self.driver.out_of_step or self._turn.held

    # Errors

    def _failure(self, error: Exception, traits: Traits | None, committing: bool) -> Exception:
        driver = self.driver
        if isinstance(error, exc.SQLAlchemyError | CopyUnsupported):
            return error
        diagnosis = driver.diagnose(error)
        if committing and driver.leaves_commit_in_doubt(error):
            driver.terminate()
        if self._ending or driver.closed:
            return self._lost(error, committing=committing)
        asked = traits is not None and traits.read_only
        current = self.generation == driver.shared.generation
        if current and not asked and driver.turned_read_only(error):
            driver.shared.retire("read-only")
        return errors.mark(driver.dbapi_error(driver.shared.dbapi, error), diagnosis)

    def _lost(self, error: Exception, *, committing: bool) -> Exception:
        shared = self.driver.shared
        if not self._ending:
            self.lost, shared.doubted_at = True, monotonic()
        kind = errors.CommitOutcomeUnknown if committing else errors.ConnectionLost
        lost = self.driver.dbapi_error(shared.dbapi, error, always=True)
        return errors.mark(lost, errors.Diagnosis(kind, transient=True))

    def _misplaced(self) -> Exception:
        if self.home.ended:
            where = "the parent process" if self.home.forked else "an event loop that has ended"
            self._ending = True
            error = ConnectionError(f"the connection belongs to {where}")
            return self._lost(error, committing=False)
        return exc.InvalidRequestError(
            "This connection belongs to another event loop. Take one from the pool in this loop"
        )
