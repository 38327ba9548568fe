"""Making `Row` objects."""

from __future__ import annotations

from itertools import repeat
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeAlias

from sqlalchemy.engine import Row
from sqlalchemy.engine.cursor import CursorResultMetaData

from asyncdb.collector import replace_all

if TYPE_CHECKING:
    from sqlalchemy import ClauseElement
    from sqlalchemy.engine.default import DefaultExecutionContext
    from sqlalchemy.sql.compiler import Compiled

    from asyncdb.values import Description, DriverRow

    # Not Row[Any], which in 2.1 has just one column, nor a bare Row, which strict pyright calls
    # partly unknown. On 2.0 checkers read this as a row of any columns too.
    AnyRow: TypeAlias = Row[*tuple[Any, ...]]
else:
    AnyRow = Row


def buffered_row(result: Any) -> AnyRow | None:
    """An AsyncResult's next row if that has arrived already, and otherwise None."""
    arrived = getattr(result._real_result.cursor_strategy, "_rowbuffer", None)
    return result._onerow_getter(result) if arrived and not result._unique_filter_state else None


class RowMaker:
    """Turns a driver's rows into SQLAlchemy's."""

    __slots__ = ("_indexes", "_metadata", "_processors")

    def __init__(self, metadata: CursorResultMetaData) -> None:
        self._metadata = metadata
        self._processors = metadata._effective_processors
        self._indexes = metadata._key_to_index

    @classmethod
    def describe(
        cls, context: DefaultExecutionContext, description: Description | None
    ) -> RowMaker:
        result: Any = SimpleNamespace(context=context)
        return cls(CursorResultMetaData(result, description))  # type: ignore[arg-type]

    def keyed_by(self, compiled: Compiled, statement: ClauseElement) -> RowMaker:
        """The same, also answering to the column objects of another statement of this shape."""
        context: Any = SimpleNamespace(compiled=compiled, invoked_statement=statement)
        metadata = self._metadata._adapt_to_context(context)
        return self if metadata is self._metadata else RowMaker(metadata)

    def one(self, row: DriverRow) -> AnyRow:
        return Row(self._metadata, self._processors, self._indexes, row)

    def many(self, rows: list[DriverRow]) -> list[AnyRow]:
        """Empties `rows`."""
        common = repeat(self._metadata), repeat(self._processors), repeat(self._indexes)
        return replace_all(rows, map(Row, *common, rows))
