"""Compiling and binding statements for the direct API, with the dialect's own compiler."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, TypeAlias

from sqlalchemy import Executable, Insert, Update, exc
from sqlalchemy.engine import Dialect
from sqlalchemy.schema import DefaultGenerator, ExecutableDDLElement
from sqlalchemy.sql.functions import FunctionElement

from asyncdb import errors
from asyncdb import sqlalchemy_private as private
from asyncdb.sql.text import SPACER, as_clause
from asyncdb.values import Result

Statement: TypeAlias = str | Executable
Parameters: TypeAlias = Mapping[str, Any]

_CACHE_SIZE = 500
_NO_CURSORS = SimpleNamespace(cursor=lambda: None)


class _Shape:
    """What all statements that differ only in their values have in common."""

    __slots__ = ("compiled", "described", "needs_context", "order", "processors")

    def __init__(self, compiled: Any, is_ddl: bool) -> None:
        self.compiled = compiled
        self.needs_context = is_ddl or private.needs_context(compiled)
        self.processors = {} if is_ddl else dict(private.bind_processors(compiled))
        self.order = None if is_ddl or not compiled.positional else compiled.positiontup
        # The latest description, and how to make rows of it.
        self.described: tuple[Any, private.RowMaker] | None = None


class _Entry:
    """One statement object and its shape."""

    __slots__ = ("key", "keyed", "schemas", "shape", "statement")

    def __init__(self, statement: Any, key: Any, shape: _Shape, schemas: Any = None) -> None:
        # The statement's own schema_translate_map. As on an engine, a connection's goes first.
        self.schemas = schemas
        self.statement = statement
        self.key = key
        self.shape = shape
        self.keyed: tuple[private.RowMaker, private.RowMaker] | None = None


class Query:
    """A statement as a driver takes it."""

    __slots__ = ("context", "cursor", "entry", "given", "parameters", "sql")

    def __init__(self, entry: _Entry, sql: str, parameters: Any, given: Any) -> None:
        self.entry = entry
        self.sql = sql
        self.parameters = parameters
        self.given = given
        self.context: Any = None
        self.cursor: Any = None


class Statements:
    """The caches of one engine. All are bounded."""

    def __init__(self, dialect: Dialect, hide_parameters: bool = False) -> None:
        self.dialect = dialect
        self._hide_parameters = hide_parameters
        self._shapes: Any = private.LRUCache(_CACHE_SIZE)
        # Text, and statement objects that are run again and again. An entry keeps its statement
        # alive, so the id in its key cannot pass to another object.
        self._entries: dict[Any, _Entry] = {}

    def bind(
        self, statement: Statement, parameters: Parameters | None, schemas: Any, native: Any
    ) -> Query:
        """`native` is the driver's connection, where a statement needs one of its cursors."""
        if parameters is not None and type(parameters) is not dict:
            _check_parameters(parameters)
        entry = self._entry(statement, tuple(parameters) if parameters else (), schemas)
        shape = entry.shape
        try:
            if shape.needs_context or native is not None:
                query = self._by_context(entry, [parameters] if parameters else [], schemas, native)
                query.parameters = query.parameters[0]
                return query
            return Query(entry, shape.compiled.string, _values(entry, parameters), parameters)
        except Exception as error:
            raise self.wrap(error, str(shape.compiled), parameters, always=True) from error

    def bind_many(
        self, statement: Statement, rows: Sequence[Parameters], schemas: Any, native: Any
    ) -> Query:
        for number, row in enumerate(rows, 1):
            _check_parameters(row)
            # The first row decides which columns are named, so more would be lost silently.
            if row.keys() != rows[0].keys():
                raise exc.ArgumentError(
                    f"Row {number} has the parameters {sorted(row)}, but row 1 has"
                    f" {sorted(rows[0])}. All rows need the same ones"
                )
        entry = self._entry(statement, tuple(rows[0]), schemas)
        shape = entry.shape
        try:
            if shape.needs_context or native is not None:
                return self._by_context(entry, rows, schemas, native)
            return Query(entry, shape.compiled.string, [_values(entry, row) for row in rows], None)
        except Exception as error:
            raise self.wrap(error, str(shape.compiled), list(rows), always=True) from error

    def returned(self, query: Query, result: Result) -> Result:
        """The result, with the rows of an Oracle RETURNING moved in from its variables."""
        if (found := private.returned_by_variables(query.context)) is not None:
            result.description, result.rows = found
        return result

    def row_maker(self, query: Query, description: Any) -> private.RowMaker:
        entry = query.entry
        shape = entry.shape
        described = shape.described
        if described is None or (described[0] is not description and described[0] != description):
            given = [query.given] if query.given else []
            context = query.context or self._context(entry, given, None, _NO_CURSORS)
            described = shape.described = (
                description,
                private.RowMaker.describe(context, description),
            )
        maker = described[1]
        if entry.keyed is None or entry.keyed[0] is not maker:
            entry.keyed = maker, maker.keyed_by(shape.compiled, entry.statement)
        return entry.keyed[1]

    def wrap(
        self, error: Exception, sql: str | None, parameters: Any, *, always: bool = False
    ) -> Exception:
        """The error as an engine raises it. Only with `always` is any kind of error wrapped."""
        base = self.dialect.loaded_dbapi.Error
        if isinstance(error, exc.StatementError) or not (always or isinstance(error, base)):
            return error
        kind = errors.diagnosis_of(error).kind
        wrapped = exc.DBAPIError.instance(
            sql,
            parameters,
            error,
            base,
            hide_parameters=self._hide_parameters,
            connection_invalidated=kind is not None and issubclass(kind, errors.ConnectionLost),
            dialect=self.dialect,
        )
        if isinstance(wrapped, exc.StatementError):
            errors.refine(wrapped)
        assert isinstance(wrapped, Exception)
        wrapped.__cause__ = error
        return wrapped

    def _entry(self, statement: Any, names: tuple[str, ...], schemas: Any) -> _Entry:
        is_text = isinstance(statement, str)
        is_numbered = is_text and bool(names) and str(names[0]).isdigit()
        lookup = (
            statement
            if is_text and not is_numbered
            else (statement if is_text else id(statement), names, bool(schemas))
        )
        entry = self._entries.get(lookup)
        if entry is not None:
            return entry
        if is_text:
            clause = as_clause(statement, self.dialect.name, is_numbered)
            entry = _Entry(clause, None, self._compile(clause, None, (), None))
            entry.shape.compiled.string = entry.shape.compiled.string.replace(SPACER, "")
        else:
            _check_statement(statement)
            own = statement.get_execution_options().get("schema_translate_map")
            schemas = schemas or own
            if isinstance(statement, ExecutableDDLElement):
                compiled = statement.compile(dialect=self.dialect, schema_translate_map=schemas)
                return _Entry(statement, None, _Shape(compiled, is_ddl=True), own)
            if isinstance(statement, FunctionElement):
                statement = statement.select()
            familiar = private.was_run_before(statement)
            key = private.cache_key(statement)
            shape_key = None if key is None else (key.key, names, bool(schemas))
            shape = None if key is None else self._shapes.get(shape_key)
            if shape is None:
                shape = self._compile(statement, key, names, schemas)
                if key is not None:
                    self._shapes[shape_key] = shape
            entry = _Entry(statement, key, shape, own)
            if key is None or not familiar:
                return entry
        if len(self._entries) >= _CACHE_SIZE:
            self._entries.clear()
        self._entries[lookup] = entry
        return entry

    def _compile(self, statement: Any, key: Any, names: Sequence[str], schemas: Any) -> _Shape:
        _refuse_entities(statement)
        if isinstance(statement, Insert):
            # Nobody can ask for the new primary key, so it is neither fetched nor returned.
            statement = statement.inline()
        compiled = private.compile_statement(statement, self.dialect, key, names, schemas)
        if isinstance(statement, Insert | Update):
            _refuse_unused(names, compiled)
        return _Shape(compiled, is_ddl=False)

    def _context(self, entry: _Entry, rows: Sequence[Any], schemas: Any, dbapi: Any) -> Any:
        schemas = schemas or entry.schemas
        options = {"schema_translate_map": schemas} if schemas else {}
        connection = _NoConnection(self.dialect)
        return private.new_context(
            entry.shape.compiled, entry.statement, entry.key, rows, options, connection, dbapi
        )

    def _by_context(self, entry: _Entry, rows: Sequence[Any], schemas: Any, native: Any) -> Query:
        context = self._context(entry, rows, schemas, _NO_CURSORS if native is None else native)
        if native is not None:
            private.prepare_cursor(context)
        query = Query(entry, context.statement, context.parameters, None)
        query.context, query.cursor = context, context.cursor
        return query


class _NoConnection:
    """Stands where a column default would find SQLAlchemy's connection."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect

    def __getattr__(self, name: str) -> Any:
        raise errors.not_supported(
            "A column default that runs SQL on `context.connection` needs an engine connection"
        )


def _values(entry: _Entry, parameters: Parameters | None) -> Any:
    shape = entry.shape
    values = private.bound_values(shape.compiled, entry.key, parameters)
    for name, process in shape.processors.items():
        if name in values:
            values[name] = process(values[name])
    if shape.order is not None:
        return [values[name] for name in shape.order]
    if escaped := shape.compiled.escaped_bind_names:
        return {escaped.get(name, name): value for name, value in values.items()}
    return values


def _check_parameters(parameters: object) -> None:
    if not isinstance(parameters, Mapping):
        raise exc.ArgumentError(
            f"Parameters are a mapping such as {{'id': 7}} for ':id', not"
            f" {type(parameters).__name__}. For several rows, give execute_many a list of mappings"
        )


def _check_statement(statement: object) -> None:
    if isinstance(statement, DefaultGenerator):
        raise exc.ArgumentError("For a sequence's next value, run select(sequence.next_value())")
    if not isinstance(statement, Executable):
        raise exc.ArgumentError(
            f"A statement is SQL text or a SQLAlchemy statement, not {type(statement).__name__}"
        )


def _refuse_entities(statement: Any) -> None:
    if entities := private.selected_entities(statement):
        name = entities[0].__name__
        raise errors.not_supported(
            f"The direct API gives rows and cannot load {name} objects. Use a Session, or"
            f" select columns: select({name}.id, ...) or select({name}.__table__)"
        )


def _refuse_unused(names: Sequence[str], compiled: Any) -> None:
    """SQLAlchemy would drop such a value without a word."""
    table = compiled.statement.table
    used = {*compiled.binds, *compiled.bind_names.values(), *(column.key for column in table.c)}
    if unused := [name for name in names if name not in used]:
        raise exc.ArgumentError(
            f"The statement has no column or parameter {unused[0]!r}. Name columns, not ORM"
            f" attributes: {', '.join(column.key for column in table.c)}"
        )
