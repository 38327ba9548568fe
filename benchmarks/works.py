"""One request of each work, with the check on its result."""

from benchmarks.contenders.base import Contender, values_of
from benchmarks.data import KEYS, expect, item, sum_to
from benchmarks.traffic import Request


def request_for(contender: Contender) -> Request:
    """The timed request. Its check is cheap, and costs every contender the same."""
    work, rows = contender.case.work, contender.case.rows
    items = [item(key) for key in range(1, KEYS + 1)]
    lookup = contender.read if work == "read" else contender.get
    payload = None
    if work == "load":
        payload = contender.loadable([item(key) for key in range(1, rows + 1)])

    async def read(task: int, number: int) -> None:
        key = number % KEYS + 1
        expect("the key read", (await lookup(key))[0], key)

    async def objects(task: int, number: int) -> None:
        found = await contender.objects(rows)
        expect("the number of objects and the last key", (len(found), found[-1].id), (rows, rows))

    async def batch(task: int, number: int) -> None:
        first = number % (KEYS - rows) + 1
        keys = list(range(first, first + rows))
        expect("the keys read", [row[0] for row in await contender.read_each(keys)], keys)

    async def write(task: int, number: int) -> None:
        await contender.write(items[number % KEYS])

    async def fetch(task: int, number: int) -> None:
        found = await contender.fetch(rows)
        expect("the number of rows and the last key", (len(found), found[-1][0]), (rows, rows))

    async def stream(task: int, number: int) -> None:
        expect("the sum of the keys streamed", await contender.stream(rows), sum_to(rows))

    async def load(task: int, number: int) -> None:
        await contender.load(payload)

    others = {
        "objects": objects,
        "batch": batch,
        "write": write,
        "fetch": fetch,
        "stream": stream,
        "long-stream": stream,
        "load": load,
    }
    return others.get(work, read)


async def check_every_value(contender: Contender) -> None:
    """What would cost too much to check in a timed request."""
    work, rows = contender.case.work, contender.case.rows
    if work in ("read", "orm", "object"):
        lookup = contender.read if work == "read" else contender.get
        expect("the row read", tuple(await lookup(KEYS)), item(KEYS))
    elif work == "objects":
        for key, found in enumerate(await contender.objects(rows), 1):
            expect("an object", values_of(found), item(key))
    elif work == "batch":
        keys = range(rows, 0, -1)
        for key, row in zip(keys, await contender.read_each(keys), strict=True):
            expect("a row of a batch", tuple(row), item(key))
    elif work == "fetch":
        for key, row in enumerate(await contender.fetch(rows), 1):
            expect("a fetched row", tuple(row), item(key))
