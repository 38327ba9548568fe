"""A batch as its user sees it: collecting statements, and handing out their results."""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, overload

from sqlalchemy import Row, exc
from sqlalchemy.sql.selectable import TypedReturnsRows

from asyncdb.aio.direct.batch_sending import Sending
from asyncdb.aio.direct.queries import all_rows, first_row, first_value
from asyncdb.aio.drivers.flight import Step
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.sql.batching import refusal_of, snapshot
from asyncdb.sql.purity import is_ordinary
from asyncdb.sql.row_types import Columns, ColumnTuple, Model, On21, Untyped
from asyncdb.sql.statements import (
    NO_CURSORS,
    Into,
    Parameters,
    Query,
    Schemas,
    Statement,
    Statements,
)
from asyncdb.sqlalchemy_private.rows import AnyRow
from asyncdb.values import Result

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
# Makes what a query method returns out of the driver's result.
Reader = Callable[[Statements, Query, Result], object]

_ENTER = f"`{'async ' if runtime.IS_ASYNC else ''}with pool.batch() as batch:`"
_NOT_YET = "A batch runs when its block ends, so call result() after the block"
_NOT_SENT = "This statement has no result: its batch's block raised, so nothing was sent"
_FAILED = "This statement has no result, because its batch failed or was interrupted"


class _Stage(Enum):
    NEW = auto()
    OPEN = auto()
    OVER = auto()


class BatchResult(Generic[T_co]):
    """What one statement of a batch will give."""

    __slots__ = ("_error", "_missing", "_value")

    _value: T_co

    def __init__(self) -> None:
        # Why there is no value, and the error behind that. An error alone is the statement's own.
        self._missing: str | None = _NOT_YET
        self._error: BaseException | None = None

    def result(self) -> T_co:
        """What the same method of a pool would have returned. Call it after the batch's block."""
        if self._missing is not None:
            raise exc.InvalidRequestError(self._missing) from self._error
        if self._error is not None:
            raise self._error
        return self._value


class Batch:
    """Statements that run together when the block ends, from `Pool.batch` or `Connection.batch`.

    Its methods are not awaited. Each takes a copy of the statement's values, and gives a handle.
    """

    # Never set. `sql/row_types.py` explains it, and the overloads.
    _any_row: AnyRow

    def __init__(
        self,
        statements: Statements,
        schemas: Schemas,
        send: Callable[[Sending], runtime.Pending[None]],
    ) -> None:
        self._statements = statements
        self._schemas = schemas
        self._send = send
        self._database = statements.dialect.name
        # On Oracle a statement needs a cursor, and there is no connection to make one yet.
        self._native = NO_CURSORS if self._database == "oracle" else None
        self._stage = _Stage.NEW
        # Each call's handle. An `execute_many` with no rows has nothing else.
        self._calls: list[tuple[BatchResult[Any], tuple[Query, Step, Reader] | None]] = []

    async def __aenter__(self) -> Self:
        if self._stage is not _Stage.NEW:
            raise exc.InvalidRequestError("A batch runs once. Call batch() again for another")
        self._stage = _Stage.OPEN
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._stage = _Stage.OVER
        try:
            if kind is None:
                await self._run()
            else:
                self._fail(_NOT_SENT, error)
        finally:
            self._calls = []

    async def _run(self) -> None:
        statements, sending = self._statements, Sending()
        for _, work in self._calls:
            if work is not None:
                sending.queries.append(work[0])
                sending.steps.append(work[1])
        try:
            if sending.steps:
                await self._send(sending)
        except BaseException as error:
            self._fail(_FAILED, error)
            if sending.culprit is not None and isinstance(error, Exception):
                self._blame(sending.steps[sending.culprit], error)
            raise
        # The batch has been applied, so from here on the block must not raise.
        results = iter(sending.results)
        for handle, work in self._calls:
            handle._missing, handle._value = None, 0
            if work is None:
                continue
            (query, _, read), result = work, next(results)
            if isinstance(result, Exception):
                handle._error = statements.wrap(result, query.sql, query.parameters)
                continue
            try:
                handle._value = read(statements, query, result)
            except Exception as error:
                handle._error = error

    def _fail(self, why: str, error: BaseException | None) -> None:
        for handle, _ in self._calls:
            handle._missing, handle._error = why, error

    def _blame(self, step: Step, error: Exception) -> None:
        for number, (handle, work) in enumerate(self._calls, 1):
            if work is not None and work[1] is step:
                handle._missing = None
                words = (
                    f"The batch applied nothing: statement {number} of {len(self._calls)} failed"
                )
                if isinstance(error, exc.StatementError):
                    error.add_detail(words)
                else:
                    error.add_note(words)

    def _check_open(self) -> None:
        if self._stage is _Stage.NEW:
            raise exc.InvalidRequestError(f"Enter the batch's block first. Write {_ENTER}")
        if self._stage is _Stage.OVER:
            raise exc.InvalidRequestError("This batch's block has ended, so it takes no statements")

    def _add_one(
        self, statement: Statement, parameters: Parameters | None, into: Into, read: Reader
    ) -> BatchResult[Any]:
        self._check_open()
        query = self._statements.bind(statement, parameters, self._schemas, self._native, into)
        if query.given is not None:
            query.given = dict(query.given)
        return self._add(query, False, read)

    def _add(self, query: Query, many: bool, read: Reader) -> BatchResult[Any]:
        if (refusal := refusal_of(query.sql, self._database)) is not None:
            raise exc.InvalidRequestError(refusal)
        values = query.parameters = snapshot(query.parameters)
        if query.context is not None:
            # SQLAlchemy adds the variables of an Oracle RETURNING to the context's values.
            query.context.parameters = values if many else [values]
        step = Step(query.sql, values, many, is_ordinary(query.sql, self._database))
        handle: BatchResult[Any] = BatchResult()
        self._calls.append((handle, (query, step, read)))
        return handle

    def execute(
        self, statement: Statement, parameters: Parameters | None = None
    ) -> BatchResult[int]:
        """Add a statement. Its result is how many rows it affected, or -1 if it has no count."""
        return self._add_one(statement, parameters, None, _row_count)

    def execute_many(
        self, statement: Statement, parameters: Iterable[Parameters]
    ) -> BatchResult[int]:
        """Add a statement that runs for each mapping. Its result is the total row count."""
        self._check_open()
        if isinstance(parameters, Mapping):
            raise exc.ArgumentError("execute_many takes a list of mappings, not one mapping")
        if rows := list(parameters):
            query = self._statements.bind_many(statement, rows, self._schemas, self._native)
            return self._add(query, True, _row_count)
        handle: BatchResult[int] = BatchResult()
        self._calls.append((handle, None))
        return handle

    if TYPE_CHECKING:

        @overload
        def fetch_all(
            self, statement: Statement, parameters: Parameters | None = None, *, into: type[T]
        ) -> BatchResult[list[T]]: ...
        @overload
        def fetch_all(
            self, statement: Untyped, parameters: Parameters | None = None
        ) -> BatchResult[list[AnyRow]]: ...
        @overload
        def fetch_all(  # type: ignore[overload-overlap]
            self: On21, statement: TypedReturnsRows[Model], parameters: Parameters | None = None
        ) -> BatchResult[list[Model]]: ...
        @overload
        def fetch_all(  # type: ignore[overload-overlap]
            self, statement: TypedReturnsRows[tuple[Model]], parameters: Parameters | None = None
        ) -> BatchResult[list[Model]]: ...
        @overload
        def fetch_all(
            self: On21, statement: TypedReturnsRows[*Columns], parameters: Parameters | None = None
        ) -> BatchResult[list[Row[*Columns]]]: ...
        @overload
        def fetch_all(
            self, statement: TypedReturnsRows[ColumnTuple], parameters: Parameters | None = None
        ) -> BatchResult[list[Row[ColumnTuple]]]: ...
        @overload
        def fetch_all(
            self, statement: Statement, parameters: Parameters | None = None
        ) -> BatchResult[list[AnyRow]]: ...

    def fetch_all(
        self, statement: Statement, parameters: Parameters | None = None, *, into: Into = None
    ) -> BatchResult[Any]:
        """Add a statement. Its result is its rows."""
        return self._add_one(statement, parameters, into, all_rows)

    if TYPE_CHECKING:

        @overload
        def fetch_one(
            self, statement: Statement, parameters: Parameters | None = None, *, into: type[T]
        ) -> BatchResult[T | None]: ...
        @overload
        def fetch_one(
            self, statement: Untyped, parameters: Parameters | None = None
        ) -> BatchResult[AnyRow | None]: ...
        @overload
        def fetch_one(  # type: ignore[overload-overlap]
            self: On21, statement: TypedReturnsRows[Model], parameters: Parameters | None = None
        ) -> BatchResult[Model | None]: ...
        @overload
        def fetch_one(  # type: ignore[overload-overlap]
            self, statement: TypedReturnsRows[tuple[Model]], parameters: Parameters | None = None
        ) -> BatchResult[Model | None]: ...
        @overload
        def fetch_one(
            self: On21, statement: TypedReturnsRows[*Columns], parameters: Parameters | None = None
        ) -> BatchResult[Row[*Columns] | None]: ...
        @overload
        def fetch_one(
            self, statement: TypedReturnsRows[ColumnTuple], parameters: Parameters | None = None
        ) -> BatchResult[Row[ColumnTuple] | None]: ...
        @overload
        def fetch_one(
            self, statement: Statement, parameters: Parameters | None = None
        ) -> BatchResult[AnyRow | None]: ...

    def fetch_one(
        self, statement: Statement, parameters: Parameters | None = None, *, into: Into = None
    ) -> BatchResult[Any]:
        """Add a statement. Its result is its first row, or None if it has none."""
        return self._add_one(statement, parameters, into, first_row)

    if TYPE_CHECKING:

        @overload
        def fetch_value(
            self: On21,
            statement: TypedReturnsRows[T, *tuple[Any, ...]],
            parameters: Parameters | None = None,
        ) -> BatchResult[T | None]: ...
        @overload
        def fetch_value(
            self,
            statement: TypedReturnsRows[tuple[T, *Columns]],
            parameters: Parameters | None = None,
        ) -> BatchResult[T | None]: ...
        @overload
        def fetch_value(
            self, statement: Statement, parameters: Parameters | None = None
        ) -> BatchResult[Any]: ...

    def fetch_value(
        self, statement: Statement, parameters: Parameters | None = None
    ) -> BatchResult[Any]:
        """Add a statement. Its result is the first column of its first row, or None."""
        return self._add_one(statement, parameters, None, first_value)


def _row_count(statements: Statements, query: Query, result: Result) -> int:
    return result.rowcount
