"""The rest of `sqlalchemy.ext.asyncio`, so that a program changes one word in one import."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sqlalchemy.ext.asyncio import (
    AsyncAttrs,
    AsyncConnection,
    AsyncEngine,
    AsyncMappingResult,
    AsyncResult,
    AsyncScalarResult,
    AsyncSessionTransaction,
    AsyncTransaction,
    AsyncTupleResult,
    async_object_session,
    async_scoped_session,
    async_session,
    close_all_sessions,
    create_async_pool_from_url,
)

from asyncdb.aio.engine.create import create_async_engine
from asyncdb.orm.lazy import LazyLoadingMiddleware, lazy_loading
from asyncdb.sqlalchemy_private.connections import OPTIONS_ARE_TEXT

if TYPE_CHECKING:
    # The subclasses add no names. As types of their own they would not fit what SQLAlchemy's
    # functions return, nor a library's `async_sessionmaker[AsyncSession]`, which is invariant.
    from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker
else:
    from asyncdb.orm.session import AsyncSession, async_sessionmaker

__all__ = [
    "AsyncAttrs",
    "AsyncConnection",
    "AsyncEngine",
    "AsyncMappingResult",
    "AsyncResult",
    "AsyncScalarResult",
    "AsyncSession",
    "AsyncSessionTransaction",
    "AsyncTransaction",
    "AsyncTupleResult",
    "LazyLoadingMiddleware",
    "async_engine_from_config",
    "async_object_session",
    "async_scoped_session",
    "async_session",
    "async_sessionmaker",
    "close_all_sessions",
    "create_async_pool_from_url",
    "lazy_loading",
]


def async_engine_from_config(
    configuration: Mapping[str, Any], prefix: str = "sqlalchemy.", **kwargs: Any
) -> AsyncEngine:
    """`create_async_engine`, with the URL and options from the keys that start with `prefix`."""
    chosen = (key for key in configuration if key.startswith(prefix))
    options = {key.removeprefix(prefix): configuration[key] for key in chosen}
    return create_async_engine(**(options | OPTIONS_ARE_TEXT | kwargs))
