# Generated from asyncdb/aio/pool/loop_pool.py by `make generate`. Do not edit.
"""A pool within one event loop: what it lends, checks, opens and closes, and when.

Callers are served in the order they came, and the pool never has more than max_size connections.
The bookkeeping never awaits, so no cancellation can cut it in half.
"""

import logging
import math
import random
import weakref
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from asyncdb import errors, observing
from asyncdb.runtime import on_threads as runtime
from asyncdb.sync.pool.base import ConnectionFactory, PoolCommon
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.sync.pool.connector import Connector
from asyncdb.sync.pool.diagnostics import describe_state, users_line
from asyncdb.sync.pool.lock import BookkeepingLock
from asyncdb.sync.pool.slots import EXPECTED_WITHIN, Request, Slots

# A connection that has been silent for this long is pinged before it is lent.
_TRUSTED_FOR = 1.0
# One that spoke as recently as this is not even worth a system call.
_FRESH_FOR = 0.001
_SUSPECT = "suspect"

_log = logging.getLogger("asyncdb")


class LoopPool:
    """Only `wait` awaits. Slow work runs as jobs, which report back to plain methods.

    Every change ends in `advance`, so no caller sleeps while something could be done for it.
    """

    def __init__(self, common: PoolCommon, loop_context: runtime.LoopContext) -> None:
        self.common = common
        self.loop_context = loop_context
        self.options = common.options
        self.slots: Slots[PhysicalConnection] = Slots(common.options)
        self.lock = BookkeepingLock()
        self.connector = Connector(self)
        self.ended = False
        self._engine_state = common.engine_state
        self._counts = common.counts
        self._timer: runtime.Timer | None = None
        self._timer_at = math.inf
        self._unwarned: dict[PhysicalConnection, Request[PhysicalConnection]] = {}
        self._on_change: list[runtime.Event] = []
        loop_context.at_end(self.end)

    # Borrowing

    @property
    def has_waiters(self) -> bool:
        return bool(self.slots.waiting)

    def request(self) -> Request[PhysicalConnection]:
        """Ask for a connection. A request that has no item yet must be passed to `wait`."""
        now = monotonic()
        request: Request[PhysicalConnection] = Request(now, runtime.holder())
        if self.options.hold_warning != math.inf:
            request.place = next(filter(None, map(users_line, runtime.calling_frames())), None)
        slots = self.slots
        with self.lock:
            if slots.idle and not slots.waiting and not self.common.closed:
                physical = slots.next_idle()
                if self._reason_not_to_lend(physical, now) is None:
                    self._take_idle(physical)
                    slots.lend(physical, request)
                    self._lent(physical, request, 0.0)
        return request

    def wait(self, request: Request[PhysicalConnection]) -> PhysicalConnection:
        event = runtime.Event()
        request.wake = event.set
        try:
            with self.lock:
                if self.common.closed:
                    raise errors.PoolClosed("The pool is closed")
                slots = self.slots
                if not slots.join(request):
                    raise self._timeout(f"and max_waiting={self.options.max_waiting} is reached")
                # When every slot is lent and others are queued, they have set the time-out's
                # timer already, and `advance` would find nothing to do.
                if len(slots.waiting) == 1 or len(slots.lent) < self.options.max_size:
                    self.advance()
            event.wait()
        except BaseException:
            with self.lock:
                self.slots.leave(request)
            # The cancellation raced with `offer`, which had handed a connection over already.
            if request.item is not None:
                self.release(request.item)
            raise
        if request.item is None:
            assert request.error is not None
            raise request.error.with_traceback(request.traceback)
        return request.item

    def release(self, physical: PhysicalConnection, reason: str | None = None) -> None:
        """Take a connection back. Safe from any thread, and from the garbage collector."""
        if not self.loop_context.is_here():
            if self.loop_context.ended:
                physical.terminate()
            else:
                self.loop_context.call_soon(lambda: self.release(physical, reason))
            return
        with self.lock:
            if self.lock.depth > 1:
                # The garbage collector has called this in the middle of other bookkeeping.
                self.loop_context.call_soon(lambda: self.release(physical, reason))
                return
        # Outside the lock, because on threads the borrower does the cleaning up itself.
        ready = reason is not None or physical.reset_for_reuse()
        with self.lock:
            request = self.slots.lent.pop(physical, None)
            if request is None:
                return
            self._unwarned.pop(physical, None)
            now = physical.idle_since = monotonic()
            if observing.observer is not None:
                observing.observer.released(self.common.name, now - request.since)
            if reason is not None:
                self._close(physical, reason)
            elif ready:
                self._put_back(physical, now)
                if physical in self.slots.lent and not self._on_change:
                    return  # handed straight on, which leaves nothing else to do
            else:
                self._start_check(
                    physical, physical.cleaned_up, now + EXPECTED_WITHIN, self.deliver
                )
            if self.slots.waiting or self._on_change or self.options.min_size:
                self.advance()

    def exchange(self, old: PhysicalConnection, new: PhysicalConnection) -> None:
        """A borrower has replaced its connection by itself."""
        with self.lock:
            if (request := self.slots.lent.pop(old, None)) is not None:
                self._unwarned.pop(old, None)
                self._counts.closed["invalidated"] += 1
                self.register(new, "demand")
                self.slots.lend(new, request)

    def _lent(
        self, physical: PhysicalConnection, request: Request[PhysicalConnection], waited: float
    ) -> None:
        self._counts.acquired += 1
        if waited:
            self._counts.waited(waited)
            request.since += waited
        if self.options.hold_warning != math.inf:
            self._unwarned[physical] = request
            self.wake_at(request.since + self.options.hold_warning)
        if observing.observer is not None:
            observing.observer.acquired(self.common.name, waited)

    def _timeout(self, why: str) -> errors.PoolTimeout:
        self._counts.timeouts += 1
        failure = self.connector.failure
        state = describe_state(self.slots, failure, monotonic())
        error = errors.PoolTimeout(f"No connection is free {why}: {state}")
        error.__cause__ = failure
        return error

    # Judging connections

    def _reason_to_close(self, physical: PhysicalConnection, now: float) -> str | None:
        if self.common.closed or self.ended:
            return "pool closed"
        if physical.closed:
            return "lost"
        if (reason := physical.retiring) is not None:
            return reason
        if physical.generation != self._engine_state.generation:
            return self._engine_state.retired_for
        return "max_lifetime" if now >= physical.expires else None

    def _reason_not_to_lend(self, physical: PhysicalConnection, now: float) -> str | None:
        return self._reason_to_close(physical, now) or self._reason_to_doubt(physical, now)

    def _reason_to_doubt(self, physical: PhysicalConnection, now: float) -> str | None:
        silence = now - physical.last_used
        if silence > _FRESH_FOR and not physical.driver.looks_alive():
            return "lost"
        doubted = silence > _TRUSTED_FOR or physical.last_used < self._engine_state.doubted_at
        return _SUSPECT if doubted else None

    # Moving connections. All of this runs inside the lock.

    def register(self, physical: PhysicalConnection, reason: str) -> None:
        now = physical.idle_since = physical.last_used = monotonic()
        physical.pool = self
        # Connections that were opened together must not all expire together.
        physical.expires = now + self.options.max_lifetime * random.uniform(0.9, 1.0)
        self._counts.opened[reason] += 1

    def offer(self, physical: PhysicalConnection, now: float) -> None:
        if self.common.closed or self.ended:
            self._close(physical, "pool closed")
        elif (request := self.slots.offer(physical)) is not None:
            self._lent(physical, request, now - request.since)
        elif self.slots.live > self.options.keep:
            self.wake_at(
                min(physical.expires, self.slots.idle[0].idle_since + self.options.max_idle)
            )
        else:
            self.wake_at(physical.expires)

    def deliver(self, physical: PhysicalConnection, now: float) -> None:
        """Offer a connection that a job has finished with.

        A busy loop may have read the job's last reply long after it came, and the server may have
        hung up since, so the socket is looked at once more.
        """
        if physical.driver.looks_alive():
            self.offer(physical, now)
        else:
            self._check(physical, now + EXPECTED_WITHIN)

    def _put_back(self, physical: PhysicalConnection, now: float) -> None:
        if (reason := self._reason_to_close(physical, now)) is not None:
            self._close(physical, reason)
            self.sweep()
        elif self.slots.waiting and self._reason_to_doubt(physical, now) is not None:
            # Its borrower left it unused for a while. `advance` has it checked.
            self.slots.idle.append(physical)
            self.wake_at(now)
        else:
            self.offer(physical, now)

    def _take_idle(self, physical: PhysicalConnection) -> None:
        idle = self.slots.idle
        if idle[-1] is physical:
            idle.pop()
        else:
            idle.remove(physical)

    def _start_check(
        self,
        physical: PhysicalConnection,
        work: Callable[[], runtime.Pending[None]],
        due: float,
        then: Callable[[PhysicalConnection, float], None],
    ) -> None:
        def after() -> None:
            with self.lock:
                del self.slots.checking[physical]
                now = monotonic()
                if (reason := self._reason_to_close(physical, now)) is None:
                    then(physical, now)
                else:
                    self._close(physical, reason)
                self.advance()

        self.slots.checking[physical] = due
        runtime.Job(work, after)

    def _check(self, physical: PhysicalConnection, due: float) -> None:
        # Time must be left to connect afresh before the caller's deadline.
        limit = min(2.0, max(EXPECTED_WITHIN, self.options.timeout / 2))
        self._start_check(physical, lambda: physical.check(limit), due, self.offer)

    def _close(self, physical: PhysicalConnection, reason: str) -> None:
        self._counts.closed[reason] += 1
        _log.debug("closing a connection: %s", reason)
        if reason == "lost":
            self.connector.doubt()
        if reason == "detached":
            return
        factory = self.common.factory
        if self.ended:
            factory.terminate(physical)
            return

        def after() -> None:
            if not physical.driver.closed:
                physical.terminate()
            with self.lock:
                self.slots.closing.discard(physical)
                self.advance()

        self.slots.closing.add(physical)
        runtime.Job(lambda: factory.close(physical), after)

    def advance(self) -> None:
        """Do what can be done for the waiting callers and for min_size."""
        slots, now = self.slots, monotonic()
        while slots.waiting and slots.idle:
            physical = slots.next_idle()
            reason = self._reason_not_to_lend(physical, now)
            if reason is None:
                self._take_idle(physical)
                self.offer(physical, now)
            elif reason != _SUSPECT:
                self._take_idle(physical)
                self._close(physical, reason)
            elif slots.unserved(now) <= 0:
                break
            else:
                # If one ping is overdue, the other idle connections are probably dead too. Their
                # checks then count as overdue from the start, so that new ones are opened at once.
                hopeless = any(due <= now for due in slots.checking.values())
                self._take_idle(physical)
                self._check(physical, now if hopeless else now + EXPECTED_WITHIN)
        if not (self.common.closed or self.ended):
            self.connector.open(slots.shortfall(now), now)
        if (first := slots.first_request) is not None:
            self.wake_at(first.since + self.options.timeout)
            if slots.checking and (slots.idle or slots.room):
                self.wake_at(min((t for t in slots.checking.values() if t > now), default=math.inf))
        while self._on_change:
            self._on_change.pop().set()

    # Time

    def wake_at(self, when: float) -> None:
        if when < self._timer_at and not self.ended:
            if self._timer is not None:
                self._timer.cancel()
            # The timer must not keep alive a pool that its user has dropped.
            sweep = weakref.WeakMethod(self._tick)
            delay = min(max(0.0, when - monotonic()), 3600.0)
            self._timer_at = when
            self._timer = self.loop_context.call_later(delay, lambda: (sweep() or _nothing)())

    def _tick(self) -> None:
        with self.lock:
            self._timer_at = math.inf
            self.sweep()

    def sweep(self) -> None:
        """Deal with everything whose time has come."""
        with self.lock:
            slots, options, now = self.slots, self.options, monotonic()
            while (first := slots.first_request) is not None:
                if self.common.closed:
                    slots.refuse_first(errors.PoolClosed("The pool is closed"))
                elif now >= first.since + options.timeout:
                    slots.refuse_first(self._timeout(f"after {options.timeout:g} s"))
                else:
                    break
            for physical in list(slots.idle):
                idles_out = math.inf
                if slots.live > options.keep:
                    idles_out = physical.idle_since + options.max_idle
                reason = self._reason_to_close(physical, now) or (
                    "max_idle" if now >= idles_out else None
                )
                if reason is None:
                    self.wake_at(min(physical.expires, idles_out))
                else:
                    self._take_idle(physical)
                    self._close(physical, reason)
            for physical, request in list(self._unwarned.items()):
                if now < request.since + options.hold_warning:
                    self.wake_at(request.since + options.hold_warning)
                    break
                del self._unwarned[physical]
                _log.warning("a connection has been %s", request.describe(now))
            self.advance()

    # Ending

    def until(self, condition: Callable[[], bool], timeout: float | None) -> None:
        """Wait a bounded time for the slots to meet a condition."""
        with suppress(TimeoutError):
            with runtime.limit(timeout):
                while True:
                    changed = runtime.Event()
                    with self.lock:
                        if condition():
                            return
                        self._on_change.append(changed)
                    changed.wait()

    def turn_away(self, error: Exception) -> list[PhysicalConnection]:
        """Give the waiting callers this error, and tell which connections are lent."""
        with self.lock:
            while self.slots.waiting:
                self.slots.refuse_first(error)
            return list(self.slots.lent)

    def recall(self) -> None:
        """Close the connections that are still lent, under their borrowers."""
        with self.lock:
            self._unwarned.clear()
            while self.slots.lent:
                physical, request = self.slots.lent.popitem()
                _log.warning("closing a connection %s", request.describe(monotonic()))
                self._close(physical, "pool closed")

    def end(self) -> None:
        """The event loop or the process is ending, and nothing can be waited for any more."""
        with self.lock:
            self.ended = True
            if self._timer is not None:
                self._timer.cancel()
            self.connector.stop()
            while self.slots.idle:
                self._close(self.slots.idle.pop(), "loop ended")


def loan_of(physical: PhysicalConnection) -> Request[PhysicalConnection] | None:
    """The loan of a connection that is lent. It takes no lock, for the garbage collector's sake."""
    pool = physical.pool
    return pool.slots.lent.get(physical) if isinstance(pool, LoopPool) else None


def factory_of(physical: PhysicalConnection) -> ConnectionFactory:
    """That of the primary's pool or a replica's, whichever has lent the connection."""
    assert isinstance(physical.pool, LoopPool)
    return physical.pool.common.factory


def _nothing() -> None:
    pass
