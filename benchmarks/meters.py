"""What a contender's process uses during a turn."""

import asyncio
import resource
import sys
import time
from contextlib import suppress
from ctypes import c_longlong
from dataclasses import dataclass
from pathlib import Path

# Long enough for what a pool does in the background after the last request.
_SETTLE = 0.005


@dataclass(frozen=True)
class Usage:
    cpu: float
    round_trips: int | None
    memory: int


class Meters:
    """Memory is in bytes above what the process held when this was made."""

    def __init__(self, round_trips: c_longlong | None) -> None:
        self._counter = round_trips
        _forget_peak()
        self._resting = _peak()

    async def start(self) -> None:
        await asyncio.sleep(_SETTLE)
        _forget_peak()
        self._trips = 0 if self._counter is None else self._counter.value
        self._cpu = time.process_time()

    async def stop(self) -> Usage:
        await asyncio.sleep(_SETTLE)
        return Usage(
            time.process_time() - self._cpu,
            None if self._counter is None else self._counter.value - self._trips,
            max(0, _peak() - self._resting),
        )


def _forget_peak() -> None:
    """Only Linux can. Elsewhere a turn's peak is the highest so far."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def _peak() -> int:
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
