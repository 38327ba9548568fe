"""asyncdb's direct API."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any

from sqlalchemy import select

import asyncdb
from benchmarks.contenders.base import (
    PATIENCE,
    Contender,
    CoreStatements,
    PlainItem,
    Values,
    as_mapping,
    orm_class,
    values_of,
)
from benchmarks.data import BATCH, Item


class Direct(Contender):
    async def open(self, stack: AsyncExitStack) -> None:
        pool = asyncdb.Pool(self.url, max_size=self.case.connections, timeout=PATIENCE)
        self.pool = await stack.enter_async_context(pool)
        self.sql = CoreStatements(self.tables)
        self.model = orm_class(self.tables)

    async def read(self, key: int) -> Values:
        return await self.pool.fetch_one(self.sql.one, {"item": key}) or ()

    async def get(self, key: int) -> Values:
        model = self.model
        return values_of(await self.pool.fetch_one(select(model).where(model.id == key)))

    async def objects(self, last: int) -> Sequence[Any]:
        model = self.model
        columns = select(model.id, model.name, model.quantity, model.added)
        statement = columns.where(model.id <= last).order_by(model.id)
        return await self.pool.fetch_all(statement, into=PlainItem)

    async def read_each(self, keys: Sequence[int]) -> Sequence[Values]:
        async with self.pool.batch() as batch:
            reads = [
                batch.fetch_one(statement, {"item": key})
                for statement, key in zip(self.sql.each, keys, strict=True)
            ]
        return [read.result() or () for read in reads]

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


class OrmObjects(Direct):
    async def objects(self, last: int) -> Sequence[Any]:
        model = self.model
        return await self.pool.fetch_all(select(model).where(model.id <= last).order_by(model.id))


class InTurn(Direct):
    """What a program does without a batch: each read waits for the one before."""

    async def read_each(self, keys: Sequence[int]) -> Sequence[Values]:
        borrow = self.pool.transaction if self.name == "in-transaction" else self.pool.acquire
        async with borrow() as connection:
            return [
                await connection.fetch_one(statement, {"item": key}) or ()
                for statement, key in zip(self.sql.each, keys, strict=True)
            ]
