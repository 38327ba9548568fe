"""What a pool counts, and how it describes its borrowers."""

import asyncio
import threading
import weakref
from collections import Counter
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

from asyncdb.pooling.ledger import Claim, Ledger

_LIBRARIES = ("asyncdb", "sqlalchemy", "sqlmodel", "contextlib", "asyncio")


@dataclass(frozen=True)
class PoolStats:
    """A pool's state at one moment, and its counts since it was made. Times are seconds."""

    size: int
    """Open connections: `idle` and `in_use` together."""
    idle: int
    in_use: int
    waiting: int
    max_size: int | None
    acquired: int
    """How often a connection was lent."""
    waits: int
    """How many of those callers had to wait."""
    wait_time_total: float
    wait_time_max: float
    timeouts: int
    """Callers that got PoolTimeout, for waiting too long or past `max_waiting`."""
    connect_failures: int
    opened: dict[str, int]
    """Connections opened, by reason."""
    closed: dict[str, int]
    """Connections closed, by reason."""


@dataclass
class Counts:
    acquired: int = 0
    waits: int = 0
    wait_time_total: float = 0.0
    wait_time_max: float = 0.0
    timeouts: int = 0
    connect_failures: int = 0
    opened: Counter[str] = field(default_factory=Counter)
    closed: Counter[str] = field(default_factory=Counter)

    def waited(self, seconds: float) -> None:
        self.waits += 1
        self.wait_time_total += seconds
        if seconds > self.wait_time_max:
            self.wait_time_max = seconds


def users_line(frame: FrameType | None) -> str | None:
    """The innermost line of the stack that is not a library's."""
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            return f"{frame.f_code.co_filename}:{frame.f_lineno} in {frame.f_code.co_name}"
        frame = frame.f_back
    return None


def describe_loan(claim: Claim[Any], now: float) -> str:
    holder = claim.holder() if isinstance(claim.holder, weakref.ref) else None
    if isinstance(holder, asyncio.Task):
        function = getattr(holder.get_coro(), "__qualname__", "?")
        name = f"task {holder.get_name()!r} ({function})"
    elif isinstance(holder, threading.Thread):
        name = f"thread {holder.name!r}"
    else:
        name = "a task or thread that has ended"
    place = f", taken at {claim.place}" if claim.place else ""
    return f"held for {now - claim.since:.2f} s by {name}{place}"


def describe_state(ledger: Ledger[Any], failure: Exception | None, now: float) -> str:
    """What someone who got no connection needs to know."""
    parts = [
        f"max_size {ledger.options.max_size}, {len(ledger.lent)} in use, {len(ledger.idle)} idle,"
        f" {ledger.opening} connecting, {len(ledger.tending)} being checked,"
        f" {len(ledger.waiting)} waiting"
    ]
    if ledger.lent:
        parts.append(f"the longest is {describe_loan(next(iter(ledger.lent.values())), now)}")
    if failure is not None:
        parts.append(f"the last connect failure: {failure}")
    return "; ".join(parts)
