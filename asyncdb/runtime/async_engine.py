"""An AsyncEngine that uses no greenlet for steps that cannot wait for the server.

SQLAlchemy spends one on opening a connection, on closing it, and on each row of a stream. Here the
pool's waits are awaited as they are, and where no listener can wait, the rest is a plain call.
"""

from typing import Any, Self

from sqlalchemy.ext import asyncio as ext
from sqlalchemy.ext.asyncio.base import StartableContext

from asyncdb.sqlalchemy_private import buffered_row


class AsyncResult(ext.AsyncResult[Any]):
    __slots__ = ()

    async def __anext__(self) -> Any:
        row = buffered_row(self)
        return await super().__anext__() if row is None else row


class _Streaming(StartableContext[Any]):
    def __init__(self, usual: Any) -> None:
        self._usual = usual

    async def start(self, is_ctxmanager: bool = False) -> Any:
        result = await self._usual.start(is_ctxmanager)
        result.__class__ = AsyncResult
        return result

    async def __aexit__(self, type_: Any, value: Any, traceback: Any) -> Any:
        return await self._usual.__aexit__(type_, value, traceback)


class AsyncConnection(ext.AsyncConnection):
    __slots__ = ()

    def stream(self, *args: Any, **kw: Any) -> Any:
        return _Streaming(super().stream(*args, **kw))

    async def start(self, is_ctxmanager: bool = False) -> Self:
        engine = self.sync_engine
        pool: Any = engine.pool
        if self.sync_connection is None and pool.lends_plainly(engine) and await pool.reserve():
            super().__init__(self.engine, engine.connect())
        else:
            await super().start(is_ctxmanager)
        return self

    async def __aexit__(self, type_: Any, value: Any, traceback: Any) -> None:
        connection = self.sync_connection
        pool: Any = self.sync_engine.pool
        if connection is None or not pool.takes_back_plainly(connection):
            await super().__aexit__(type_, value, traceback)
            return
        link = connection.connection.dbapi_connection.link  # type: ignore[union-attr]
        try:
            if (rollback := link.rollback()) is not None:
                await link.linger(rollback)
        finally:
            connection.close()


class AsyncEngine(ext.AsyncEngine):
    __slots__ = ()

    def connect(self) -> ext.AsyncConnection:
        quick = hasattr(self.sync_engine.pool, "reserve")
        return AsyncConnection(self) if quick else super().connect()
