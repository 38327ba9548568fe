"""The Session under an AsyncSession, made to take turns.

The turn is taken here and not in the AsyncSession, because a lazy load, `awaitable_attrs` and
SQLModel's `exec` call this Session directly. Its class is the user's choice, so a subclass is made
of whichever it is.
"""

import asyncio
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from sqlalchemy import exc, orm

from asyncdb import errors
from asyncdb.orm import attributes
from asyncdb.orm.changes import keeping_others_changes, reload_under_changes
from asyncdb.orm.gate import Alone, Gate, current_task
from asyncdb.sqlalchemy_private.common import in_greenlet
from asyncdb.sqlalchemy_private.sessions import (
    EXECUTE,
    FLUSH_WARNING,
    has_nothing_to_flush,
    state_being_reloaded,
)

_CALLS = (
    *("begin", "begin_nested", "connection", "delete", "delete_all", "get", "get_one", "merge"),
    *("merge_all", "refresh"),
)
_ENDINGS = ("close", "invalidate", "reset", "rollback")

Method = Callable[..., object]


class GatedSession(orm.Session):
    """What the subclasses have. Only type checkers use this class."""

    asyncdb_gate: Gate


def take_turns(session: orm.Session) -> Gate:
    base = type(session)
    # Kept on the base and not in a mapping, so that a sessionmaker's own class can be freed.
    if "_asyncdb_subclass" not in vars(base):
        base._asyncdb_subclass = _subclass(base)  # type: ignore[attr-defined]
    session.__class__ = vars(base)["_asyncdb_subclass"]
    gate = cast(GatedSession, session).asyncdb_gate = Gate(session)
    return gate


def _subclass(base: type[orm.Session]) -> type[orm.Session]:
    def inherited(self: orm.Session, name: str) -> Callable[..., Any]:
        # Looked up at each call, since tests and tracers replace the base's methods. It goes
        # through `super`, which passes no `self` to a replacement such as a mock.
        method: Callable[..., Any] = getattr(super(subclass, self), name)
        return method

    def usual(name: str) -> Method:
        return lambda self, *args, **kw: inherited(self, name)(*args, **kw)

    def execute(self: orm.Session, *args: Any, **kw: Any) -> object:
        result = inherited(self, EXECUTE)(*args, **kw)
        state = state_being_reloaded(kw)
        return result if state is None else reload_under_changes(state, result)

    def flush(self: orm.Session, *args: Any, **kw: Any) -> object:
        if has_nothing_to_flush(self):
            return inherited(self, "flush")(*args, **kw)
        with keeping_others_changes(self, [*self.dirty, *self.new]):
            return inherited(self, "flush")(*args, **kw)

    def commit(self: orm.Session, *args: Any, **kw: Any) -> object:
        with keeping_others_changes(self):
            return inherited(self, "commit")(*args, **kw)

    def add(self: GatedSession, *args: Any, **kw: Any) -> None:
        with suppress(RuntimeError):  # no loop is running
            if (task := asyncio.current_task()) is not None:
                self.asyncdb_gate.check(task)
        inherited(self, "add")(*args, **kw)

    def warn_during_flush(self: GatedSession, method: str) -> None:
        # It is meant for the flush's own listeners. Another task's object waits for the next flush.
        if in_greenlet() and self.asyncdb_gate.turns_here().holder is current_task():
            inherited(self, FLUSH_WARNING)(method)

    members: dict[str, object] = {
        **{name: _in_turn(usual(name), usual(name)) for name in _CALLS if hasattr(base, name)},
        **{name: _ending(usual(name)) for name in _ENDINGS},
        EXECUTE: _in_turn(execute, _explaining(usual(EXECUTE))),
        "flush": _in_turn(flush, usual("flush")),
        "commit": _in_turn(commit, usual("commit")),
        "add": add,
        "in_turn": lambda self, **kw: Alone(self.asyncdb_gate, **kw),
        FLUSH_WARNING: warn_during_flush,
        "__module__": base.__module__,
    }
    subclass: type[orm.Session] = type(base.__name__, (base,), members)
    return subclass


def _in_turn(method: Method, outside_greenlet: Method) -> Method:
    def call(self: GatedSession, /, *args: object, **kw: object) -> object:
        if not in_greenlet():
            return outside_greenlet(self, *args, **kw)
        return in_turn(self.asyncdb_gate, method, self, *args, **kw)

    return call


def in_turn(gate: Gate, method: Method, /, *args: object, **kw: object) -> object:
    if (turns := gate.enter(current_task())) is None:
        return method(*args, **kw)
    try:
        result = method(*args, **kw)
    except BaseException:
        turns.release(after_failure=True)
        raise
    turns.release()
    return result


def _ending(method: Method) -> Method:
    def call(self: GatedSession, /, *args: object, **kw: object) -> object:
        if not in_greenlet():
            return method(self, *args, **kw)
        return ending(self.asyncdb_gate, method, self, *args, **kw)

    return call


def ending(gate: Gate, method: Method, /, *args: object, **kw: object) -> object:
    """A refused task's work is undone already. It must not undo what the owner has done since."""
    task = current_task()
    try:
        turns = gate.enter(task)
    except exc.InvalidRequestError:
        if gate.refuses(task):
            return None
        raise
    try:
        return method(*args, **kw)
    finally:
        if turns is not None:
            turns.release()


def _explaining(execute: Method) -> Method:
    """Outside a greenlet a statement can succeed only if a listener answers it from a cache."""

    def call(self: GatedSession, /, *args: object, **kw: object) -> object:
        try:
            # Trying would autoflush in the middle of another task's call, and spoil it.
            if self.asyncdb_gate.turns_here().is_taken:
                raise errors.missing_greenlet()
            return execute(self, *args, **kw)
        except (exc.MissingGreenlet, exc.StatementError) as error:
            is_missing = isinstance(getattr(error, "orig", error), exc.MissingGreenlet)
            if is_missing and (access := attributes.access_in(inspect.currentframe())):
                raise attributes.missing_greenlet(access) from None
            raise

    return call
