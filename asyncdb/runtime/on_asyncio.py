"""Waiting, timers and background work on asyncio. `on_threads` has the same names."""

import asyncio
import inspect
import logging
import os
import re
import sys
import weakref
from collections import deque
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Coroutine,
    Generator,
    Iterable,
)
from contextlib import AbstractAsyncContextManager, suppress
from itertools import islice
from types import FrameType
from typing import Any, Generic, TypeAlias, TypeVar

import greenlet  # type: ignore[import-untyped]

from asyncdb.runtime import eager_jobs
from asyncdb.sqlalchemy_private.common import await_only, greenlet_spawn, in_greenlet

T = TypeVar("T")
M = TypeVar("M", bound=AbstractAsyncContextManager[Any])

IS_ASYNC = True
Pending: TypeAlias = Coroutine[Any, Any, T]
Source: TypeAlias = Iterable[T] | AsyncIterable[T]
Timer: TypeAlias = asyncio.TimerHandle

EagerJob = eager_jobs.EagerJob
block_on = await_only  # from SQLAlchemy's blocking code into ours
run_blocking = greenlet_spawn  # and the other way
can_block = in_greenlet
limit = asyncio.timeout
sleep = asyncio.sleep
holder = asyncio.current_task

_log = logging.getLogger("asyncdb")


def being_cancelled() -> bool:
    """Whether the caller is unwinding from a cancellation, and so must not be kept waiting."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


is_unwinding = being_cancelled


def time_left() -> float | None:
    """Here a `limit` interrupts any call, so no driver needs a time-out of its own."""
    return None


def calling_frames() -> list[FrameType | None]:
    """Frames whose ancestors lead to the user's code: this greenlet's, and then its parent's."""
    parent = greenlet.getcurrent().parent
    return [inspect.currentframe(), parent and parent.gr_frame]


async def resolve(value: Awaitable[T] | T) -> T:
    """The result of a user's callable, which may be sync or async."""
    return await value if inspect.isawaitable(value) else value


class Reader:
    """Takes items from an iterable, which here may be async."""

    def __init__(self, source: Source[Any]) -> None:
        self._items: Any = aiter(source) if isinstance(source, AsyncIterable) else iter(source)

    async def take(self, count: int, consume: Callable[[Any], None]) -> None:
        if not isinstance(self._items, AsyncIterator):
            for item in islice(self._items, count):
                consume(item)
            return
        with suppress(StopAsyncIteration):
            for _ in range(count):
                consume(await anext(self._items))


def transports_write_late() -> bool:
    """Before 0.23, uvloop keeps what is written until the end of the loop's pass."""
    uvloop = sys.modules.get("uvloop")
    if uvloop is None or not isinstance(asyncio.get_running_loop(), uvloop.Loop):
        return False
    return tuple(map(int, re.findall(r"\d+", uvloop.__version__)[:2])) < (0, 23)


def _wake(future: "asyncio.Future[None]") -> None:
    if not future.done():
        future.set_result(None)


def _call_each(callbacks: list[Callable[[], None]]) -> None:
    for callback in callbacks:
        callback()


async def wait_socket(fd: int, write: bool = False) -> None:
    """Wait until the socket is readable or, with `write`, readable or writable."""
    loop = asyncio.get_running_loop()
    ready = loop.create_future()
    loop.add_reader(fd, _wake, ready)
    if write:
        loop.add_writer(fd, _wake, ready)
    try:
        await ready
    finally:
        loop.remove_reader(fd)
        if write:
            loop.remove_writer(fd)


class Event:
    """A flag that is set once."""

    __slots__ = ("_sleepers", "is_set")

    def __init__(self) -> None:
        self.is_set = False
        self._sleepers: list[asyncio.Future[None]] = []

    def set(self) -> None:
        self.is_set = True
        for sleeper in self._sleepers:
            _wake(sleeper)

    async def wait(self, timeout: float | None = None) -> bool:
        if not self.is_set:
            loop = asyncio.get_running_loop()
            sleeper = loop.create_future()
            self._sleepers.append(sleeper)
            timer = None if timeout is None else loop.call_later(timeout, _wake, sleeper)
            try:
                await sleeper
            finally:
                self._sleepers.remove(sleeper)
                if timer is not None:
                    timer.cancel()
        return self.is_set


async def wait_briefly(event: Event | None, loop_context: "LoopContext", timeout: float) -> None:
    """Cheaper and less exact than `Event.wait`. A caller that is being cancelled does not wait."""
    if event is None or event.is_set or being_cancelled():
        return
    if asyncio.get_running_loop() is not loop_context.loop:
        return  # the event would be set on another thread, which cannot wake this one
    sleeper = loop_context.loop.create_future()
    event._sleepers.append(sleeper)
    loop_context.alarms.set(sleeper, timeout, _wake)
    try:
        await sleeper
    finally:
        loop_context.alarms.clear(sleeper)


class Lock:
    """A fair lock that can be tried without awaiting, and that belongs to no loop."""

    __slots__ = ("_queue", "held")

    def __init__(self) -> None:
        self.held = False
        self._queue: deque[Event] = deque()

    def take(self) -> bool:
        if self.held:
            return False
        self.held = True
        return True

    async def acquire(self, timeout: float | None = None) -> bool:
        if self.take():
            return True
        granted = Event()
        self._queue.append(granted)
        try:
            return await granted.wait(timeout)
        except BaseException:
            if granted.is_set:
                self.release()
            raise
        finally:
            if not granted.is_set:
                self._queue.remove(granted)

    def release(self) -> None:
        if self._queue:
            self._queue.popleft().set()
        else:
            self.held = False


class Job:
    """Work that no cancellation of its starter reaches.

    `after` runs exactly once, even if the loop shuts down before the work has started.
    `inline` lets the threads version skip the thread; here it changes nothing.
    """

    __slots__ = ("_after", "_task", "done")

    def __init__(
        self,
        work: Callable[[], Pending[None]],
        after: Callable[[], None] | None = None,
        *,
        inline: bool = False,
    ) -> None:
        loop_context = current_loop_context()
        self.done = Event()
        self._after = after
        self._task = loop_context.loop.create_task(self._run(work), name="asyncdb")
        loop_context.tasks.add(self._task)
        self._task.add_done_callback(loop_context.tasks.discard)
        self._task.add_done_callback(self._finish)

    def cancel(self) -> None:
        with suppress(RuntimeError):  # its loop is closed
            self._task.cancel()

    async def _run(self, work: Callable[[], Pending[None]]) -> None:
        try:
            await work()
        except Exception:
            _log.exception("background work failed")
        self._finish()

    def _finish(self, _: object = None) -> None:
        if not self.done.is_set:
            self.done.set()
            if self._after is not None:
                self._after()


class Shield:
    """Runs driver calls that must not see the caller's cancellation, one at a time."""

    def __init__(self) -> None:
        self._job: Job | None = None

    @property
    def busy(self) -> bool:
        """Whether a call that its caller gave up on is still running."""
        return self._job is not None and not self._job.done.is_set

    async def run(self, call: Callable[[], Pending[T]]) -> T:
        results: list[T] = []
        errors: list[Exception] = []

        async def work() -> None:
            try:
                results.append(await call())
            except Exception as error:
                errors.append(error)

        self._job = job = Job(work)
        await job.done.wait()
        if errors:
            raise errors.pop()
        if not results:
            raise asyncio.CancelledError
        return results.pop()

    async def wait(self) -> None:
        if self._job is not None:
            await self._job.done.wait()


class Opening(Generic[M]):
    """Something that is opened by `await`, or opened and closed by `async with`."""

    def __init__(self, open_: Callable[[], Pending[M]]) -> None:
        self._open = open_

    def __await__(self) -> Generator[Any, None, M]:
        return self._open().__await__()

    async def __aenter__(self) -> M:
        self._opened = await self._open()
        return self._opened

    async def __aexit__(self, *exc_info: Any) -> None:
        await self._opened.__aexit__(*exc_info)


opening = Opening


class LoopContext:
    """One event loop of one process. A connection works in one of these at a time."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.tasks: set[asyncio.Task[None]] = set()
        self.alarms = eager_jobs.Alarms(loop)
        self.forked = False
        self._after_next_pass: list[Callable[[], None]] = []
        self._at_end: list[weakref.WeakMethod[Callable[[], None]]] = []
        # A loop closes its suspended async generators when it shuts down. That is the only
        # notice of its end that needs no task to be left pending.
        self._sentinel = self._watch_for_end()
        with suppress(StopIteration):
            self._sentinel.asend(None).send(None)

    @property
    def ended(self) -> bool:
        return self.forked or self.loop.is_closed()

    def is_here(self) -> bool:
        try:
            return asyncio.get_running_loop() is self.loop and not self.forked
        except RuntimeError:
            return False

    def is_running(self) -> bool:
        return self.loop.is_running() and not self.forked

    def call_later(self, delay: float, callback: Callable[[], None]) -> Timer:
        return self.loop.call_later(delay, callback)

    def call_soon(self, callback: Callable[[], None]) -> None:
        """Safe from any thread, and from the garbage collector."""
        with suppress(RuntimeError):
            self.loop.call_soon_threadsafe(callback)

    def call_after_next_pass(self, callback: Callable[[], None]) -> None:
        """Call it once the tasks that are woken in this pass of the loop have had their turn."""
        if not self._after_next_pass:
            self.loop.call_soon(self._next_pass)
        self._after_next_pass.append(callback)

    def _next_pass(self) -> None:
        callbacks, self._after_next_pass = self._after_next_pass, []
        self.loop.call_soon(_call_each, callbacks)

    def at_end(self, method: Callable[[], None]) -> None:
        self._at_end = [ref for ref in self._at_end if ref() is not None]
        self._at_end.append(weakref.WeakMethod(method))

    async def _watch_for_end(self) -> AsyncGenerator[None, None]:
        try:
            yield
        finally:
            if not self.forked:
                await self._end()

    async def _end(self) -> None:
        for ref in self._at_end:
            if (method := ref()) is not None:
                method()
        # Tasks cancelled by the shutdown may have left statements to stop.
        if self.tasks:
            await asyncio.wait(self.tasks, timeout=0.25)
        self.alarms.end()
        while self.tasks:
            for task in self.tasks:
                task.cancel()
            await asyncio.wait(self.tasks, timeout=0.25)
        _loop_contexts.pop(self.loop, None)


_loop_contexts: dict[asyncio.AbstractEventLoop, LoopContext] = {}
_parents_contexts: list[LoopContext] = []


def current_loop_context() -> LoopContext:
    loop = asyncio.get_running_loop()
    loop_context = _loop_contexts.get(loop)
    if loop_context is None:
        for other in list(_loop_contexts):
            if other.is_closed():
                _loop_contexts.pop(other, None)
        loop_context = _loop_contexts[loop] = LoopContext(loop)
    return loop_context


def _forget_contexts() -> None:
    for loop_context in _loop_contexts.values():
        loop_context.forked = True
        # Kept, because finalising one would wake the parent's loop through a shared pipe.
        _parents_contexts.append(loop_context)
    _loop_contexts.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_contexts)
