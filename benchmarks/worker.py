"""A contender's process. It lasts for one case, and does what the runner asks."""

import asyncio
import gc
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from multiprocessing.connection import Connection

from sqlalchemy import URL

from benchmarks import web
from benchmarks.contenders import class_of
from benchmarks.contenders.base import Contender
from benchmarks.contenders.mixed import Mixed
from benchmarks.data import BATCH, Tables
from benchmarks.meters import Meters, count_waits
from benchmarks.plan import Case
from benchmarks.proxy import Gauges
from benchmarks.traffic import Demand, drive
from benchmarks.users import Users
from benchmarks.works import check_every_value, request_for

COUNT_WAITS = "count the round trips that a request waits for"


def main(
    pipe: Connection,
    name: str,
    case: Case,
    url: URL,
    replicas: Sequence[URL],
    prefix: str,
    gauges: Gauges | None,
) -> None:
    kind = class_of(name, case)  # Imports a rival, whose modules are then frozen too.
    # The collector stays on, but need not walk the libraries that only other contenders use.
    gc.freeze()
    # Until it has freed a large block, glibc maps new memory for each of asyncio's socket reads.
    # A service is long past that point, and no contender should get there before another.
    bytearray(2**20)
    contender = kind(name, case, url, Tables(prefix), replicas)
    asyncio.run(_obey(pipe, contender, gauges))


async def _obey(pipe: Connection, contender: Contender, gauges: Gauges | None) -> None:
    async with AsyncExitStack() as stack:
        await contender.open(stack)
        await _wake(contender, 8)
        users = Users(contender) if isinstance(contender, Mixed) else None
        if users:
            await users.arrive()
        request = users.request if users else request_for(contender)
        port = None
        if contender.case.work == "http":
            port = await stack.enter_async_context(web.serving(contender))
        meters = Meters(gauges)
        await check_every_value(contender)
        pipe.send(port)

        while demand := await asyncio.to_thread(pipe.recv):
            gc.collect()
            await _wake(contender, 2)
            if demand == COUNT_WAITS:
                assert gauges is not None
                pipe.send(await count_waits(request, gauges))
                continue
            await meters.start()
            if port is None:
                timing = await drive(request, demand)
            else:  # The runner sends the requests, and says when it has done.
                pipe.send("ready")
                timing = await asyncio.to_thread(pipe.recv)
            usage = await meters.stop()
            pipe.send((timing, replace(usage, on_replicas=users.take_share()) if users else usage))


async def _wake(contender: Contender, times: int) -> None:
    """Use every connection, so that no turn pays for having been idle during the others'."""

    async def request(task: int, number: int) -> None:
        await contender.wake()
        # A stream that is long enough to time is too long to warm up on.
        if "stream" in contender.case.work:
            await contender.stream(min(BATCH, contender.case.rows))

    await drive(request, Demand(contender.in_use, 0, times * contender.in_use))
