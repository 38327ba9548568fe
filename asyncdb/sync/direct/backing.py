# Generated from asyncdb/aio/direct/backing.py by `make generate`. Do not edit.
"""The SQLAlchemy engine behind a Pool, which opens its connections and compiles its statements.

The engine side is built on the direct API, and so cannot be imported from here. Its dialects are
found by name in SQLAlchemy's registry, and known only by the protocols below.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType
from typing import Protocol, runtime_checkable

from sqlalchemy import URL, Engine

from asyncdb.runtime import on_threads as runtime
from asyncdb.runtime import sqlalchemy_on_threads as sqlalchemy_side
from asyncdb.settings import option_names, other_databases, replicas
from asyncdb.settings import url as urls
from asyncdb.settings.driver_choice import choose_driver
from asyncdb.settings.engine_url import engine_url
from asyncdb.sql.statements import Statements
from asyncdb.sync.pool.replicas import Replicas
from asyncdb.sync.pool.shared_pool import SharedPool
from asyncdb.values import TransactionSettings


@runtime_checkable
class BackingDialect(Protocol):
    statements: Statements

    def check_arguments(self, arguments: Mapping[str, object]) -> None: ...

    def arguments_for_replicas(self, arguments: dict[str, object]) -> dict[str, object]: ...

    def settings_of(self, engine: Engine) -> TransactionSettings | None: ...


@runtime_checkable
class BackingPool(Protocol):
    shared_pool: SharedPool


def new_engine(
    create: Callable[..., sqlalchemy_side.Engine],
    url: str | URL,
    kw: Mapping[str, object],
    *,
    is_direct: bool = False,
) -> sqlalchemy_side.Engine:
    """Have SQLAlchemy's `create` make an engine on asyncdb's dialect, whatever the URL's driver."""
    parsed = urls.parse_url(url)
    kw = dict(kw)
    replica_urls = replicas.replica_urls(kw.pop(replicas.OPTION, None), parsed, kw)
    driver = choose_driver(parsed, kw, is_async=runtime.IS_ASYNC)
    arguments = urls.engine_arguments(parsed, kw, driver)
    if arguments.get("poolclass") is sqlalchemy_side.QueuePool:
        del arguments["poolclass"]
    meant = parsed
    if is_direct and "+" not in parsed.drivername:
        # Only to SQLAlchemy's own function did a plain URL ever mean psycopg2.
        meant = parsed.set(drivername=f"{parsed.drivername}+{driver}")
    ours = parsed.set(drivername=urls.dialect_of(meant, driver, is_async=runtime.IS_ASYNC))
    try:
        engine = create(ours, **arguments)
    except TypeError as error:
        option_names.advise_engine(error, arguments)
        raise
    inner = sqlalchemy_side.inner_engine(engine)
    assert inner is not None and isinstance(inner.dialect, BackingDialect)
    inner.dialect.check_arguments(arguments.get("connect_args") or {})
    given = inner.url.set(drivername=parsed.drivername)
    inner.url = engine_url(given, driver, is_async=runtime.IS_ASYNC)
    if replica_urls:
        _add_replicas(inner, [url.set(drivername=ours.drivername) for url in replica_urls], kw)
    return engine


def _add_replicas(engine: Engine, replica_urls: Sequence[URL], kw: Mapping[str, object]) -> None:
    """Each gets an engine of its own, of which only the pool and its way to connect are used."""
    assert isinstance(engine.pool, BackingPool) and isinstance(engine.dialect, BackingDialect)
    pools = []
    for url in replica_urls:
        inherited = replicas.replica_arguments(kw, url, engine.url)
        arguments = engine.dialect.arguments_for_replicas(inherited)
        replica = sqlalchemy_side.inner_engine(new_engine(_untraced_maker(), url, arguments))
        assert replica is not None and isinstance(replica.pool, BackingPool)
        # Listeners are shared this way, SQLAlchemy's own set-up among them, and later ones too.
        replica.pool.dispatch, replica.dialect.dispatch = (
            engine.pool.dispatch,
            engine.dialect.dispatch,
        )
        replica.pool.shared_pool.name = urls.describe(replica.url)
        pools.append(replica.pool.shared_pool)
    Replicas(engine.pool.shared_pool, pools)


def _untraced_maker() -> Callable[..., sqlalchemy_side.Engine]:
    # Tracing libraries wrap SQLAlchemy's function to add listeners. Those would see none of the
    # direct API's statements, and would send each of its loans the slow way.
    plain: Callable[..., sqlalchemy_side.Engine] = inspect.unwrap(
        sqlalchemy_side.engine_maker(), stop=lambda f: type(f) is FunctionType
    )
    return plain


def new_backing_engine(url: str | URL, **kw: object) -> sqlalchemy_side.Engine:
    other_databases.refuse_if_other("The direct API", url)
    return new_engine(_untraced_maker(), url, kw, is_direct=True)
