"""The ways to give up on some work after so many seconds."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

import anyio

Work = Callable[[], Awaitable[None]]


async def _by_timeout(work: Work, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await work()


async def _by_task(work: Work, seconds: float) -> None:
    task = asyncio.ensure_future(work())
    await asyncio.wait([task], timeout=seconds)
    while task.cancel():
        await asyncio.sleep(0)
    if not task.cancelled():
        task.result()


async def _by_anyio(work: Work, seconds: float) -> None:
    with anyio.move_on_after(seconds):
        await work()


CANCELS = (_by_timeout, _by_task, _by_anyio)
