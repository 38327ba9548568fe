# Generated from asyncdb/aio/scope.py by `make generate`. Do not edit.
"""Who may use a connection now: the tasks inside its innermost transaction block."""

from contextvars import ContextVar
from typing import Any

from sqlalchemy import exc

from asyncdb.drivers.values import Traits
from asyncdb.runtime import on_threads as runtime
from asyncdb.sql.statements import Statements
from asyncdb.sync.link import Link

# The blocks that the running task is inside, outermost first. Tasks that it starts inherit them.
_entered: ContextVar[tuple["Scope", ...]] = ContextVar("asyncdb_scopes", default=())


class Lease:
    """One borrowing of a connection, which somebody else will give back."""

    def __init__(self, link: Link, statements: Statements, schemas: Any, patience: float) -> None:
        self.link = link
        self.statements = statements
        self.schemas = schemas
        # How long to wait for another task's transaction.
        self.patience = min(patience, 86400.0)
        self.ended = False

    def traits(self) -> Traits | None:
        """The traits of the owner's transaction, if there is one."""
        return None

    def is_over(self) -> bool:
        return self.ended

    def end(self) -> None:
        self.ended = True


class Scope:
    """A lease as a whole, or a transaction or savepoint within it.

    A statement holds its scope's lock while it runs, and so does an inner block while it lasts.
    A task from outside a block therefore waits, rather than have its work rolled back with it.
    """

    __slots__ = ("child", "committed", "depth", "ended", "lease", "lock", "parent", "traits")

    def __init__(
        self, lease: Lease, parent: "Scope | None" = None, traits: Traits | None = None
    ) -> None:
        self.lease = lease
        self.parent = parent
        self.traits = traits
        self.depth: int = 0 if parent is None else parent.depth + 1
        self.lock = runtime.Lock()
        self.child: Scope | None = None
        self.ended = self.committed = False

    def enter(self) -> None:
        assert self.parent is not None
        self.parent.child = self
        _entered.set((*(scope for scope in _entered.get() if not scope.committed), self))

    def leave(self, committed: bool) -> None:
        assert self.parent is not None
        self.ended, self.committed = True, committed
        # Not a reset by token: a fixture's block may end in another context than it began in.
        _entered.set(tuple(scope for scope in _entered.get() if scope is not self))
        self.parent.child = None
        self.parent.lock.release()

    def take(self) -> "Scope":
        """Lock the scope that the caller's next statement belongs in, and return it."""
        while True:
            scope = self._innermost()
            while not (scope.lock.take() or scope.lock.acquire(self.lease.patience)):
                if scope.child is not None:
                    raise exc.InvalidRequestError(
                        f"Waited {self.lease.patience:g} s for another task's transaction on this"
                        " connection. To take part in it, use the connection that its"
                        " transaction() block yields"
                    )
            if not (scope.ended or self.lease.ended):
                return scope
            scope.lock.release()

    def _innermost(self) -> "Scope":
        scope = self
        for entered in _entered.get():
            if entered.lease is self.lease and (entered.depth > scope.depth or scope.ended):
                scope = entered
        outer = scope
        while outer.parent is not None:
            if outer.ended:
                # The task that left a block knows how it ended. One started inside does not.
                if not outer.committed and outer in _entered.get():
                    raise exc.InvalidRequestError(
                        "The transaction that this task was started in has been rolled back"
                    )
                scope = outer.parent
            outer = outer.parent
        if self.lease.ended:
            raise exc.ResourceClosedError("This connection has been closed or given back")
        return scope

    def current_traits(self) -> Traits | None:
        outer = self.lease.traits()
        return outer if self.traits is None else self.traits
