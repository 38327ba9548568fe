"""The state of one physical connection, as five enums that only this module changes.

The pool, the driver and both ways in all read the same `ConnectionState`, and change it through
its named transitions. Nothing here does I/O. docs/architecture.md draws the transitions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto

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


class Interruption(Enum):
    """Whether a cancellation or a time-out has cut an operation short during this loan."""

    NONE = auto()
    # It took a transaction with it. Nothing runs until the borrower has rolled back.
    NEEDS_ROLLBACK = auto()
    # Statements run again, but the session must be reset before the next loan.
    PAST = auto()


class Access(Enum):
    """Who can send statements."""

    # Only asyncdb, which so sees every one.
    EXCLUSIVE = auto()
    # The borrower too, who has been given the driver's own connection.
    EXPOSED = auto()


class SetUp(Enum):
    """Whether the user's set-up, such as a `connect` listener, may have changed the session."""

    RUNNING = auto()
    RUNNING_CUSTOM = auto()
    DONE = auto()
    DONE_CUSTOM = auto()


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

    def __init__(self) -> None:
        self._health = Health.OPEN
        self._transaction = Transaction.NONE
        self._interruption = Interruption.NONE
        self._access = Access.EXCLUSIVE
        self._set_up = SetUp.RUNNING
        # What goes with RETIRING, and with DEFERRED.
        self._retiring_for = ""
        self._deferred = TransactionOptions()

    def __repr__(self) -> str:
        parts = self._health, self._transaction, self._interruption, self._access, self._set_up
        return f"<ConnectionState {' '.join(map(str, parts))}>"

    # Health

    @property
    def is_ending(self) -> bool:
        return self._health is Health.CLOSING or self._health is Health.LOST

    @property
    def is_lost(self) -> bool:
        return self._health is Health.LOST

    @property
    def retiring_for(self) -> str | None:
        return self._retiring_for if self._health is Health.RETIRING else None

    def retire(self, reason: str) -> None:
        if self._health is Health.OPEN:
            self._health, self._retiring_for = Health.RETIRING, reason

    def close(self) -> None:
        if self._health is not Health.LOST:
            self._health = Health.CLOSING

    def lose(self) -> None:
        self._health = Health.LOST

    # The transaction

    @property
    def transaction(self) -> Transaction:
        return self._transaction

    @property
    def has_begun(self) -> bool:
        return self._transaction is Transaction.OURS

    @property
    def is_unowned(self) -> bool:
        """Whether a transaction that is open on the server must be the user's, on the driver."""
        return self._transaction is Transaction.NONE or self._transaction is Transaction.DEFERRED

    @property
    def deferred(self) -> TransactionOptions | None:
        """The options of the BEGIN that is owed, if one is."""
        return self._deferred if self._transaction is Transaction.DEFERRED else None

    def defer(self, tx_options: TransactionOptions) -> None:
        if self._transaction is not Transaction.OURS:
            self._transaction, self._deferred = Transaction.DEFERRED, tx_options

    def drop_deferred(self) -> bool:
        """The transaction ends without ever having begun. Tells whether there was such a one."""
        was_deferred = self._transaction is Transaction.DEFERRED
        if was_deferred:
            self._transaction = Transaction.NONE
        return was_deferred

    def begin(self) -> None:
        self._transaction = Transaction.OURS

    def hand_over(self) -> None:
        if self._transaction is not Transaction.OURS:
            self._transaction = Transaction.HANDED_OVER

    def end_transaction(self) -> None:
        self._transaction = Transaction.NONE

    # Interruptions

    @property
    def needs_rollback(self) -> bool:
        return self._interruption is Interruption.NEEDS_ROLLBACK

    @property
    def was_interrupted(self) -> bool:
        return self._interruption is not Interruption.NONE

    def interrupt(self, *, loses_transaction: bool) -> None:
        if loses_transaction:
            self._interruption = Interruption.NEEDS_ROLLBACK
        elif self._interruption is Interruption.NONE:
            self._interruption = Interruption.PAST

    def acknowledge_interruption(self) -> None:
        """The borrower has rolled back, and so knows that the transaction's work is gone."""
        if self._interruption is Interruption.NEEDS_ROLLBACK:
            self._interruption = Interruption.PAST

    # Access, set-up and loans

    @property
    def is_exposed(self) -> bool:
        return self._access is Access.EXPOSED

    @property
    def is_set_up(self) -> bool:
        return self._set_up is SetUp.DONE or self._set_up is SetUp.DONE_CUSTOM

    @property
    def is_customised(self) -> bool:
        return self._set_up is SetUp.RUNNING_CUSTOM or self._set_up is SetUp.DONE_CUSTOM

    def expose(self) -> None:
        self._access = Access.EXPOSED
        self.note_statement()

    def note_statement(self) -> None:
        if self._set_up is SetUp.RUNNING:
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
        self._access = Access.EXCLUSIVE
        if self._interruption is Interruption.PAST:
            self._interruption = Interruption.NONE
