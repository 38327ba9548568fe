"""Engines, connections, cursors and pools."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import sqlalchemy
from sqlalchemy import pool
from sqlalchemy.engine import AdaptedConnection
from sqlalchemy.engine.base import OptionEngine
from sqlalchemy.ext.asyncio import result as async_result

from asyncdb.sqlalchemy_private.common import IS_2_0

if TYPE_CHECKING:
    from sqlalchemy import Connection, Dialect
    from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
    from sqlalchemy.engine.interfaces import DBAPIConnection
    from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine
    from sqlalchemy.pool import ConnectionPoolEntry, PoolProxiedConnection
    from sqlalchemy.pool.base import _CreatorFnType, _CreatorWRecFnType

    # What a pool calls to connect, with or without the record that the connection is for.
    Creator: TypeAlias = _CreatorFnType | _CreatorWRecFnType
    Create: TypeAlias = Callable[[ConnectionPoolEntry], DBAPIConnection]

# Refuses the result of an async `execute` if its rows are still on the server.
ensure_buffered = async_result._ensure_sync_result
# For create_engine, which then converts the options that came from a configuration file.
OPTIONS_ARE_TEXT: dict[str, Any] = {"_coerce_config": True}


class AdaptedBase(AdaptedConnection):
    """Provides the attribute from which `driver_connection` and `run_async` read."""

    __slots__ = ()

    def expose(self) -> object:
        raise NotImplementedError

    @property
    def _connection(self) -> object:  # type: ignore[override]
        return self.expose()


class CursorBase:
    """What SQLAlchemy's asyncio layer expects of a cursor beyond the DB-API."""

    __slots__ = ("_invalidate_schema_cache_asof",)

    async def _async_soft_close(self) -> None:
        """Our cursors need no awaiting to close."""


class PoolBase(pool.QueuePool):
    """SQLAlchemy's pool hooks under names of our own.

    A QueuePool only so that monitoring code recognises it; none of its queue is set up.
    """

    # So that logging set up for "sqlalchemy.pool" goes on applying.
    _sqla_logger_namespace = "sqlalchemy.pool.impl.QueuePool"

    def __init__(self, creator: Creator, is_async: bool, **kw: Any) -> None:
        pool.Pool.__init__(self, creator, **kw)
        self._is_asyncio = is_async

    @property
    def commits_on_return(self) -> bool:
        return self._reset_on_return is pool.reset_commit

    def lend(self) -> ConnectionPoolEntry:
        raise NotImplementedError

    def take_back(self, record: ConnectionPoolEntry) -> None:
        raise NotImplementedError

    def disconnected(self, dbapi_connection: DBAPIConnection | None) -> None:
        """SQLAlchemy took an error for a disconnect, and would replace all connections."""
        raise NotImplementedError

    def new_record(self, spare: ConnectionPoolEntry | None) -> ConnectionPoolEntry:
        """Connect, with SQLAlchemy's events. A spare record keeps its `record_info`."""
        if spare is None:
            return self._create_connection()
        spare.get_connection()  # type: ignore[attr-defined]
        return spare

    def inherited_arguments(self) -> dict[str, Any]:
        """What a recreated pool takes over."""
        return {
            "creator": self._creator,
            "echo": self.echo,
            "logging_name": self._orig_logging_name,
            "reset_on_return": self._reset_on_return,
            "dialect": self._dialect,
            "_dispatch": self.dispatch,
        }

    def _do_get(self) -> ConnectionPoolEntry:
        return self.lend()

    def _do_return_conn(self, record: ConnectionPoolEntry) -> None:
        self.take_back(record)

    def _invalidate(
        self,
        connection: PoolProxiedConnection,
        exception: BaseException | None = None,
        _checkin: bool = True,
    ) -> None:
        self.disconnected(getattr(connection, "dbapi_connection", None))
        if _checkin and getattr(connection, "is_valid", False):
            connection.invalidate(exception)


def set_connection_class(
    engine_class: type[AsyncEngine], connection_class: type[AsyncConnection]
) -> None:
    engine_class._connection_cls = connection_class


class RedirectingURL(sqlalchemy.URL):
    """A URL whose dialect may be another scheme's. One that is derived from it is a plain one."""

    dialect_scheme: str | None = None

    def _get_entrypoint(self) -> type[Dialect]:
        return sqlalchemy.URL.create(self.dialect_scheme or self.drivername)._get_entrypoint()


def parent_engine(engine: sqlalchemy.Engine) -> sqlalchemy.Engine | None:
    """The engine whose `execution_options()` made this one."""
    return getattr(engine, "_proxied", None)


class ReaderEngineBase(OptionEngine):
    """A copy of an engine, as from `execution_options()`, whose own copies are of its class."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._option_cls = cls


def is_reader(engine: sqlalchemy.Engine) -> bool:
    return isinstance(engine, ReaderEngineBase)


def wrap_reconnect(connection: Connection, then: Callable[[PoolProxiedConnection], None]) -> None:
    """Call `then` whenever the connection, having been invalidated, checks out another."""
    owner = weakref.ref(connection)

    def reconnect() -> PoolProxiedConnection:
        connection = owner()
        assert connection is not None
        then(proxy := type(connection)._revalidate_connection(connection))
        return proxy

    vars(connection)["_revalidate_connection"] = reconnect


def has_listeners(connection: Connection) -> bool:
    """Whether the connection or its engine has any event listener. Cheaper than asking for one."""
    return bool(connection._has_events or connection.engine._has_events)


def is_stale(record: ConnectionPoolEntry) -> bool:
    """Whether `invalidate(soft=True)` has asked for the record's connection to be replaced."""
    return bool(record._soft_invalidate_time > record.starttime)  # type: ignore[attr-defined]


def wrap_creator(
    engine_pool: pool.Pool, wrap: Callable[[Create, ConnectionPoolEntry], DBAPIConnection]
) -> None:
    """Have `wrap(create, record)` make each new connection of a pool."""
    create = engine_pool._invoke_creator
    engine_pool._creator = lambda connection_record=None: wrap(create, connection_record)


def asyncpg_error(dbapi: Any, error: Exception, fallback: str | None = None) -> Exception:
    """An asyncpg error as SQLAlchemy's dialect presents it; `fallback` names a class for others."""
    classes = dbapi._asyncpg_error_translate
    known = next((classes[base] for base in type(error).__mro__ if base in classes), None)
    if known is None and fallback is None:
        return error
    cls = known or getattr(dbapi, str(fallback))
    translated: Any
    if IS_2_0:
        translated = cls(f"{type(error)}: {error}")
        translated.pgcode = translated.sqlstate = getattr(error, "sqlstate", None)
    else:
        translated = cls(error.args[0] if known and error.args else str(error), error)
    translated.__cause__ = error
    return translated  # type: ignore[no-any-return]


def psycopg_context(dialect: PGDialect_psycopg) -> object:
    """The adapters in which the psycopg dialect registers its JSON and hstore handling."""
    return dialect._psycopg_adapters_map
