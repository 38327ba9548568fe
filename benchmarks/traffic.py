"""A closed loop: each task sends its next request as soon as its last is answered."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from time import perf_counter

# Takes the task's number and the request's.
Request = Callable[[int, int], Awaitable[None]]


@dataclass(frozen=True)
class Demand:
    """A turn lasts for `seconds`, and until `least` requests have been sent."""

    tasks: int
    seconds: float
    least: int


@dataclass(frozen=True)
class Timing:
    requests: int
    seconds: float
    p50: float
    p99: float


async def drive(request: Request, demand: Demand) -> Timing:
    latencies: list[float] = []
    go = asyncio.Event()
    sent = 0

    async def loop(task: int) -> None:
        nonlocal sent
        await go.wait()
        while (now := perf_counter()) < deadline or sent < demand.least:
            sent += 1
            await request(task, sent)
            latencies.append(perf_counter() - now)

    try:
        async with asyncio.TaskGroup() as group:
            for task in range(demand.tasks):
                group.create_task(loop(task))
            await asyncio.sleep(0)  # Making the tasks is not part of the turn.
            start = perf_counter()
            deadline = start + demand.seconds
            go.set()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
    seconds = perf_counter() - start
    latencies.sort()
    p50, p99 = (latencies[math.ceil(share * sent) - 1] for share in (0.5, 0.99))
    return Timing(sent, seconds, p50, p99)
