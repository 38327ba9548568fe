"""Waiting, timers and background work on threads. `on_asyncio` has the same names."""

import atexit
import contextvars
import inspect
import logging
import math
import os
import select
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from types import FrameType
from typing import Annotated, Any, TypeAlias, TypeVar

from sqlalchemy import exc

T = TypeVar("T")

IS_ASYNC = False
Pending: TypeAlias = Annotated[T, "ready at once"]
Opening: TypeAlias = Annotated[T, "open at once"]
Source: TypeAlias = Iterable[T]
Timer: TypeAlias = threading.Timer

sleep = time.sleep
holder = threading.current_thread

_log = logging.getLogger("asyncdb")


class _Deadline(threading.local):
    at: float | None = None


_deadline = _Deadline()


def calling_frames() -> list[FrameType | None]:
    return [inspect.currentframe()]


def block_on(value: T) -> T:
    return value


def run_blocking(function: Callable[..., T], *args: Any) -> T:
    return function(*args)


def can_block() -> bool:
    return True


def opening(open_: Callable[[], T]) -> T:
    return open_()


def being_cancelled() -> bool:
    return False


def is_unwinding() -> bool:
    """Whether the caller is on its way out after Ctrl-C or the like."""
    return isinstance(sys.exception(), KeyboardInterrupt | SystemExit)


def resolve(value: Any) -> Any:
    """The result of a user's callable, which here has no loop to be async on."""
    if inspect.iscoroutine(value):
        value.close()
        raise exc.ArgumentError(
            f"{value.__qualname__} is async, and the blocking API has no event loop to run it on"
        )
    return value


class Reader:
    """Takes items from an iterable."""

    def __init__(self, source: Source[Any]) -> None:
        self._items = iter(source)

    def take(self, count: int, consume: Callable[[Any], None]) -> None:
        for item in islice(self._items, count):
            consume(item)


@contextmanager
def limit(seconds: float | None) -> Iterator[None]:
    """Bound this module's waits. A driver's own blocking call needs the driver's time-out."""
    outer = _deadline.at
    if seconds is not None:
        _deadline.at = min(time.monotonic() + seconds, outer or float("inf"))
    try:
        yield
    finally:
        _deadline.at = outer


def time_left() -> float | None:
    """What remains of the innermost `limit`, for a driver's own time-out."""
    return None if _deadline.at is None else max(0.0, _deadline.at - time.monotonic())


def _wait(block: Callable[[float | None], bool], timeout: float | None) -> bool:
    left = time_left()
    if left is None or (timeout is not None and timeout <= left):
        return block(timeout)
    if not block(left):
        raise TimeoutError
    return True


def wait_socket(fd: int, write: bool = False) -> None:
    """Wait until the socket is readable or, with `write`, readable or writable."""
    left = time_left()
    if hasattr(select, "poll"):
        poller = select.poll()
        poller.register(fd, select.POLLIN | (select.POLLOUT if write else 0))
        ready = bool(poller.poll(None if left is None else left * 1000))
    else:
        ready = any(select.select([fd], [fd] if write else [], [fd], left))
    if not ready:
        raise TimeoutError


class Event:
    """A flag that is set once."""

    def __init__(self) -> None:
        self._event = threading.Event()

    @property
    def is_set(self) -> bool:
        return self._event.is_set()

    def set(self) -> None:
        self._event.set()

    def wait(self, timeout: float | None = None) -> bool:
        return _wait(self._event.wait, timeout)


def transports_write_late() -> bool:
    return False


def wait_briefly(event: Event | None, loop_context: "LoopContext", timeout: float) -> None:
    if event is not None:
        event.wait(timeout)


class Lock:
    """A lock that any thread may release."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    @property
    def held(self) -> bool:
        return self._lock.locked()

    def take(self) -> bool:
        return self._lock.acquire(False)

    def acquire(self, timeout: float | None = None) -> bool:
        return _wait(lambda left: self._lock.acquire(True, -1 if left is None else left), timeout)

    def release(self) -> None:
        self._lock.release()


class Job:
    """Work on a thread of its own or, with `inline`, on the starter's. `after` runs once."""

    def __init__(
        self,
        work: Callable[[], None],
        after: Callable[[], None] | None = None,
        *,
        inline: bool = False,
    ) -> None:
        self.done = Event()
        if not inline:
            run = contextvars.copy_context().run
            thread = threading.Thread(
                target=run, args=(self._run, work, after), name="asyncdb", daemon=True
            )
            # An interpreter that is shutting down starts no more threads.
            with suppress(RuntimeError):
                thread.start()
                return
        self._run(work, after)

    def cancel(self) -> None:
        """A thread cannot be stopped; its work is bounded instead."""

    def _run(self, work: Callable[[], None], after: Callable[[], None] | None) -> None:
        try:
            work()
        except Exception:
            _log.exception("background work failed")
        finally:
            try:
                if after is not None:
                    after()
            finally:
                self.done.set()


class EagerJob:
    """Work on the starter's thread, whose waits are bounded. `after` runs once.

    A wait cannot be extended here, so `time_allowed` is asked only at the start.
    """

    def __init__(
        self,
        loop_context: "LoopContext",
        work: Callable[[], None],
        after: Callable[[], None],
        time_allowed: Callable[[], float],
    ) -> None:
        seconds = time_allowed()
        try:
            with limit(None if seconds == math.inf else seconds):
                work()
        finally:
            after()


class Shield:
    """Runs driver calls, noting when a signal such as Ctrl-C tore one apart."""

    def __init__(self) -> None:
        self.busy = False

    def run(self, call: Callable[[], T]) -> T:
        try:
            return call()
        except BaseException as error:
            self.busy = not isinstance(error, Exception)
            raise

    def wait(self) -> None:
        """Nothing outlives its caller here."""


class LoopContext:
    """One process. A connection works only in the process that opened it."""

    def __init__(self) -> None:
        self.forked = False
        self._at_end: list[weakref.WeakMethod[Callable[[], None]]] = []
        self._lock = threading.Lock()
        atexit.register(self._end)

    @property
    def ended(self) -> bool:
        return self.forked

    def is_here(self) -> bool:
        return not self.forked

    is_running = is_here

    def call_later(self, delay: float, callback: Callable[[], None]) -> Timer:
        timer = threading.Timer(delay, callback)
        timer.name, timer.daemon = "asyncdb", True
        with suppress(RuntimeError):
            timer.start()
        return timer

    def call_soon(self, callback: Callable[[], None]) -> None:
        self.call_later(0, callback)

    def call_after_next_pass(self, callback: Callable[[], None]) -> None:
        """Threads do not take turns, so there is nothing to wait for."""
        callback()

    def at_end(self, method: Callable[[], None]) -> None:
        with self._lock:
            self._at_end = [ref for ref in self._at_end if ref() is not None]
            self._at_end.append(weakref.WeakMethod(method))

    def _end(self) -> None:
        for ref in self._at_end:
            if not self.forked and (method := ref()) is not None:
                method()


_loop_context = LoopContext()


def current_loop_context() -> LoopContext:
    return _loop_context


def _forget_context() -> None:
    global _loop_context
    _loop_context.forked = True
    _loop_context = LoopContext()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_context)
