"""Making `Row` objects."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import repeat
from operator import itemgetter
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from sqlalchemy.engine import Row
from sqlalchemy.engine.cursor import CursorResultMetaData
from sqlalchemy.sql.compiler import SQLCompiler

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


def picker(indexes: Sequence[int]) -> Callable[[DriverRow], tuple[Any, ...]]:
    """A function that gives these columns of a row, as a tuple even if there is only one."""
    if len(indexes) > 1:
        return itemgetter(*indexes)
    if not indexes:
        return lambda row: ()
    index = indexes[0]
    return lambda row: (row[index],)


def is_custom(compiled: Compiled) -> bool:
    """Whether the statement is neither a query nor a write, as a program's own `Explain(query)`.

    The compiler then describes the query inside, whose columns need not be the result's.
    """
    statement: Any = getattr(compiled.statement, "_resolved", compiled.statement)
    return not (statement.is_select or statement.is_dml or statement.is_from_statement)


def has_known_columns(compiled: Compiled) -> bool:
    """Whether the result's columns can be told before the statement runs: none is SQL text."""
    if not isinstance(compiled, SQLCompiler):
        return True  # DDL, which has none
    if is_custom(compiled):
        return False
    if not compiled._result_columns:
        return compiled.isinsert or compiled.isupdate or compiled.isdelete
    if compiled._textual_ordered_columns or not compiled._ordered_columns:
        return False
    # One `literal_column` may stand for several columns.
    return not any("," in name or name.endswith("*") for name, *_ in compiled._result_columns)


class Maker(ABC):
    """Turns a driver's rows into what a query method gives. Only its overloads know the type."""

    __slots__ = ()

    @abstractmethod
    def one(self, row: DriverRow) -> Any: ...

    @abstractmethod
    def many(self, rows: list[DriverRow]) -> list[Any]:
        """Empties `rows`."""

    def value(self, row: DriverRow) -> Any:
        """The first column or object."""
        return self.one(row)[0]

    def keyed_by(self, compiled: Compiled, statement: ClauseElement) -> Maker:
        """The same, also answering to the column objects of another statement of this shape."""
        return self

    def for_stream(self) -> Self:
        """The same, for a result that comes in several calls of `many`."""
        return self


class RowMaker(Maker):
    """Turns a driver's rows into SQLAlchemy's."""

    __slots__ = ("_indexes", "_processors", "metadata")

    def __init__(self, metadata: CursorResultMetaData) -> None:
        self.metadata = metadata
        self._processors = metadata._effective_processors
        self._indexes = metadata._key_to_index

    @classmethod
    def describe(
        cls, context: DefaultExecutionContext, description: Description | None
    ) -> RowMaker:
        result: Any = SimpleNamespace(context=context)
        return cls(CursorResultMetaData(result, description or ()))  # type: ignore[arg-type]

    @classmethod
    def foresee(cls, compiled: Compiled) -> RowMaker:
        """For a statement that `has_known_columns`. It knows their names, and converts nothing."""
        columns = compiled._result_columns or []
        context: Any = SimpleNamespace(
            dialect=compiled.dialect,
            result_column_struct=(columns, True, False, False, False),
            get_result_processor=lambda *column: None,
            _translate_colname=None,
        )
        return cls.describe(context, [(name, None) for name, *_ in columns])

    def names(self) -> Sequence[str]:
        return self.metadata._keys

    def converter(
        self, indexes: Sequence[int] | None = None
    ) -> Callable[[DriverRow], DriverRow] | None:
        """A function that gives these columns, or all, converted. None if their types need none."""
        if not self._processors:
            return None
        pick = tuple if indexes is None else picker(indexes)
        steps = [(at, process) for at, process in enumerate(pick(self._processors)) if process]

        def convert(row: DriverRow) -> DriverRow:
            values = list(pick(row))
            for at, process in steps:
                values[at] = process(values[at])
            return values

        return convert if steps else None

    def keyed_by(self, compiled: Compiled, statement: ClauseElement) -> RowMaker:
        context: Any = SimpleNamespace(compiled=compiled, invoked_statement=statement)
        metadata = self.metadata._adapt_to_context(context)
        return self if metadata is self.metadata else RowMaker(metadata)

    def one(self, row: DriverRow) -> AnyRow:
        return Row(self.metadata, self._processors, self._indexes, row)

    def many(self, rows: list[DriverRow]) -> list[AnyRow]:
        common = repeat(self.metadata), repeat(self._processors), repeat(self._indexes)
        return replace_all(rows, map(Row, *common, rows))
