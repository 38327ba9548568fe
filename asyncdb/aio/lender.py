"""A pool within one event loop: what it lends, checks, opens and closes, and when."""

import logging
import math
import random
import weakref
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import TYPE_CHECKING

from asyncdb import errors, observing
from asyncdb.aio.link import Link
from asyncdb.aio.opener import Opener
from asyncdb.pooling.guard import Guard
from asyncdb.pooling.ledger import EXPECTED_WITHIN, Claim, Ledger
from asyncdb.pooling.stats import describe_loan, describe_state, users_line
from asyncdb.runtime import on_asyncio as runtime

if TYPE_CHECKING:
    from asyncdb.aio.supply import Supply

# A connection that has been silent for this long is pinged before it is lent.
_TRUSTED_FOR = 1.0
# One that spoke as recently as this is not even worth a system call.
_FRESH_FOR = 0.001
_SUSPECT = "suspect"

_log = logging.getLogger("asyncdb")


class Lender:
    """Only `wait` awaits. Slow work runs as jobs, which report back to plain methods.

    Every change ends in `advance`, so no caller sleeps while something could be done for it.
    """

    def __init__(self, supply: "Supply", home: runtime.Home) -> None:
        self.supply = supply
        self.home = home
        self.options = supply.options
        self.ledger: Ledger[Link] = Ledger(supply.options)
        self.guard = Guard()
        self.opener = Opener(self)
        self.ended = False
        self._shared = supply.shared
        self._counts = supply.counts
        self._timer: runtime.Timer | None = None
        self._timer_at = math.inf
        self._unwarned: dict[Link, Claim[Link]] = {}
        self._on_change: list[runtime.Signal] = []
        home.at_end(self.end)

    # Borrowing

    def claim(self) -> Claim[Link]:
        """Ask for a connection. A claim that has no item yet must be passed to `wait`."""
        now = monotonic()
        holder = runtime.holder()
        claim: Claim[Link] = Claim(now, None if holder is None else weakref.ref(holder))
        if self.options.hold_warning != math.inf:
            claim.place = users_line(runtime.calling_frame())
        ledger = self.ledger
        with self.guard:
            if ledger.idle and not ledger.waiting and not self.supply.closed:
                link = ledger.next_idle()
                if self._objection(link, now) is None:
                    self._unidle(link)
                    ledger.lend(link, claim)
                    self._lent(link, claim, 0.0)
        return claim

    async def wait(self, claim: Claim[Link]) -> Link:
        signal = runtime.Signal()
        claim.wake = signal.set
        try:
            with self.guard:
                if self.supply.closed:
                    raise errors.PoolClosed("The pool is closed")
                ledger = self.ledger
                if not ledger.join(claim):
                    raise self._timeout(f"and max_waiting={self.options.max_waiting} is reached")
                # With every slot lent, those ahead have set the timer, and nothing can be done.
                if len(ledger.waiting) == 1 or len(ledger.lent) < self.options.max_size:
                    self.advance()
            await signal.wait()
        except BaseException:
            with self.guard:
                self.ledger.leave(claim)
            if claim.item is not None:
                self.release(claim.item)
            raise
        if claim.item is None:
            assert claim.error is not None
            raise claim.error.with_traceback(claim.traceback)
        return claim.item

    def release(self, link: Link, objection: str | None = None) -> None:
        """Take a connection back. Safe from any thread, and from the garbage collector."""
        if not self.home.is_here():
            if self.home.ended:
                link.terminate()
            else:
                self.home.call_soon(lambda: self.release(link, objection))
            return
        with self.guard:
            if self.guard.depth > 1:
                self.home.call_soon(lambda: self.release(link, objection))
                return
        # Outside the guard, because on threads the borrower does the cleaning up itself.
        ready = objection is not None or link.reclaim()
        with self.guard:
            claim = self.ledger.lent.pop(link, None)
            if claim is None:
                return
            self._unwarned.pop(link, None)
            now = link.idle_since = monotonic()
            if observing.observer is not None:
                observing.observer.released(self.supply, now - claim.since)
            if objection is not None:
                self._close(link, objection)
            elif ready:
                self._shelve(link, now)
                if link in self.ledger.lent and not self._on_change:
                    return  # handed straight on, which leaves nothing else to do
            else:
                self._tend(link, link.settled, now + EXPECTED_WITHIN, self.deliver)
            if self.ledger.waiting or self._on_change or self.options.min_size:
                self.advance()

    def exchange(self, old: Link, new: Link) -> None:
        """A borrower has replaced its connection by itself."""
        with self.guard:
            if (claim := self.ledger.lent.pop(old, None)) is not None:
                self._unwarned.pop(old, None)
                self._counts.closed["invalidated"] += 1
                self.welcome(new, "demand")
                self.ledger.lend(new, claim)

    def _lent(self, link: Link, claim: Claim[Link], waited: float) -> None:
        self._counts.acquired += 1
        if waited:
            self._counts.waited(waited)
            claim.since += waited
        if self.options.hold_warning != math.inf:
            self._unwarned[link] = claim
            self.wake_at(claim.since + self.options.hold_warning)
        if observing.observer is not None:
            observing.observer.acquired(self.supply, waited)

    def _timeout(self, why: str) -> errors.PoolTimeout:
        self._counts.timeouts += 1
        failure = self.opener.failure
        state = describe_state(self.ledger, failure, monotonic())
        error = errors.PoolTimeout(f"No connection is free {why}: {state}")
        error.__cause__ = failure
        return error

    # Judging connections

    def _retirement(self, link: Link, now: float) -> str | None:
        if self.supply.closed or self.ended:
            return "pool closed"
        if link.closed:
            return "lost"
        if (reason := link.retiring) is not None:
            return reason
        if link.generation != self._shared.generation:
            return self._shared.retired_for
        return "max_lifetime" if now >= link.expires else None

    def _objection(self, link: Link, now: float) -> str | None:
        if (reason := self._retirement(link, now)) is not None:
            return reason
        silence = now - link.last_used
        if silence > _FRESH_FOR and not link.driver.looks_alive():
            return "lost"
        doubted = silence > _TRUSTED_FOR or link.last_used < self._shared.doubted_at
        return _SUSPECT if doubted else None

    # Moving connections. All of this runs inside the guard.

    def welcome(self, link: Link, reason: str) -> None:
        now = link.idle_since = link.last_used = monotonic()
        link.lender = self
        # Connections that were opened together must not all expire together.
        link.expires = now + self.options.max_lifetime * random.uniform(0.9, 1.0)
        self._counts.opened[reason] += 1

    def offer(self, link: Link, now: float) -> None:
        if self.supply.closed or self.ended:
            self._close(link, "pool closed")
        elif (claim := self.ledger.offer(link)) is not None:
            self._lent(link, claim, now - claim.since)
        elif self.ledger.live > self.options.keep:
            self.wake_at(min(link.expires, self.ledger.idle[0].idle_since + self.options.max_idle))
        else:
            self.wake_at(link.expires)

    def deliver(self, link: Link, now: float) -> None:
        """Offer a connection that a job has finished with, perhaps on a reply read late."""
        if link.driver.looks_alive():
            self.offer(link, now)
        else:
            self._check(link, now + EXPECTED_WITHIN)

    def _shelve(self, link: Link, now: float) -> None:
        if (reason := self._retirement(link, now)) is not None:
            self._close(link, reason)
            self.sweep()
        elif self.ledger.waiting and self._objection(link, now) is not None:
            # Its borrower left it unused for a while. `advance` has it checked.
            self.ledger.idle.append(link)
            self.wake_at(now)
        else:
            self.offer(link, now)

    def _unidle(self, link: Link) -> None:
        idle = self.ledger.idle
        if idle[-1] is link:
            idle.pop()
        else:
            idle.remove(link)

    def _tend(
        self,
        link: Link,
        work: Callable[[], runtime.Pending[None]],
        due: float,
        then: Callable[[Link, float], None],
    ) -> None:
        def after() -> None:
            with self.guard:
                del self.ledger.tending[link]
                now = monotonic()
                if (reason := self._retirement(link, now)) is None:
                    then(link, now)
                else:
                    self._close(link, reason)
                self.advance()

        self.ledger.tending[link] = due
        runtime.Job(work, after)

    def _check(self, link: Link, due: float) -> None:
        # Time must be left to connect afresh before the caller's deadline.
        limit = min(2.0, max(EXPECTED_WITHIN, self.options.timeout / 2))
        self._tend(link, lambda: link.check(limit), due, self.offer)

    def _close(self, link: Link, reason: str) -> None:
        self._counts.closed[reason] += 1
        _log.debug("closing a connection: %s", reason)
        if reason == "lost":
            self.opener.doubt()
        if reason == "detached":
            return
        source = self.supply.source
        if self.ended:
            source.terminate(link)
            return

        def after() -> None:
            if not link.driver.closed:
                link.terminate()
            with self.guard:
                self.ledger.closing.discard(link)
                self.advance()

        self.ledger.closing.add(link)
        runtime.Job(lambda: source.close(link), after)

    def advance(self) -> None:
        """Do what can be done for the waiting callers and for min_size."""
        ledger, now = self.ledger, monotonic()
        while ledger.waiting and ledger.idle:
            link = ledger.next_idle()
            objection = self._objection(link, now)
            if objection is None:
                self._unidle(link)
                self.offer(link, now)
            elif objection != _SUSPECT:
                self._unidle(link)
                self._close(link, objection)
            elif ledger.unserved(now) <= 0:
                break
            else:
                # Once one is overdue the others are probably dead too: hope for none of them.
                hopeless = any(due <= now for due in ledger.tending.values())
                self._unidle(link)
                self._check(link, now if hopeless else now + EXPECTED_WITHIN)
        if not (self.supply.closed or self.ended):
            self.opener.open(ledger.shortfall(now), now)
        if (first := ledger.first_claim) is not None:
            self.wake_at(first.since + self.options.timeout)
            if ledger.tending and (ledger.idle or ledger.room):
                self.wake_at(min((t for t in ledger.tending.values() if t > now), default=math.inf))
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
            self._timer = self.home.call_later(delay, lambda: (sweep() or _nothing)())

    def _tick(self) -> None:
        with self.guard:
            self._timer_at = math.inf
            self.sweep()

    def sweep(self) -> None:
        """Deal with everything whose time has come."""
        with self.guard:
            ledger, options, now = self.ledger, self.options, monotonic()
            while (first := ledger.first_claim) is not None:
                if self.supply.closed:
                    ledger.refuse_first(errors.PoolClosed("The pool is closed"))
                elif now >= first.since + options.timeout:
                    ledger.refuse_first(self._timeout(f"after {options.timeout:g} s"))
                else:
                    break
            for link in list(ledger.idle):
                idles_out = math.inf
                if ledger.live > options.keep:
                    idles_out = link.idle_since + options.max_idle
                reason = self._retirement(link, now) or ("max_idle" if now >= idles_out else None)
                if reason is None:
                    self.wake_at(min(link.expires, idles_out))
                else:
                    self._unidle(link)
                    self._close(link, reason)
            for link, claim in list(self._unwarned.items()):
                if now < claim.since + options.hold_warning:
                    self.wake_at(claim.since + options.hold_warning)
                    break
                del self._unwarned[link]
                _log.warning("a connection has been %s", describe_loan(claim, now))
            self.advance()

    # Ending

    async def until(self, condition: Callable[[], bool], timeout: float | None) -> None:
        """Wait a bounded time for the ledger to meet a condition."""
        with suppress(TimeoutError):
            async with runtime.limit(timeout):
                while True:
                    changed = runtime.Signal()
                    with self.guard:
                        if condition():
                            return
                        self._on_change.append(changed)
                    await changed.wait()

    def recall(self) -> None:
        """Close the connections that are still lent, under their borrowers."""
        with self.guard:
            self._unwarned.clear()
            while self.ledger.lent:
                link, claim = self.ledger.lent.popitem()
                _log.warning("closing a connection %s", describe_loan(claim, monotonic()))
                self._close(link, "pool closed")

    def end(self) -> None:
        """The event loop or the process is ending, and nothing can be waited for any more."""
        with self.guard:
            self.ended = True
            if self._timer is not None:
                self._timer.cancel()
            self.opener.stop()
            while self.ledger.idle:
                self._close(self.ledger.idle.pop(), "loop ended")


def _nothing() -> None:
    pass
