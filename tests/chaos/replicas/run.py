"""One run on one driver, and the audit afterwards."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager
from unittest import mock

import asyncdb
from asyncdb.aio.pool.replicas import Replicas
from tests.chaos.replicas.checker import Checker
from tests.chaos.replicas.faults import CONFLICT, Faults
from tests.chaos.replicas.servers import Servers
from tests.chaos.replicas.users import POOL_SIZE, PROMISES, Users
from tests.chaos.replicas.ways import READERS
from tests.support import with_driver

# For each of --seconds.
_LEAST_READS = 1000
_LEAST_ON_REPLICAS = 400
_LEAST_AFTER_FAILOVER = 100
# How much longer the users go on for those.
_PATIENCE = 90


def without_the_position_check() -> AbstractContextManager[object]:
    """Break the library, so that any replica seems far enough for any reader."""
    return mock.patch.object(Replicas, "required", lambda self: 0)


class ReplicaRun:
    def __init__(self, servers: Servers, driver: str, seed: int) -> None:
        self._servers = servers
        engines = [
            asyncdb.create_async_engine(
                with_driver(servers.url, driver),
                replicas=servers.replica_urls,
                pool_size=POOL_SIZE,
                max_overflow=0,
                pool_timeout=3,
            )
            for _ in range(2)
        ]
        self._pools = [asyncdb.pool_of(engine) for engine in engines]
        self.checker = Checker()
        self.users = Users(engines, self.checker, seed)
        self.faults = Faults(servers, seed)
        self.problems: list[str] = []

    async def go(self, seconds: float) -> None:
        checker, faults = self.checker, self.faults
        errors = logging.Handler(logging.ERROR)
        errors.emit = lambda record: self.problems.append(f"logged: {errors.format(record)}")
        logging.root.addHandler(errors)
        try:
            async with self.working():
                await faults.disturb(3 * seconds)
                await asyncio.to_thread(
                    faults.fail_over, checker.note_failover, lambda: len(checker.acknowledged)
                )
                await faults.disturb(2 * seconds)
                await self._go_on_until_it_proves_something(seconds)
            await self._check_nothing_is_left()
        finally:
            logging.root.removeHandler(errors)
        self.check_the_reads()
        self.problems += [f"unexpected: {trace}" for trace in self.users.surprises.values()]

    @asynccontextmanager
    async def working(self) -> AsyncIterator[None]:
        over = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            group.create_task(self.users.work(over))
            try:
                yield
            finally:
                over.set()

    async def close(self) -> None:
        for pool in self._pools:
            await pool.close()

    def check_the_reads(self) -> None:
        stored = {key for (key,) in self._servers.primary.sql("table notes")}
        stale = self.checker.stale(stored)
        if stale:
            self.problems.append(f"{len(stale)} of {self.checker.reads} reads were stale")
        for (promise, way, _), answer, missing, after_failover in stale[:10]:
            where = {True: " on a replica", False: " on the primary", None: ""}[answer.on_replica]
            when = "after" if after_failover else "before"
            self.problems.append(
                f"a read {promise} ({way}){where} missed {sorted(missing)}, {when} the failover"
            )

    async def _go_on_until_it_proves_something(self, seconds: float) -> None:
        """A slow machine needs longer for the same evidence."""
        if any(not miss.after_failover for miss in self.checker.misses):
            return  # It has failed already.
        deadline = time.monotonic() + _PATIENCE
        while (lacking := self._lacking(seconds)) and time.monotonic() < deadline:
            if not self.faults.counts[CONFLICT]:
                await asyncio.to_thread(self.faults.conflict, self._servers.standbys[0])
            await asyncio.sleep(0.1)
        self.problems += [f"the run proves nothing: too few {what}" for what in lacking]

    def _lacking(self, seconds: float) -> list[str]:
        checker, users = self.checker, self.users
        has = {
            "reads": checker.reads >= _LEAST_READS * seconds,
            "reads on replicas": checker.on_replicas >= _LEAST_ON_REPLICAS * seconds,
            "reads on a replica after the failover": (
                checker.on_replicas_after_failover >= _LEAST_AFTER_FAILOVER * seconds
            ),
            **{f"reads on replicas: {k}": checker.covered[k] for k in (*PROMISES, *READERS)},
            "reads kept on the primary for being behind": users.routes["behind"],
            "recovery conflicts": self.faults.counts[CONFLICT],
            "cancelled requests": users.endings["cancelled"],
            "lost connections": users.endings["ConnectionLost"],
        }
        return [what for what, is_there in has.items() if not is_there]

    async def _check_nothing_is_left(self) -> None:
        servers = self._servers
        await self._eventually("a slot is held", self._held)
        await self._eventually("a transaction is open", lambda: servers.sessions("state <> 'idle'"))
        await self._eventually("the replica has not come back", self._not_ready)
        for pool in self._pools:
            await self._check_every_slot(pool)
            with asyncdb.consistency():
                await self._check_every_slot(asyncdb.reader_of(pool))
        await self.close()
        await self._eventually(
            "a task runs", lambda: asyncio.all_tasks() - {asyncio.current_task()}
        )
        await self._eventually(
            "a socket is open", lambda: sum(p.open_connections for p in servers.proxies.values())
        )
        await self._eventually("a session is left", servers.sessions)

    def _held(self) -> list[object]:
        stats = [pool.stats() for pool in self._pools]
        return [each for of in stats for each in (of, *of.replicas) if each.in_use + each.waiting]

    def _not_ready(self) -> list[list[str]]:
        states = [[replica.state for replica in pool.stats().replicas] for pool in self._pools]
        return [each for each in states if each != ["not a standby", "ready"]]

    async def _check_every_slot(self, pool: asyncdb.Pool) -> None:
        try:
            async with AsyncExitStack() as stack:
                for _ in range(POOL_SIZE):
                    await stack.enter_async_context(pool.acquire())
        except asyncdb.PoolTimeout as error:
            self.problems.append(f"a slot is lost: {error}")

    async def _eventually(self, problem: str, remains: Callable[[], object]) -> None:
        deadline = time.monotonic() + 15
        while found := remains():
            if time.monotonic() > deadline:
                self.problems.append(f"{problem}: {found}")
                return
            await asyncio.sleep(0.02)
