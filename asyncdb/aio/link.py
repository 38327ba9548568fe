"""One physical connection's statements and transaction, whatever happens to their callers."""

from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any, TypeVar

from sqlalchemy import exc

from asyncdb import errors, observing
from asyncdb.aio.upkeep import Upkeep
from asyncdb.drivers.aio.base import Driver, ServerCursor
from asyncdb.drivers.values import CopyUnsupported, Result, Traits
from asyncdb.runtime import on_asyncio as runtime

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
        return self.doomed or self.driver.begun or self.driver.in_transaction

    # Operations

    def execute(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> runtime.Pending[Result]:
        return self.run(self.driver.execute, (sql, parameters, traits, cursor), sql, traits)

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
            # Nothing is lost by running the first statement of a transaction a second time.
            may_retry = sql is not None and not joined
            running = True
            while True:
                try:
                    result = await operation(*args)
                except Exception as error:
                    committing = not harmless and (alone or bool(driver.commits.match(sql or "")))
                    stale = driver.forget_stale(error, committing=committing)
                    if not (stale and may_retry) or driver.closed:
                        failure = self._failure(error, traits, committing)
                        running = driver.left_running(error) and not driver.closed
                        raise failure  # noqa: B904
                else:
                    running = False
                    return result
                may_retry = False
                # Should this fail, so will the second try, which reports it.
                with suppress(Exception):
                    await driver.rollback()
        finally:
            self.last_used = monotonic()
            if running:
                self.interrupted = True
                # Unless that transaction is over, and the next may be somebody else's.
                if epoch == self.epoch:
                    self.doomed = joined or traits is not None
                self._chores.update(("recover", "rollback"))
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
            self.interrupted = True
            if traits is not None and epoch == self.epoch:
                self.doom()
            raise
        if epoch != self.epoch:
            self._turn.release()
            raise exc.InvalidRequestError(
                "Another task rolled back or released this connection before the statement's turn"
            )

    # Transactions

    async def commit(self) -> bool:
        """End the transaction, whatever comes of it. False if the server rolled it back."""
        lost = self.closed and self.driver.begun
        must, self.must_commit = self.must_commit, False
        if self.closed and not (lost or self.doomed):
            return True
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
        return self._order("rollback") if self._has_work() else None

    def doom(self) -> None:
        """Let the open transaction go, and refuse statements until its owner has rolled back."""
        self.doomed = True
        self._order("rollback")

    def roll_back_to(self, savepoint: str) -> None:
        """Go back to a savepoint, whose name is quoted already, for a caller that cannot wait."""
        if not self.doomed:
            self._savepoints.append(savepoint)
            self._order("savepoint")

    def discard(self, cursor: ServerCursor) -> runtime.Signal | None:
        """Close a cursor that still has rows."""
        return self._order("ping") if cursor.discard() else None

    # Lending

    def seal(self) -> None:
        """Take the present settings for those that every borrower starts with."""
        self._baseline = self.driver.traits, self.driver.autocommit
        self.driver.seal()

    def reclaim(self) -> bool:
        """Undo what a borrower left. Tells whether that is done, or needs `settled`."""
        driver = self.driver
        self.doomed = self.interrupted = self.must_commit = False
        self.epoch += 1
        driver.traits, driver.autocommit = self._baseline
        if self._has_work():
            self._chores.add("rollback")
        if driver.needs_reset:
            self._chores.add("reset")
        return not self._chores or self._settle().is_set

    def _has_work(self) -> bool:
        driver = self.driver
        return driver.begun or driver.in_transaction or driver.out_of_step or self._turn.held

    # Errors

    def _failure(self, error: Exception, traits: Traits | None, committing: bool) -> Exception:
        driver = self.driver
        if isinstance(error, exc.SQLAlchemyError | CopyUnsupported):
            return error
        diagnosis = driver.diagnose(error)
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
