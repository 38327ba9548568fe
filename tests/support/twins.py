"""What a test in tests/aio needs in order to mean the same in its generated twin.

Each name has two versions, and the generator renames the async one to the sync one.
"""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

PATIENCE = 10


class AsyncTasks:
    """Runs functions side by side. Leaving the block waits for them all."""

    async def __aenter__(self):
        self._tasks = []
        return self

    async def __aexit__(self, kind, *exc_info):
        if kind is not None:
            for task in self._tasks:
                task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=kind is not None)

    def start(self, function, *args):
        """Returns an object whose `result()` is ready after the block."""
        self._tasks.append(asyncio.ensure_future(function(*args)))
        return self._tasks[-1]


class SyncTasks:
    def __enter__(self):
        self._executor = ThreadPoolExecutor(1000)
        self._futures = []
        return self

    def __exit__(self, kind, *exc_info):
        self._executor.shutdown(wait=kind is None)
        if kind is None:
            for future in self._futures:
                future.result()

    def start(self, function, *args):
        self._futures.append(self._executor.submit(function, *args))
        return self._futures[-1]


async def async_until(condition, timeout=PATIENCE):
    """Wait for a state that has no event to offer, such as a server's or a counter's."""
    deadline = time.monotonic() + timeout
    while not (value := await result if asyncio.iscoroutine(result := condition()) else result):
        assert time.monotonic() < deadline, "the condition was never met"
        await asyncio.sleep(0.005)
    return value


def sync_until(condition, timeout=PATIENCE):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition was never met"
        time.sleep(0.005)
    return value


def async_inner(engine):
    """The object that SQLAlchemy's event listeners attach to."""
    return engine.sync_engine


def sync_inner(engine):
    return engine


async def async_run(connection, function, *args):
    """Call `function(blocking_connection, *args)`."""
    return await connection.run_sync(function, *args)


def sync_run(connection, function, *args):
    return function(connection, *args)
