"""Sessions, the state of their objects, and greenlets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

import greenlet  # type: ignore[import-untyped]
import sqlalchemy
from sqlalchemy import orm
from sqlalchemy.ext.asyncio.session import _AsyncSessionContextManager

from asyncdb.sqlalchemy_private.common import IS_2_0

if TYPE_CHECKING:
    pass


State: TypeAlias = "orm.InstanceState[Any]"
# What `sessionmaker.begin()` returns. It has the attributes `async_session` and `trans`.
SessionBlockBase = _AsyncSessionContextManager
# The method of a Session that every statement passes, even a subclass's `super().execute()`.
EXECUTE = "_execute_internal"
# The method through which a Session warns of a change in the middle of a flush.
FLUSH_WARNING = "_flush_warning"


class _WaitingGreenlet(greenlet.greenlet):  # type: ignore[misc]
    __sqlalchemy_greenlet_provider__ = True


def new_waiting_greenlet(run: Callable[..., None]) -> greenlet.greenlet:
    """One in which `await_only` switches to the parent, which is to await what it is given."""
    return _WaitingGreenlet(run)


def has_nothing_to_flush(session: orm.Session) -> bool:
    return session._is_clean()


def state_being_reloaded(arguments: Mapping[str, Any]) -> State | None:
    """The object that a statement refreshes, from the keyword arguments of `EXECUTE`."""
    options = (arguments.get("execution_options") or {}).get("_sa_orm_load_options")
    return getattr(options, "_refresh_state", None)


def changed_values(state: State) -> dict[str, object]:
    return {key: state.dict[key] for key in state.committed_state if key in state.dict}


def dialects_of(session: orm.Session) -> list[sqlalchemy.Dialect]:
    """Of its binds, and of the connections that its own `get_bind` has chosen so far."""
    binds = [session.bind, *vars(session)["_Session__binds" if IS_2_0 else "binds"].values()]
    if (transaction := session.get_transaction()) is not None:
        binds += transaction._connections
    return [bind.dialect for bind in binds if bind is not None]


def connections_to_close(session: orm.Session) -> set[sqlalchemy.Connection] | None:
    """Those that `close()` would roll back and return, or None if it would do more than that.

    One that is still `Unopened` stays so, and is not among them.
    """
    events = session.dispatch
    if events.persistent_to_detached or events.deleted_to_detached or events.pending_to_transient:
        return None
    if (transaction := session._transaction) is None:
        return set()
    if transaction._parent is not None or events.after_transaction_end:
        return None
    connections: set[sqlalchemy.Connection] = set()
    if type(transaction._connections) is not dict:
        return connections
    for connection, its_transaction, _, is_sessions_own in transaction._connections.values():
        if (
            not (is_sessions_own and its_transaction.is_active)
            or connection.in_nested_transaction()
        ):
            return None
        connections.add(connection)
    return connections


class _WatchedSet(set[State]):
    """Takes the place of an identity map's set of modified objects."""

    holds_back: Callable[[State], bool] | None = None

    def add(self, state: State) -> None:
        if self.holds_back is None or not self.holds_back(state):
            super().add(state)


@contextmanager
def watching_changes(
    session: orm.Session, dirty: Iterable[State], is_late: Callable[[State, Iterable[str]], bool]
) -> Iterator[None]:
    """Tell `is_late` of each change to the session's objects, with the attributes' names.

    If it returns true, the session does not learn of the object as modified until the block ends,
    and a commit does not expire what was changed. `dirty` are those that it knows of already.
    """
    identities = session.identity_map
    if not isinstance(modified := identities._modified, _WatchedSet):
        modified = identities._modified = _WatchedSet(modified)
    watched: list[tuple[State, object]] = []
    held: list[State] = []

    def watch(state: State) -> None:
        usual = state._modified_event

        def changing(values: Any, attribute: Any, *args: Any, **kw: Any) -> None:
            if attribute is not None:
                is_late(state, (attribute.key,))
            usual(values, attribute, *args, **kw)

        watched.append((state, vars(state).get("_modified_event")))
        vars(state)["_modified_event"] = changing

    def holds_back(state: State) -> bool:
        if not is_late(state, state.committed_state):
            return False
        watch(state)
        held.append(state)
        vars(state)["_expire"] = lambda values, _: state._expire_attributes(
            values, list(state.unmodified)
        )
        return True

    for state in dirty:
        watch(state)
    outer, modified.holds_back = modified.holds_back, holds_back
    try:
        yield
    finally:
        modified.holds_back = outer
        for state, before in reversed(watched):
            vars(state).pop("_modified_event", None)
            if before is not None:
                vars(state)["_modified_event"] = before
        for state in held:
            vars(state).pop("_expire", None)
            if state.modified and identities.contains_state(state):
                modified.add(state)
