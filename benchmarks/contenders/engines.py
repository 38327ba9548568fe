"""SQLAlchemy engines, stock and asyncdb's. They differ only in how they are made."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any

from sqlalchemy import select
from sqlalchemy.ext.asyncio import AsyncEngine, async_sessionmaker, create_async_engine

import asyncdb
from benchmarks.contenders.base import (
    PATIENCE,
    Contender,
    CoreStatements,
    Values,
    as_mapping,
    libpq_string,
    orm_class,
    values_of,
)
from benchmarks.data import BATCH, Item
from benchmarks.plan import SESSIONS


class Engine(Contender):
    async def open(self, stack: AsyncExitStack) -> None:
        self.engine = self._engine()
        stack.push_async_callback(self.engine.dispose)
        self.sql = CoreStatements(self.tables)
        self.batched = self.sql.many.execution_options(yield_per=BATCH)
        maker = asyncdb.async_sessionmaker if self.name in SESSIONS else async_sessionmaker
        self.sessions = maker(self.engine, expire_on_commit=False)
        self.model = orm_class(self.tables)

    def _engine(self) -> AsyncEngine:
        options: dict[str, Any] = {"pool_size": self.case.connections, "max_overflow": 0}
        options["pool_timeout"] = PATIENCE
        if self.case.driver == "oracledb" and "stream" in self.case.work:
            options["arraysize"] = BATCH  # As the others have it. yield_per does not set it.
        if not self.name.startswith("stock"):
            lazy = self.name in ("engine-lazy", "session-lazy")
            return asyncdb.create_async_engine(self.url, lazy_begin=lazy, **options)
        options["pool_pre_ping"] = self.name == "stock-ping"
        if self.case.driver == "asyncpg":
            # asyncpg reads sslmode and its kin from a string, but not as keyword arguments.
            options["connect_args"] = {"dsn": libpq_string(self.url)}
            return create_async_engine("postgresql+asyncpg://", **options)
        return create_async_engine(self.url, **options)

    async def read(self, key: int) -> Values:
        async with self.engine.connect() as connection:
            return (await connection.execute(self.sql.one, {"item": key})).one()

    async def get(self, key: int) -> Values:
        async with self.sessions() as session:
            return values_of(await session.get(self.model, key))

    async def objects(self, last: int) -> Sequence[Any]:
        model = self.model
        async with self.sessions() as session:
            found = await session.scalars(select(model).where(model.id <= last).order_by(model.id))
            return found.all()

    async def read_each(self, keys: Sequence[int]) -> Sequence[Values]:
        async with self.engine.connect() as connection:
            return [
                (await connection.execute(statement, {"item": key})).one()
                for statement, key in zip(self.sql.each, keys, strict=True)
            ]

    async def write(self, row: Item) -> None:
        async with self.engine.begin() as connection:
            await connection.execute(self.sql.count, {"item": row[0]})
            await connection.execute(self.sql.insert, as_mapping(row))

    async def fetch(self, last: int) -> Sequence[Values]:
        async with self.engine.connect() as connection:
            return (await connection.execute(self.sql.many, {"item": last})).all()

    async def stream(self, last: int) -> int:
        total = 0
        async with (
            self.engine.connect() as connection,
            connection.stream(self.batched, {"item": last}) as rows,
        ):
            async for row in rows:
                total += row[0]
        return total

    def loadable(self, rows: list[Item]) -> Any:
        return [as_mapping(row) for row in rows]

    async def load(self, rows: Any) -> None:
        async with self.engine.begin() as connection:
            await connection.execute(self.sql.insert, rows)

    def app_state(self) -> dict[str, Any]:
        return {"sessions": self.sessions}


class LazilyLoading(Engine):
    """Nothing is loaded lazily, so this shows what merely allowing it costs."""

    async def get(self, key: int) -> Values:
        return await asyncdb.lazy_loading(super().get(key))
