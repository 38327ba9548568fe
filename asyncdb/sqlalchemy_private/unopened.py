"""A session's transaction that holds a connection before SQLAlchemy has a `Connection` for it."""

import weakref
from collections.abc import Iterator, MutableMapping
from typing import Any, NoReturn, Protocol

from sqlalchemy import Connection, Engine, orm
from sqlalchemy.orm.attributes import instance_state

from asyncdb.sqlalchemy_private.common import original
from asyncdb.sqlalchemy_private.entities import loading_listener
from asyncdb.values import BoundValues

# The methods that a statement passes on its way, any of which a user may have replaced.
_SESSION_STEPS = {
    name: original(orm.Session, name)
    for name in ("execute", "_execute_internal", "get_bind", "_connection_for_bind", "flush")
}
_ENGINE_STEPS = {name: original(Engine, name) for name in ("connect", "raw_connection")}
_CONNECTION_EXECUTE = original(Connection, "execute")
_EXECUTE_CONTEXT = original(Connection, "_execute_context")
_DIALECT_STEPS = ("do_begin", "do_execute", "do_rollback")


def unwatched_engine(base: type[orm.Session], session: orm.Session) -> Engine | None:
    """The engine of a session that is as good as new, if no user's code would see its statement."""
    own, engine = vars(session), session.bind
    if session._transaction or session._trans_context_manager or session._new or session.twophase:
        return None
    if type(engine) is not Engine or own.get("binds") or own.get("_Session__binds"):
        return None
    if not (session._is_clean() and own.keys().isdisjoint(_SESSION_STEPS)):
        return None
    for name, usual in _SESSION_STEPS.items():
        if getattr(base, name) is not usual:
            return None
    events = session.dispatch
    if events.after_transaction_create or events.after_begin or loading_listener(session):
        return None
    return engine if is_unwatched(engine) else None


def is_unwatched(engine: Engine) -> bool:
    if engine._has_events or engine._execution_options or engine._should_log_info():
        return False
    events = engine.dialect.dispatch
    # The one error handler is asyncdb's own.
    if events.do_execute or len(events.handle_error) != 1 or engine.pool._should_log_debug():
        return False
    return (
        Engine.connect is _ENGINE_STEPS["connect"]
        and Engine.raw_connection is _ENGINE_STEPS["raw_connection"]
        and Connection.execute is _CONNECTION_EXECUTE
        and Connection._execute_context is _EXECUTE_CONTEXT
        and vars(engine).keys().isdisjoint(_ENGINE_STEPS)
        and vars(engine.dialect).keys().isdisjoint(_DIALECT_STEPS)
        and "connect" not in vars(engine.pool)
    )


def begin(session: orm.Session) -> orm.SessionTransaction:
    return session._autobegin_t()


def add_loaded(session: orm.Session, instance: object) -> bool:
    """Make a detached object persistent, unless the session has one with its key already."""
    state = instance_state(instance)
    assert state.key is not None
    if session.identity_map and state.key in session.identity_map:
        return False
    state.session_id = session.hash_key
    session.identity_map._add_unpresent(state, state.key)
    return True


def raise_for(
    connection: Connection, error: BaseException, sql: str, parameters: BoundValues
) -> NoReturn:
    """Deal with a statement's error as the connection would have, had it run the statement."""
    # Given SQL and no execution context, SQLAlchemy would wrap any kind of error.
    is_drivers = isinstance(error, connection.dialect.loaded_dbapi.Error)
    given: Any = parameters
    connection._handle_dbapi_exception(error, sql if is_drivers else None, given, None, None)


class Held(Protocol):
    def connect(self) -> Connection | None:
        """SQLAlchemy's connection, without any waiting. None if the pool has taken it away."""


class Unopened(MutableMapping[Any, Any]):
    """Takes the place of a transaction's table of connections, and fills it at the first look.

    Whatever SQLAlchemy does with a transaction's connections starts with that look.
    """

    __slots__ = ("_table", "_transaction", "held")

    def __init__(self, transaction: orm.SessionTransaction, held: Held) -> None:
        self.held: Held | None = held
        self._transaction = weakref.ref(transaction)
        self._table = transaction._connections
        transaction._connections = self  # type: ignore[assignment]

    @staticmethod
    def of(session: orm.Session) -> "Unopened | None":
        table: object = getattr(session._transaction, "_connections", None)
        return table if type(table) is Unopened else None

    def take(self) -> Held | None:
        """Leave the transaction with its own table, which is empty."""
        held, self.held = self.held, None
        if held is not None and (transaction := self._transaction()) is not None:
            transaction._connections = self._table
        return held

    def open(self) -> Connection | None:
        if (held := self.take()) is not None and (connection := held.connect()) is not None:
            transaction = connection.get_transaction() or connection.begin()
            # The flags say that the session commits it, and closes it.
            entry = connection, transaction, True, True
            self._table[connection] = self._table[connection.engine] = entry
        return next((entry[0] for entry in self._table.values()), None)

    def _opened(self) -> dict[Any, Any]:
        self.open()
        return self._table

    def __getitem__(self, key: object) -> object:
        return self._opened()[key]

    def __setitem__(self, key: object, value: object) -> None:
        self._opened()[key] = value

    def __delitem__(self, key: object) -> None:
        del self._opened()[key]

    def __iter__(self) -> Iterator[object]:
        return iter(self._opened())

    def __len__(self) -> int:
        return len(self._opened())
