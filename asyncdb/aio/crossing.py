"""From SQLAlchemy's objects to the direct API's."""

from typing import Any

import sqlalchemy
from sqlalchemy import exc, orm

from asyncdb.aio.connection import Connection
from asyncdb.aio.engines import inner_engine
from asyncdb.aio.pool import Pool
from asyncdb.aio.scope import Lease, Scope
from asyncdb.drivers.values import Traits
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sqlalchemy_on_asyncio as sqlalchemy_side
from asyncdb.settings.pool import PoolOptions

_SAME_KIND = "Async ones go with asyncdb, and blocking ones with asyncdb.sync"


def pool_of(engine: sqlalchemy_side.Engine) -> Pool:
    """The pool under an engine. Both lend the same connections."""
    inner: Any = inner_engine(engine)
    if inner is None:
        raise exc.ArgumentError(f"pool_of needs an engine that asyncdb made. {_SAME_KIND}")
    if not hasattr(inner.pool, "supply"):
        raise exc.ArgumentError(
            f"This engine has a {type(inner.pool).__name__}, so there is no Pool under it"
        )
    pool: Pool | None = vars(inner).get("_asyncdb_pool")
    if pool is None:
        pool = inner._asyncdb_pool = Pool.__new__(Pool)
    pool._attach(inner)
    return pool


class _Borrowed(Lease):
    """The connection under SQLAlchemy's, for as long as that has it."""

    def __init__(self, owner: sqlalchemy.Connection) -> None:
        self._owner = owner
        self._proxy: Any = owner.connection
        dialect: Any = owner.dialect
        schemas = owner.get_execution_options().get("schema_translate_map")
        link = self._proxy.link
        super().__init__(link, dialect.statements, schemas, PoolOptions.timeout)

    def is_over(self) -> bool:
        return not self._proxy.is_valid

    def traits(self) -> Traits | None:
        if self.is_over():
            raise exc.ResourceClosedError(
                "The session or connection has given this connection back. Call connection_of again"
            )
        # Unless SQLAlchemy knows of a transaction, its commit() would send nothing.
        if self._owner.get_transaction() is None:
            self._owner.begin()
        driver = self.link.driver
        return None if driver.autocommit else driver.traits

    async def end(self) -> None:
        """It is the owner's to close."""


async def connection_of(owner: sqlalchemy_side.Connectable) -> Connection:
    """The connection under a session or an engine's connection, inside its transaction.

    A session that flushes automatically is flushed first.
    """
    inner = sqlalchemy_side.inner_object(owner)
    if inner is None:
        raise exc.ArgumentError(
            "connection_of needs a session or an open connection,"
            f" not {type(owner).__name__}. {_SAME_KIND}"
        )
    return await runtime.run_blocking(_borrow, inner)


def _borrow(inner: orm.Session | sqlalchemy.Connection) -> Connection:
    if isinstance(inner, orm.Session):
        if inner.autoflush:
            inner.flush()
        inner = inner.connection()
    if inner_engine(inner.engine) is None:
        raise exc.ArgumentError(f"connection_of needs an engine that asyncdb made. {_SAME_KIND}")
    # One lease for each checkout, so that all its users agree on whose turn it is.
    kept = vars(inner.connection)
    if "_asyncdb_connection" not in kept:
        kept["_asyncdb_connection"] = Connection(Scope(_Borrowed(inner)))
    connection: Connection = kept["_asyncdb_connection"]
    connection._scope.lease.schemas = inner.get_execution_options().get("schema_translate_map")
    connection._scope.current_traits()
    return connection
