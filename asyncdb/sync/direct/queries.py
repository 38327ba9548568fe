# Generated from asyncdb/aio/direct/queries.py by `make generate`. Do not edit.
"""The query methods that pools and connections share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeVar, overload

from sqlalchemy import Row, exc
from sqlalchemy.engine.interfaces import SchemaTranslateMapType
from sqlalchemy.sql.selectable import TypedReturnsRows

from asyncdb.runtime import on_threads as runtime
from asyncdb.sql.row_types import Columns, ColumnTuple, Model, On21, Untyped
from asyncdb.sql.statements import Into, Parameters, Query, Statement, Statements
from asyncdb.sqlalchemy_private.rows import AnyRow
from asyncdb.sync.direct.stream import Stream
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.values import Result, TransactionOptions

T = TypeVar("T")

Outcome = tuple[Query, Result]
# A sequence of mappings where `many` is true, and otherwise one mapping or none.
OneOrMany = Parameters | Sequence[Parameters] | None


def run_query(
    physical: PhysicalConnection,
    statements: Statements,
    schemas: SchemaTranslateMapType | None,
    tx_options: TransactionOptions | None,
    statement: Statement,
    parameters: OneOrMany,
    many: bool,
    into: Into = None,
    *,
    all_or_nothing: bool = False,
) -> Outcome:
    """Bind and run a statement, and raise its errors as an engine would.

    Without `all_or_nothing`, the caller must roll back if a batch fails.
    """
    driver = physical.driver
    native = driver.native if driver.needs_cursor and not physical.closed else None
    given: Any = parameters  # `many` tells which of its types it has
    if many:
        query = statements.bind_many(statement, given, schemas, native)
    else:
        query = statements.bind(statement, given, schemas, native, into)
    operation: Callable[..., runtime.Pending[Result]] = driver.execute
    args: tuple[object, ...] = (query.sql, query.parameters, tx_options, query.cursor)
    if many:
        operation = driver.execute_all if all_or_nothing else driver.execute_many
    else:
        args += (True,)
    try:
        result = physical.run(operation, args, query.sql, tx_options)
        return query, result if native is None else statements.returned(query, result)
    except Exception as error:
        raise statements.wrap(error, query.sql, query.parameters)  # noqa: B904
    finally:
        if native is not None:
            # Left to the garbage collector, it could be closed in the middle of a later call,
            # and would wait for ever for a lock that python-oracledb holds at that moment.
            driver.close_cursor(query.cursor)


def all_rows(statements: Statements, query: Query, result: Result) -> list[Any]:
    """What `fetch_all` gives. Only its overloads know the type of the rows."""
    # Whether `into` fits the columns must not depend on whether there are rows.
    if not result.rows and query.into is None:
        return []
    return statements.row_maker(query, result.description).many(result.rows)


def first_row(statements: Statements, query: Query, result: Result) -> Any:
    """What `fetch_one` gives."""
    if not result.rows and query.into is None:
        return None
    maker = statements.row_maker(query, result.description)
    return maker.one(result.rows[0]) if result.rows else None


def first_value(statements: Statements, query: Query, result: Result) -> Any:
    """What `fetch_value` gives."""
    if not result.rows:
        return None
    return statements.shared_maker(query, result.description).value(result.rows[0])


class Queries(ABC):
    """A statement is SQL text with `:name` parameters, or a SQLAlchemy statement.

    Outside `transaction()` it commits by itself.
    """

    _statements: Statements
    # Never set. `sql/row_types.py` explains it, and the overloads.
    _any_row: AnyRow

    @abstractmethod
    def _run(
        self, statement: Statement, parameters: OneOrMany, many: bool, into: Into = None
    ) -> runtime.Pending[Outcome]:
        """Run on a connection."""

    @abstractmethod
    def _stream(
        self, statement: Statement, parameters: Parameters | None, into: Into, batch_size: int
    ) -> AbstractContextManager[Stream[Any], None]:
        """Stream on a connection."""

    def execute(self, statement: Statement, parameters: Parameters | None = None) -> int:
        """Run a statement, and return how many rows it affected, or -1 if it has no count."""
        return (self._run(statement, parameters, False))[1].rowcount

    def execute_many(self, statement: Statement, parameters: Iterable[Parameters]) -> int:
        """Run a statement for each mapping, all or nothing, and return the total row count."""
        if isinstance(parameters, Mapping):
            raise exc.ArgumentError("execute_many takes a list of mappings, not one mapping")
        rows = list(parameters)
        return (self._run(statement, rows, True))[1].rowcount if rows else 0

    if TYPE_CHECKING:

        @overload
        def fetch_all(
            self, statement: Statement, parameters: Parameters | None = None, *, into: type[T]
        ) -> list[T]: ...
        @overload
        def fetch_all(
            self, statement: Untyped, parameters: Parameters | None = None, *, into: None = None
        ) -> list[AnyRow]: ...
        @overload
        def fetch_all(  # type: ignore[overload-overlap]
            self: On21,
            statement: TypedReturnsRows[Model],
            parameters: Parameters | None = None,
            *,
            into: None = None,
        ) -> list[Model]: ...
        @overload
        def fetch_all(  # type: ignore[overload-overlap]
            self,
            statement: TypedReturnsRows[tuple[Model]],
            parameters: Parameters | None = None,
            *,
            into: None = None,
        ) -> list[Model]: ...
        @overload
        def fetch_all(
            self: On21,
            statement: TypedReturnsRows[*Columns],
            parameters: Parameters | None = None,
            *,
            into: None = None,
        ) -> list[Row[*Columns]]: ...
        @overload
        def fetch_all(
            self,
            statement: TypedReturnsRows[ColumnTuple],
            parameters: Parameters | None = None,
            *,
            into: None = None,
        ) -> list[Row[ColumnTuple]]: ...
        @overload
        def fetch_all(
            self, statement: Statement, parameters: Parameters | None = None, *, into: None = None
        ) -> list[AnyRow]: ...

    def fetch_all(
        self, statement: Statement, parameters: Parameters | None = None, *, into: Into = None
    ) -> list[Any]:
        """Run a statement and return its rows, or for `select(User)` detached objects.

        With `into`, each row becomes an instance of that class, by field name.
        """
        query, result = self._run(statement, parameters, False, into)
        return all_rows(self._statements, query, result)

    if TYPE_CHECKING:

        @overload
        def fetch_one(
            self, statement: Statement, parameters: Parameters | None = None, *, into: type[T]
        ) -> T | None: ...
        @overload
        def fetch_one(
            self, statement: Untyped, parameters: Parameters | None = None, *, into: None = None
        ) -> AnyRow | None: ...
        @overload
        def fetch_one(  # type: ignore[overload-overlap]
            self: On21,
            statement: TypedReturnsRows[Model],
            parameters: Parameters | None = None,
            *,
            into: None = None,
        ) -> Model | None: ...
        @overload
        def fetch_one(  # type: ignore[overload-overlap]
            self,
            statement: TypedReturnsRows[tuple[Model]],
            parameters: Parameters | None = None,
            *,
            into: None = None,
        ) -> Model | None: ...
        @overload
        def fetch_one(
            self: On21,
            statement: TypedReturnsRows[*Columns],
            parameters: Parameters | None = None,
            *,
            into: None = None,
        ) -> Row[*Columns] | None: ...
        @overload
        def fetch_one(
            self,
            statement: TypedReturnsRows[ColumnTuple],
            parameters: Parameters | None = None,
            *,
            into: None = None,
        ) -> Row[ColumnTuple] | None: ...
        @overload
        def fetch_one(
            self, statement: Statement, parameters: Parameters | None = None, *, into: None = None
        ) -> AnyRow | None: ...

    def fetch_one(
        self, statement: Statement, parameters: Parameters | None = None, *, into: Into = None
    ) -> Any:
        """Run a statement and return the first of what `fetch_all` would, or None."""
        query, result = self._run(statement, parameters, False, into)
        return first_row(self._statements, query, result)

    if TYPE_CHECKING:

        @overload
        def fetch_value(
            self: On21,
            statement: TypedReturnsRows[T, *tuple[Any, ...]],
            parameters: Parameters | None = None,
        ) -> T | None: ...
        @overload
        def fetch_value(
            self,
            statement: TypedReturnsRows[tuple[T, *Columns]],
            parameters: Parameters | None = None,
        ) -> T | None: ...
        @overload
        def fetch_value(
            self, statement: Statement, parameters: Parameters | None = None
        ) -> Any: ...

    def fetch_value(self, statement: Statement, parameters: Parameters | None = None) -> Any:
        """Run a statement and return the first column or object of its first row, or None."""
        query, result = self._run(statement, parameters, False)
        return first_value(self._statements, query, result)

    if TYPE_CHECKING:

        @overload
        def stream(
            self,
            statement: Statement,
            parameters: Parameters | None = None,
            *,
            into: type[T],
            batch_size: int = 1000,
        ) -> AbstractContextManager[Stream[T], None]: ...
        @overload
        def stream(
            self,
            statement: Untyped,
            parameters: Parameters | None = None,
            *,
            into: None = None,
            batch_size: int = 1000,
        ) -> AbstractContextManager[Stream[AnyRow], None]: ...
        @overload
        def stream(  # type: ignore[overload-overlap]
            self: On21,
            statement: TypedReturnsRows[Model],
            parameters: Parameters | None = None,
            *,
            into: None = None,
            batch_size: int = 1000,
        ) -> AbstractContextManager[Stream[Model], None]: ...
        @overload
        def stream(  # type: ignore[overload-overlap]
            self,
            statement: TypedReturnsRows[tuple[Model]],
            parameters: Parameters | None = None,
            *,
            into: None = None,
            batch_size: int = 1000,
        ) -> AbstractContextManager[Stream[Model], None]: ...
        @overload
        def stream(
            self: On21,
            statement: TypedReturnsRows[*Columns],
            parameters: Parameters | None = None,
            *,
            into: None = None,
            batch_size: int = 1000,
        ) -> AbstractContextManager[Stream[Row[*Columns]], None]: ...
        @overload
        def stream(
            self,
            statement: TypedReturnsRows[ColumnTuple],
            parameters: Parameters | None = None,
            *,
            into: None = None,
            batch_size: int = 1000,
        ) -> AbstractContextManager[Stream[Row[ColumnTuple]], None]: ...
        @overload
        def stream(
            self,
            statement: Statement,
            parameters: Parameters | None = None,
            *,
            into: None = None,
            batch_size: int = 1000,
        ) -> AbstractContextManager[Stream[AnyRow], None]: ...

    def stream(
        self,
        statement: Statement,
        parameters: Parameters | None = None,
        *,
        into: Into = None,
        batch_size: int = 1000,
    ) -> AbstractContextManager[Stream[Any], None]:
        """A block in which to iterate over what `fetch_all` would give, `batch_size` at a time.

        Outside a transaction, the block is one. A pool lends it a connection.
        """
        return self._stream(statement, parameters, into, batch_size)
