# Generated from asyncdb/aio/direct/stream.py by `make generate`. Do not edit.
"""Reading a large result a batch at a time, through a cursor on the server.

The connection is locked only during each fetch, so the loop's body may run statements on it.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Generic, Self

from sqlalchemy import exc

from asyncdb.settings.pool import count
from asyncdb.sql.purity import is_query
from asyncdb.sql.row_types import RowT
from asyncdb.sql.statements import Into, Parameters, Query, Statement
from asyncdb.sync.direct.scope import TransactionScope
from asyncdb.sync.direct.transaction import TransactionBlock, note_stray_write
from asyncdb.sync.drivers.base import ServerCursor
from asyncdb.values import TransactionOptions

# Statements that give rows, though `is_query` does not count them.
_REPORT = re.compile(r"\s*(explain|show|fetch|execute)\b", re.IGNORECASE)
_NO_QUERY = "stream() takes a query. Use execute() or fetch_all()"


class Stream(Generic[RowT]):
    """The rows of a `stream()` block. Iterate over it."""

    def __init__(
        self, scope: TransactionScope, query: Query, cursor: ServerCursor, batch_size: int
    ) -> None:
        self._scope = scope
        self._query = query
        self._cursor = cursor
        self._batch_size = batch_size
        self._maker = scope.checkout.statements.row_maker(query, cursor.description).for_stream()
        self._rows: Iterator[RowT] = iter(())
        self._exhausted = False
        self._closed = False

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> RowT:
        while True:
            for row in self._rows:  # which may be None, for an object in an outer join
                return row
            if self._closed:
                raise exc.ResourceClosedError("This stream's block has ended")
            if self._exhausted:
                raise StopIteration
            self._fetch()

    def _fetch(self) -> None:
        checkout, query = self._scope.checkout, self._query
        scope = self._scope.take()
        try:
            is_outside_blocks = scope.current_tx_options() is None
            rows = checkout.physical.fetch(self._cursor, self._batch_size)
            if is_outside_blocks:
                note_stray_write(checkout)
        except Exception as error:
            raise checkout.statements.wrap(error, query.sql, query.parameters)  # noqa: B904
        finally:
            scope.lock.release()
        self._exhausted = len(rows) < self._batch_size
        made = self._maker.many(rows)
        # Another task that reads this stream may have stored a batch while this one waited.
        self._rows = iter([*self._rows, *made])


def open_stream(
    outer: TransactionScope,
    statement: Statement,
    parameters: Parameters | None,
    into: Into,
    batch_size: int,
    stack: ExitStack,
) -> Stream:
    count("batch_size", batch_size, 1)
    if getattr(statement, "is_dml", False):
        # The drivers disagree on whether that works, and on when its changes are made.
        raise exc.ArgumentError(_NO_QUERY)
    checkout = outer.checkout
    physical, driver = checkout.physical, checkout.physical.driver
    block = TransactionBlock(outer, TransactionOptions(), only_if_none=True)
    inner = stack.enter_context(block)
    scope = inner.take()
    try:
        tx_options = scope.current_tx_options()
        native = driver.native if driver.needs_cursor and not physical.closed else None
        query = checkout.statements.bind(statement, parameters, checkout.schemas, native, into)
        if native is not None:
            query.cursor.arraysize = batch_size
        args = (query.sql, query.parameters, tx_options, query.cursor)
        try:
            if not (
                is_query(query.sql, checkout.statements.dialect.name) or _REPORT.match(query.sql)
            ):
                raise exc.ArgumentError(_NO_QUERY)
            cursor = physical.run(driver.open_cursor, args, query.sql, tx_options)
        except Exception as error:
            driver.close_cursor(query.cursor)
            raise checkout.statements.wrap(error, query.sql, query.parameters)  # noqa: B904
    finally:
        scope.lock.release()
    stream: Stream | None = None

    def close() -> None:
        is_exhausted = cursor.description is None
        if stream is not None:
            stream._closed, stream._rows, is_exhausted = True, iter(()), stream._exhausted
        if is_exhausted or block.scope is not None or checkout.is_over():
            cursor.discard()  # closed by the next message, or by the transaction's end
        else:
            physical.wait_for_cleanup(physical.discard(cursor))

    stack.callback(close)
    if cursor.description is None:
        raise exc.ArgumentError(_NO_QUERY)
    # This raises if `into` does not fit the columns, so the cursor's closing is arranged first.
    stream = Stream(inner, query, cursor, batch_size)
    return stream
