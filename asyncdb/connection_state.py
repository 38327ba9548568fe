"""The state of one physical connection, as five enums that only this module changes.

The pool, the driver and both ways in all read the same `ConnectionState`, and change it through
its named transitions. Nothing here does I/O. docs/architecture.md draws the transitions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from functools import cached_property
from operator import attrgetter
from typing import Any, Final

from asyncdb.values import TransactionOptions


class Health(Enum):
    """It only ever moves down this list."""

    OPEN = auto()
    # It works, and its borrower may finish, but it is not lent again.
    RETIRING = auto()
    # asyncdb or the user has decided to close it.
    CLOSING = auto()
    # The server or the network ended it, or the server stopped answering.
    LOST = auto()

    @cached_property
    def is_ending(self) -> bool:
        return self in (Health.CLOSING, Health.LOST)

    @cached_property
    def is_lost(self) -> bool:
        return self is Health.LOST


class Transaction(Enum):
    """Who began the transaction, and so who may end it. The server may have ended it meanwhile."""

    # Not asyncdb. If one is open, it was begun on the driver's own connection.
    NONE = auto()
    # The borrower is in one, but no statement has needed its BEGIN yet.
    DEFERRED = auto()
    # asyncdb began it.
    OURS = auto()
    # The borrower began it with a BEGIN that went through asyncdb, or left it behind.
    HANDED_OVER = auto()

    @cached_property
    def has_begun(self) -> bool:
        return self is Transaction.OURS

    @cached_property
    def is_deferred(self) -> bool:
        return self is Transaction.DEFERRED

    @cached_property
    def is_unowned(self) -> bool:
        """Whether a transaction that is open on the server must be the user's, on the driver."""
        return self in (Transaction.NONE, Transaction.DEFERRED)


class Interruption(Enum):
    """Whether a cancellation or a time-out has cut an operation short during this loan."""

    NONE = auto()
    # It took a transaction with it. Nothing runs until the borrower has rolled back.
    NEEDS_ROLLBACK = auto()
    # Statements run again, but the session must be reset before the next loan.
    PAST = auto()
    # Nothing was cut short, but asyncdb had to let a transaction go. This too needs a rollback.
    ABORTED = auto()

    @cached_property
    def needs_rollback(self) -> bool:
        return self in (Interruption.NEEDS_ROLLBACK, Interruption.ABORTED)

    @cached_property
    def happened(self) -> bool:
        return self in (Interruption.NEEDS_ROLLBACK, Interruption.PAST)


class Access(Enum):
    """Who can send statements."""

    # Only asyncdb, which so sees every one.
    EXCLUSIVE = auto()
    # The borrower too, who has been given the driver's own connection.
    EXPOSED = auto()
    # Only asyncdb should, but an earlier borrower or a listener may have kept that connection.
    ONCE_EXPOSED = auto()

    @cached_property
    def is_exposed(self) -> bool:
        return self is Access.EXPOSED

    @cached_property
    def is_exclusive(self) -> bool:
        return self is Access.EXCLUSIVE


class SetUp(Enum):
    """Whether the user's set-up, such as a `connect` listener, may have changed the session."""

    RUNNING = auto()
    RUNNING_CUSTOM = auto()
    DONE = auto()
    DONE_CUSTOM = auto()

    @cached_property
    def is_done(self) -> bool:
        return self in (SetUp.DONE, SetUp.DONE_CUSTOM)

    @cached_property
    def is_custom(self) -> bool:
        return self in (SetUp.RUNNING_CUSTOM, SetUp.DONE_CUSTOM)


_AT_REST = Transaction.NONE, Interruption.NONE, Access.EXCLUSIVE


def _read_only(path: str) -> Any:
    """A property that runs no Python code. Each request reads these some forty times."""
    return property(attrgetter(path))


class ConnectionState:
    __slots__ = (
        "_access",
        "_deferred",
        "_health",
        "_interruption",
        "_retiring_for",
        "_set_up",
        "_transaction",
    )

    is_ending: Final[bool] = _read_only("_health.is_ending")
    is_lost: Final[bool] = _read_only("_health.is_lost")
    retiring_for: Final[str | None] = _read_only("_retiring_for")
    transaction: Final[Transaction] = _read_only("_transaction")
    has_begun: Final[bool] = _read_only("_transaction.has_begun")
    is_unowned: Final[bool] = _read_only("_transaction.is_unowned")
    needs_rollback: Final[bool] = _read_only("_interruption.needs_rollback")
    was_interrupted: Final[bool] = _read_only("_interruption.happened")
    is_exposed: Final[bool] = _read_only("_access.is_exposed")
    was_never_exposed: Final[bool] = _read_only("_access.is_exclusive")
    is_set_up: Final[bool] = _read_only("_set_up.is_done")
    is_customised: Final[bool] = _read_only("_set_up.is_custom")

    def __init__(self) -> None:
        self._health = Health.OPEN
        self._transaction = Transaction.NONE
        self._interruption = Interruption.NONE
        self._access = Access.EXCLUSIVE
        self._set_up = SetUp.RUNNING
        # What goes with RETIRING, and with DEFERRED.
        self._retiring_for: str | None = None
        self._deferred = TransactionOptions()

    def __repr__(self) -> str:
        parts = self._health, self._transaction, self._interruption, self._access, self._set_up
        return f"<ConnectionState {' '.join(map(str, parts))}>"

    @property
    def is_at_rest(self) -> bool:
        """No transaction of asyncdb's, no interruption, and nobody else who could begin one."""
        return (self._transaction, self._interruption, self._access) == _AT_REST

    # Health

    def retire(self, reason: str) -> None:
        if self._health is Health.OPEN:
            self._health, self._retiring_for = Health.RETIRING, reason

    def close(self) -> None:
        if self._health is not Health.LOST:
            self._health, self._retiring_for = Health.CLOSING, None

    def lose(self) -> None:
        self._health, self._retiring_for = Health.LOST, None

    # The transaction

    @property
    def deferred(self) -> TransactionOptions | None:
        """The options of the BEGIN that is owed, if one is."""
        return self._deferred if self._transaction.is_deferred else None

    def defer(self, tx_options: TransactionOptions) -> None:
        if not self.has_begun:
            self._transaction, self._deferred = Transaction.DEFERRED, tx_options

    def drop_deferred(self) -> bool:
        """The transaction ends without ever having begun. Tells whether there was such a one."""
        was_deferred = self._transaction.is_deferred
        if was_deferred:
            self._transaction = Transaction.NONE
        return was_deferred

    def begin(self) -> None:
        self._transaction = Transaction.OURS

    def hand_over(self) -> None:
        if not self.has_begun:
            self._transaction = Transaction.HANDED_OVER

    def end_transaction(self) -> None:
        """No transaction is open on the server. A BEGIN that is owed stays owed."""
        if not self._transaction.is_deferred:
            self._transaction = Transaction.NONE

    # Interruptions

    def interrupt(self, *, loses_transaction: bool) -> None:
        owes_rollback = loses_transaction or self.needs_rollback
        self._interruption = Interruption.NEEDS_ROLLBACK if owes_rollback else Interruption.PAST

    def abort(self) -> None:
        interrupted = self.was_interrupted
        self._interruption = Interruption.NEEDS_ROLLBACK if interrupted else Interruption.ABORTED

    def acknowledge_interruption(self) -> None:
        """The borrower has rolled back, and so knows that the transaction's work is gone."""
        if self.needs_rollback:
            self._interruption = Interruption.PAST if self.was_interrupted else Interruption.NONE

    # Access, set-up and loans

    def expose(self) -> None:
        self._access = Access.EXPOSED
        self.note_statement()

    def note_statement(self) -> None:
        if not self.is_set_up:
            self._set_up = SetUp.RUNNING_CUSTOM

    def customise(self) -> None:
        """A listener has changed the session in a way that is meant to outlast the loan."""
        self._set_up = SetUp.DONE_CUSTOM if self.is_set_up else SetUp.RUNNING_CUSTOM

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Around statements that are known to leave the session's settings as they are."""
        before = self._set_up, self._access
        try:
            yield
        finally:
            self._set_up, self._access = before

    def finish_set_up(self) -> None:
        self._set_up = SetUp.DONE_CUSTOM if self.is_customised else SetUp.DONE

    def end_loan(self) -> None:
        if self.is_exposed:
            self._access = Access.ONCE_EXPOSED
        if self.was_interrupted and not self.needs_rollback:
            self._interruption = Interruption.NONE
