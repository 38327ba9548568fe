# Generated from asyncdb/dialects/aio/oracle_cursor.py by `make generate`. Do not edit.
"""The DB-API cursor on Oracle, which also offers all that the driver's own does."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

from asyncdb.dialects.sync.cursor import AdaptedCursor
from asyncdb.drivers.values import Result
from asyncdb.runtime import on_threads as runtime

# Oracle's cursor has these itself. They are settings, or the outcome of its last call.
_NATIVE_SETTINGS = frozenset(
    {"arraysize", "inputtypehandler", "outputtypehandler", "prefetchrows", "rowfactory"}
    | {"scrollable"}
)


class OracleCursor(AdaptedCursor):
    """python-oracledb's whole cursor, with no awaiting."""

    def __init__(self, connection: Any, server_side: bool = False, **options: Any) -> None:
        super().__init__(connection, server_side)
        self.native = self._link.driver.native.cursor(**options)
        # Whether the rows have been fetched already. SQLAlchemy's asyncio results need that.
        self._buffered = False

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.native, name)
        return partial(self._fetching, found) if inspect.iscoroutinefunction(found) else found

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NATIVE_SETTINGS:
            if name == "rowfactory" and self._buffered and value is not None:
                # The driver wants it set after the statement, by when the rows are here.
                self._rows = [value(*row) for row in self._rows]
            setattr(self.native, name, value)
        else:
            super().__setattr__(name, value)

    @property
    def arraysize(self) -> int:  # type: ignore[override]
        return int(self.native.arraysize)

    def _running(self, sql: str, method: Callable[..., Any], *args: Any, **kw: Any) -> Any:
        link, traits = self._link, self.connection.current_traits()
        args = tuple(map(_unwrapped, args))
        kw = {name: _unwrapped(value) for name, value in kw.items()}
        self._buffered = False
        self._show(Result())
        call = (lambda: method(*args, **kw), traits)
        result = runtime.block_on(link.run(link.driver.call, call, sql, traits))
        self._show(Result(self.native.description, rowcount=self.native.rowcount))
        return result

    def _fetching(self, method: Callable[..., Any], *args: Any, **kw: Any) -> Any:
        result = self.connection.call(method, *args, **kw)
        self.description, self.rowcount = self.native.description, self.native.rowcount
        return result

    def execute(self, sql: Any, parameters: Any = None, **kw: Any) -> Self | None:
        buffered = runtime.IS_ASYNC and not (self.server_side or self.native.scrollable)
        if buffered and not kw:
            self._execute(sql, _unwrapped(parameters), self.connection.current_traits())
        else:
            self._running(sql or "", self.native.execute, sql, parameters, **kw)
            self._link.driver.note_statement(sql)
            if buffered and self.description is not None:
                self._rows = self._fetching(self.native.fetchall)
        self._buffered = buffered
        return None if self.description is None else self

    def execute_read(self, sql: str, parameters: Any) -> None:
        super().execute_read(sql, parameters)
        self._buffered = True

    def executemany(self, sql: Any, parameters: Any, **kw: Any) -> None:
        if kw or not isinstance(parameters, list | tuple):
            self._running(sql or "", self.native.executemany, sql, parameters, **kw)
        else:
            super().executemany(sql, parameters)

    def callproc(self, name: str, *args: Any, **kw: Any) -> Any:
        return self._running(f"CALL {name}", self.native.callproc, name, *args, **kw)

    def callfunc(self, name: str, *args: Any, **kw: Any) -> Any:
        return self._running(f"CALL {name}", self.native.callfunc, name, *args, **kw)

    def fetchone(self) -> Any:
        if not self._buffered:
            return self._fetching(self.native.fetchone)
        rows = super().fetchmany(1)
        return rows[0] if rows else None

    def fetchmany(self, size: int | None = None) -> list[Any]:
        if self._buffered:
            return super().fetchmany(size)
        return self._fetching(self.native.fetchmany, size)  # type: ignore[no-any-return]

    def fetchall(self) -> list[Any]:
        return super().fetchall() if self._buffered else self._fetching(self.native.fetchall)

    def setinputsizes(self, *sizes: Any, **named: Any) -> Any:
        return self.native.setinputsizes(*sizes, **named)

    def close(self) -> None:
        super().close()
        self._link.driver.close_cursor(self.native)


def _unwrapped(value: Any) -> Any:
    """Parameters with the driver's own cursor in place of ours, as a REF CURSOR needs."""
    if isinstance(value, OracleCursor):
        value._buffered = False
        return value.native
    if isinstance(value, Mapping) and OracleCursor in map(type, value.values()):
        return {name: _unwrapped(item) for name, item in value.items()}
    if isinstance(value, list | tuple) and OracleCursor in map(type, value):
        return [_unwrapped(item) for item in value]
    return value
