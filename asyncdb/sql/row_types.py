"""What lets a type checker carry a statement's column types over to its rows.

SQLAlchemy 2.1 writes a row of two columns as `Row[int, str]`, and 2.0 as `Row[tuple[int, str]]`.
A checker cannot test a library's version, but it can see that only 2.1's `Row` is a tuple. So a
method that gives rows has these overloads, in this order:

1. With `into`, whatever the statement.
2. `Untyped` statements, whose rows may have any length.
3. One mapped class, in 2.1's form and then in 2.0's.
4. 2.1's form, for a `self` that fits `On21`. On 2.0 it is malformed, but is never chosen.
5. 2.0's form. On 2.1 the one before has taken all that it would match.
6. Any other statement.
"""

from typing import TYPE_CHECKING, Any, Protocol, TypeVar, TypeVarTuple

from sqlalchemy import MetaData
from sqlalchemy.sql.selectable import TypedReturnsRows

from asyncdb.sqlalchemy_private.rows import AnyRow

Columns = TypeVarTuple("Columns")
ColumnTuple = TypeVar("ColumnTuple", bound=tuple[Any, ...])

if TYPE_CHECKING:
    # Checkers know this module whether or not it is installed. Python's has defaults from 3.13 on.
    import typing_extensions

    RowT = typing_extensions.TypeVar("RowT", covariant=True, default=AnyRow)
else:
    RowT = TypeVar("RowT", covariant=True)


class _OnlyAny:
    """No column has this type, so only `Any` fits it."""


# SQL text, a statement of unknown type, or a `Select[Any]`. On 2.1 the last has exactly one column,
# but it is also what checkers make of `select(*columns)`, and what code from 2.0 calls any select.
# As a plain union, it would lead mypy to infer a `select(column)` written in the call as untyped.
Untyped = TypeVar("Untyped", bound=str | TypedReturnsRows[_OnlyAny])


class _Declarative(Protocol):
    """What tells a mapped class from a column's type. Declarative bases and SQLModel have it."""

    @property
    def metadata(self) -> MetaData: ...


Model = TypeVar("Model", bound=_Declarative)


class On21(Protocol):
    """Fits an object that declares `_any_row: AnyRow`, if SQLAlchemy is 2.1 or later."""

    @property
    def _any_row(self) -> tuple[object, ...]: ...
