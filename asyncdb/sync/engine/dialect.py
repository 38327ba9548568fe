# Generated from asyncdb/aio/engine/dialect.py by `make generate`. Do not edit.
"""What asyncdb changes in any of SQLAlchemy's dialects: connecting, pooling and transactions.

Every connection that SQLAlchemy gets is an `AsyncAdaptedConnection`, even when the user's creator
made it or one of SQLAlchemy's pool classes holds it.
"""

from collections.abc import Callable, Mapping
from time import monotonic
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import sqlalchemy
from sqlalchemy import URL, Engine, event, exc
from sqlalchemy.engine import AdaptedConnection, ExceptionContext
from sqlalchemy.engine.default import DefaultDialect
from sqlalchemy.engine.interfaces import (
    DBAPIConnection,
    DBAPICursor,
    ExecutionContext,
    IsolationLevel,
)
from sqlalchemy.pool import ConnectionPoolEntry, PoolProxiedConnection

from asyncdb import errors
from asyncdb.runtime import on_threads as runtime
from asyncdb.settings import per_transaction
from asyncdb.settings.engine_url import engine_url
from asyncdb.settings.url import describe
from asyncdb.sql.advice import add_advice
from asyncdb.sql.purity import is_plain_read
from asyncdb.sql.statements import Statements
from asyncdb.sqlalchemy_private.common import as_bool
from asyncdb.sqlalchemy_private.connections import wrap_creator
from asyncdb.sync.direct.pool import Pool
from asyncdb.sync.drivers.base import Driver
from asyncdb.sync.engine import settings
from asyncdb.sync.engine.connection import SyncAdaptedConnection
from asyncdb.sync.engine.cursor import AdaptedCursor
from asyncdb.sync.engine.pool import SyncEnginePool
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.sync.pool.loan import Loan
from asyncdb.values import BoundValues, EngineState, TransactionSettings


class DialectMixin(DefaultDialect):
    """Goes before SQLAlchemy's dialect among a class's bases. SQL and types stay that one's."""

    has_terminate = True
    # How `engine_from_config` reads each option's text.
    engine_config_types: Mapping[str, Any] = {
        **DefaultDialect.engine_config_types,
        **dict.fromkeys(("lazy_begin", "pool_use_lifo"), as_bool),
        **dict.fromkeys(("pool_min_size", "pool_max_waiting"), int),
        **dict.fromkeys(("pool_timeout", "pool_max_lifetime", "pool_max_idle"), float),
        "pool_hold_warning": float,
    }
    cursor_class: ClassVar[type[AdaptedCursor]] = AdaptedCursor

    # Whether a read's SQL and values reach the driver just as the direct API would give them.
    runs_reads_as_given = False

    # Set by `engine_created`, which has run once `_has_engine` is true.
    statements: Statements
    _has_engine = False

    def __init__(
        self,
        lazy_begin: bool = False,
        password: str | Callable[[], object] | None = None,
        replicas: object = None,
        **kw: Any,
    ) -> None:
        if replicas:
            # asyncdb's own functions take this option out. The dialect cannot see the others.
            raise exc.ArgumentError(
                "'replicas' needs asyncdb's create_async_engine or create_engine, not SQLAlchemy's"
            )
        if not (password is None or isinstance(password, str) or callable(password)):
            raise exc.ArgumentError("'password' must be a string, or a function that returns one")
        super().__init__(**kw)
        self.lazy_begin = lazy_begin
        # In a closure, so that no dump of this object's attributes shows it.
        self._password: Callable[[], object] = lambda: password
        self.engine_state = EngineState(self.dbapi, lazy_begin)
        # What `pool_of` gave for the engine, and for each of its `execution_options()` copies.
        self.direct_pools: WeakKeyDictionary[Engine, Pool] = WeakKeyDictionary()

    def driver_class(self) -> type[Driver]:
        """Imports the driver."""
        raise NotImplementedError

    def check_arguments(self, arguments: Mapping[str, object]) -> None:
        """Raise ArgumentError for connect_args that cannot work."""
        raise NotImplementedError

    def arguments_for_replicas(self, arguments: dict[str, object]) -> dict[str, object]:
        """Add to create_engine's what makes a replica's connections like this dialect's own."""
        return arguments

    @staticmethod
    def checkable(arguments: Mapping[str, object]) -> dict[str, object]:
        """The connect_args without the functions that asyncdb or SQLAlchemy calls itself."""
        return {
            name: value
            for name, value in arguments.items()
            if name != "async_creator_fn" and not (name == "password" and callable(value))
        }

    def open_driver(self, arguments: Mapping[str, object]) -> Driver:
        raise NotImplementedError

    def adopt_driver(self, native: object) -> Driver:
        return self.driver_class()(native, self.engine_state)

    # The engine

    @classmethod
    def get_pool_class(cls, url: URL) -> type[sqlalchemy.Pool]:
        return SyncEnginePool

    @classmethod
    def engine_created(cls, engine: Engine) -> None:
        dialect = engine.dialect
        # SQLAlchemy also calls this on the class that the URL named, which may be the other twin.
        if isinstance(dialect, DialectMixin) and not dialect._has_engine:
            dialect._has_engine = True
            dialect.statements = Statements(dialect, engine.hide_parameters)
            engine.url = engine_url(engine.url, dialect.driver, is_async=runtime.IS_ASYNC)
            wrap_creator(engine.pool, dialect._create)
            event.listen(engine, "handle_error", _on_error)
            if isinstance(engine.pool, SyncEnginePool):
                engine.pool.shared_pool.name = engine.pool.logging_name or describe(engine.url)
            else:
                event.listen(engine.pool, "checkout", _on_checkout)
                event.listen(engine.pool, "checkin", _on_checkin)
                if runtime.IS_ASYNC:
                    _explain_checkouts(engine.pool)

    def set_engine_execution_options(self, engine: Engine, opts: Mapping[str, Any]) -> None:
        settings.set_on_engine(engine, opts.get(per_transaction.OPTION))
        super().set_engine_execution_options(engine, opts)

    def set_connection_execution_options(
        self, connection: sqlalchemy.Connection, opts: Mapping[str, Any]
    ) -> None:
        if (given := opts.get(per_transaction.OPTION)) is not None:
            settings.set_on_connection(connection, given)
        super().set_connection_execution_options(connection, opts)

    def settings_of(self, engine: Engine) -> TransactionSettings | None:
        return settings.of_engine(engine)

    def initialize(self, connection: sqlalchemy.Connection) -> None:
        with connection.connection.physical.driver.dialects_set_up():
            super().initialize(connection)
        self.engine_state.default_isolation = self.default_isolation_level

    def on_connect(self) -> Callable[[DBAPIConnection], None] | None:
        if (usual := super().on_connect()) is None:
            return None

        def set_up(dbapi_connection: DBAPIConnection) -> None:
            with dbapi_connection.physical.driver.dialects_set_up():
                usual(dbapi_connection)

        return set_up

    # Connecting

    def connect(self, *cargs: object, **cparams: object) -> DBAPIConnection:
        if "async_creator_fn" in cparams:
            return super().connect(*cargs, **cparams)
        if any(cargs):
            cparams["dsn"] = cargs[0]
        return self._adapt(runtime.block_on(self._open(cparams)))

    def _open(self, arguments: dict[str, object]) -> Driver:
        password = self._password()
        if password is None:
            password = arguments.get("password")
        if callable(password):
            password = runtime.resolve(password())
            if not isinstance(password, str):
                kind = type(password).__name__
                raise exc.ArgumentError(f"The 'password' function returned {kind}, not a string")
        if password is not None:
            arguments["password"] = password
        return self.open_driver(arguments)

    def _adapt(self, driver: Driver) -> SyncAdaptedConnection:
        return SyncAdaptedConnection(PhysicalConnection(driver), self.cursor_class)

    def _create(
        self, create: Callable[[ConnectionPoolEntry], object], record: ConnectionPoolEntry
    ) -> SyncAdaptedConnection:
        """Connect, by way of the user's creator or `do_connect` listener if there is one."""
        # Read before connecting: if another task retires the pool's connections meanwhile, this
        # one must count among them.
        generation = self.engine_state.generation
        try:
            made = create(record)
            if not isinstance(made, SyncAdaptedConnection):
                native = made.driver_connection if isinstance(made, AdaptedConnection) else made
                made = self._adapt(runtime.block_on(self.adopt_driver(native)))
                made.physical.driver.from_creator = True
        except Exception as error:
            raise self.connect_failure(error, in_set_up=False)  # noqa: B904
        made.physical.record, made.physical.generation = record, generation
        return made

    def connect_failure(self, error: Exception, *, in_set_up: bool) -> Exception:
        """A driver's raw error as a failure to connect, and any other error as it is.

        While the connection opens, every error of the driver or the network counts. SQLAlchemy's
        set-up then calls asyncpg itself, and of those errors only the transient ones count.
        """
        is_standard = isinstance(error, OSError | self.loaded_dbapi.Error)
        cause = error
        if in_set_up:
            counts = not is_standard and self.driver_class().is_transient(error)
        else:
            is_drivers = type(error).__module__.partition(".")[0] == self.driver
            counts = errors.diagnosis_of(error).kind is None and (is_standard or is_drivers)
            if isinstance(error.__cause__, Exception):
                cause = error.__cause__
        return self.driver_class().connect_error(self.dbapi, error, cause) if counts else error

    def get_driver_connection(self, connection: DBAPIConnection) -> Any:
        return connection.driver_connection

    def do_terminate(self, dbapi_connection: DBAPIConnection) -> None:
        dbapi_connection.terminate()

    def do_ping(self, dbapi_connection: DBAPIConnection) -> bool:
        dbapi_connection.ping()
        return True

    def is_disconnect(
        self,
        e: Exception,
        connection: PoolProxiedConnection | DBAPIConnection | None,
        cursor: DBAPICursor | None,
    ) -> bool:
        kind = errors.diagnosis_of(e).kind
        if kind is not None and issubclass(kind, errors.ConnectionLost):
            return True
        return connection is not None and connection.physical.closed

    # Transactions

    def set_isolation_level(self, dbapi_connection: DBAPIConnection, level: IsolationLevel) -> None:
        dbapi_connection.set_isolation_level(level)

    def do_execute(
        self,
        cursor: DBAPICursor,
        statement: str,
        parameters: BoundValues,
        context: ExecutionContext | None = None,
    ) -> None:
        if context is not None and per_transaction.OPTION in context.execution_options:
            self._check_settings(context)
        is_ours = isinstance(cursor, AdaptedCursor)
        if is_ours and context is not None and is_plain_read(context.compiled, statement):
            physical: PhysicalConnection = cursor.connection.physical
            physical.plain_read = statement
            streams = cursor.server_side or context.execution_options.get("stream_results")
            if self.lazy_begin and not streams and physical.may_read_alone():
                cursor.execute_read(statement, parameters)
                return
        cursor.execute(statement, parameters)

    def do_execute_no_params(
        self, cursor: DBAPICursor, statement: str, context: ExecutionContext | None = None
    ) -> None:
        self._check_settings(context)
        cursor.execute(statement)

    def do_executemany(
        self,
        cursor: DBAPICursor,
        statement: str,
        parameters: Any,
        context: ExecutionContext | None = None,
    ) -> None:
        self._check_settings(context)
        super().do_executemany(cursor, statement, parameters, context)  # type: ignore[no-untyped-call]

    def _check_settings(self, context: ExecutionContext | None) -> None:
        """A statement or a session can be given the option too, where nothing would apply it."""
        given = None if context is None else context.execution_options.get(per_transaction.OPTION)
        if context is not None and given is not None:
            physical: PhysicalConnection = context.connection.connection.physical
            per_transaction.check_in_force(physical.driver.settings, given, self.name)

    def do_rollback_to_savepoint(self, connection: sqlalchemy.Connection, name: str) -> None:
        physical: PhysicalConnection = connection.connection.physical
        if runtime.being_cancelled():
            physical.roll_back_to(self.identifier_preparer.quote(name))
        elif not physical.state.needs_rollback:  # an interrupted one has lost its savepoints
            super().do_rollback_to_savepoint(connection, name)  # type: ignore[no-untyped-call]


def _on_error(context: ExceptionContext) -> None:
    if isinstance(context.original_exception, exc.MissingGreenlet):
        errors.name_greenlet_cures(context.sqlalchemy_exception or context.original_exception)
    if context.sqlalchemy_exception is not None:
        errors.refine(context.sqlalchemy_exception)
        add_advice(context.sqlalchemy_exception, context.dialect, is_direct=False)
        return
    connection = context.connection
    if context.is_disconnect and not (connection is None or connection.invalidated):
        # SQLAlchemy takes every cancellation for a disconnect, but this connection is recovering.
        physical: PhysicalConnection = connection.connection.physical
        if physical.has_survived(context.original_exception):
            context.is_disconnect = False


def _explain_checkouts(pool: sqlalchemy.Pool) -> sqlalchemy.Pool:
    """Name the cures for a MissingGreenlet from one of SQLAlchemy's pools, and its successors.

    No event tells of an error in connecting, pinging or queueing unless it is the driver's.
    """
    connect, recreate = pool.connect, pool.recreate

    def explained() -> PoolProxiedConnection:
        try:
            return connect()
        except exc.MissingGreenlet as error:
            errors.name_greenlet_cures(error)
            raise

    vars(pool).update(connect=explained, recreate=lambda: _explain_checkouts(recreate()))
    return pool


# Under one of SQLAlchemy's pool classes, these listeners do what asyncdb's does between loans.


def _on_checkout(
    dbapi_connection: DBAPIConnection, record: ConnectionPoolEntry, proxy: PoolProxiedConnection
) -> None:
    physical: PhysicalConnection = dbapi_connection.physical
    # If another loop is cleaning it up and cannot finish, `cleaned_up` closes it.
    if (physical.move_here() or physical.driver.serves_any_loop) and runtime.can_block():
        physical.restore_level()
        runtime.block_on(physical.cleaned_up())
    # It may also belong to an event loop that has ended.
    if physical.closed or physical.retiring or physical.failed_to_roll_back():
        raise exc.DisconnectionError("the connection is closed")
    if not physical.state.is_set_up:
        physical.finish_set_up()
    # A blocking engine takes a dropped connection back in silence, and so has no one to name.
    if runtime.IS_ASYNC and runtime.can_block():
        physical.loan = Loan(monotonic(), runtime.holder())


def _on_checkin(dbapi_connection: DBAPIConnection | None, record: ConnectionPoolEntry) -> None:
    if dbapi_connection is not None and not dbapi_connection.physical.closed:
        physical: PhysicalConnection = dbapi_connection.physical
        physical.loan = None
        physical.end_loan()
        if physical.retiring:
            physical.close()
