"""The private names of SQLAlchemy, asyncpg and psycopg that asyncdb leans on are still there.

A failure here after an upgrade names what changed, and the module that must follow it.
"""

import ast
import inspect
from pathlib import Path

import asyncpg
import psycopg
import psycopg2.extras
import psycopg_pool
import pytest
import sqlalchemy as sa
from psycopg.adapt import Transformer
from sqlalchemy.dialects import oracle
from sqlalchemy.dialects.postgresql import asyncpg as asyncpg_dialect
from sqlalchemy.dialects.postgresql import psycopg as psycopg_dialect
from sqlalchemy.engine.cursor import (
    BufferedRowCursorFetchStrategy,
    CursorResultMetaData,
    FullyBufferedCursorFetchStrategy,
)
from sqlalchemy.engine.default import DefaultExecutionContext
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, AsyncResult

import asyncdb
from asyncdb import sqlalchemy_private
from asyncdb.aio.drivers.asyncpg import private as asyncpg_private
from asyncdb.aio.drivers.asyncpg.private.choice import is_tested_release, wire_for
from asyncdb.aio.drivers.asyncpg.private.fast_wire import FastWire
from asyncdb.aio.drivers.asyncpg.private.public_wire import WatchingPublicWire
from asyncdb.aio.drivers.psycopg import private as psycopg_private
from asyncdb.sqlalchemy_private.common import IS_2_0, in_greenlet
from asyncdb.sqlalchemy_private.rows import RowMaker
from asyncdb.sqlalchemy_private.sessions import SessionBlockBase, new_waiting_greenlet
from asyncdb.values import TransactionOptions
from tests.support import with_driver
from tests.support.mapped import new_models

PACKAGE = Path(asyncdb.__file__).parent


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name != "_"


def private_names(path):
    """Each private name that a file reads, sets, overrides or has in a string, but its own."""
    found, own, own_classes = set(), set(), set()
    for node in ast.walk(ast.parse(Path(path).read_text())):
        if isinstance(node, ast.Attribute):
            found.add(node.attr)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            found.update(word for word in node.value.split() if word.isidentifier())
        elif isinstance(node, ast.ClassDef):
            methods = {getattr(item, "name", "") for item in node.body}
            if set(map(ast.unparse, node.bases)) <= own_classes:
                own_classes.add(node.name)
                own |= methods
            found |= methods
    return set(filter(is_private, found - own))


def check(module, uses, others):
    """`uses` pairs an object with names, as `name` or `name(leading,parameters)`.

    `others` are the module's remaining private names: its own, and those checked another way.
    """
    changes, listed = [], set(others.split())
    for owner, names in uses:
        label = getattr(owner, "__name__", type(owner).__name__)
        for use in names.split():
            name, _, wanted = use.removesuffix(")").partition("(")
            listed.add(name)
            if not hasattr(owner, name):
                changes.append(f"{label}.{name} is gone")
            elif wanted:
                taken = list(inspect.signature(getattr(owner, name)).parameters)
                if not ",".join([*taken, ""]).removeprefix("self,").startswith(f"{wanted},"):
                    changes.append(f"{label}.{name} takes {taken}, not ({wanted})")
    assert not changes, f"{module.__name__} must follow an upgrade: {'; '.join(changes)}"
    path = Path(module.__file__)
    files = path.parent.glob("*.py") if path.stem == "__init__" else [path]
    unlisted = set().union(*map(private_names, files)) - listed
    assert not unlisted, f"{module.__name__} uses {sorted(unlisted)}: list them in this test"


def takes(function, *names):
    return set(names) <= set(inspect.signature(function).parameters)


def names_for_objects():
    """Those with which the direct API loads ORM objects."""
    m = new_models()
    mapper, query = sa.inspect(m.User), sa.select(m.User, m.User.id)
    compiled, change = query.compile(), sa.update(m.User).returning(m.User)
    whole, column = compiled.compile_state._entities
    return [
        (query, "_all_selected_columns _with_options _execution_options _annotate(values)"),
        (compiled, "_result_columns _ordered_columns _textual_ordered_columns"),
        (compiled.compile_state, "_entities select_statement attributes"),
        (compiled.compile_state.compile_options, "_is_star"),
        (change.compile().compile_state, "from_statement_ctx"),
        (sa.insert(m.User).compile().dml_compile_state, "_insert_col_keys dml_table isinsert"),
        (whole, "_polymorphic_discriminator _with_polymorphic_mappers path"),
        (whole, "_get_entity_clauses(compile_state) row_processor(context,result)"),
        (column, "translate_raw_column raw_column_index"),
        (mapper, "_prop_set _identity_class _check_configure"),
        (mapper.composites.place, "_attribute_keys"),
        (sa.orm.InstanceState, "_commit_all(dict_) load_path"),
        (sa.orm.Session.dispatch.do_orm_execute, "_clslevel"),
        (CursorResultMetaData, "_getter(key,raiseerr) _row_as_tuple_getter(keys) _keys"),
        (DefaultExecutionContext, "_translate_colname result_column_struct"),
    ]


def test_sqlalchemys_names(postgres_url):
    engine = sa.create_engine(with_driver(postgres_url, "psycopg"))
    table = sa.table("t", sa.column("n", sa.Integer))
    query, change = sa.select(sa.literal(1)), sa.insert(table).returning(table.c.n)
    with engine.connect() as connection:
        result = connection.execute(query)
        record, compiled = connection.connection._connection_record, result.context.compiled
    engine.dispose()
    start = "dialect,connection,dbapi_connection,execution_options"
    uses = [
        (sa.engine.AdaptedConnection, "_connection"),
        (asyncpg_dialect.AsyncAdapt_asyncpg_cursor, "_invalidate_schema_cache_asof"),
        (asyncpg_dialect.AsyncAdapt_asyncpg_cursor, "_async_soft_close"),
        (asyncpg_dialect.dialect.import_dbapi(), "_asyncpg_error_translate"),
        (psycopg_dialect.dialect, "_psycopg_adapters_map"),
        (engine.pool, "_creator _invoke_creator _create_connection _do_get _dialect _is_asyncio"),
        (engine.pool, "_do_return_conn(record) _invalidate(connection,exception,_checkin)"),
        (AsyncResult(result), "_real_result _onerow_getter _unique_filter_state"),
        (BufferedRowCursorFetchStrategy, "_rowbuffer"),
        (result.context, "_dbapi_connection"),
        (AsyncEngine, "_connection_cls"),
        (sa.ext.asyncio.result, "_ensure_sync_result(result,calling_method)"),
        (connection, "_has_events"),
        (engine, "_has_events"),
        (engine.pool, "_orig_logging_name _reset_on_return"),
        (record, "_soft_invalidate_time starttime get_connection in_use"),
        (query, "_generate_cache_key _raw_columns _compiler(dialect) _annotations"),
        (query._generate_cache_key(), "key bindparams"),
        (change, "_returning"),
        (sa.lambda_stmt(lambda: query), "_resolved"),
        (compiled, "_bind_processors insert_prefetch update_prefetch post_compile_params"),
        (compiled, "literal_execute_params schema_translate_map cache_key"),
        (compiled, "_process_parameters_for_postcompile(parameters,_populate_self)"),
        (compiled, "construct_params(params,extracted_parameters,escape_names)"),
        (change.compile(dialect=oracle.dialect()), "_oracle_returning"),
        (DefaultExecutionContext, f"_init_ddl({start},compiled_ddl) _prepare_set_input_sizes"),
        (
            DefaultExecutionContext,
            f"_init_compiled({start},compiled,parameters,invoked_statement,extracted_parameters)",
        ),
        (FullyBufferedCursorFetchStrategy, "_rowbuffer alternate_cursor_description"),
        (sa.Integer(), "_cached_bind_processor(dialect) _unwrapped_dialect_impl(dialect)"),
        (sa.Integer(), "_has_bind_expression"),
        (result._metadata, "_effective_processors _key_to_index _adapt_to_context(context)"),
    ]
    session, state = sa.orm.Session(), sa.orm.InstanceState
    uses += [
        (engine.execution_options(), "_proxied _option_cls"),
        (engine.url, "_get_entrypoint"),
        (connection, "_revalidate_connection _execute_context"),
        (session, "_execute_internal(statement) _flush_warning(method) _is_clean"),
        (session.identity_map, "_modified"),
        (session, "_get_impl _identity_lookup _transaction"),
        (session, "_autobegin_t _connection_for_bind _new _trans_context_manager"),
        (session.identity_map, "_add_unpresent(state,key)"),
        (connection, "_handle_dbapi_exception(e,statement,parameters,cursor,context)"),
        (engine, "_execution_options _should_log_info _should_log_debug"),
        (sa.orm.Mapper, "_get_clause"),
        (sa.engine.ChunkedIteratorResult, "_source_supports_scalars _fetchall_impl"),
        (sa.orm.QueryContext.default_load_options, "_refresh_state"),
        (session, "_Session__binds" if IS_2_0 else "binds"),
        (session.begin(), "_connections _parent"),
        (state, "_modified_event(dict_,attr) _expire(dict_,modified_set)"),
        (state, "_expire_attributes(dict_,attribute_names)"),
        (SessionBlockBase, "async_session trans"),
    ]
    uses += names_for_objects()
    own = "_indexes _metadata _processors _dispatch _coerce_config _sa_orm_load_options"
    own += " _asyncdb_get _Session__binds _convert _describe _items _load _properties _readers"
    own += " _seen _state _opened _table"
    own += " _construct_composite"  # only in later releases
    check(sqlalchemy_private, uses, own)
    assert "_sa_orm_load_options" in inspect.getsource(sa.orm.loading)

    assert takes(sa.Pool.__init__, "_dispatch")
    assert new_waiting_greenlet(in_greenlet).switch()
    assert "_generate_cache_key" in vars(query), "a statement no longer remembers its cache key"
    assert "_sqla_logger_namespace" in inspect.getsource(sa.log)
    assert "_ensure_sync_result" in inspect.getsource(AsyncConnection.execute)
    if not IS_2_0:
        assert takes(compiled.construct_params, "_collected_params")
        assert takes(DefaultExecutionContext._init_compiled, "param_dict")
    row = RowMaker(result._metadata).one((7,))
    assert row._asdict() == {"anon_1": 7}, "Row is made differently"


async def test_asyncpgs_names(postgres_url):
    native = await asyncpg.connect(postgres_url)
    try:
        wire = wire_for(native)
        uses = [
            (native, "_protocol _transport _addr _params _top_xact _stmt_cache_enabled"),
            (native, "_stmt_cache _get_statement(query,timeout) _get_unique_id(prefix)"),
            (native, "_introspect_types(typeoids,timeout) _server_caps _cancellations"),
            (native, "_cancel(waiter)"),
            (native._server_caps, "jit _replace"),
            (native._params, "ssl ssl_negotiation"),
            (native.transaction(), "_connection"),
            (native._protocol, "queries_count close_portal(portal_name,timeout)"),
            (native._stmt_cache, "set_max_size"),
            (native._protocol, "_is_cancelling _wait_for_cancellation backend_pid backend_secret"),
            (native._protocol, "bind_execute(state,args,portal_name,limit,return_extra,timeout)"),
            (native._protocol, "_on_waiter_completed"),
            (native._protocol, "query(query,timeout) is_connected is_in_transaction"),
            (native._protocol, "bind_execute_many(state,args,portal_name,timeout,return_rows)"),
            (native._protocol, "bind(state,args,portal_name,timeout)"),
            (native._protocol, "execute(state,portal_name,limit,return_extra,timeout)"),
            (native._protocol, "copy_in(copy_stmt,reader,data,records,record_stmt,timeout)"),
            (native._protocol, "copy_out(copy_stmt,sink,timeout)"),
            (await native._get_statement("select 1", None), "_get_attributes _get_parameters"),
            (await native._get_statement("select 1", None), "mark_unprepared"),
            (asyncpg.connect_utils, "_cancel(loop,addr,params,backend_pid,backend_secret)"),
            (asyncpg.pool.PoolConnectionProxy, "_con"),
        ]
        own = "_ahead _batch_ran _began_at _begin_is_ahead _can_hold _inner _last_copied _marker"
        own += " _context _hold _hold_rollback _holds_rollback _portal_name _portals _prepare"
        own += " _real _send_batch _statements_run _with_values _write_with_ahead"
        check(asyncpg_private, uses, own)
        assert takes(native._get_statement, "named", "use_cache")
        assert type(wire) is (FastWire if is_tested_release() else WatchingPublicWire)
    finally:
        await native.close()


def test_psycopgs_names(postgres_url):
    pool = psycopg_pool.ConnectionPool(postgres_url, min_size=1, open=False, close_returns=True)
    with pool, pool.connection() as native:
        uses = [(native, "_autocommit _isolation_level _read_only _deferrable _begin_statement")]
        uses.append((native, "_num_transactions _tpc lock"))
        check(psycopg_private, [*uses, (native, "_pool"), (pool, "close_returns putconn")], "")

        transformer = Transformer(native)
        query = psycopg_private.bind(transformer, "select %(a)s", {"a": "x"})
        assert (query.query, query.params) == (b"select $1", [b"x"])
        assert (len(query.types), len(query.formats)) == (1, 1)
        query.dump({"a": "y"})
        assert query.params == [b"y"]
        assert psycopg_private.merge(transformer, "select %s", ["'"]) == b"select ''''"
        psycopg_private.format_row_text(["a\t", None], transformer, line := bytearray())
        assert line == b"a\\t\t\\N\n"
        error = psycopg_private.error_from_result(native.pgconn.exec_(b"select 1 / 0"), "utf-8")
        assert isinstance(error, psycopg.errors.DivisionByZero)

        native.execute("select").connection.rollback()
        psycopg_private.set_tx_options(native, TransactionOptions("SERIALIZABLE", True, True))
        for name, wanted in [
            ("isolation", "serializable"),
            ("read_only", "on"),
            ("deferrable", "on"),
        ]:
            assert native.execute(f"show transaction_{name}").fetchone() == (wanted,)
        psycopg_private.set_autocommit(native, True)
        assert native.autocommit


def test_no_other_module_uses_a_private_name_that_is_not_asyncdbs():
    ours, used = {"_asdict", "_fields", "_make", "_replace", "_mapping"}, {}
    for path in PACKAGE.rglob("*.py"):
        if path.stem == "private" or path.parent.name.endswith("private"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
                ours.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                ours.add(node.id)
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                if isinstance(node.ctx, ast.Store):
                    ours.add(node.attr)
                used[node.attr] = path.name
    assert {name: place for name, place in used.items() if name not in ours} == {}


@pytest.mark.parametrize(
    ("use", "words"), [("_renamed", "Pool._renamed is gone"), ("_invalidate(other)", "takes")]
)
def test_a_change_is_reported_by_name(use, words):
    with pytest.raises(AssertionError, match=f"sqlalchemy_private must follow.*{words}"):
        check(sqlalchemy_private, [(sa.Pool, use)], "")


def test_where_psycopg2_defines_json():
    assert f"{psycopg2.extras.Json.__module__}.Json" == psycopg_private.PSYCOPG2_JSON
