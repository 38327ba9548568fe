"""Every use of SQLAlchemy's private names, and every difference between 2.0 and 2.1.

tests/test_private_names.py fails clearly when an upgrade changes one of them.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from types import SimpleNamespace
from typing import Any, TypeAlias

import sqlalchemy
from sqlalchemy import pool, util
from sqlalchemy.engine import AdaptedConnection, Dialect, Row
from sqlalchemy.engine.cursor import CursorResultMetaData
from sqlalchemy.sql import compiler
from sqlalchemy.types import TypeEngine
from sqlalchemy.util import concurrency

from asyncdb.collector import replace_all

IS_2_0 = sqlalchemy.__version__.startswith("2.0.")

greenlet_spawn = concurrency.greenlet_spawn
await_only = concurrency.await_only if IS_2_0 else concurrency.await_
in_greenlet = concurrency.in_greenlet
LRUCache = util.LRUCache
as_bool = util.asbool

# Not Row[Any], which in 2.1 has just one column.
AnyRow: TypeAlias = Row

Processor = Callable[[Any], Any]

# Connections and pools


class AdaptedBase(AdaptedConnection):
    """Provides the attribute from which `driver_connection` and `run_async` read."""

    __slots__ = ()

    def expose(self) -> Any:
        raise NotImplementedError

    @property
    def _connection(self) -> Any:  # type: ignore[override]
        return self.expose()


class CursorBase:
    """What SQLAlchemy's asyncio layer expects of a cursor beyond the DB-API."""

    __slots__ = ("_invalidate_schema_cache_asof",)

    async def _async_soft_close(self) -> None:
        """Our cursors need no awaiting to close."""


class PoolBase(pool.QueuePool):
    """SQLAlchemy's pool hooks under names of our own.

    A QueuePool only so that monitoring code recognises it; none of its queue is set up.
    """

    # So that logging set up for "sqlalchemy.pool" goes on applying.
    _sqla_logger_namespace = "sqlalchemy.pool.impl.QueuePool"

    def __init__(self, creator: Any, is_async: bool, **kw: Any) -> None:
        pool.Pool.__init__(self, creator, **kw)
        self._is_asyncio = is_async

    @property
    def commits_on_return(self) -> bool:
        return self._reset_on_return is pool.reset_commit

    def lend(self) -> Any:
        raise NotImplementedError

    def take_back(self, record: Any) -> None:
        raise NotImplementedError

    def disconnected(self, dbapi_connection: Any) -> None:
        """An error was judged to be a disconnect that concerns the whole pool."""
        raise NotImplementedError

    def new_record(self, spare: Any | None) -> Any:
        """Connect, with SQLAlchemy's events. A spare record keeps its `record_info`."""
        if spare is None:
            return self._create_connection()
        spare.get_connection()
        return spare

    def inherited_arguments(self) -> dict[str, Any]:
        """What a recreated pool takes over."""
        return {
            "creator": self._creator,
            "echo": self.echo,
            "logging_name": self._orig_logging_name,
            "reset_on_return": self._reset_on_return,
            "dialect": self._dialect,
            "_dispatch": self.dispatch,
        }

    def _do_get(self) -> Any:
        return self.lend()

    def _do_return_conn(self, record: Any) -> None:
        self.take_back(record)

    def _invalidate(
        self, connection: Any, exception: BaseException | None = None, _checkin: bool = True
    ) -> None:
        self.disconnected(getattr(connection, "dbapi_connection", None))
        if _checkin and getattr(connection, "is_valid", False):
            connection.invalidate(exception)


def set_connection_class(engine_class: Any, connection_class: type) -> None:
    engine_class._connection_cls = connection_class


def has_listeners(connection: Any) -> bool:
    """Whether the connection or its engine has any event listener. Cheaper than asking for one."""
    return bool(connection._has_events or connection.engine._has_events)


def is_stale(record: Any) -> bool:
    """Whether the record was invalidated softly."""
    return bool(record._soft_invalidate_time > record.starttime)


def wrap_creator(engine_pool: Any, wrap: Callable[[Callable[[Any], Any], Any], Any]) -> None:
    """Have `wrap(create, record)` make each new connection of a pool."""
    create = engine_pool._invoke_creator
    engine_pool._creator = lambda connection_record=None: wrap(create, connection_record)


def asyncpg_error(dbapi: Any, error: Exception, fallback: str | None = None) -> Exception:
    """An asyncpg error as SQLAlchemy's dialect presents it; `fallback` names a class for others."""
    classes = dbapi._asyncpg_error_translate
    known = next((classes[base] for base in type(error).__mro__ if base in classes), None)
    if known is None and fallback is None:
        return error
    cls = known or getattr(dbapi, str(fallback))
    translated: Any
    if IS_2_0:
        translated = cls(f"{type(error)}: {error}")
        translated.pgcode = translated.sqlstate = getattr(error, "sqlstate", None)
    else:
        translated = cls(error.args[0] if known and error.args else str(error), error)
    translated.__cause__ = error
    return translated  # type: ignore[no-any-return]


def psycopg_context(dialect: Any) -> Any:
    """The adapters in which the psycopg dialect registers its JSON and hstore handling."""
    return dialect._psycopg_adapters_map


# Compiling and binding


def cache_key(statement: Any) -> Any:
    """None, or an object whose `.key` is the statement's shape without its values."""
    return statement._generate_cache_key()


def was_run_before(statement: Any) -> bool:
    return "_generate_cache_key" in vars(statement)


def selected_entities(statement: Any) -> list[type]:
    """The ORM classes that a statement selects or returns whole."""
    statement = getattr(statement, "_resolved", statement)  # of a lambda statement
    chosen = getattr(statement, "_raw_columns", None) or getattr(statement, "_returning", ())
    entities = (item._annotations.get("parententity") for item in chosen if item.is_selectable)
    return [entity.class_ for entity in entities if entity is not None]


def compile_statement(
    statement: Any, dialect: Any, key: Any, columns: Sequence[str], schemas: Any
) -> Any:
    return statement._compiler(
        dialect,
        cache_key=key,
        column_keys=sorted(columns),
        schema_translate_map=schemas,
        linting=dialect.compiler_linting | compiler.WARN_LINTING,
    )


def needs_context(compiled: Any) -> bool:
    """Whether binding takes more than converting each value."""
    return bool(
        compiled.insert_prefetch
        or compiled.update_prefetch
        or compiled.literal_execute_params
        or compiled.post_compile_params
        or compiled.schema_translate_map
    )


def bind_processors(compiled: Any) -> Mapping[str, Any]:
    return compiled._bind_processors  # type: ignore[no-any-return]


def bound_values(compiled: Any, key: Any, parameters: Any) -> dict[str, Any]:
    """The values of a statement with cache key `key`, by parameter name, unconverted."""
    values: dict[str, Any]
    if key is None or (key is compiled.cache_key and (IS_2_0 or not key.params)):
        values = compiled.construct_params(parameters, None, False)
    elif IS_2_0:
        values = compiled.construct_params(parameters, key.bindparams, False)
    else:
        values = compiled.construct_params(
            parameters, key.bindparams, False, _collected_params=key.params
        )
    return values  # type: ignore[no-any-return]


def new_context(
    compiled: Any,
    statement: Any,
    key: Any,
    parameters: Sequence[Any],
    options: Mapping[str, Any],
    connection: Any,
    dbapi_connection: Any,
) -> Any:
    """SQLAlchemy's execution context: defaults applied, IN expanded, values converted."""
    dialect = compiled.dialect
    common = (dialect, connection, dbapi_connection, options, compiled)
    if isinstance(compiled, compiler.DDLCompiler):
        return dialect.execution_ctx_cls._init_ddl(*common)
    extra = {} if IS_2_0 or key is None else {"param_dict": key.params}
    extracted = None if key is None else key.bindparams
    return dialect.execution_ctx_cls._init_compiled(
        *common, parameters, statement, extracted, **extra
    )


def mark_buffered(context: Any) -> None:
    """The statement needed no server-side cursor, so `await execute()` may return its result."""
    context._is_server_side = False


def prepare_cursor(context: Any) -> None:
    """Set up Oracle's out variables, output handlers and input sizes."""
    context.pre_exec()
    if sizes := context._prepare_set_input_sizes():
        context.dialect.do_set_input_sizes(context.cursor, sizes, context)


def returned_by_variables(context: Any) -> tuple[Any, list[Any]] | None:
    """The description and rows of an Oracle RETURNING, if the statement has one."""
    if not getattr(context.compiled, "_oracle_returning", False):
        return None
    context.post_exec()
    strategy = context.cursor_fetch_strategy
    return strategy.alternate_cursor_description, list(strategy._rowbuffer)


def bind_processor(type_: TypeEngine[Any], dialect: Dialect) -> Processor | None:
    return type_._cached_bind_processor(dialect)


def binds_through_sql(type_: TypeEngine[Any], dialect: Dialect) -> bool:
    """Whether the type wraps its values in a SQL expression."""
    return type_.dialect_impl(dialect)._has_bind_expression


def underlying_type(type_: TypeEngine[Any], dialect: Dialect) -> TypeEngine[Any]:
    return type_._unwrapped_dialect_impl(dialect)


class ExpansionHook(compiler.SQLCompiler):
    """Lets a compiler rewrite long IN lists, whose length is known only at execution."""

    def expand(self, values: dict[str, Any], expand: Callable[[dict[str, Any]], Any]) -> Any:
        return expand(values)

    def _process_parameters_for_postcompile(
        self, parameters: Any, _populate_self: bool = False
    ) -> Any:
        usual = super()._process_parameters_for_postcompile
        return usual(parameters, True) if _populate_self else self.expand(parameters, usual)


# Rows


def buffered_row(result: Any) -> Any:
    """An AsyncResult's next row if that has arrived already, and otherwise None."""
    arrived = getattr(result._real_result.cursor_strategy, "_rowbuffer", None)
    return result._onerow_getter(result) if arrived and not result._unique_filter_state else None


class RowMaker:
    """Turns a driver's rows into SQLAlchemy's."""

    __slots__ = ("_indexes", "_metadata", "_processors")

    def __init__(self, metadata: Any) -> None:
        self._metadata = metadata
        self._processors = metadata._effective_processors
        self._indexes = metadata._key_to_index

    @classmethod
    def describe(cls, context: Any, description: Any) -> "RowMaker":
        result: Any = SimpleNamespace(context=context)
        return cls(CursorResultMetaData(result, description))

    def keyed_by(self, compiled: Any, statement: Any) -> "RowMaker":
        """The same, also answering to the column objects of another statement of this shape."""
        context = SimpleNamespace(compiled=compiled, invoked_statement=statement)
        metadata = self._metadata._adapt_to_context(context)
        return self if metadata is self._metadata else RowMaker(metadata)

    def one(self, row: Any) -> AnyRow:
        return Row(self._metadata, self._processors, self._indexes, row)

    def many(self, rows: list[Any]) -> list[AnyRow]:
        """Empties `rows`."""
        shared = repeat(self._metadata), repeat(self._processors), repeat(self._indexes)
        return replace_all(rows, map(Row, *shared, rows))
