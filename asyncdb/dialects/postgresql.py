"""The PostgreSQL dialects: asyncdb's mixin, async or blocking, over SQLAlchemy's own."""

from __future__ import annotations

import logging
from collections.abc import Mapping, MutableMapping
from typing import TYPE_CHECKING, Any

from sqlalchemy import URL
from sqlalchemy.dialects.postgresql import asyncpg, psycopg
from sqlalchemy.engine.interfaces import ConnectArgsType, Dialect

from asyncdb.aio.engine import postgresql as async_side
from asyncdb.aio.engine import psycopg_cursor as async_cursors
from asyncdb.aio.engine.like_psycopg2 import cursor as async_psycopg2_cursor
from asyncdb.aio.engine.like_psycopg2 import dialect as async_psycopg2
from asyncdb.dialects import blocking_psycopg
from asyncdb.settings.driver_choice import choose_driver
from asyncdb.sql.long_lists import ArrayLists
from asyncdb.sql.purity import NotingText
from asyncdb.sqlalchemy_private.connections import psycopg_context
from asyncdb.sync.engine import postgresql as sync_side
from asyncdb.sync.engine.like_psycopg2 import dialect as sync_psycopg2

if TYPE_CHECKING:
    from asyncpg import PostgresLogMessage

    from asyncdb.aio.drivers.base import Driver
    from asyncdb.aio.drivers.postgres.driver import PostgresDriver

_notices = logging.getLogger("sqlalchemy.dialects.postgresql")

# SQLAlchemy reads supports_statement_cache and import_dbapi from each class's own body.


class AsyncpgCompiler(NotingText, ArrayLists, asyncpg.PGCompiler_asyncpg):
    pass


class PsycopgCompiler(NotingText, ArrayLists, psycopg.PGCompiler_psycopg):
    def binds_on_client(self) -> bool:
        dialect = self.dialect
        return (
            isinstance(dialect, async_side.PostgresDialectMixin | sync_side.PostgresDialectMixin)
            and dialect.engine_state.binds_on_client
        )


class AsyncpgDialect(async_side.PostgresDialectMixin, asyncpg.PGDialect_asyncpg):
    supports_statement_cache = True
    statement_compiler = AsyncpgCompiler

    @classmethod
    def import_dbapi(cls) -> Any:
        return super().import_dbapi()  # type: ignore[no-untyped-call]

    def driver_class(self) -> type[PostgresDriver]:
        from asyncdb.aio.drivers.asyncpg.driver import AsyncpgDriver

        return AsyncpgDriver

    async def open_driver(self, arguments: Mapping[str, object]) -> Driver:
        driver = await super().open_driver(arguments)
        driver.native.add_log_listener(_log_notice)
        return driver


def _log_notice(connection: object, notice: PostgresLogMessage) -> None:
    """As SQLAlchemy's psycopg dialects do, so that the driver makes no difference."""
    _notices.info("%s: %s", notice.severity, notice.message)


def _with_psycopg_options(
    dialect: psycopg.PGDialect_psycopg, arguments: MutableMapping[str, object]
) -> ConnectArgsType:
    if (context := psycopg_context(dialect)) is not None:
        arguments["context"] = context
    if dialect.client_encoding is not None:
        arguments["client_encoding"] = dialect.client_encoding
    return [], arguments


class AsyncPsycopgDialect(async_side.PostgresDialectMixin, psycopg.PGDialectAsync_psycopg):
    supports_statement_cache = True
    statement_compiler = PsycopgCompiler
    cursor_class = async_cursors.PsycopgCursor

    @classmethod
    def import_dbapi(cls) -> Any:
        return super().import_dbapi()  # type: ignore[no-untyped-call]

    @classmethod
    def get_async_dialect_cls(cls, url: URL) -> type[Dialect]:
        return cls

    def create_connect_args(self, url: URL) -> ConnectArgsType:
        return _with_psycopg_options(self, super().create_connect_args(url)[1])


class PsycopgDialect(sync_side.PostgresDialectMixin, psycopg.PGDialect_psycopg):
    supports_statement_cache = True
    statement_compiler = PsycopgCompiler
    execution_ctx_cls = blocking_psycopg.ExecutionContext
    cursor_class = blocking_psycopg.WholeCursor

    @classmethod
    def import_dbapi(cls) -> Any:
        return super().import_dbapi()  # type: ignore[no-untyped-call]

    @classmethod
    def get_async_dialect_cls(cls, url: URL) -> type[Dialect]:
        return AsyncPsycopgDialect

    def create_connect_args(self, url: URL) -> ConnectArgsType:
        return _with_psycopg_options(self, super().create_connect_args(url)[1])


class AsyncPsycopg2Dialect(async_psycopg2.Psycopg2DialectMixin, AsyncPsycopgDialect):
    supports_statement_cache = True
    cursor_class = async_psycopg2_cursor.Psycopg2Cursor

    @classmethod
    def import_dbapi(cls) -> Any:
        return super().import_dbapi()


class Psycopg2Dialect(sync_psycopg2.Psycopg2DialectMixin, PsycopgDialect):
    """`postgresql+asyncdb_psycopg2`: psycopg 3, for a program that was written for psycopg2."""

    supports_statement_cache = True
    cursor_class = blocking_psycopg.WholePsycopg2Cursor

    @classmethod
    def import_dbapi(cls) -> Any:
        return super().import_dbapi()

    @classmethod
    def get_async_dialect_cls(cls, url: URL) -> type[Dialect]:
        return AsyncPsycopg2Dialect


class DefaultDialect(PsycopgDialect):
    """`postgresql+asyncdb`: asyncpg when async, and psycopg when blocking."""

    supports_statement_cache = True

    @classmethod
    def get_dialect_cls(cls, url: URL) -> type[Dialect]:
        return PsycopgDialect

    @classmethod
    def get_async_dialect_cls(cls, url: URL) -> type[Dialect]:
        driver = choose_driver(url, None, is_async=True)
        return AsyncpgDialect if driver == "asyncpg" else AsyncPsycopgDialect
