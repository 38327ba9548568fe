"""psqlpy: a driver and pool written in Rust. It takes SQL text, and here gives dataclasses."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any

from psqlpy import ConnectionPool

from benchmarks.contenders.base import Contender, PlainItem, Values, libpq_string, values_of
from benchmarks.contenders.raw import Sql


class Rival(Contender):
    async def open(self, stack: AsyncExitStack) -> None:
        self.pool = ConnectionPool(libpq_string(self.url), max_db_pool_size=self.case.connections)
        stack.callback(self.pool.close)
        self.sql = Sql(self.tables, "${}")

    async def get(self, key: int) -> Values:
        (found,) = await self._query(self.sql.one, key)
        return values_of(found)

    read = get

    async def objects(self, last: int) -> Sequence[Any]:
        return await self._query(self.sql.many, last)

    async def _query(self, sql: str, value: int) -> list[PlainItem]:
        async with self.pool.acquire() as connection:
            result = await connection.fetch(sql, [value])
        return result.as_class(PlainItem)
