"""`reader_of`: an engine or a Pool whose reads go to the replicas."""

from collections.abc import Mapping
from functools import partial
from typing import Any, overload

import sqlalchemy
from sqlalchemy import PoolProxiedConnection, SingletonThreadPool, StaticPool, exc

from asyncdb import errors
from asyncdb.aio.direct.pool import Pool
from asyncdb.aio.engine.async_engine import with_shortcuts
from asyncdb.aio.engine.dialect import DialectMixin
from asyncdb.aio.engine.pool import AsyncEnginePool
from asyncdb.aio.pool.loop_pool import factory_of
from asyncdb.aio.pool.reading import Reading
from asyncdb.aio.pool.replicas import Replicas
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sqlalchemy_on_asyncio as sqlalchemy_side
from asyncdb.settings import other_databases
from asyncdb.sqlalchemy_private.connections import ReaderEngineBase

_KEPT_AS = "_asyncdb_reader"


class ReaderEngine(ReaderEngineBase):
    """It has its primary's dialect, listeners and `pool`, and differs only in how it checks out."""

    def __init__(self, proxied: sqlalchemy.Engine, execution_options: Mapping[str, Any]) -> None:
        level = {**proxied.get_execution_options(), **execution_options}.get("isolation_level")
        # First, since transaction settings wrap whatever they find here.
        vars(self)["raw_connection"] = partial(_check_out, proxied, level)
        super().__init__(proxied, execution_options)


def _check_out(engine: sqlalchemy.Engine, level: str | None) -> PoolProxiedConnection:
    pool = engine.pool
    if not isinstance(pool, AsyncEnginePool):
        proxy = pool.connect()
        Reading(proxy.physical)
        return proxy
    if not runtime.can_block():
        raise errors.missing_greenlet()
    level = level or getattr(engine.dialect, "default_isolation_level", None)
    physical = runtime.block_on(Replicas.of(pool.shared_pool).acquire(level))
    lender = factory_of(physical)
    assert isinstance(lender, AsyncEnginePool)
    lender.keep_for_lend(physical)
    try:
        return lender.connect()
    finally:
        lender.unreserve(physical)


@overload
def reader_of(primary: Pool) -> Pool: ...
@overload
def reader_of(primary: sqlalchemy_side.Engine) -> sqlalchemy_side.Engine: ...
def reader_of(primary: Pool | sqlalchemy_side.Engine) -> Pool | sqlalchemy_side.Engine:
    """A read-only engine or Pool that uses a replica whenever one has what the caller must see.

    That is everything that `primary` has committed or, inside `consistency()`, what the block has.
    It shares the primary's options and listeners, and closes with it. PostgreSQL only.
    """
    if isinstance(primary, Pool):
        _check_database(primary._statements.dialect)
        return primary._reader()
    inner = sqlalchemy_side.inner_engine(primary)
    if inner is None or not isinstance(inner.dialect, DialectMixin):
        other_databases.refuse_if_other("reader_of", inner and inner.url)
        raise exc.ArgumentError(
            f"reader_of needs a Pool or an engine that asyncdb made, not {type(primary).__name__}."
            " Async ones go with asyncdb, and blocking ones with asyncdb.sync"
        )
    if isinstance(inner, ReaderEngine):
        return primary
    _check_database(inner.dialect)
    if isinstance(inner.pool, StaticPool | SingletonThreadPool):
        raise exc.ArgumentError(
            f"A reader cannot be kept read-only under a {type(inner.pool).__name__}, which lends"
            " one connection to several borrowers at once"
        )
    # The same object each time, since a session takes a connection for each engine that it meets.
    # It is kept on the engine, which it refers to, and so could not be a weak mapping's value.
    options = inner.get_execution_options()
    kept: tuple[object, sqlalchemy_side.Engine] | None = vars(inner).get(_KEPT_AS)
    if kept is None or kept[0] is not options:
        reader = with_shortcuts(sqlalchemy_side.outer_engine(ReaderEngine(inner, {})))
        kept = vars(inner)[_KEPT_AS] = options, reader
    return kept[1]


def _check_database(dialect: sqlalchemy.Dialect) -> None:
    if dialect.name != "postgresql":
        raise exc.ArgumentError("reader_of needs PostgreSQL, as `replicas` does")
