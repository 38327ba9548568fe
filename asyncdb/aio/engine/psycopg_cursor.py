"""The cursor on psycopg, which also offers what the driver's own does."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from asyncdb.aio.drivers.base import ServerCursor
from asyncdb.aio.engine.cursor import AdaptedCursor
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.values import BoundValues, DriverRow

if TYPE_CHECKING:
    import psycopg
    from psycopg.sql import Composable

    Query: TypeAlias = str | bytes | Composable


class PsycopgCursor(AdaptedCursor):
    """On a blocking engine, programs expect psycopg's cursor, with `copy` and the like."""

    # A cursor of psycopg's, made when first needed, and only on a blocking connection.
    _own: psycopg.Cursor[DriverRow] | None = None

    @property
    def name(self) -> str | None:
        """Only a server-side cursor has one, which is how psycopg's users tell the two apart."""
        return getattr(self._source, "name", "asyncdb") if self.server_side else None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or runtime.IS_ASYNC:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if self._own is None:
            self._own = self._physical.driver.native.cursor()
        found = getattr(self._own, name)
        self._physical.expose()
        return found

    def execute(self, sql: Query, parameters: BoundValues = None, **options: Any) -> Self:
        """`prepare` and `binary` are accepted, and left to asyncdb."""
        if not isinstance(sql, str):
            sql = self._as_text(sql)
        self._execute(sql, options.get("params", parameters), self.connection.current_tx_options())
        return self

    def executemany(self, sql: Query, parameters: Iterable[BoundValues]) -> None:
        super().executemany(sql if isinstance(sql, str) else self._as_text(sql), parameters)

    def _finish_source(self, source: ServerCursor) -> None:
        # At once, as psycopg does: an open cursor makes DDL on the driver's connection fail.
        self._close_source()

    def _as_text(self, sql: Query) -> str:
        native = self._physical.driver.native
        if isinstance(sql, bytes):
            return sql.decode(native.info.encoding)
        return sql.as_string(native) if hasattr(sql, "as_string") else sql
