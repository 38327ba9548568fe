"""The contenders of the work on replicas: readers, and the same programs on the primary alone."""

import asyncio
from abc import abstractmethod
from contextlib import AsyncExitStack
from typing import Any

from sqlalchemy import bindparam, func, select
from sqlalchemy.orm import column_property, registry

import asyncdb
from benchmarks.contenders.base import PATIENCE, Contender, Values
from benchmarks.plan import READERS

_READY_WITHIN = 60


class Mixed(Contender):
    """Each user has a counter. `read` gives its key, its hits and whether a replica answered."""

    async def open(self, stack: AsyncExitStack) -> None:
        self.has_reader = self.name in READERS
        # Enough to use the connections to every server.
        self.in_use = self.case.tasks
        counters = self.tables.counters
        hit = counters.update().where(counters.c.id == bindparam("user"))
        self.count = hit.values(hits=counters.c.hits + 1).returning(counters.c.hits)
        pool = await self._connect(stack)
        await pool.execute(select(1))
        async with asyncio.timeout(_READY_WITHIN):
            while any(replica.state != "ready" for replica in pool.stats().replicas):
                await asyncio.sleep(0.01)
        self._primary = pool

    @abstractmethod
    async def _connect(self, stack: AsyncExitStack) -> asyncdb.Pool:
        """Make the pool or the engine, and give the primary's pool."""

    @abstractmethod
    async def hit(self, user: int) -> int:
        """Add one to the user's counter, and give its new value."""

    async def wake(self) -> None:
        await self.read(1)
        await self._primary.execute("select 1")  # A reader's reads leave these connections idle.


class Direct(Mixed):
    async def _connect(self, stack: AsyncExitStack) -> asyncdb.Pool:
        self.pool = asyncdb.Pool(
            self.url,
            max_size=self.case.connections,
            timeout=PATIENCE,
            replicas=self.replicas if self.has_reader else None,
        )
        self.reading = asyncdb.reader_of(self.pool) if self.has_reader else self.pool
        counters = self.tables.counters
        self.one = select(counters, func.pg_is_in_recovery())
        self.one = self.one.where(counters.c.id == bindparam("user"))
        return await stack.enter_async_context(self.pool)

    async def read(self, key: int) -> Values:
        return await self.reading.fetch_one(self.one, {"user": key}) or ()

    async def hit(self, user: int) -> int:
        hits: int | None = await self.pool.fetch_value(self.count, {"user": user})
        return hits or 0


class Sessions(Mixed):
    async def _connect(self, stack: AsyncExitStack) -> asyncdb.Pool:
        engine = asyncdb.create_async_engine(
            self.url,
            pool_size=self.case.connections,
            max_overflow=0,
            pool_timeout=PATIENCE,
            replicas=self.replicas if self.has_reader else None,
        )
        stack.push_async_callback(engine.dispose)
        self.writing = asyncdb.async_sessionmaker(engine)
        reader = asyncdb.reader_of(engine) if self.has_reader else engine
        self.reading = asyncdb.async_sessionmaker(reader)
        self.model: Any = type("Counter", (), {})
        where = {"on_replica": column_property(func.pg_is_in_recovery())}
        registry().map_imperatively(self.model, self.tables.counters, properties=where)
        return asyncdb.pool_of(engine)

    async def read(self, key: int) -> Values:
        async with self.reading() as session:
            found: Any = await session.get(self.model, key)
            return found.id, found.hits, found.on_replica

    async def hit(self, user: int) -> int:
        async with self.writing.begin() as session:
            hits: int = (await session.execute(self.count, {"user": user})).scalar_one()
        return hits
