"""The wire for an untested release of asyncpg: slower, and through its documented API."""

from collections.abc import Iterable, Sequence
from typing import Any

from asyncpg.cursor import Cursor
from asyncpg.prepared_stmt import PreparedStatement
from asyncpg.types import Type

from asyncdb.aio.drivers.asyncpg.private.wire import Answer, Wire, columns_of, rowcount
from asyncdb.runtime.on_asyncio import Pending
from asyncdb.values import Column


class PublicWire(Wire[PreparedStatement, Cursor]):
    _batch_ran = False

    def batch_ran(self) -> bool:
        return self._batch_ran

    def command(self, sql: str) -> Pending[str]:
        return self.native.execute(sql)

    async def _prepare(self, sql: str, name: str) -> tuple[PreparedStatement, Sequence[Type]]:
        statement = await self.native.prepare(sql, name=name)
        return statement, statement.get_parameters()

    def describe(self, statement: PreparedStatement) -> tuple[Column, ...] | None:
        return columns_of(statement.get_attributes())

    async def run(self, statement: PreparedStatement, args: Sequence[object]) -> Answer:
        rows = await statement.fetch(*args)
        return rows, (statement.get_statusmsg() or "").encode(), None

    async def run_many(self, statement: PreparedStatement, rows: Iterable[Sequence[object]]) -> int:
        total, self._batch_ran = 0, False
        # Not asyncpg's transaction(), which would keep a cancelled caller waiting for the rollback.
        alone = not self.native.is_in_transaction()
        if alone:
            await self.native.execute("BEGIN")
        try:
            if alone and not statement.get_name():
                # BEGIN has taken the place of the unnamed statement.
                statement = await self.native.prepare(statement.get_query(), name="")
            for args in rows:
                await statement.fetch(*args)
                self._batch_ran = True
                total += max(0, rowcount(statement.get_statusmsg()))
        except Exception as error:
            if alone and self.is_connected() and not isinstance(error, TimeoutError):
                await self.native.execute("ROLLBACK")
            raise
        if alone:
            await self.native.execute("COMMIT")
        return total

    async def open_portal(
        self, statement: PreparedStatement, args: Sequence[object], name: str
    ) -> Cursor:
        return await statement.cursor(*args)

    async def fetch_portal(self, state: Cursor, name: str, count: int) -> list[Any]:
        return await state.fetch(count)
