"""What a contender's process uses during a turn."""

import asyncio
import resource
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median_high

from benchmarks.proxy import DELAY, Gauges
from benchmarks.traffic import Request

# Long enough for what a pool does in the background after the last request.
_SETTLE = 0.005
# Far longer than a contender takes to go from one request to the next.
_LONG_DELAY = 0.01
COUNTED_REQUESTS = 5


@dataclass(frozen=True)
class Usage:
    cpu: float
    """Of all the process's threads, so also of those that a Rust library starts."""
    round_trips: int | None
    memory: int
    on_replicas: float | None = None


class Meters:
    """Memory is in bytes above what the process held when this was made."""

    def __init__(self, gauges: Gauges | None) -> None:
        self._gauges = gauges
        _forget_peak()
        self._resting = _peak()

    async def start(self) -> None:
        await asyncio.sleep(_SETTLE)
        _forget_peak()
        self._trips = 0 if self._gauges is None else self._gauges.round_trips
        self._cpu = time.process_time()

    async def stop(self) -> Usage:
        await asyncio.sleep(_SETTLE)
        return Usage(
            time.process_time() - self._cpu,
            None if self._gauges is None else self._gauges.round_trips - self._trips,
            max(0, _peak() - self._resting),
        )


async def count_waits(request: Request, gauges: Gauges) -> int:
    """The round trips that a request waits for when it comes right after another.

    One that is waited for always lengthens the proxy's chain, even if the request before sent it,
    so the count is never too low. One that is not waited for lengthens it only if its reply
    arrives before the next send. The long delay makes that rare, and the median discards it.
    """
    counts = []
    gauges.delay = _LONG_DELAY
    try:
        for number in range(COUNTED_REQUESTS):
            before = gauges.chain
            await request(0, number)
            counts.append(gauges.chain - before)
    finally:
        gauges.delay = DELAY
    await asyncio.sleep(_LONG_DELAY + _SETTLE)  # For what the last request left on its way.
    return median_high(counts[1:])  # The first follows no other.


def _forget_peak() -> None:
    """Only Linux can. Elsewhere a turn's peak is the highest so far."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def _peak() -> int:
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
