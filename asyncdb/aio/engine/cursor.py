"""The DB-API cursor that SQLAlchemy drives.

An ordinary statement's rows have all arrived when `execute` returns, so fetching them never waits.
Only a server-side cursor goes back to the server.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, Self

from asyncdb import collector
from asyncdb.aio.drivers.base import Driver, DriverCursor, Finished, ServerCursor
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.sqlalchemy_private.connections import CursorBase
from asyncdb.values import BoundValues, Description, DriverRow, Result, TransactionOptions

# Single rows are not worth a round trip each.
_LEAST_BATCH = 50
_BATCH_FOR_ALL = 2000


class CursorOwner(Protocol):
    """What a cursor needs of the adapted connection that made it."""

    physical: PhysicalConnection

    def current_tx_options(self) -> TransactionOptions | None: ...

    def wait_for_cleanup(self, work: runtime.Event | None) -> None: ...

    def call(self, method: Callable[..., Any], *args: object, **kw: object) -> Any: ...

    def ping(self) -> None: ...

    def __getattr__(self, name: str) -> Any:
        """An attribute of the driver's own connection."""


class AdaptedCursor(CursorBase):
    """Holds a statement's rows or, if server-side, fetches them as they are asked for."""

    arraysize = 1
    description: Description | None = None
    rowcount = -1
    statusmessage: str | None = None
    # The driver's own cursor, where statements run on one.
    native: DriverCursor | None = None

    def __init__(self, connection: CursorOwner, server_side: bool = False) -> None:
        self.connection = connection
        self.server_side = server_side
        self._physical = connection.physical
        self._rows: list[DriverRow] = []
        self._position = 0
        self._following: Iterator[Result] = iter(())
        self._source: ServerCursor | None = None

    @staticmethod
    def leaves_to_driver(driver: Driver, has_options: bool) -> bool:
        """Whether `cursor()` on a blocking connection must give the driver's own cursor."""
        return False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[DriverRow]:
        return iter(self.fetchone, None)

    def execute(self, sql: str, parameters: BoundValues = None) -> Self | None:
        self._execute(sql, parameters, self.connection.current_tx_options())
        return self

    def execute_read(self, sql: str, parameters: BoundValues) -> None:
        """Run a statement that changes nothing, and so begins no transaction."""
        self._show(runtime.block_on(self._physical.read(sql, parameters, self.native)))

    def _execute(
        self, sql: str, parameters: BoundValues, tx_options: TransactionOptions | None
    ) -> None:
        physical = self._physical
        if self._source is not None:
            self._close_source()
        if not self.server_side:
            self._show(runtime.block_on(physical.execute(sql, parameters, tx_options, self.native)))
            return
        args = (sql, parameters, tx_options, self.native)
        source = runtime.block_on(physical.run(physical.driver.open_cursor, args, sql, tx_options))
        if isinstance(source, Finished):
            self._show(source.result)
        else:
            self._show(Result(source.description))
            self._source = source

    def executemany(self, sql: str, parameters: Iterable[BoundValues]) -> None:
        physical, tx_options = self._physical, self.connection.current_tx_options()
        rows = parameters if isinstance(parameters, list | tuple) else list(parameters)
        result = Result(rowcount=0)
        if rows:
            args = (sql, rows, tx_options, self.native)
            result = runtime.block_on(
                physical.run(physical.driver.execute_many, args, sql, tx_options)
            )
        self._show(result)

    def _show(self, result: Result) -> None:
        """Make this the result that the cursor describes and fetches from."""
        self.description = result.description
        self.rowcount = result.rowcount
        self.statusmessage = result.status
        self._rows, self._position, self._following = result.rows, 0, iter(result.following)

    def nextset(self) -> bool | None:
        rest = self._following
        if (result := next(rest, None)) is None:
            return None
        self._show(result)
        self._following = rest
        return True

    def fetchone(self) -> DriverRow | None:
        if self._position < len(self._rows):
            self._position += 1
            return self._rows[self._position - 1]
        if self._source is None:
            return None
        rows = self.fetchmany(1)
        return rows[0] if rows else None

    def fetchmany(self, size: int | None = None) -> list[DriverRow]:
        if size is None:
            size = self.arraysize
        missing = size - (len(self._rows) - self._position)
        if missing > 0 and self._source is not None:
            self._rows = self._rows[self._position :] + self._pull(max(missing, _LEAST_BATCH))
            self._position = 0
        if not self._position and size >= len(self._rows):
            rows, self._rows = self._rows, []
            return rows
        rows = self._rows[self._position : self._position + size]
        self._position += len(rows)
        return rows

    def fetchall(self) -> list[DriverRow]:
        rows = self._rows[self._position :] if self._position else self._rows
        self._rows, self._position = [], 0
        while self._source is not None:
            rows += self._pull(_BATCH_FOR_ALL)
        if len(rows) > collector.MANY and self.native is None and type(rows[0]) is not tuple:
            # These are asyncpg's records. SQLAlchemy would copy them to tuples too, but would
            # keep both lists in memory meanwhile.
            return collector.replace_all(rows, map(tuple, rows))
        return rows

    def _pull(self, count: int) -> list[DriverRow]:
        assert self._source is not None
        rows = runtime.block_on(self._physical.fetch(self._source, count))
        if len(rows) < count:
            self._finish_source(self._source)
        return rows

    def _finish_source(self, source: ServerCursor) -> None:
        """Every row has been read. The next message closes the cursor, at no cost."""
        source.discard()
        self._source = None

    def close(self) -> None:
        self._rows, self._position = [], 0
        if self._source is not None:
            self._close_source()

    def _close_source(self) -> None:
        assert self._source is not None
        closing, self._source = self._physical.discard(self._source), None
        self.connection.wait_for_cleanup(closing)

    def setinputsizes(self, *sizes: object, **named: object) -> object:
        """PostgreSQL needs none."""
        return None

    def setoutputsize(self, size: int, column: int | None = None) -> None:
        """No driver needs one."""
