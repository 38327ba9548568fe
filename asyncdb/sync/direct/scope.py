# Generated from asyncdb/aio/direct/scope.py by `make generate`. Do not edit.
"""Who may use a connection now: the tasks inside its innermost transaction block."""

from contextvars import ContextVar
from typing import Protocol

from sqlalchemy import exc
from sqlalchemy.engine.interfaces import SchemaTranslateMapType

from asyncdb.runtime import on_threads as runtime
from asyncdb.sql.statements import Statements
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.values import TransactionOptions

# The blocks that the running task is inside, outermost first. Tasks that it starts inherit them.
_entered: ContextVar[tuple["TransactionScope", ...]] = ContextVar("asyncdb_scopes", default=())
# Keeps a pool's `timeout=0` from turning a wait into a busy loop.
_LEAST_TIMEOUT = 0.05


class Block(Protocol):
    """What a scope needs of its `TransactionBlock`, whose module imports this one."""

    def commit(self, scope: "TransactionScope") -> None: ...


class Checkout:
    """One loan of a connection. Subclasses give it back in `end`."""

    # What a transaction() block has unless it asks for something else.
    defaults = TransactionOptions()
    # SQLAlchemy runs statements here too, and knows nothing of our blocks.
    is_shared = False
    # A `checkout` listener's transaction is open, and the first block continues it.
    inherits_transaction = False
    # The id of a transaction that began on the driver's own connection, and holds our writes.
    stray_transaction: int | None = None

    def __init__(
        self,
        physical: PhysicalConnection,
        statements: Statements,
        schemas: SchemaTranslateMapType | None,
        timeout: float,
    ) -> None:
        self.physical = physical
        self.statements = statements
        self.schemas = schemas
        # How long to wait for another task's transaction.
        self.timeout = min(timeout, 86400.0)
        self.ended = False

    def tx_options(self) -> TransactionOptions | None:
        """The options of the transaction that SQLAlchemy runs on this connection, if any."""
        return None

    def is_over(self) -> bool:
        return self.ended

    def end(self) -> None:
        self.ended = True


class TransactionScope:
    """A checkout as a whole, or a transaction or savepoint within it.

    A statement holds its scope's lock while it runs, and so does an inner block while it lasts.
    A task from outside a block therefore waits, rather than have its work rolled back with it.
    """

    __slots__ = (
        "checkout",
        "child",
        "committed",
        "depth",
        "ended",
        "left_by",
        "lock",
        "parent",
        "stream_block",
        "tx_options",
    )

    def __init__(
        self,
        checkout: Checkout,
        parent: "TransactionScope | None" = None,
        tx_options: TransactionOptions | None = None,
    ) -> None:
        self.checkout = checkout
        self.parent = parent
        self.tx_options = tx_options
        self.depth: int = 0 if parent is None else parent.depth + 1
        self.lock = runtime.Lock()
        self.child: TransactionScope | None = None
        self.ended = self.committed = False
        # The task or thread that left the block, and so knows how it ended.
        self.left_by: object = None
        # Set if stream() began this transaction, because none was open.
        self.stream_block: Block | None = None

    def enter(self) -> None:
        assert self.parent is not None
        self.parent.child = self
        kept = (scope for scope in _entered.get() if not (scope.committed or scope.checkout.ended))
        _entered.set((*kept, self))

    def is_entered(self) -> bool:
        """Whether the running task is inside this block."""
        return self in _entered.get()

    def abort(self) -> "TransactionScope":
        """Refuse further statements, also in other tasks' inner blocks. Gives the innermost."""
        scope = self
        scope.ended = True
        while (child := scope.child) is not None:
            scope = child
            scope.ended = True
        return scope

    def leave(self) -> None:
        assert self.parent is not None
        if not self.committed:
            self.left_by = runtime.holder()
        # Not a reset by token: a fixture's block may end in another context than it began in.
        _entered.set(tuple(scope for scope in _entered.get() if scope is not self))
        self.parent.child = None
        self.parent.lock.release()

    def take(self) -> "TransactionScope":
        """Lock the scope that the caller's next statement belongs in, and return it."""
        while True:
            scope = self._innermost()
            if not scope.lock.take():
                scope.wait_for_lock()
            if not (scope.ended or self.checkout.ended):
                return scope
            scope.lock.release()

    def wait_for_lock(self) -> None:
        """Wait without limit for another task's statement, but only `timeout` for its block.

        The task in that block may be waiting for this one, and then neither would ever go on.
        """
        child = self.child
        while not self.lock.acquire(max(self.checkout.timeout, _LEAST_TIMEOUT)):
            if child is not None and child is self.child:
                raise exc.InvalidRequestError(
                    f"Waited {self.checkout.timeout:g} s for another task's transaction on this"
                    " connection. To take part in it, use the connection that its"
                    " transaction() block yields"
                )
            child = self.child

    def _innermost(self) -> "TransactionScope":
        scope = self
        for entered in _entered.get():
            if entered.checkout is self.checkout and (entered.depth > scope.depth or scope.ended):
                scope = entered
        outer = scope
        while outer.parent is not None:
            if outer.ended:
                # One task rolled the block back while another, started inside it, still runs. The
                # second one's statements must fail, or they would commit outside the block.
                if not outer.committed and outer.left_by is not runtime.holder():
                    raise exc.InvalidRequestError(
                        "The transaction that this task takes part in has been rolled back"
                    )
                scope = outer.parent
            outer = outer.parent
        if self.checkout.ended:
            raise exc.ResourceClosedError("This connection has been closed or given back")
        return scope

    def current_tx_options(self) -> TransactionOptions | None:
        outer = self.checkout.tx_options()
        return outer if self.tx_options is None else self.tx_options
