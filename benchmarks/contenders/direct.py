"""asyncdb's direct API."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any

import asyncdb
from benchmarks.contenders.base import PATIENCE, Contender, CoreStatements, Values, as_mapping
from benchmarks.data import BATCH, Item


class Direct(Contender):
    async def open(self, stack: AsyncExitStack) -> None:
        pool = asyncdb.Pool(self.url, max_size=self.case.connections, timeout=PATIENCE)
        self.pool = await stack.enter_async_context(pool)
        self.sql = CoreStatements(self.tables)

    async def read(self, key: int) -> Values:
        return await self.pool.fetch_one(self.sql.one, {"item": key}) or ()

    async def write(self, row: Item) -> None:
        async with self.pool.transaction() as connection:
            await connection.execute(self.sql.count, {"item": row[0]})
            await connection.execute(self.sql.insert, as_mapping(row))

    async def fetch(self, last: int) -> Sequence[Values]:
        return await self.pool.fetch_all(self.sql.many, {"item": last})

    async def stream(self, last: int) -> int:
        total = 0
        async with self.pool.stream(self.sql.many, {"item": last}, batch_size=BATCH) as rows:
            async for row in rows:
                total += row[0]
        return total

    async def load(self, rows: Any) -> None:
        async with self.pool.acquire() as connection:
            await connection.copy_in(self.tables.sink, rows)

    def app_state(self) -> dict[str, Any]:
        return {"pool": self.pool}
