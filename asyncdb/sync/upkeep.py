# Generated from asyncdb/aio/upkeep.py by `make generate`. Do not edit.
"""Cleaning a connection up and closing it, out of reach of its user's cancellation."""

import logging
import math
from contextlib import suppress
from enum import IntEnum
from time import monotonic

from asyncdb.drivers import sockets
from asyncdb.drivers.sync.base import Driver
from asyncdb.drivers.values import JOINING, Owner
from asyncdb.runtime import on_threads as runtime

# How long the server gets to stop a statement, roll back or say goodbye.
PATIENCE = 4.0
# How long a caller waits for such work, which goes on without it afterwards.
_GRACE = 0.1
# How long a rollback gets that may rightly be slow, when nobody could interrupt the wait for it.
SLOW_ROLLBACK = 60.0

_log = logging.getLogger("asyncdb")


class Chore(IntEnum):
    """In the order in which they are done."""

    ABORT = 1
    RECOVER = 2
    SAVEPOINT = 3
    ROLLBACK = 4
    AWAIT_USERS_BLOCK = 5
    START_AFRESH = 6
    RESET = 7
    PING = 8
    CLOSE = 9


class Upkeep:
    """The half of a Link that runs in the background.

    Whoever talks to the server holds the turn. Chores are ordered without waiting, and while any
    is pending no statement gets the turn. If one fails or takes too long, the connection closes.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.home = runtime.current_home()
        self.last_used = monotonic()
        # The server or the network ended it.
        self.lost = False
        self._ending = False
        self._turn = runtime.Lock()
        self._chores: set[Chore] = set()
        self._savepoints: list[str] = []
        self._cleaning: runtime.Signal | None = None
        # The borrower asked for the rollback that is under way, and still has the connection.
        self._rollback_is_awaited = False

    @property
    def closed(self) -> bool:
        return self._ending or self.driver.closed or self.home.ended

    def linger(self, work: runtime.Signal | None) -> runtime.Pending[None]:
        """Give cleaning up a moment, so that on a healthy server it is over when this returns.

        Our statements wait for it by themselves. Calls on the driver's own connection do not, so
        a borrower who may make one waits for longer.
        """
        driver = self.driver
        patient = driver.exposed or (driver.adopted and driver.in_drivers_block)
        return runtime.wait_briefly(work, self.home, PATIENCE if patient else _GRACE)

    def settled(self) -> None:
        while self._chores:
            self._settle().wait()

    def check(self, limit: float) -> None:
        """Ping an idle connection, and close it unless it answers in time."""
        answered = False
        try:
            with suppress(Exception):
                with runtime.limit(limit):
                    self.driver.check(limit)
                answered, self.last_used = True, monotonic()
        finally:
            if not answered:
                self._give_up()

    def wait_for_notifications(self, seconds: float) -> None:
        """Deliver them for a while, and then check that the server is still there."""
        with suppress(Exception):
            self.driver.receive(seconds)
        self.check(PATIENCE)

    def close(self) -> runtime.Signal | None:
        """Start saying goodbye to the server. Gives a signal only if that is worth waiting for."""
        self._ending, self._rollback_is_awaited = True, False
        if self.driver.adopted or not self.driver.closes_at_once:
            return self._order(Chore.CLOSE)
        if self._turn.held:
            self._order(Chore.CLOSE)
        else:
            self.terminate()
        return None

    def terminate(self) -> None:
        """Close without a word, except that an interrupted statement is still stopped first."""
        self._ending, self._rollback_is_awaited = True, False
        if not self.home.is_here():
            self._abandon()
        elif self._chores:
            self._order(Chore.CLOSE)
        elif self._turn.take():
            self.driver.terminate()
            self._turn.release()
            if self.driver.adopted:
                self._order(Chore.CLOSE)
        else:
            self.driver.sever()
            self._order(Chore.CLOSE)

    def _order(self, chore: Chore) -> runtime.Signal:
        self._chores.add(chore)
        return self._settle()

    def _settle(self) -> runtime.Signal:
        """Start on the chores, unless that is under way. The signal tells when it is over."""
        if (under_way := self._cleaning) is not None:
            return under_way
        done = runtime.Signal()
        if not self.home.is_here():
            self._abandon()
            done.set()
            return done
        # How most requests end, and so worth doing without a task.
        driver = self.driver
        simple = (
            min(self._chores) is Chore.ROLLBACK
            and driver.in_transaction
            and driver.owns_transaction
            and not driver.out_of_step
            and self._turn.take()
        )
        finished = failed = False
        is_slow = simple and driver.undoes_slowly

        def work() -> None:
            nonlocal finished, failed
            try:
                (driver.rollback() if simple else self._clean())
                finished = True
            except Exception as error:
                failed = True
                _log.info("closing a connection that could not be cleaned up: %r", error)

        def after() -> None:
            if simple:
                if finished:
                    self._chores.discard(Chore.ROLLBACK)
                self.last_used = monotonic()
                self._turn.release()
            if runtime.IS_ASYNC and not (finished or failed) and Chore.RECOVER in self._chores:
                # A loop that shuts down cancels every task. The statement must stop even so.
                self._chores.remove(Chore.RECOVER)
                self._chores.add(Chore.ABORT)
            elif not finished:
                self._give_up()
            self._cleaning = None
            if self._chores:
                self._settle()
            done.set()

        self._cleaning = done
        if simple:
            runtime.Errand(self.home, work, after, lambda: self._time_for_rollback(is_slow))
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
        return SLOW_ROLLBACK if is_slow else PATIENCE

    def _clean(self) -> None:
        driver, chores = self.driver, self._chores
        with runtime.limit(PATIENCE):
            while not (self._turn.take() or self._turn.acquire(_GRACE)):
                if chores == {Chore.PING}:
                    chores.clear()
                    return
                # Another task's statement, in a transaction or on a connection that is ending.
                driver.cancel()
        try:
            for chore in Chore:
                if chore in chores:
                    with runtime.limit(PATIENCE):
                        self._do(chore)
                    chores.discard(chore)
        finally:
            self.last_used = monotonic()
            self._turn.release()

    def _do(self, chore: Chore) -> None:
        driver = self.driver
        if chore is Chore.CLOSE:
            if driver.adopted or not driver.closed:
                driver.close()
        elif driver.closed:
            if chore is Chore.ROLLBACK:
                driver.owner = Owner.NOBODY
            elif chore is Chore.RECOVER:
                driver.after_loss()
        elif chore is Chore.ROLLBACK:
            if driver.out_of_step:
                driver.recover()
            if driver.owns_transaction:
                driver.rollback()
        elif chore is Chore.ABORT:
            driver.cancel()
            raise ConnectionError("its recovery was cancelled")
        elif chore is Chore.RECOVER:
            driver.recover()
        elif chore is Chore.SAVEPOINT:
            while self._savepoints:
                name = self._savepoints.pop(0)
                if driver.in_transaction and Chore.ROLLBACK not in self._chores:
                    driver.execute(f"ROLLBACK TO SAVEPOINT {name}", None, JOINING)
        elif chore is Chore.AWAIT_USERS_BLOCK:
            # Its owner may yet commit it. A rollback now would make that commit a silent no-op,
            # whereas on a connection that was closed for taking too long, it raises.
            while driver.in_drivers_block or driver.in_transaction:
                runtime.Signal().wait(0.005)
        elif chore is Chore.START_AFRESH:
            driver.start_afresh()
        elif chore is Chore.RESET:
            driver.reset()
        else:
            driver.ping(PATIENCE)

    def _give_up(self) -> None:
        self._ending = self.lost = True
        self.driver.shared.doubted_at = monotonic()
        # Where nobody asked for a rollback, a commit must still find that it has lost its work.
        if Chore.ROLLBACK in self._chores:
            self.driver.owner = Owner.NOBODY
        self._chores.clear()
        if self._turn.take():
            self.driver.terminate()
            self._turn.release()
        else:
            self.driver.sever()

    def _abandon(self) -> None:
        """Close from outside the event loop or process that the connection belongs to."""
        self._ending = True
        self._chores.clear()
        if self.home.is_running():
            self.home.call_soon(self.terminate)
        elif not self.driver.inherited:
            # A loop that is not running would never get round to closing the socket.
            if (fd := self.driver.fileno()) is not None:
                sockets.shut_down(fd)
            self.driver.terminate()
