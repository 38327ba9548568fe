"""Asking one server for its position again and again, on a connection outside the pool.

A timer starts each question, so nothing runs in between, and a pool that its user has dropped can
be collected.
"""

import math
import threading
import weakref
from collections.abc import Callable
from time import monotonic

from asyncdb import errors
from asyncdb.aio.pool.base import PoolCommon
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.runtime import on_asyncio as runtime

INTERVAL = 0.25
# How long the server gets to answer, and to open a connection.
ANSWER_TIMEOUT = 1.5
CONNECT_TIMEOUT = 5.0
# The pause after a failure doubles up to one of these. Servers lock accounts for wrong passwords.
_LONGEST_PAUSE = 1.0
_LONGEST_AFTER_REFUSAL = 30.0


def pause_after(error: Exception, times: int, *, in_login: bool = True) -> float:
    """How long to leave a server alone once it has failed this many times in a row."""
    passes = isinstance(error, TimeoutError) or errors.diagnosis_of(error).transient
    longest = _LONGEST_AFTER_REFUSAL if in_login and not passes else _LONGEST_PAUSE
    return min(longest, INTERVAL / 8 * (1 << min(times, 20)))


class Probe:
    """`ask` gives False to have the connection replaced. `failed` is told how often in a row."""

    def __init__(
        self,
        pool: PoolCommon,
        ask: Callable[[PhysicalConnection], runtime.Pending[bool]],
        failed: Callable[[Exception, int], None],
    ) -> None:
        self._pool, self._ask, self._failed = pool, ask, failed
        self._loop_context = runtime.current_loop_context()
        self._lock = threading.RLock()
        self._physical: PhysicalConnection | None = None
        self._timer: runtime.Timer | None = None
        self._job: runtime.Job | None = None
        self._is_running = self._is_stopped = False
        self._ended_at = 0.0
        self._next_at = math.inf
        self._pause = INTERVAL
        self._failures = 0
        self._loop_context.at_end(self.stop)
        self._start_at(0.0)

    def hurry(self, gap: float) -> None:
        """Ask again `gap` seconds after the last answer, if that is sooner than planned."""
        if not self._failures and (self._is_running or self._ended_at + gap < self._next_at):
            with self._lock:
                if self._is_running:
                    self._pause = min(self._pause, gap)
                else:
                    self._start_at(self._ended_at + gap)

    def stop(self) -> None:
        if not self._loop_context.is_here() and self._loop_context.is_running():
            self._is_stopped = True
            self._loop_context.call_soon(self.stop)
            return
        with self._lock:
            self._is_stopped = True
            if self._timer is not None:
                self._timer.cancel()
            if not self._is_running:
                self._drop()
                return
            if self._physical is not None:
                self._physical.driver.break_off()
            if self._job is not None:
                self._job.cancel()

    async def stopped(self) -> None:
        """After `stop`, wait briefly until the connection has been closed."""
        if self._job is not None and self._loop_context.is_here():
            await self._job.done.wait(ANSWER_TIMEOUT)

    def _start_at(self, when: float) -> None:
        if when < self._next_at and not self._is_stopped:
            if self._timer is not None:
                self._timer.cancel()
            start = weakref.WeakMethod(self._start)
            self._next_at = when
            self._timer = self._loop_context.call_later(
                max(0.0, when - monotonic()), lambda: (start() or _nothing)()
            )

    def _start(self) -> None:
        with self._lock:
            if self._is_running or self._is_stopped:
                return
            self._is_running, self._next_at, self._pause = True, math.inf, INTERVAL
            self._job = runtime.Job(self._work, self._after)

    async def _open(self) -> PhysicalConnection:
        started = monotonic()
        try:
            async with runtime.limit(CONNECT_TIMEOUT):
                return await self._pool.factory.open()
        except Exception as error:
            # On threads, or with a connect_timeout, a silence comes out as the driver's own error.
            is_silence = "timed out" in str(error) or monotonic() - started >= CONNECT_TIMEOUT
            if is_silence and not isinstance(error, TimeoutError):
                raise TimeoutError("timed out") from error
            raise

    async def _work(self) -> None:
        try:
            self._physical = self._physical or await self._open()
            async with runtime.limit(ANSWER_TIMEOUT):
                is_good = await self._ask(self._physical)
        except Exception as error:
            was_connected = self._physical is not None
            self._drop()
            self._failures += 1
            self._pause = pause_after(error, self._failures, in_login=not was_connected)
            if not self._is_stopped:
                self._failed(error, self._failures)
        except BaseException:
            self._drop()
            raise
        else:
            self._failures = 0 if is_good else 1
            if not is_good:
                self._drop()
                self._pause = INTERVAL

    def _after(self) -> None:
        with self._lock:
            self._is_running, self._ended_at = False, monotonic()
            if self._is_stopped:
                self._drop()
            else:
                self._start_at(self._ended_at + self._pause)

    def _drop(self) -> None:
        physical, self._physical = self._physical, None
        if physical is not None:
            self._pool.factory.terminate(physical)


def _nothing() -> None:
    pass
