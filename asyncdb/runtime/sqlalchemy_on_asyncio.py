"""SQLAlchemy's asyncio classes. `sqlalchemy_on_threads` has the blocking ones by the same names."""

from collections.abc import Callable
from typing import Any, TypeAlias, overload

import sqlalchemy
from sqlalchemy import orm
from sqlalchemy.ext import asyncio as ext

Engine: TypeAlias = ext.AsyncEngine
Session: TypeAlias = ext.AsyncSession
Connectable: TypeAlias = ext.AsyncSession | ext.async_scoped_session[Any] | ext.AsyncConnection
QueuePool = sqlalchemy.AsyncAdaptedQueuePool


def engine_maker() -> Callable[..., Engine]:
    """Looked up each time, because tracing libraries replace it, perhaps after our import."""
    return ext.create_async_engine


def inner_engine(engine: object) -> sqlalchemy.Engine | None:
    """The blocking object that does an engine's work, if it is an engine of this kind."""
    inner = getattr(engine, "sync_engine", engine)
    return inner if isinstance(inner, sqlalchemy.Engine) and inner.dialect.is_async else None


def outer_engine(inner: sqlalchemy.Engine) -> Engine:
    return ext.AsyncEngine(inner)


@overload
def inner_object(outer: Session) -> orm.Session: ...
@overload
def inner_object(outer: object) -> orm.Session | sqlalchemy.Connection | None: ...
def inner_object(outer: object) -> orm.Session | sqlalchemy.Connection | None:
    """The blocking Session or Connection that does the work of an async one."""
    if isinstance(outer, ext.async_scoped_session):
        outer = outer()
    if isinstance(outer, ext.AsyncSession):
        return outer.sync_session
    return outer.sync_connection if isinstance(outer, ext.AsyncConnection) else None
