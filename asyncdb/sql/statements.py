"""Compiling and binding statements for the direct API, with the dialect's own compiler.

A statement gets the SQL, the values and the errors that an engine would give it. Two bounded caches
spare the work: one by SQLAlchemy's cache key, and one in front of it by text or object identity.
"""

import copy
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NoReturn, Self, TypeAlias

from sqlalchemy import ClauseElement, Executable, FromClause, Insert, Update, exc, orm
from sqlalchemy.engine import Dialect
from sqlalchemy.engine.default import DefaultExecutionContext
from sqlalchemy.engine.interfaces import SchemaTranslateMapType
from sqlalchemy.schema import DefaultGenerator, ExecutableDDLElement
from sqlalchemy.sql.cache_key import CacheKey
from sqlalchemy.sql.compiler import Compiled, SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from asyncdb import errors
from asyncdb.sql import objects
from asyncdb.sql.advice import add_advice
from asyncdb.sql.fields import class_of, target_of
from asyncdb.sql.into import IntoMaker
from asyncdb.sql.text import SPACER, as_clause
from asyncdb.sqlalchemy_private import compiling as private
from asyncdb.sqlalchemy_private import entities
from asyncdb.sqlalchemy_private.common import LRUCache
from asyncdb.sqlalchemy_private.objects import ObjectMaker, ObjectRowMaker
from asyncdb.sqlalchemy_private.rows import Maker, RowMaker, has_known_columns
from asyncdb.values import BoundValues, Description, Result

Statement: TypeAlias = str | Executable
Parameters: TypeAlias = Mapping[str, Any]
# A schema_translate_map, if there is one.
Schemas: TypeAlias = SchemaTranslateMapType | None
# The class that the caller wants in place of rows, if there is one.
Into: TypeAlias = type | None

_CACHE_SIZE = 500
# How many `into` classes one shape remembers.
_CLASSES = 16
# Stands in for the driver's connection where the execution context's cursor is never used, or is
# not needed until `set_up_cursor`.
NO_CURSORS = SimpleNamespace(cursor=lambda: None)


class _Shape:
    """What all statements that differ only in their values have in common."""

    __slots__ = (
        "compiled",
        "described",
        "fitting",
        "objects",
        "order",
        "plain",
        "processors",
        "selection",
    )

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        # The same object, if its values can be bound without an execution context.
        self.plain: SQLCompiler | None = None
        self.processors: dict[str, private.Processor] = {}
        self.order: list[str] | None = None
        if isinstance(compiled, SQLCompiler):  # not DDL
            self.plain = None if private.needs_context(compiled) else compiled
            self.processors = dict(private.bind_processors(compiled))
            self.order = compiled.positiontup if compiled.positional else None
        self.selection = entities.Selection.of(compiled)
        # The same object, if the statement selects a mapped class whole.
        self.objects = self.selection if self.selection and self.selection.mappers else None
        # The `into` classes that have passed `check_into`.
        self.fitting: set[type] = set()
        # The latest description, and how to make rows of it, and each `into` class.
        self.described: tuple[Description | None, RowMaker, dict[Into, Maker]] | None = None

    def new_maker(self, rows: RowMaker, into: Into) -> Maker:
        if into is not None:
            return IntoMaker(into, self.compiled, self.selection, rows)
        if self.objects is None:
            return rows
        items = self.objects.items(rows.metadata)
        return (ObjectMaker if len(items) == 1 else ObjectRowMaker)(rows, items)

    def check_into(self, into: Into) -> None:
        """Raise now what making `into` or objects would raise after the run, if that is known."""
        if has_known_columns(self.compiled):
            self.new_maker(RowMaker.foresee(self.compiled), into)
        elif into is not None:
            target_of(into)
        if into is not None:
            if len(self.fitting) >= _CLASSES:
                self.fitting.clear()
            self.fitting.add(into)


class _Entry:
    """One statement object and its shape."""

    __slots__ = ("key", "keyed", "schemas", "shape", "statement")

    def __init__(
        self, statement: ClauseElement, key: CacheKey | None, shape: _Shape, schemas: Schemas = None
    ) -> None:
        # The statement's own schema_translate_map. As on an engine, a connection's overrides it.
        self.schemas = schemas
        self.statement = statement
        self.key = key
        self.shape = shape
        # The shape's row maker, and its copy that knows this statement's column objects.
        self.keyed: tuple[Maker, Maker] | None = None


class Query:
    """A statement as a driver takes it."""

    __slots__ = ("context", "cursor", "entry", "given", "into", "parameters", "sql")

    def __init__(
        self,
        entry: _Entry,
        sql: str,
        parameters: BoundValues,
        given: Parameters | None,
        into: Into = None,
    ) -> None:
        self.entry = entry
        self.sql = sql
        # From `bind_many`, a list with the values of each run.
        self.parameters = parameters
        # The caller's parameters, in case a context is needed later to describe the rows.
        self.given = given
        self.into = into
        self.context: DefaultExecutionContext | None = None
        # The driver's own cursor, on which Oracle's variables and input sizes were set up.
        self.cursor: Any = None


class Statements:
    """The caches of one engine. All are bounded."""

    def __init__(self, dialect: Dialect, hide_parameters: bool = False) -> None:
        self.dialect = dialect
        self._hide_parameters = hide_parameters
        self._shapes: LRUCache[Hashable, _Shape] = LRUCache(_CACHE_SIZE)
        # Text, and statement objects that are run again and again. An entry keeps its statement
        # alive, so the id in its key cannot pass to another object.
        self._entries: dict[Hashable, _Entry] = {}
        self._session: orm.Session | None = None

    def under(self, session: orm.Session) -> Self:
        """A view with the same caches, which loads no objects past this session's listeners."""
        view = copy.copy(self)
        view._session = session
        return view

    def bind(
        self,
        statement: Statement,
        parameters: Parameters | None,
        schemas: Schemas,
        native: object,
        into: Into = None,
    ) -> Query:
        """`native` is the driver's connection, where a statement needs one of its cursors."""
        if parameters is not None and type(parameters) is not dict:
            _check_parameters(parameters)
        names = tuple(parameters) if parameters else ()
        entry = self._entry(statement, names, schemas)
        if entry.shape.objects is not None:
            entry = self._checked_for_objects(entry, names, schemas)
        if into is not None:
            if not isinstance(into, type):
                into = class_of(into)
            if into not in entry.shape.fitting:
                entry.shape.check_into(into)
        plain = entry.shape.plain
        try:
            if plain is None or native is not None:
                rows = [parameters] if parameters else []
                return self._by_context(entry, rows, schemas, native, into, many=False)
            return Query(entry, plain.string, _values(entry, plain, parameters), parameters, into)
        except Exception as error:
            raise self.wrap(error, str(entry.shape.compiled), parameters, always=True) from error

    def bind_many(
        self, statement: Statement, rows: Sequence[Parameters], schemas: Schemas, native: object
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
        if entry.shape.objects is not None:
            entry = self._checked_for_objects(entry, tuple(rows[0]), schemas)
        plain = entry.shape.plain
        try:
            if plain is None or native is not None:
                return self._by_context(entry, rows, schemas, native, None, many=True)
            return Query(entry, plain.string, [_values(entry, plain, row) for row in rows], None)
        except Exception as error:
            raise self.wrap(error, str(entry.shape.compiled), list(rows), always=True) from error

    def set_up_cursor(self, query: Query, native: object) -> object:
        """Give a query that was bound with `NO_CURSORS` its cursor."""
        context = query.context
        assert context is not None
        private.give_cursor(context, native)
        try:
            private.prepare_cursor(context)
        except Exception as error:
            context.cursor.close()
            raise self.wrap(error, query.sql, query.parameters, always=True) from error
        return context.cursor

    def returned(self, query: Query, result: Result) -> Result:
        """The result, with the rows of an Oracle RETURNING moved in from its variables."""
        if query.context and (found := private.returned_by_variables(query.context)) is not None:
            result.description, result.rows = found
        return result

    def row_maker(self, query: Query, description: Description | None) -> Maker:
        """What makes the query's rows, objects or `into` instances."""
        entry = query.entry
        maker = self.shared_maker(query, description)
        if entry.keyed is not None and entry.keyed[0] is maker:
            return entry.keyed[1]
        keyed = maker.keyed_by(entry.shape.compiled, entry.statement)
        entry.keyed = maker, keyed
        return keyed

    def shared_maker(self, query: Query, description: Description | None) -> Maker:
        """The same at less cost, but its rows do not answer to the statement's column objects."""
        shape = query.entry.shape
        described = shape.described
        if described is None or (described[0] is not description and described[0] != description):
            given = [query.given] if query.given else []
            context = query.context or self._context(query.entry, given, None, NO_CURSORS)
            described = shape.described = (description, RowMaker.describe(context, description), {})
        _, rows, makers = described
        maker = makers.get(query.into)
        if maker is None:
            if len(makers) >= _CLASSES:
                makers.clear()
            maker = makers[query.into] = shape.new_maker(rows, query.into)
        return maker

    def wrap(
        self, error: Exception, sql: str | None, parameters: BoundValues, *, always: bool = False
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
            add_advice(wrapped, self.dialect, is_direct=True)
        assert isinstance(wrapped, Exception)
        wrapped.__cause__ = error
        return wrapped

    def _checked_for_objects(
        self, entry: _Entry, names: tuple[str, ...], schemas: Schemas
    ) -> _Entry:
        """Mappers and listeners can change at any time, so this is asked before each run."""
        selection = entry.shape.objects
        assert selection is not None
        objects.check_run(selection, entry.statement, self._session)
        if not selection.is_outdated():
            return entry
        if entry.key is not None:
            with suppress(KeyError):  # another thread, or the cache's bound, was first
                del self._shapes[entry.key.key, names, bool(schemas or entry.schemas)]
        self._entries.clear()
        return self._entry(entry.statement, names, schemas)

    def _entry(self, statement: Any, names: tuple[str, ...], schemas: Schemas) -> _Entry:
        """`statement` is whatever the caller passed, and is checked only on a cache miss."""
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
            options = statement.get_execution_options()
            if options.get("transaction_settings"):
                raise exc.InvalidRequestError(
                    "A statement cannot have transaction_settings of its own, so it was not"
                    " run. Give them to the engine, or use Pool.with_settings"
                )
            own = options.get("schema_translate_map")
            schemas = schemas or own
            if isinstance(statement, ExecutableDDLElement):
                compiled = statement.compile(dialect=self.dialect, schema_translate_map=schemas)
                return _Entry(statement, None, _Shape(compiled), own)
            if isinstance(statement, FunctionElement):
                statement = statement.select()
            is_reused = private.was_run_before(statement)
            key = private.cache_key(statement)
            shape_key = None if key is None else (key.key, names, bool(schemas))
            shape = None if key is None else self._shapes.get(shape_key)
            if shape is None:
                shape = self._compile(statement, key, names, schemas)
                if key is not None:
                    self._shapes[shape_key] = shape
            entry = _Entry(statement, key, shape, own)
            if key is None or not is_reused:
                return entry
        if len(self._entries) >= _CACHE_SIZE:
            self._entries.clear()
        self._entries[lookup] = entry
        return entry

    def _compile(
        self, statement: ClauseElement, key: CacheKey | None, names: Sequence[str], schemas: Schemas
    ) -> _Shape:
        if returned := entities.returned_classes(statement):
            statement = entities.as_in_a_session(statement)
        elif isinstance(statement, Insert):
            # Nobody can ask for the new primary key, so it is neither fetched nor returned.
            statement = statement.inline()
        compiled = private.compile_statement(statement, self.dialect, key, names, schemas)
        if isinstance(statement, Insert | Update) and isinstance(compiled, SQLCompiler):
            _refuse_unused(names, statement.table, compiled)
        shape = _Shape(compiled)
        if shape.objects is not None:
            objects.check_run(shape.objects, statement, self._session)
            objects.check_mappers(shape.objects)
            objects.check_insert(shape.objects, compiled, names)
            shape.check_into(None)
        elif returned:
            objects.refuse_core_write(returned[0])
        return shape

    def _context(
        self, entry: _Entry, rows: Sequence[Parameters], schemas: Schemas, native: object
    ) -> DefaultExecutionContext:
        schemas = schemas or entry.schemas
        options = {"schema_translate_map": schemas} if schemas else {}
        connection = _NoConnection(self.dialect)
        return private.new_context(
            entry.shape.compiled, entry.statement, entry.key, rows, options, connection, native
        )

    def _by_context(
        self,
        entry: _Entry,
        rows: Sequence[Parameters],
        schemas: Schemas,
        native: object,
        into: Into,
        many: bool,
    ) -> Query:
        context = self._context(entry, rows, schemas, NO_CURSORS if native is None else native)
        if native is not None and native is not NO_CURSORS:
            private.prepare_cursor(context)
        values = context.parameters if many else context.parameters[0]
        query = Query(entry, context.statement, values, None, into)
        query.context, query.cursor = context, context.cursor
        return query


class _NoConnection:
    """Stands where a column default would find SQLAlchemy's connection."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect

    def __getattr__(self, name: str) -> NoReturn:
        raise errors.not_supported(
            "A column default that runs SQL on `context.connection` needs an engine connection"
        )


def _values(entry: _Entry, compiled: SQLCompiler, parameters: Parameters | None) -> BoundValues:
    shape = entry.shape
    values = private.bound_values(compiled, entry.key, parameters)
    for name, process in shape.processors.items():
        if name in values:
            values[name] = process(values[name])
    if shape.order is not None:
        return [values[name] for name in shape.order]
    if escaped := compiled.escaped_bind_names:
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


def _refuse_unused(names: Sequence[str], table: FromClause, compiled: SQLCompiler) -> None:
    """Refuse a value for which the statement has no place. SQLAlchemy would silently drop it."""
    used = {*compiled.binds, *compiled.bind_names.values(), *(column.key for column in table.c)}
    if unused := [name for name in names if name not in used]:
        raise exc.ArgumentError(
            f"The statement has no column or parameter {unused[0]!r}. Name columns, not ORM"
            f" attributes: {', '.join(column.key for column in table.c)}"
        )
