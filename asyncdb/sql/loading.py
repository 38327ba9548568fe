"""What a bulk load goes into, and how its rows are converted on the way.

A loaded row gets the defaults and conversions that SQLAlchemy's INSERT would give it. The caller
sends each batch, by COPY where `can_copy` allows it and otherwise by INSERT.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from operator import itemgetter
from typing import TYPE_CHECKING, Any, TypeAlias

import sqlalchemy
from sqlalchemy import ColumnClause, TableClause, exc, inspect
from sqlalchemy.engine import Dialect
from sqlalchemy.types import NullType

from asyncdb import errors
from asyncdb.sql import copy_rules
from asyncdb.sql.inserts import InsertByPosition, InsertOverIdentity
from asyncdb.sql.statements import Schemas, Statement
from asyncdb.sqlalchemy_private import compiling as private
from asyncdb.values import DriverRow, Target

if TYPE_CHECKING:
    from sqlalchemy.orm import Mapper

    _Column: TypeAlias = ColumnClause[object]
    # Gives the value of a column that a row leaves out.
    _Fill: TypeAlias = Callable[["_DefaultContext"], object]


def _table_of(target: object) -> tuple[TableClause, Mapper[object] | None]:
    """The table, and the mapper if there is one."""
    if isinstance(target, str):
        schema, _, name = target.rpartition(".")
        return sqlalchemy.table(name, schema=schema or None), None
    if isinstance(target, TableClause):
        return target, None
    mapper: Any = inspect(target, raiseerr=False)
    if not getattr(mapper, "is_mapper", False):
        raise exc.ArgumentError(
            f"Expected a Table, an ORM class or a table's name, not {type(target).__name__}"
        )
    if len(mapper.tables) > 1:
        raise errors.not_supported(
            f"{mapper.class_.__name__} spans several tables. Name one of them instead"
        )
    return mapper.local_table, mapper


def as_query(source: object) -> Statement:
    """What `copy_out` reads: a statement as it is, and all of a table."""
    if isinstance(source, sqlalchemy.Executable):
        return source
    if isinstance(source, str) and len(source.split()) > 1:
        return source
    table, _ = _table_of(source)
    return sqlalchemy.select(table if table.c else sqlalchemy.text("*")).select_from(table)


class _DefaultContext:
    """What a column's default function is given, as in an INSERT."""

    def __init__(self, dialect: Dialect, parameters: dict[str, object]) -> None:
        self.dialect = dialect
        self.current_parameters = parameters
        self.current_column: _Column | None = None

    def get_current_parameters(self, isolate_multiinsert_groups: bool = True) -> dict[str, object]:
        return self.current_parameters


class Load:
    """One call of `copy_in`. The first row settles the columns, if the caller did not."""

    def __init__(
        self, target: object, columns: Sequence[str] | None, dialect: Dialect, schemas: Schemas
    ) -> None:
        if isinstance(columns, str):
            raise exc.ArgumentError("'columns' is a list of names, not one string")
        if columns is not None and not 0 < len(set(columns)) == len(columns):
            raise exc.ArgumentError(f"'columns' names each column once, unlike {list(columns)}")
        self._table, self._mapper = _table_of(target)
        self._dialect = dialect
        self._schemas = schemas or {}
        self._names = None if columns is None else list(columns)
        self._chosen = columns is not None
        # How many values each row has, or -1 before the first.
        self._width = -1
        self._columns: list[_Column] = []
        # Columns that are not given but get a value in Python, each with a function for it.
        self._filled: list[tuple[_Column, _Fill]] = []
        # Only an INSERT can apply a default or a conversion that is written in SQL.
        self.needs_insert = False
        # The table as PostgreSQL has it, which may not be as it was declared. None until asked.
        self.catalog: list[copy_rules.RealColumn] | None = None
        self.count = 0
        self.batch: list[Sequence[object]] = []

    def add(self, row: object) -> None:
        self.count += 1
        if type(row) is not tuple or len(row) != self._width:
            row = self._as_tuple(row)
        self.batch.append(self._with_defaults(row) if self._filled else row)

    def _as_tuple(self, row: Any) -> tuple[object, ...]:
        is_mapping = isinstance(row, Mapping)
        if not is_mapping and (isinstance(row, str | bytes) or not isinstance(row, Sequence)):
            raise self._bad_row(f"is a {type(row).__name__}, not a tuple or a mapping")
        if self._width < 0:
            self._settle(list(row) if is_mapping else None, len(row))
        if not is_mapping:
            if len(row) != self._width:
                raise self._bad_row(f"has {len(row)} values for {self._width} columns")
            return tuple(row)
        if not row:
            raise self._bad_row("is an empty mapping")
        if self._names is None:
            raise self._bad_row("is a mapping, but row 1 was a tuple and no columns were named")
        try:
            values = tuple([row[name] for name in self._names])
        except KeyError as missing:
            raise self._bad_row(f"has no value for column {missing}") from None
        if len(row) != self._width and not self._chosen:
            raise self._bad_row(f"has {sorted(set(row) - set(self._names))}, which row 1 lacks")
        return values

    def _bad_row(self, problem: str) -> Exception:
        return exc.ArgumentError(f"copy_in loaded nothing: row {self.count} {problem}")

    def _settle(self, keys: list[str] | None, width: int) -> None:
        """Fix the columns and their defaults. `keys` are the first row's, if it is a mapping."""
        table = self._table
        if self._names is None:
            stored = [c.key for c in table.c if getattr(c, "computed", None) is None]
            self._names = keys or stored or None
        if self._names is None:
            self._width = width
            return
        self._width = len(self._names)
        if not table.c:
            columns = map(sqlalchemy.column, self._names)  # type: ignore[var-annotated]
            table = self._table = sqlalchemy.table(table.name, *columns, schema=table.schema)
        self._columns = [self._column(name) for name in self._names]
        given = {column.key for column in self._columns}
        for column in table.c:
            if column.key not in given and (fill := self._default(column)) is not None:
                self._filled.append((column, fill))
        self._columns += [column for column, _ in self._filled]
        if any(private.binds_through_sql(c.type, self._dialect) for c in self._columns):
            self.needs_insert = True

    def _column(self, name: str) -> _Column:
        table = self._table
        found: _Column | None = None if self._mapper is None else self._mapper.columns.get(name)
        if found is None or not table.c.contains_column(found):
            found = table.c.get(name)
        if found is None:
            found = next((column for column in table.c if column.name == name), None)
        if found is None:
            raise exc.ArgumentError(
                f"Table {table.name!r} has no column {name!r}. It has {', '.join(table.c.keys())}"
            )
        return found

    def _default(self, column: _Column) -> _Fill | None:
        mapper, default = self._mapper, getattr(column, "default", None)
        if mapper is not None:
            if mapper.polymorphic_on is column:
                return lambda context: mapper.polymorphic_identity
            if mapper.version_id_col is column and (generate := mapper.version_id_generator):
                return lambda context: generate(None)
        if default is None or getattr(default, "is_sentinel", False):
            return None
        if default.is_callable:
            return default.arg  # type: ignore[no-any-return]
        if default.is_scalar:
            return lambda context: default.arg
        self.needs_insert = True
        return None

    def _with_defaults(self, row: tuple[object, ...]) -> tuple[object, ...]:
        values = {column.key: value for column, value in zip(self._columns, row, strict=False)}
        context = _DefaultContext(self._dialect, values)
        for column, fill in self._filled:
            context.current_column = column
            try:
                values[column.key] = fill(context)
            except Exception as error:
                raise self._bad_value(error, self.count, column) from error
        return tuple(values.values())

    def _bad_value(self, error: Exception, number: int, column: _Column) -> Exception:
        message = f"copy_in loaded nothing: row {number}, column {column.name!r}: {error!r}"
        return exc.StatementError(message, None, None, error)

    # The batch, in the two forms that a database takes.

    @property
    def first_in_batch(self) -> int:
        return self.count - len(self.batch) + 1

    def target(self) -> Target:
        preparer = self._dialect.identifier_preparer
        schema = self._schemas.get(self._table.schema, self._table.schema)
        name = preparer.quote(self._table.name)
        if schema:
            name = f"{preparer.quote_schema(schema)}.{name}"
        names = [preparer.quote(column.name) for column in self._columns]
        return Target(self._unescaped(name), [self._unescaped(name) for name in names])

    def _unescaped(self, sql: str) -> str:
        """For SQL that reaches the server as it is, with no driver to undo this escape."""
        return sql.replace("%%", "%") if self._dialect.paramstyle == "pyformat" else sql

    def converted(self) -> Sequence[Sequence[object]]:
        processors = [private.bind_processor(c.type, self._dialect) for c in self._columns]
        if not any(processors):
            return self.batch
        by_column: list[Sequence[object]] = list(zip(*self.batch, strict=True))
        for index, process in enumerate(processors):
            if process is not None:
                done: list[object] = []
                try:
                    done.extend(map(process, by_column[index]))
                except Exception as error:
                    number = self.first_in_batch + len(done)
                    raise self._bad_value(error, number, self._columns[index]) from error
                by_column[index] = done
        return list(zip(*by_column, strict=True))

    def catalog_query(self) -> tuple[str, dict[str, object]]:
        """What to ask PostgreSQL before the first batch. The answer goes to `learn`."""
        table = self.target().table
        casts = {column.name: self._cast(column) for column in self._columns}
        return copy_rules.CATALOG_QUERY, copy_rules.catalog_parameters(table, casts)

    def _cast(self, column: _Column) -> str:
        """The type to which SQLAlchemy's INSERT casts this column's value, if to any."""
        if private.binds_through_sql(column.type, self._dialect):
            return ""
        compiled = sqlalchemy.bindparam("value", type_=column.type).compile(
            dialect=self._dialect,
            schema_translate_map=self._schemas or None,
            render_schema_translate=bool(self._schemas),
        )
        return self._unescaped(str(compiled).partition("::")[2].partition(" COLLATE ")[0])

    def learn(self, catalog_rows: Sequence[DriverRow]) -> None:
        self.catalog = [copy_rules.RealColumn(*row) for row in catalog_rows]
        if self.catalog and not self._columns:
            # Quoted, since SQLAlchemy does not know every word that the server reserves.
            stored = (column.name for column in self.catalog if not column.is_generated)
            self._names = [sqlalchemy.quoted_name(name, True) for name in stored]
            if len(self._names) != self._width:
                raise exc.ArgumentError(
                    f"copy_in loaded nothing: row 1 has {self._width} values for"
                    f" {len(self._names)} columns"
                )
            self._settle(None, self._width)

    def can_copy(self, rows: Sequence[Sequence[object]]) -> bool:
        """Whether COPY is known to store these converted rows as an INSERT of each would."""
        if self.needs_insert or not self.catalog:
            return False
        names = [column.name for column in self._columns]
        return copy_rules.can_copy(self.catalog, names, rows, self._dialect.driver)

    def as_insert(self) -> tuple[Statement, list[dict[str, object]]]:
        table, columns = self._table, self._columns
        statement: sqlalchemy.Insert
        if not columns:
            columns = [sqlalchemy.column(f"p{index}") for index in range(self._width)]
            statement = InsertByPosition(
                sqlalchemy.table(table.name, *columns, schema=table.schema)
            )
        elif self._dialect.name == "postgresql":
            statement = InsertOverIdentity(table)
        else:
            statement = sqlalchemy.insert(table)
        if self._dialect.name == "oracle":
            # python-oracledb binds a datetime as a DATE, in whole seconds, unless told otherwise.
            precise = {
                column.key: sqlalchemy.bindparam(column.key, type_=sqlalchemy.TIMESTAMP)
                for index, column in enumerate(columns)
                if isinstance(column.type, NullType) and _has_microseconds(self.batch, index)
            }
            statement = statement.values(precise) if precise else statement
        keys = [column.key for column in columns]
        return statement, [dict(zip(keys, row, strict=True)) for row in self.batch]


def _has_microseconds(rows: Sequence[Sequence[object]], index: int) -> bool:
    return any(map(getattr, map(itemgetter(index), rows), repeat("microsecond"), repeat(0)))
