# Generated from asyncdb/aio/pool/operations.py by `make generate`. Do not edit.
"""Running one driver operation at a time on a connection, whatever happens to its caller.

An operation ends in one of three ways. It returns. It raises the DB-API error of SQLAlchemy's own
dialect, with a diagnosis attached. Or it is interrupted, and then its caller is freed at once while
the statement is stopped and rolled back in the background.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any, Protocol, TypeVar, TypeVarTuple

from sqlalchemy import exc

from asyncdb import errors, observing
from asyncdb.replication.consistency import entered
from asyncdb.runtime import on_threads as runtime
from asyncdb.sql.purity import is_ordinary
from asyncdb.sync.drivers.base import Driver
from asyncdb.sync.pool.cleanup import CleanupStep
from asyncdb.sync.pool.committing import Committing
from asyncdb.values import CopyUnsupported, TransactionOptions

T = TypeVar("T")
Args = TypeVarTuple("Args")

_INTERRUPTED = (
    "This transaction was interrupted, by a cancellation or a time-out, and can only be rolled back"
)


class Reader(Protocol):
    """What a reader's loan does about each operation. `reading.py` has the one class."""

    def is_behind(self, operation: object, sql: str | None) -> bool: ...

    def run_behind(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str | None,
        tx_options: TransactionOptions | None,
        harmless: bool,
    ) -> runtime.Pending[T]: ...

    def wrapper(
        self, operation: object, sql: str | None, tx_options: TransactionOptions | None
    ) -> Callable[..., Any] | None: ...

    def end(self) -> None: ...

    def move_to(self, physical: Any) -> None: ...


class Operations(Committing):
    # Set while a reader has the connection.
    reader: Reader | None = None

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self.generation = driver.engine_state.generation
        # Grows at each rollback and at the end of each loan. A task that waited for the lock
        # meanwhile must not run its statement in the next transaction, or the next borrower's.
        self.epoch = 0
        # The latest SQL that an engine found to be a plain read, which locks and writes nothing.
        self.plain_read: str | None = None
        # Whether every operation of the open transaction was one of those, and succeeded.
        self._has_only_read = False

    def run(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str | None,
        tx_options: TransactionOptions | None,
        *,
        harmless: bool = False,
        is_judged: bool = False,
    ) -> runtime.Pending[T]:
        """Call a driver's operation. A harmless one commits nothing, even when run alone."""
        if self.reader is not None and not is_judged and self.reader.is_behind(operation, sql):
            return self.reader.run_behind(operation, args, sql, tx_options, harmless)
        if observing.observer is None or sql is None:
            return self._run(operation, args, sql, tx_options, harmless)
        return self._observed(
            observing.observer, sql, lambda: self._run(operation, args, sql, tx_options, harmless)
        )

    def abort_transaction(self) -> None:
        """Let the open transaction go, and refuse statements until its owner has rolled back."""
        self.state.abort()
        self._schedule(CleanupStep.ROLLBACK)

    def mark_survived(self, error: BaseException | None) -> None:
        """Note on a cancellation or a time-out that this connection is recovering from it."""
        if error is not None:
            vars(error)["_asyncdb_survivor"] = id(self)

    def has_survived(self, error: BaseException) -> bool:
        """The error may also have come from another connection, which a listener was using."""
        return vars(error).pop("_asyncdb_survivor", None) == id(self) and not self.closed

    def _observed(
        self, observer: observing.Observer, sql: str, run: Callable[[], runtime.Pending[T]]
    ) -> T:
        with observer.operation(self.driver, sql):
            return run()

    def _run(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str | None,
        tx_options: TransactionOptions | None,
        harmless: bool,
    ) -> T:
        driver, state = self.driver, self.state
        if not (self.loop_context.is_here() or self.wait_to_move_here()):
            raise self._misplaced()
        if self._steps or not self._lock.take():
            self._wait_for_lock(tx_options)
        # While `running`, the server may be at work, and an exception here leaves it so.
        running = joined = False
        epoch = self.epoch
        try:
            if state.needs_rollback:
                raise exc.PendingRollbackError(_INTERRUPTED)
            if state.is_ending or driver.closed:
                raise self._lost(ConnectionError("the connection is closed"), committing=False)
            joined = driver.in_transaction
            had_begun = state.has_begun
            had_only_read = self._has_only_read
            only_reads = had_only_read or not (joined or had_begun)
            only_reads = only_reads and sql is not None and sql is self.plain_read
            self._has_only_read = False
            if sql is not None:
                if not state.is_set_up:
                    state.note_statement()
                if driver.engine_state.lazy_begin and not is_ordinary(sql, driver.database.lower()):
                    driver.doubt_isolation()
            reader = self.reader
            wrapper = None if reader is None else reader.wrapper(operation, sql, tx_options)
            if wrapper is None and driver.settings is not None and sql is not None:
                wrapper = driver.under_settings
            if wrapper is not None:
                operation, args = wrapper, (operation, args, sql, tx_options)  # type: ignore[assignment]
            if driver.rollback_is_unanswered:
                operation, args = driver.after_rollback, (operation, args)  # type: ignore[assignment]
            if reader is not None:
                harmless = True
            elif (self.ledger is not None or entered()) and self._is_noted(harmless):
                operation, args = self._noting_commits, (operation, args, sql, had_only_read)  # type: ignore[assignment]
            # A retry begins the transaction again, which loses nothing only at its start.
            may_retry = sql is not None and not joined
            running = True
            while True:
                try:
                    # A thread can take the driver's connection in the middle of the operation.
                    if state.is_exposed or not runtime.IS_ASYNC:
                        result = driver.exclusively(operation, args)
                    else:
                        result = operation(*args)
                except Exception as error:
                    if not (driver.forget_stale(error) and may_retry) or driver.closed:
                        commits = not harmless and self._commits(sql, tx_options, joined, had_begun)
                        failure = self._failure(error, tx_options, commits)
                        running = driver.left_running(error) and not driver.closed
                        raise failure  # noqa: B904
                else:
                    running, self._has_only_read = False, only_reads
                    return result
                may_retry = False
                if driver.in_transaction:
                    # Should this fail, so will the second try, which reports it.
                    with suppress(Exception):
                        driver.rollback()
        finally:
            self.last_used = monotonic()
            if running:
                self.mark_survived(sys.exception())
                # If another task has rolled back meanwhile, the transaction is no longer this one.
                in_transaction = joined or tx_options is not None
                state.interrupt(loses_transaction=in_transaction and epoch == self.epoch)
                self._steps.update((CleanupStep.RECOVER, CleanupStep.ROLLBACK))
            self._lock.release()
            if running:
                self._start_cleanup()

    def _wait_for_lock(self, tx_options: TransactionOptions | None) -> None:
        epoch = self.epoch
        try:
            while True:
                self.cleaned_up()
                self._lock.acquire()
                if not self._steps:
                    break
                self._lock.release()
        except BaseException as error:
            self.mark_survived(error)
            self.state.interrupt(loses_transaction=False)
            # The statement never ran, so its transaction must not commit without it.
            if tx_options is not None and epoch == self.epoch:
                self.abort_transaction()
            raise
        if epoch != self.epoch:
            self._lock.release()
            raise exc.InvalidRequestError(
                "Another task rolled back or released this connection before the statement ran"
            )

    # Errors

    def _commits(
        self, sql: str | None, tx_options: TransactionOptions | None, joined: bool, had_begun: bool
    ) -> bool:
        """Whether the operation commits, so that losing the connection leaves its outcome open."""
        driver = self.driver
        if tx_options is None:
            alone = not (joined and driver.has_explicit_begin)
        else:
            alone = had_begun and not joined  # after a COMMIT that was written as SQL
        return alone or driver.commits.match(sql or "") is not None

    def _failure(
        self, error: Exception, tx_options: TransactionOptions | None, committing: bool
    ) -> Exception:
        driver, engine_state = self.driver, self.driver.engine_state
        if isinstance(error, exc.SQLAlchemyError | CopyUnsupported):
            return error
        diagnosis = driver.diagnose(error)
        if committing and driver.leaves_commit_in_doubt(error):
            driver.terminate()
        if self.state.is_ending or driver.closed:
            return self._lost(error, committing=committing)
        asked = self.reader is not None or (tx_options is not None and tx_options.read_only)
        current = self.generation == engine_state.generation
        if current and not asked and driver.turned_read_only(error):
            engine_state.retire("read-only")
        return errors.mark(driver.dbapi_error(engine_state.dbapi, error), diagnosis)

    def _lost(self, error: Exception, *, committing: bool) -> Exception:
        engine_state = self.driver.engine_state
        if not self.state.is_ending:
            self.state.lose()
            engine_state.doubted_at = monotonic()
        kind = errors.CommitOutcomeUnknown if committing else errors.ConnectionLost
        lost = self.driver.dbapi_error(engine_state.dbapi, error, always=True)
        return errors.mark(lost, errors.Diagnosis(kind, transient=True))

    def _misplaced(self) -> Exception:
        context = self.loop_context
        if context.ended:
            where = "the parent process" if context.forked else "an event loop that has ended"
            self.state.close()
            error = ConnectionError(f"the connection belongs to {where}")
            return self._lost(error, committing=False)
        if self.driver.serves_any_loop:
            return exc.InvalidRequestError(
                "This connection is busy in another event loop. Two loops can only use it in turn"
            )
        return exc.InvalidRequestError(
            "This connection belongs to another event loop. Take one from the pool in this loop"
        )
