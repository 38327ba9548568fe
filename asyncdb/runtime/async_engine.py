"""An AsyncEngine whose connections open and close with no greenlet and no task.

SQLAlchemy spends both on each, in case a listener or the pool waits for the server. Where neither
can, the pool's waits are awaited here instead, and the rest runs as a plain call.
"""

from typing import Any, Self

from sqlalchemy.ext import asyncio as ext


class AsyncConnection(ext.AsyncConnection):
    __slots__ = ()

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
