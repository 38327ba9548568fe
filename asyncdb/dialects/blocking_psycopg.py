"""Under a blocking engine, programs expect all of psycopg's cursor. No async adapter has that."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from sqlalchemy.dialects.postgresql import psycopg

from asyncdb.sync.engine.psycopg_cursor import PsycopgCursor
from asyncdb.values import Result


class ExecutionContext(psycopg.PGExecutionContext_psycopg):
    def create_server_side_cursor(self) -> Any:
        # SQLAlchemy would ask by name, as a program does that wants psycopg's own named cursor.
        return self.root_connection.connection.cursor(server_side=True)


class WholeCursor(PsycopgCursor):
    """Runs on a cursor of psycopg's own whatever only that can do."""

    # That cursor has a row factory or adapters of its own, so every statement must run there.
    _customised = False

    @staticmethod
    def leaves_to_driver(native: Any, has_options: bool) -> bool:
        return has_options or bool(native.pgconn.pipeline_status)

    def _their_cursor(self) -> Any:
        native = self._physical.expose()
        if self._own is None:
            self._own = native.cursor()
        return self._own

    @property
    def row_factory(self) -> Any:
        return self._their_cursor().row_factory

    @row_factory.setter
    def row_factory(self, factory: Any) -> None:
        self._their_cursor().row_factory = factory
        self._customised = True

    @property
    def adapters(self) -> Any:
        self._customised = True
        return self._their_cursor().adapters

    def execute(self, sql: Any, parameters: Any = None, **options: Any) -> Self:
        if self.server_side or not (self._customised or options.get("binary")):
            return super().execute(sql, parameters, **options)
        parameters = options.pop("params", parameters)
        self.connection.call(self._their_cursor().execute, sql, parameters, **options)
        self._take_results()
        driver: Any = self._physical.driver
        driver.finished(self._as_text(sql), parameters, self.statusmessage or "")
        return self

    def executemany(self, sql: Any, parameters: Any, *, returning: bool = False) -> None:
        if not returning:
            super().executemany(sql, parameters)
            return
        self.connection.call(self._their_cursor().executemany, sql, parameters, returning=True)
        self._take_results()

    @contextmanager
    def copy(self, *args: Any, **kw: Any) -> Iterator[Any]:
        own = self._their_cursor()
        with own.copy(*args, **kw) as copy:
            self._show(Result(own.description))
            yield copy
        self._show(Result(None, [], own.rowcount, own.statusmessage))

    def _take_results(self) -> None:
        own = self._own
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

    def fetchall(self) -> list[Any]:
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
