"""Each driver by itself, with its own pool and SQL written for it."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any

import asyncpg
import oracledb
import psycopg_pool

from benchmarks.contenders.base import PATIENCE, Contender, Values, libpq_string
from benchmarks.data import BATCH, Item, Tables


class Sql:
    def __init__(self, tables: Tables, mark: str) -> None:
        marks = [mark.format(number) for number in (1, 2, 3, 4)]
        items = f"select id, name, quantity, added from {tables.items.name}"
        self.one = f"{items} where id = {marks[0]}"
        self.many = f"{items} where id <= {marks[0]} order by id"
        self.count = f"update {tables.counters.name} set hits = hits + 1 where id = {marks[0]}"
        self.insert = f"insert into {tables.sink.name} values ({', '.join(marks)})"


async def no_reset(connection: object) -> None:
    pass


class Asyncpg(Contender):
    async def open(self, stack: AsyncExitStack) -> None:
        pool = asyncpg.create_pool(
            libpq_string(self.url),
            min_size=self.in_use,
            max_size=self.case.connections,
            reset=no_reset if self.name == "raw-no-reset" else None,
        )
        self.pool: Any = await stack.enter_async_context(pool)
        self.sql = Sql(self.tables, "${}")

    async def read(self, key: int) -> Any:
        return await self.pool.fetchrow(self.sql.one, key)

    async def write(self, row: Item) -> None:
        async with self.pool.acquire() as connection, connection.transaction():
            await connection.execute(self.sql.count, row[0])
            await connection.execute(self.sql.insert, *row)

    async def fetch(self, last: int) -> Any:
        return await self.pool.fetch(self.sql.many, last)

    async def stream(self, last: int) -> int:
        total = 0
        async with self.pool.acquire() as connection, connection.transaction():
            async for row in connection.cursor(self.sql.many, last, prefetch=BATCH):
                total += row[0]
        return total

    async def load(self, rows: Any) -> None:
        await self.pool.copy_records_to_table(self.tables.sink.name, records=rows)


class Psycopg(Contender):
    async def open(self, stack: AsyncExitStack) -> None:
        self.pool = psycopg_pool.AsyncConnectionPool(
            libpq_string(self.url),
            min_size=self.in_use,
            max_size=self.case.connections,
            timeout=PATIENCE,
            kwargs={"autocommit": True},  # So that a read needs no BEGIN and COMMIT.
            open=False,
        )
        await stack.enter_async_context(self.pool)
        await self.pool.wait()
        self.sql = Sql(self.tables, "%s")

    async def read(self, key: int) -> Values:
        async with self.pool.connection() as connection:
            return await (await connection.execute(self.sql.one, (key,))).fetchone() or ()

    async def write(self, row: Item) -> None:
        async with self.pool.connection() as connection, connection.transaction():
            await connection.execute(self.sql.count, row[:1])
            await connection.execute(self.sql.insert, row)

    async def fetch(self, last: int) -> Sequence[Values]:
        async with self.pool.connection() as connection:
            return await (await connection.execute(self.sql.many, (last,))).fetchall()

    async def stream(self, last: int) -> int:
        total = 0
        async with (
            self.pool.connection() as connection,
            connection.transaction(),
            connection.cursor("items") as cursor,
        ):
            cursor.itersize = BATCH
            await cursor.execute(self.sql.many, (last,))
            async for row in cursor:
                total += row[0]
        return total

    async def load(self, rows: Any) -> None:
        async with (
            self.pool.connection() as connection,
            connection.cursor() as cursor,
            cursor.copy(f"copy {self.tables.sink.name} from stdin") as copy,
        ):
            for row in rows:
                await copy.write_row(row)


class Oracledb(Contender):
    async def open(self, stack: AsyncExitStack) -> None:
        dialect = self.url.get_dialect()
        _, arguments = dialect(dbapi=dialect.import_dbapi()).create_connect_args(self.url)  # type: ignore[call-arg]
        self.pool: Any = oracledb.create_pool_async(
            min=self.in_use, max=self.case.connections, **arguments
        )
        stack.push_async_callback(self.pool.close, force=True)
        self.sql = Sql(self.tables, ":{}")

    async def read(self, key: int) -> Any:
        async with self.pool.acquire() as connection:
            return await connection.fetchone(self.sql.one, (key,))

    async def write(self, row: Item) -> None:
        async with self.pool.acquire() as connection:
            await connection.execute(self.sql.count, row[:1])
            await connection.execute(self.sql.insert, row)
            await connection.commit()

    async def fetch(self, last: int) -> Any:
        async with self.pool.acquire() as connection:
            return await connection.fetchall(self.sql.many, (last,))

    async def stream(self, last: int) -> int:
        total = 0
        async with self.pool.acquire() as connection:
            with connection.cursor() as cursor:
                cursor.arraysize = BATCH
                await cursor.execute(self.sql.many, (last,))
                async for row in cursor:
                    total += row[0]
        return total

    async def load(self, rows: Any) -> None:
        async with self.pool.acquire() as connection:
            await connection.executemany(self.sql.insert, rows)
            await connection.commit()
