# Generated from asyncdb/aio/supply.py by `make generate`. Do not edit.
"""The one pool that an engine and its direct API share."""

import weakref
from collections.abc import Callable
from typing import Any, Protocol

from asyncdb import observing
from asyncdb.drivers.values import Shared
from asyncdb.pooling.stats import Counts, PoolStats
from asyncdb.runtime import on_threads as runtime
from asyncdb.settings.pool import UNLIMITED, PoolOptions
from asyncdb.sync.lender import Lender
from asyncdb.sync.link import Link
from asyncdb.sync.upkeep import PATIENCE

CheckIn = Callable[[], runtime.Pending[None]]


class Source(Protocol):
    """Makes and ends connections, with whatever hooks belong to that."""

    def open(self) -> Link: ...

    def close(self, link: Link) -> None: ...

    def terminate(self, link: Link) -> None: ...

    @property
    def has_loan_listeners(self) -> bool:
        """Whether there are hooks to run at each loan, which only `check_out` does."""

    def check_out(self, isolation: str | None) -> tuple[Link, CheckIn]:
        """A connection, and the function that gives it back.

        The hooks may leave a transaction open, which then has this isolation level.
        """


class Supply:
    """Keeps a Lender for each event loop that uses it, as a connection serves only one."""

    def __init__(self, options: PoolOptions, shared: Shared, source: Source) -> None:
        self.options = options
        self.shared = shared
        self.source = source
        self.counts = Counts()
        # For logs and metrics; it holds no secret.
        self.name = ""
        self.closed = False
        self.has_connected = False
        # What holds a connection outside the pool. Each has a plain method `stop`.
        self.dependants: weakref.WeakSet[Any] = weakref.WeakSet()
        # What an engine has acquired ahead of SQLAlchemy's asking for it, by thread.
        self.reserved: dict[int, Link | Exception] = {}
        self._lenders: dict[runtime.Home, Lender] = {}
        self._latest: Lender | None = None
        observing.supplies.add(self)

    def lender(self) -> Lender:
        lender = self._latest
        if lender is not None and lender.home.is_here() and not lender.ended:
            return lender
        for home, other in list(self._lenders.items()):
            if home.ended:
                self._lenders.pop(home, None)
                if not home.forked:
                    other.end()
        home = runtime.current_home()
        lender = self._lenders.get(home) or self._lenders.setdefault(home, Lender(self, home))
        self._latest = lender
        return lender

    def acquire(self) -> Link:
        lender = self.lender()
        claim = lender.claim()
        return claim.item or lender.wait(claim)

    def stats(self) -> PoolStats:
        ledgers = [lender.ledger for lender in self._living()]
        idle = sum(len(ledger.idle) + len(ledger.tending) for ledger in ledgers)
        in_use = sum(len(ledger.lent) for ledger in ledgers)
        counts = self.counts
        return PoolStats(
            size=idle + in_use,
            idle=idle,
            in_use=in_use,
            waiting=sum(len(ledger.waiting) for ledger in ledgers),
            max_size=None if self.options.max_size == UNLIMITED else self.options.max_size,
            acquired=counts.acquired,
            waits=counts.waits,
            wait_time_total=counts.wait_time_total,
            wait_time_max=counts.wait_time_max,
            timeouts=counts.timeouts,
            connect_failures=counts.connect_failures,
            opened=dict(counts.opened),
            closed=dict(counts.closed),
        )

    def retire(self, reason: str) -> None:
        """Close the idle connections now, and the lent ones when they come back."""
        self.shared.retire(reason)
        self._everywhere(Lender.sweep)

    def dispose(self) -> None:
        self.closed = False
        self.retire("disposed")
        lender = self.lender()
        lender.until(lambda: not (lender.ledger.closing or lender.ledger.tending), PATIENCE)

    def close(self, timeout: float | None) -> None:
        self.closed = True
        for dependant in list(self.dependants):
            dependant.stop()
        self._everywhere(Lender.sweep)
        lender = self.lender()
        ledger = lender.ledger
        try:
            lender.until(lambda: not ledger.lent, timeout)
        finally:
            lender.opener.stop()
            lender.recall()
        lender.until(lambda: ledger.room == self.options.max_size, PATIENCE)

    def _living(self) -> list[Lender]:
        return [lender for home, lender in list(self._lenders.items()) if not home.ended]

    def _everywhere(self, action: Callable[[Lender], None]) -> None:
        for lender in self._living():
            if lender.home.is_here():
                action(lender)
            else:
                lender.home.call_soon(lambda lender=lender: action(lender))  # type: ignore[misc]
