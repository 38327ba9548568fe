"""Compiling a statement and binding its values, without an engine."""

from __future__ import annotations

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from sqlalchemy.sql import compiler

from asyncdb.sqlalchemy_private.common import IS_2_0

if TYPE_CHECKING:
    from sqlalchemy import ClauseElement, Dialect
    from sqlalchemy.engine.default import DefaultExecutionContext
    from sqlalchemy.engine.interfaces import SchemaTranslateMapType
    from sqlalchemy.sql.cache_key import CacheKey
    from sqlalchemy.sql.compiler import Compiled, ExpandedState, SQLCompiler
    from sqlalchemy.types import TypeEngine

    from asyncdb.values import Description, DriverRow

T = TypeVar("T")

# A type's conversion of one value for the driver.
Processor: TypeAlias = Callable[[Any], object]
# A statement's values, by parameter name.
Values: TypeAlias = MutableMapping[str, Any]
# SQLAlchemy's own expansion of IN lists. It replaces each list in the mapping with its items.
Expand: TypeAlias = Callable[[Values], compiler.ExpandedState]


def cache_key(statement: ClauseElement) -> CacheKey | None:
    """None if it cannot be cached. The `.key` is the statement's shape without its values."""
    return statement._generate_cache_key()


def was_run_before(statement: ClauseElement) -> bool:
    """Whether this very object has been asked for its cache key, which it then remembers."""
    return "_generate_cache_key" in vars(statement)


def compile_statement(
    statement: ClauseElement,
    dialect: Dialect,
    key: CacheKey | None,
    columns: Sequence[str],
    schemas: SchemaTranslateMapType | None,
) -> Compiled:
    return statement._compiler(
        dialect,
        cache_key=key,
        column_keys=sorted(columns),
        schema_translate_map=schemas,
        linting=dialect.compiler_linting | compiler.WARN_LINTING,
    )


def needs_context(compiled: SQLCompiler) -> bool:
    """Whether binding takes more than converting each value."""
    return bool(
        compiled.insert_prefetch
        or compiled.update_prefetch
        or compiled.literal_execute_params
        or compiled.post_compile_params
        or compiled.schema_translate_map
    )


def bind_processors(compiled: SQLCompiler) -> Mapping[str, Processor]:
    # A list of tuples has several, but such a statement needs a context, which applies them.
    return compiled._bind_processors  # type: ignore[return-value]


def bound_values(
    compiled: SQLCompiler, key: CacheKey | None, parameters: Mapping[str, object] | None
) -> Values:
    """The values of a statement with cache key `key`, by parameter name, unconverted."""
    if key is None or (key is compiled.cache_key and (IS_2_0 or not key.params)):
        values = compiled.construct_params(parameters, None, False)
    elif IS_2_0:
        values = compiled.construct_params(parameters, key.bindparams, False)
    else:
        values = compiled.construct_params(
            parameters, key.bindparams, False, _collected_params=key.params
        )
    return values


def new_context(
    compiled: Compiled,
    statement: ClauseElement,
    key: CacheKey | None,
    parameters: Sequence[Mapping[str, object]],
    options: Mapping[str, object],
    connection: object,
    dbapi_connection: object,
) -> DefaultExecutionContext:
    """SQLAlchemy's execution context: defaults applied, IN expanded, values converted.

    The two connections are stand-ins. The second needs only a `cursor` method.
    """
    dialect: Any = compiled.dialect
    common = (dialect, connection, dbapi_connection, options, compiled)
    if isinstance(compiled, compiler.DDLCompiler):
        return dialect.execution_ctx_cls._init_ddl(*common)  # type: ignore[no-any-return]
    extra = {} if IS_2_0 or key is None else {"param_dict": key.params}
    extracted = None if key is None else key.bindparams
    return dialect.execution_ctx_cls._init_compiled(  # type: ignore[no-any-return]
        *common, parameters, statement, extracted, **extra
    )


def prepare_cursor(context: DefaultExecutionContext) -> None:
    """Set up Oracle's out variables, output handlers and input sizes."""
    context.pre_exec()  # type: ignore[no-untyped-call]
    if sizes := context._prepare_set_input_sizes():
        context.dialect.do_set_input_sizes(context.cursor, sizes, context)


def give_cursor(context: DefaultExecutionContext, dbapi_connection: Any) -> None:
    """Give a context that was made without a connection a new cursor on this one."""
    context._dbapi_connection = dbapi_connection
    context.cursor = context.create_cursor()


def returned_by_variables(
    context: DefaultExecutionContext,
) -> tuple[Description, list[DriverRow]] | None:
    """The description and rows of an Oracle RETURNING, if the statement has one."""
    if not getattr(context.compiled, "_oracle_returning", False):
        return None
    context.post_exec()  # type: ignore[no-untyped-call]
    strategy: Any = context.cursor_fetch_strategy  # post_exec has put a fully buffered one there
    return strategy.alternate_cursor_description, list(strategy._rowbuffer)


def bind_processor(type_: TypeEngine[T], dialect: Dialect) -> Processor | None:
    return type_._cached_bind_processor(dialect)


def binds_through_sql(type_: TypeEngine[T], dialect: Dialect) -> bool:
    """Whether the type wraps its values in a SQL expression."""
    return type_.dialect_impl(dialect)._has_bind_expression


def underlying_type(type_: TypeEngine[T], dialect: Dialect) -> TypeEngine[Any]:
    return type_._unwrapped_dialect_impl(dialect)


class ExpansionHook(compiler.SQLCompiler):
    """Lets a compiler rewrite long IN lists, whose length is known only at execution."""

    def expand(self, values: Values, expand: Expand) -> ExpandedState:
        return expand(values)

    def _process_parameters_for_postcompile(
        self, parameters: Values, _populate_self: bool = False
    ) -> ExpandedState:
        usual = super()._process_parameters_for_postcompile
        return usual(parameters, True) if _populate_self else self.expand(parameters, usual)
