"""Cleaning a connection up and closing it, out of reach of its user's cancellation.

Steps are scheduled without waiting, and run in the background in a fixed order. Whoever talks to
the server holds the connection's lock, and while a step is pending no statement gets that lock. If
a step fails or takes too long, the connection is closed, which makes the server undo everything.
"""

import logging
import math
from contextlib import suppress
from enum import IntEnum
from time import monotonic

from asyncdb.aio.drivers.base import Driver
from asyncdb.connection_state import Transaction
from asyncdb.replication.commits import Commits
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sockets
from asyncdb.values import JOINING

# How long the server gets to stop a statement, roll back or say goodbye.
CLEANUP_TIMEOUT = 4.0
# How long a caller waits for such work, which goes on without it afterwards.
_GRACE = 0.1
# How long a rollback gets that may rightly be slow, when nobody could interrupt the wait for it.
SLOW_ROLLBACK = 60.0

_log = logging.getLogger("asyncdb")


class CleanupStep(IntEnum):
    """In the order in which they are done."""

    # Send a last cancel request and close, because the event loop is shutting down.
    ABORT = 1
    # Stop an interrupted statement, and read what the server still has to say.
    RECOVER = 2
    # Roll back to a savepoint whose block was cancelled.
    SAVEPOINT = 3
    ROLLBACK = 4
    # Wait for the user's `transaction()` on the driver's own connection to end.
    AWAIT_USERS_BLOCK = 5
    # Drop the locks and settings that an interrupted borrower could not.
    START_AFRESH = 6
    # Restore the session's default isolation level and mode.
    RESET = 7
    # One round trip, which carries the closing of discarded cursors.
    PING = 8
    CLOSE = 9


class Cleanup:
    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.opened_in = runtime.current_loop_context()
        # Where it works now, which `move_here` may change.
        self.loop_context = self.opened_in
        self.last_used = monotonic()
        self.state = driver.state
        self._lock = runtime.Lock()
        self._steps: set[CleanupStep] = set()
        self._savepoints: list[str] = []
        self._cleaning: runtime.Event | None = None
        # The borrower asked for the rollback that is under way, and still has the connection.
        self._rollback_is_awaited = False
        # An interrupted operation may yet commit, so these are told again once it has stopped.
        self._after_recovery: list[Commits] = []

    @property
    def closed(self) -> bool:
        if self.state.is_ending or self.driver.closed:
            return True
        return not self.driver.serves_any_loop and self.loop_context.ended

    def move_here(self) -> bool:
        """Whether the caller's event loop may use the connection, moving it there if need be.

        It moves only while nothing runs on it, since that work would wake waiters of the old loop.
        """
        if self.loop_context.is_here():
            return True
        is_busy = self._lock.held or self._cleaning is not None
        if is_busy or not self.driver.serves_any_loop or self.loop_context.forked:
            return False
        try:
            self.loop_context = runtime.current_loop_context()
        except RuntimeError:  # no loop is running
            return False
        return True

    async def wait_to_move_here(self) -> bool:
        """The same, allowing another loop the time to finish a clean-up.

        That loop cannot wake this one, and may itself be blocked until this one has finished.
        """
        deadline = monotonic() + CLEANUP_TIMEOUT
        while not self.move_here():
            is_worth_it = self.driver.serves_any_loop and self.loop_context.is_running()
            if not (is_worth_it and self._cleaning is not None and monotonic() < deadline):
                return False
            await runtime.sleep(0.005)
        return True

    def wait_for_cleanup(self, work: runtime.Event | None) -> runtime.Pending[None]:
        """Give cleaning up a moment, so that on a healthy server it is over when this returns.

        Our statements wait for it by themselves. Calls on the driver's own connection do not, so
        a borrower who may make one waits for longer.
        """
        driver = self.driver
        patient = self.state.is_exposed or (driver.from_creator and driver.in_drivers_block)
        return runtime.wait_briefly(work, self.loop_context, CLEANUP_TIMEOUT if patient else _GRACE)

    async def cleaned_up(self) -> None:
        while self._steps:
            if not await self.wait_to_move_here():
                self._abandon()
                return
            if self._steps:
                await self._start_cleanup().wait()

    async def check(self, limit: float) -> None:
        """Ping an idle connection, and close it unless it answers in time."""
        answered = False
        try:
            with suppress(Exception):
                async with runtime.limit(limit):
                    await self.driver.check(limit)
                answered, self.last_used = True, monotonic()
        finally:
            if not answered:
                self._give_up()

    async def wait_for_notifications(self, seconds: float) -> None:
        """Deliver them for a while, and then check that the server is still there."""
        with suppress(Exception):
            await self.driver.receive(seconds)
        await self.check(CLEANUP_TIMEOUT)

    def close(self) -> runtime.Event | None:
        """Start saying goodbye to the server. Gives an event only if that is worth waiting for."""
        self.state.close()
        self._rollback_is_awaited = False
        if self.driver.from_creator or not self.driver.closes_at_once:
            return self._schedule(CleanupStep.CLOSE)
        if self._lock.held:
            self._schedule(CleanupStep.CLOSE)
        else:
            self.terminate()
        return None

    def terminate(self) -> None:
        """Close without a word, except that an interrupted statement is still stopped first."""
        self.state.close()
        self._rollback_is_awaited = False
        if not self.move_here():
            self._abandon()
        elif self._steps:
            self._schedule(CleanupStep.CLOSE)
        elif self._lock.take():
            self.driver.terminate()
            self._lock.release()
            if self.driver.from_creator:
                self._schedule(CleanupStep.CLOSE)
        else:
            self.driver.break_off()
            self._schedule(CleanupStep.CLOSE)

    def break_off(self) -> None:
        """Make whatever runs on it fail now, and all that would follow, as on a lost connection."""
        if self.move_here():
            self._give_up()

    def _schedule_rollback(self, *, is_awaited: bool) -> runtime.Event:
        self._rollback_is_awaited = is_awaited
        return self._schedule(CleanupStep.ROLLBACK)

    def _schedule(self, step: CleanupStep) -> runtime.Event:
        self._steps.add(step)
        return self._start_cleanup()

    def _start_cleanup(self) -> runtime.Event:
        """Start on the steps, unless that is under way. The event tells when it is over."""
        if (under_way := self._cleaning) is not None:
            return under_way
        done = runtime.Event()
        if not (self.loop_context.is_here() or self.move_here()):
            self._abandon()
            done.set()
            return done
        # Most requests end in a plain ROLLBACK, so that case is spared the cost of a task.
        driver = self.driver
        simple = (
            min(self._steps) is CleanupStep.ROLLBACK
            and driver.in_transaction
            and driver.owns_transaction
            and not driver.out_of_step
            and self._lock.take()
        )
        finished = failed = False
        is_slow = simple and driver.undoes_slowly

        async def work() -> None:
            nonlocal finished, failed
            try:
                await (driver.rollback() if simple else self._clean())
                finished = True
            except Exception as error:
                failed = True
                _log.info("closing a connection that could not be cleaned up: %r", error)

        def after() -> None:
            if simple:
                if finished:
                    self._steps.discard(CleanupStep.ROLLBACK)
                self.last_used = monotonic()
                self._lock.release()
            if runtime.IS_ASYNC and not (finished or failed) and CleanupStep.RECOVER in self._steps:
                # A loop that shuts down cancels every task. The statement must stop even so.
                self._steps.remove(CleanupStep.RECOVER)
                self._steps.add(CleanupStep.ABORT)
            elif not finished:
                self._give_up()
            if self.state.transaction is Transaction.HANDED_OVER and not driver.in_transaction:
                # A connection that is given back under its ROLLBACK seems to have a transaction
                # of the borrower's. That claim must not pass to the next one on the driver.
                self.state.end_transaction()
            while self._after_recovery:
                self._after_recovery.pop().note()
            self._cleaning = None
            if self._steps:
                self._start_cleanup()
            done.set()

        self._cleaning = done
        if simple:
            runtime.EagerJob(
                self.loop_context, work, after, lambda: self._time_for_rollback(is_slow)
            )
        else:
            runtime.Job(work, after, inline=True)
        return done

    def _time_for_rollback(self, is_slow: bool) -> float:
        """A slow server looks like a silent one, so the limit depends on who is kept waiting.

        While the borrower has the connection, that is only the borrower, who can cancel. On
        threads the answer is needed before it is known whether the connection is going back.
        """
        if self._rollback_is_awaited:
            return math.inf if runtime.IS_ASYNC or is_slow else SLOW_ROLLBACK
        return SLOW_ROLLBACK if is_slow else CLEANUP_TIMEOUT

    async def _clean(self) -> None:
        driver, steps = self.driver, self._steps
        async with runtime.limit(CLEANUP_TIMEOUT):
            while not (self._lock.take() or await self._lock.acquire(_GRACE)):
                if steps == {CleanupStep.PING}:
                    steps.clear()
                    return
                # Another task's statement, in a transaction or on a connection that is ending.
                await driver.cancel()
        try:
            for step in CleanupStep:
                if step in steps:
                    async with runtime.limit(CLEANUP_TIMEOUT):
                        await self._do(step)
                    steps.discard(step)
        finally:
            self.last_used = monotonic()
            self._lock.release()

    async def _do(self, step: CleanupStep) -> None:
        driver = self.driver
        if step is CleanupStep.CLOSE:
            if driver.from_creator or not driver.closed:
                await driver.close()
        elif driver.closed:
            if step is CleanupStep.ROLLBACK:
                self.state.end_transaction()
            elif step is CleanupStep.RECOVER:
                await driver.after_loss()
        elif step is CleanupStep.ROLLBACK:
            if driver.out_of_step:
                await driver.recover()
            if driver.owns_transaction:
                await driver.rollback()
        elif step is CleanupStep.ABORT:
            await driver.cancel()
            raise ConnectionError("its recovery was cancelled")
        elif step is CleanupStep.RECOVER:
            await driver.recover()
        elif step is CleanupStep.SAVEPOINT:
            while self._savepoints:
                name = self._savepoints.pop(0)
                if driver.in_transaction and CleanupStep.ROLLBACK not in self._steps:
                    await driver.execute(f"ROLLBACK TO SAVEPOINT {name}", None, JOINING)
        elif step is CleanupStep.AWAIT_USERS_BLOCK:
            # Its owner may yet commit it. A rollback now would make that commit a silent no-op,
            # whereas on a connection that was closed for taking too long, it raises.
            while driver.in_drivers_block or driver.in_transaction:
                await runtime.Event().wait(0.005)
        elif step is CleanupStep.START_AFRESH:
            await driver.start_afresh()
        elif step is CleanupStep.RESET:
            await driver.reset()
        else:
            await driver.ping(CLEANUP_TIMEOUT)

    def _give_up(self) -> None:
        self.state.lose()
        self.driver.engine_state.doubted_at = monotonic()
        # Where nobody asked for a rollback, a commit must still find that it has lost its work.
        if CleanupStep.ROLLBACK in self._steps:
            self.state.end_transaction()
        self._steps.clear()
        if self._lock.take():
            self.driver.terminate()
            self._lock.release()
        else:
            self.driver.break_off()

    def _abandon(self) -> None:
        """Close from outside the event loop or process that the connection belongs to."""
        self.state.close()
        self._steps.clear()
        if self.loop_context.is_running():
            self.loop_context.call_soon(self.terminate)
        elif not self.driver.inherited:
            # A loop that is not running would never get round to closing the socket.
            if (fd := self.driver.fileno()) is not None:
                sockets.shut_down(fd)
            self.driver.terminate()
