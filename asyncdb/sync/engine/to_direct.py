# Generated from asyncdb/aio/engine/to_direct.py by `make generate`. Do not edit.
"""From SQLAlchemy's objects to the direct API's: `pool_of` and `connection_of`.

What they return shares the engine's connections and transactions, which stay SQLAlchemy's to end.
"""

import weakref
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any, cast

import sqlalchemy
from sqlalchemy import exc, orm

from asyncdb.runtime import on_threads as runtime
from asyncdb.runtime import sqlalchemy_on_threads as sqlalchemy_side
from asyncdb.settings import other_databases
from asyncdb.settings.pool import PoolOptions
from asyncdb.sql.statements import Into, Statement, Statements
from asyncdb.sqlalchemy_private.connections import is_reader
from asyncdb.sync.direct.batch_sending import Sending
from asyncdb.sync.direct.composite_context import TransactionContext
from asyncdb.sync.direct.connection import Connection
from asyncdb.sync.direct.pool import Pool
from asyncdb.sync.direct.queries import OneOrMany, Outcome
from asyncdb.sync.direct.scope import Checkout, TransactionScope
from asyncdb.sync.engine.dialect import DialectMixin
from asyncdb.sync.engine.pool import SyncEnginePool
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.values import TransactionOptions

_SAME_KIND = "Async ones go with asyncdb, and blocking ones with asyncdb.sync"


class _PoolOfEngine(Pool):
    """A Pool on an engine that exists already, and that keeps its own options."""

    def __init__(self, engine: sqlalchemy.Engine) -> None:
        # Weakly, since the engine is this pool's key in `DialectMixin.direct_pools`.
        self._engine = weakref.ref(engine)
        super().__init__(engine.url)

    def _backing_engine(self, *unused: object, **also_unused: object) -> sqlalchemy.Engine:
        engine = self._engine()
        assert engine is not None
        return engine


def pool_of(engine: sqlalchemy_side.Engine) -> Pool:
    """The pool under an engine. Both lend the same connections."""
    inner = sqlalchemy_side.inner_engine(engine)
    if inner is None or not isinstance(inner.dialect, DialectMixin):
        other_databases.refuse_if_other("pool_of", inner and inner.url)
        raise exc.ArgumentError(f"pool_of needs an engine that asyncdb made. {_SAME_KIND}")
    if not isinstance(inner.pool, SyncEnginePool):
        raise exc.ArgumentError(
            f"This engine has a {type(inner.pool).__name__}, so there is no Pool under it"
        )
    pools = inner.dialect.direct_pools
    pool = pools.get(inner) or pools.setdefault(inner, _PoolOfEngine(inner))
    pool._follow_options(inner)
    return pool._reader() if is_reader(inner) else pool


class _EngineCheckout(Checkout):
    """The connection under SQLAlchemy's, for as long as that has it."""

    is_shared = True

    def __init__(self, owner: sqlalchemy.Connection, statements: Statements) -> None:
        self._owner = owner
        self._proxy = owner.connection
        schemas = owner.get_execution_options().get("schema_translate_map")
        physical: PhysicalConnection = self._proxy.physical
        self.session: orm.Session | None = None
        self.bind: sqlalchemy.Engine | sqlalchemy.Connection | None = None
        # The session's innermost transaction at the last `catch_up`.
        self._seen: orm.SessionTransaction | None = None
        super().__init__(physical, statements, schemas, PoolOptions.timeout)

    def is_over(self) -> bool:
        return not self._proxy.is_valid

    def tx_options(self) -> TransactionOptions | None:
        if self.is_over():
            raise exc.ResourceClosedError(
                "The session or connection has given this connection back. Call connection_of again"
            )
        driver = self.physical.driver
        return None if driver.autocommit else driver.tx_options

    def is_behind(self) -> bool:
        """Whether SQLAlchemy has put off something that must come before a statement."""
        behind = self._innermost() is not self._seen or self._owner.get_transaction() is None
        return behind and not self.is_over()

    def catch_up(self) -> None:
        if self.session is not None:
            # A session sends a SAVEPOINT only when it next needs the connection.
            self.session.connection(bind_arguments={"bind": self.bind})
        # Unless SQLAlchemy knows of a transaction, its commit() would send nothing.
        if self._owner.get_transaction() is None:
            self._owner.begin()
        self._seen = self._innermost()

    def _innermost(self) -> orm.SessionTransaction | None:
        session = self.session
        return (
            None
            if session is None
            else session.get_nested_transaction() or session.get_transaction()
        )

    def end(self) -> None:
        """It is the owner's to close."""


class _EngineScope(TransactionScope):
    __slots__ = ()

    checkout: _EngineCheckout

    def take(self) -> TransactionScope:
        scope = super().take()
        try:
            if self.checkout.is_behind():
                runtime.run_blocking(self.checkout.catch_up)
        except BaseException:
            scope.lock.release()
            raise
        return scope


class _EngineConnection(Connection):
    """Under a session that tasks share, its statements and blocks wait for the session's turn.

    Otherwise one could slip in behind another task's COMMIT, and be rolled back unnoticed.
    """

    _scope: _EngineScope

    def _in_turn(self, *, is_one_call: bool = True) -> AbstractContextManager[None]:
        in_turn = getattr(self._scope.checkout.session, "in_turn", None)
        if in_turn is None:
            return nullcontext()
        turn: AbstractContextManager[None] = in_turn(is_one_call=is_one_call)
        return turn

    def _run(
        self, statement: Statement, parameters: OneOrMany, many: bool, into: Into = None
    ) -> Outcome:
        with self._in_turn():
            return super()._run(statement, parameters, many, into)

    def _send_batch(self, sending: Sending) -> None:
        with self._in_turn():
            super()._send_batch(sending)

    def copy_in(self, *args: Any, **kw: Any) -> int:
        with self._in_turn():
            return super().copy_in(*args, **kw)

    def copy_out(self, *args: Any, **kw: Any) -> int:
        with self._in_turn():
            return super().copy_out(*args, **kw)

    def transaction(self, **options: Any) -> AbstractContextManager[Connection, None]:
        block = super().transaction(**options)

        def enter(stack: ExitStack) -> Connection:
            stack.enter_context(self._in_turn(is_one_call=False))
            return stack.enter_context(block)

        return TransactionContext(enter)


def connection_of(
    owner: sqlalchemy_side.Connectable, *, bind_arguments: Mapping[str, Any] | None = None
) -> Connection:
    """The connection under a session or an engine's connection, inside its transaction.

    A session that flushes automatically is flushed first. If it has several engines,
    `bind_arguments` chooses one, as for its own `connection()`.
    """
    inner = sqlalchemy_side.inner_object(owner)
    if inner is None:
        raise exc.ArgumentError(
            "connection_of needs a session or an open connection,"
            f" not {type(owner).__name__}. {_SAME_KIND}"
        )
    return runtime.run_blocking(_borrow, inner, bind_arguments or {})


def _borrow(inner: orm.Session | sqlalchemy.Connection, choice: Mapping[str, Any]) -> Connection:
    session = bind = None
    if isinstance(inner, orm.Session):
        session = inner
        if inner.autoflush:
            inner.flush()
        bind = choice.get("bind") or inner.get_bind(**choice)
        inner = inner.connection(bind_arguments={"bind": bind})
    if not isinstance(inner.dialect, DialectMixin):
        other_databases.refuse_if_other("connection_of", inner.engine.url)
        raise exc.ArgumentError(f"connection_of needs an engine that asyncdb made. {_SAME_KIND}")
    # One Connection for each checkout, so that all its users share one lock and one session. It is
    # kept on SQLAlchemy's proxy, since nothing else lives exactly as long as the checkout. A strong
    # reference from the pool's side would keep a dropped proxy from being collected and checked in,
    # and a weak one would forget the session between calls.
    kept = vars(inner.connection)
    if "_asyncdb_connection" not in kept:
        kept["_asyncdb_connection"] = _EngineConnection(
            _EngineScope(_EngineCheckout(inner, inner.dialect.statements))
        )
    connection: Connection = kept["_asyncdb_connection"]
    checkout = cast(_EngineCheckout, connection._scope.checkout)
    checkout.schemas = inner.get_execution_options().get("schema_translate_map")
    if session is not None:
        if checkout.session is not session:
            connection._statements = checkout.statements = inner.dialect.statements.under(session)
        checkout.session, checkout.bind = session, bind
    checkout.catch_up()
    return connection
