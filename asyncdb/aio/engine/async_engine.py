"""An AsyncEngine that uses no greenlet for steps that cannot wait for the server.

SQLAlchemy spends one on opening a connection, on closing it, and on each row of a stream. Here the
pool's waits are awaited as they are, and where no listener can wait, the rest is a plain call.
A statement does need a greenlet, and gets one that is used again.
"""

from functools import wraps
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import PoolProxiedConnection
from sqlalchemy.ext import asyncio as ext
from sqlalchemy.ext.asyncio.base import StartableContext

from asyncdb.aio.engine.pool import AsyncEnginePool
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.runtime.stepping import call_in_greenlet
from asyncdb.sqlalchemy_private.common import greenlet_spawn, original
from asyncdb.sqlalchemy_private.connections import ensure_buffered, set_connection_class
from asyncdb.sqlalchemy_private.rows import buffered_row

_EXECUTE = original(ext.AsyncConnection, "execute")


class AsyncResult(ext.AsyncResult[Any]):
    __slots__ = ()

    async def __anext__(self) -> Any:
        row = buffered_row(self)
        return await super().__anext__() if row is None else row


class _Streaming(StartableContext["ext.AsyncResult[Any]"]):
    """What `stream()` returns: SQLAlchemy's own context, whose result becomes our AsyncResult."""

    def __init__(self, usual: "StartableContext[ext.AsyncResult[Any]]") -> None:
        self._usual = usual

    async def start(self, is_ctxmanager: bool = False) -> "ext.AsyncResult[Any]":
        result = await self._usual.start(is_ctxmanager)
        result.__class__ = AsyncResult
        return result

    async def __aexit__(self, type_: object, value: object, traceback: object) -> bool | None:
        return await self._usual.__aexit__(type_, value, traceback)


class AsyncConnection(ext.AsyncConnection):
    __slots__ = ()

    if not TYPE_CHECKING:  # checkers keep SQLAlchemy's overloads

        @wraps(ext.AsyncConnection.execute)
        async def execute(self, statement: Any, parameters: Any = None, **kw: Any) -> object:
            usual, connection = super().execute, self.sync_connection
            # A mock or a tracer may have replaced SQLAlchemy's method.
            if kw or connection is None or getattr(usual, "__func__", None) is not _EXECUTE:
                return await usual(statement, parameters, **kw)
            result = await call_in_greenlet(connection.execute, statement, parameters)
            return await ensure_buffered(result, self.execute)

    def stream(self, *args: Any, **kw: Any) -> Any:
        return _Streaming(super().stream(*args, **kw))

    async def get_raw_connection(self) -> PoolProxiedConnection:
        proxy = await super().get_raw_connection()
        # Reading `driver_connection` cannot wait for a rollback or a BEGIN, but this can.
        if proxy.is_valid and not proxy.physical.hides_driver:
            await greenlet_spawn(getattr, proxy, "driver_connection")
        return proxy

    async def start(self, is_ctxmanager: bool = False) -> Self:
        engine = self.sync_engine
        pool = engine.pool
        if self.sync_connection or not (
            isinstance(pool, AsyncEnginePool) and pool.lends_plainly(engine)
        ):
            await super().start(is_ctxmanager)
            return self
        reserved = await pool.reserve()
        try:
            if TYPE_CHECKING:
                assert isinstance(engine.pool, AsyncEnginePool)
            # Ask again: while this task waited, another may have added a listener, or replaced
            # `engine.pool` by calling dispose().
            if engine.pool.lends_plainly(engine, reserved):
                super().__init__(self.engine, engine.connect())
            else:
                await super().start(is_ctxmanager)
        finally:
            pool.unreserve(reserved)
        return self

    async def __aexit__(self, type_: object, value: object, traceback: object) -> None:
        connection = self.sync_connection
        pool = self.sync_engine.pool
        if not (
            connection and isinstance(pool, AsyncEnginePool) and pool.takes_back_plainly(connection)
        ):
            await super().__aexit__(type_, value, traceback)
            return
        adapted = connection.connection.dbapi_connection
        assert adapted is not None
        physical: PhysicalConnection = adapted.physical
        try:
            if (rollback := physical.rollback(ends_loan=True)) is not None:
                await physical.wait_for_cleanup(rollback)
        finally:
            connection.close()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ext.AsyncConnection) and (
            self.sync_connection == other.sync_connection
        )

    __hash__ = ext.AsyncConnection.__hash__


class AsyncEngine(ext.AsyncEngine):
    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ext.AsyncEngine) and self.sync_engine == other.sync_engine

    __hash__ = ext.AsyncEngine.__hash__


set_connection_class(AsyncEngine, AsyncConnection)
# Libraries such as polars tell SQLAlchemy's objects by the module of their class.
for _subclass in (AsyncEngine, AsyncConnection, AsyncResult):
    _subclass.__module__ = _subclass.__bases__[0].__module__


def with_shortcuts(engine: ext.AsyncEngine) -> ext.AsyncEngine:
    return AsyncEngine(engine.sync_engine)
