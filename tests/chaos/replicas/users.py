"""The work: users whose requests write and read on two services, and get cancelled."""

import asyncio
import itertools
import random
import traceback
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy.ext.asyncio import AsyncEngine

import asyncdb
from tests.chaos.cancels import CANCELS
from tests.chaos.replicas.checker import Checker, Read
from tests.chaos.replicas.ways import LONE_READERS, READERS, WRITERS, Look

USERS = 24
POOL_SIZE = 8
NO_BLOCK, NEW_BLOCK, TOKEN = PROMISES = ("with no block", "in a new block", "with a token")

_ANYWHERE = (asyncdb.ConnectionLost, asyncdb.PoolTimeout)
_CONFLICTS = (asyncdb.SerializationFailure, asyncdb.Deadlock)


def _trail() -> deque[int]:
    """The latest acknowledged ids. A server that has those has the earlier ones too."""
    return deque(maxlen=8)


@dataclass
class Service:
    """Stands for one process: its engine shares nothing with the other's but the servers."""

    engine: AsyncEngine
    trail: deque[int] = field(default_factory=_trail)


@dataclass
class _User:
    # The share of steps that write. Those who seldom do carry old tokens through the failover.
    writes: float
    token: str | None = None
    trail: deque[int] = field(default_factory=_trail)


@dataclass
class _Request:
    user: _User
    promise: str
    # What its block stands for, or None if it has no block.
    trail: deque[int] | None


class Users:
    def __init__(self, engines: Sequence[AsyncEngine], checker: Checker, seed: int) -> None:
        self.services = [Service(engine) for engine in engines]
        self.endings: Counter[str] = Counter()
        # One traceback for each class of error that no fault explains.
        self.surprises: dict[str, str] = {}
        self._checker = checker
        self._random = random.Random(seed)
        self._keys = itertools.count(1)
        # A reader that stays open needs a second connection to write. All of them must not wait.
        self._staying_open = asyncio.Semaphore(POOL_SIZE // 2)

    @property
    def routes(self) -> Counter[str]:
        stats = (asyncdb.pool_of(service.engine).stats() for service in self.services)
        return sum((Counter(each.reads, retried=each.reads_retried) for each in stats), Counter())

    async def work(self, until: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as group:
            for writes in itertools.islice(itertools.cycle((0.02, 0.1, 0.3)), USERS):
                group.create_task(self._visit(_User(writes), until))

    async def _visit(self, user: _User, until: asyncio.Event) -> None:
        while not until.is_set():
            await asyncio.sleep(0)  # A request that fails at once must not starve the others.
            # Only some, or a slow machine would spend its time on cancelling and read little.
            if self._random.random() >= 0.3:
                await self._request(user)
                continue
            cancel = self._random.choice(CANCELS)
            # Evenly on a log scale, from before the first answer to well past the usual end.
            await cancel(partial(self._request, user), 10 ** self._random.uniform(-3, 0))

    async def _request(self, user: _User) -> None:
        [promise] = self._random.choices(PROMISES, (1, 1, 4))
        try:
            if promise == NO_BLOCK:
                await self._steps(_Request(user, promise, None))
            elif promise == NEW_BLOCK:
                with asyncdb.consistency():
                    await self._steps(_Request(user, promise, _trail()))
            else:
                with asyncdb.consistency(user.token) as mine:
                    try:
                        await self._steps(_Request(user, promise, user.trail))
                    finally:
                        user.token = mine.token
        except asyncio.CancelledError:
            self.endings["cancelled"] += 1
            raise

    async def _steps(self, request: _Request) -> None:
        if request.trail is not None and not request.trail:
            await self._write(request)  # or its reads would be owed nothing
        for _ in range(self._random.randint(1, 6)):
            if self._random.random() >= request.user.writes:
                await self._random.choice([self._read] * 4 + [self._read_in_children])(request)
            else:
                steps = [self._write, self._write_in_a_child, self._write_in_an_inner_block]
                await self._random.choice([*steps, *[self._read_across_a_write] * 2])(request)

    async def _write(self, request: _Request, service: Service | None = None) -> None:
        # The second service seldom commits, so that its readers with no block reach replicas too.
        service = service or self._random.choices(self.services, (30, 1))[0]
        key = next(self._keys)
        with self._expecting(*_ANYWHERE):
            await self._random.choice(WRITERS)(service.engine, key)
            self._checker.acknowledged.add(key)
            service.trail.append(key)
            if request.trail is not None:
                request.trail.append(key)

    async def _write_in_a_child(self, request: _Request) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._write(request))

    async def _write_in_an_inner_block(self, request: _Request) -> None:
        with asyncdb.consistency():
            await self._write(request)

    async def _read(self, request: _Request) -> None:
        service, way = self._random.choice(self.services), self._random.choice(list(READERS))
        with self._expecting(*_ANYWHERE, *(() if way in LONE_READERS else _CONFLICTS)):
            async with READERS[way](service.engine) as look:
                await self._look(request, service, way, look)

    async def _read_in_children(self, request: _Request) -> None:
        async with asyncio.TaskGroup() as group:
            for _ in range(2):
                group.create_task(self._read(request))

    async def _read_across_a_write(self, request: _Request) -> None:
        service, way = self._random.choice(self.services), self._random.choice(list(READERS))
        with self._expecting(*_ANYWHERE, *_CONFLICTS):
            async with self._staying_open, READERS[way](service.engine) as look:
                await self._look(request, service, way, look)
                await self._write(request, service if request.trail is None else None)
                for _ in range(2):
                    await self._look(request, service, f"{way}, open across a write", look)

    async def _look(self, request: _Request, service: Service, way: str, look: Look) -> None:
        owed = list(service.trail if request.trail is None else request.trail)
        self._checker.note_read(Read(request.promise, way, owed), await look(owed))

    @contextmanager
    def _expecting(self, *errors: type[Exception]) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            name = type(error).__name__
            self.endings[name] += 1
            if not isinstance(error, errors):
                self.surprises.setdefault(name, traceback.format_exc())
