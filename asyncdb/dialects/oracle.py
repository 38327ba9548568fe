"""The Oracle dialects: asyncdb's mixin, async or blocking, over SQLAlchemy's own."""

from typing import Any

from sqlalchemy import URL
from sqlalchemy.dialects.oracle import cx_oracle, oracledb
from sqlalchemy.engine.interfaces import Dialect

from asyncdb.aio.engine import oracle as async_side
from asyncdb.errors import not_supported
from asyncdb.sql.long_lists import ChunkedLists
from asyncdb.sql.purity import NotingText
from asyncdb.sync.engine import oracle as sync_side

# SQLAlchemy reads supports_statement_cache and import_dbapi from each class's own body.


class OracleCompiler(NotingText, ChunkedLists, cx_oracle.OracleCompiler_cx_oracle):
    pass


class AsyncOracledbDialect(async_side.OracleDialectMixin, oracledb.OracleDialectAsync_oracledb):
    supports_statement_cache = True
    statement_compiler = OracleCompiler

    def __init__(self, thick_mode: bool | dict[str, object] | None = None, **kw: Any) -> None:
        if thick_mode or isinstance(thick_mode, dict):
            raise not_supported(
                "python-oracledb has no asyncio API in thick mode."
                " Leave out thick_mode, or use asyncdb.create_engine"
            )
        super().__init__(**kw)

    @classmethod
    def import_dbapi(cls) -> Any:
        return super().import_dbapi()  # type: ignore[no-untyped-call]

    @classmethod
    def get_async_dialect_cls(cls, url: URL) -> type[Dialect]:
        return cls


class OracledbDialect(sync_side.OracleDialectMixin, oracledb.OracleDialect_oracledb):
    supports_statement_cache = True
    statement_compiler = OracleCompiler

    @classmethod
    def import_dbapi(cls) -> Any:
        return super().import_dbapi()  # type: ignore[no-untyped-call]

    @classmethod
    def get_async_dialect_cls(cls, url: URL) -> type[Dialect]:
        return AsyncOracledbDialect
