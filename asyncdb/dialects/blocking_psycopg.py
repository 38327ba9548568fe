"""The rest of psycopg's cursor API, which programs expect of a blocking engine.

SQLAlchemy's async adapters do not offer it, so this module has no async twin.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy.dialects.postgresql import psycopg
from sqlalchemy.engine.interfaces import DBAPICursor

from asyncdb.sync.engine.like_psycopg2.cursor import Psycopg2Cursor
from asyncdb.sync.engine.psycopg_cursor import PsycopgCursor
from asyncdb.values import BoundValues, DriverRow, Result

if TYPE_CHECKING:
    from psycopg import Copy, Cursor
    from psycopg.adapt import AdaptersMap
    from psycopg.rows import RowFactory

    from asyncdb.sync.drivers.base import Driver
    from asyncdb.sync.drivers.postgres.driver import PostgresDriver
    from asyncdb.sync.engine.psycopg_cursor import Query


class ExecutionContext(psycopg.PGExecutionContext_psycopg):
    def create_server_side_cursor(self) -> DBAPICursor:
        # SQLAlchemy would pass a name, but that gets psycopg's own named cursor instead of ours.
        return self.root_connection.connection.cursor(server_side=True)


class WholeCursor(PsycopgCursor):
    """Uses a cursor of psycopg's for COPY, row factories, adapters and binary results."""

    # That cursor has a row factory or adapters of its own, so every statement must run there.
    _customised = False

    @staticmethod
    def leaves_to_driver(driver: Driver, has_options: bool) -> bool:
        in_pipeline = driver.native.pgconn.pipeline_status and not driver.rollback_is_unanswered
        return has_options or bool(in_pipeline)

    def _their_cursor(self) -> Cursor[DriverRow]:
        native = self._physical.expose()
        if self._own is None:
            self._own = native.cursor()
        return self._own

    @property
    def row_factory(self) -> RowFactory[DriverRow]:
        return self._their_cursor().row_factory

    @row_factory.setter
    def row_factory(self, factory: RowFactory[DriverRow]) -> None:
        self._their_cursor().row_factory = factory
        self._customised = True

    @property
    def adapters(self) -> AdaptersMap:
        self._customised = True
        return self._their_cursor().adapters

    def execute(self, sql: Query, parameters: BoundValues = None, **options: Any) -> Self:
        if self.server_side or not (self._customised or options.get("binary")):
            return super().execute(sql, parameters, **options)
        parameters = options.pop("params", parameters)
        self.connection.call(self._their_cursor().execute, sql, parameters, **options)
        self._take_results()
        driver = self._physical.driver
        if TYPE_CHECKING:
            assert isinstance(driver, PostgresDriver)
        driver.finished(self._as_text(sql), parameters, self.statusmessage or "")
        return self

    def executemany(
        self, sql: Query, parameters: Iterable[BoundValues], *, returning: bool = False
    ) -> None:
        if not returning:
            super().executemany(sql, parameters)
            return
        self.connection.call(self._their_cursor().executemany, sql, parameters, returning=True)
        self._take_results()

    @contextmanager
    def copy(self, *args: Any, **kw: Any) -> Iterator[Copy]:
        own = self._their_cursor()
        with own.copy(*args, **kw) as copy:
            self._show(Result(own.description))
            yield copy
        self._show(Result(None, [], own.rowcount, own.statusmessage))

    def _take_results(self) -> None:
        own = self._own
        assert own is not None
        results: list[Result] = []
        while not results or own.nextset():
            rows = [] if own.description is None else own.fetchall()
            results.append(Result(own.description, rows, own.rowcount, own.statusmessage))
        self._show(results[0])
        self._following = iter(results[1:])

    def results(self) -> Iterator[Self]:
        yield self
        while self.nextset():
            yield self

    def fetchall(self) -> list[DriverRow]:
        if self.server_side:
            return super().fetchall()
        # The rows stay, for `scroll`.
        rows, self._position = self._rows[self._position :], len(self._rows)
        return rows

    @property
    def rownumber(self) -> int | None:
        return None if self.description is None else self._position

    def scroll(self, value: int, mode: str = "relative") -> None:
        if mode not in ("relative", "absolute"):
            raise ValueError(f"mode must be 'relative' or 'absolute', not {mode!r}")
        position = value + (self._position if mode == "relative" else 0)
        if not 0 <= position < len(self._rows):
            raise IndexError(f"the result has no row {position}")
        self._position = position


class WholePsycopg2Cursor(Psycopg2Cursor, WholeCursor):
    """Libraries tell the drivers apart by the cursor's methods, or by `dialect.driver`."""
