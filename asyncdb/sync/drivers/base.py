# Generated from asyncdb/aio/drivers/base.py by `make generate`. Do not edit.
"""The protocol that every driver follows."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, TypeVarTuple

from sqlalchemy import exc

from asyncdb.connection_state import ConnectionState
from asyncdb.errors import Diagnosis, mark, not_supported
from asyncdb.runtime import on_threads as runtime
from asyncdb.runtime import sockets
from asyncdb.sync.drivers.flight import Flight, Frame, Step
from asyncdb.values import (
    BoundValues,
    Description,
    DriverRow,
    EngineState,
    Result,
    Target,
    TransactionOptions,
    TransactionSettings,
)

if TYPE_CHECKING:
    # Only on Oracle does a statement run on a cursor that SQLAlchemy has set up.
    from oracledb import Cursor as DriverCursor
else:
    DriverCursor = object

__all__ = ["Driver", "DriverCursor", "Finished", "ServerCursor", "Sink"]

T = TypeVar("T")
Args = TypeVarTuple("Args")
Sink = Callable[[bytes], runtime.Pending[None]]


class ServerCursor(ABC):
    """Rows that stay on the server until they are fetched."""

    description: Description | None

    @abstractmethod
    def fetch(self, count: int) -> list[DriverRow]:
        """The next rows. Fewer than `count` means that there are no more."""

    @abstractmethod
    def discard(self) -> bool:
        """Have the cursor closed with the next message. Tells whether the server still holds it."""


class Finished(ServerCursor):
    """Stands for a cursor where the server has none for the statement, which has run whole."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self.description = result.description
        self._rows = iter(result.rows)

    def fetch(self, count: int) -> list[DriverRow]:
        return list(islice(self._rows, count))

    def discard(self) -> bool:
        return False


class Driver(ABC):
    """One physical connection.

    Its caller runs one operation at a time. After an operation has been interrupted, only
    `recover`, `cancel` and `terminate` may follow. Operations raise the driver's own errors.

    A statement's `tx_options` are those of the transaction that it belongs in, which the driver
    begins if none is open. Given None, it joins an open transaction or else commits by itself.
    `direct` marks a statement of the direct API, which need not behave as SQLAlchemy's would.
    """

    database: ClassVar[str]
    isolation_levels: ClassVar[tuple[str, ...]]
    # Statements that commit the transaction which they run in.
    commits: ClassVar[re.Pattern[str]] = re.compile(
        r"\s*(commit|end|prepare\s+transaction)\b", re.IGNORECASE
    )
    releases_savepoints: ClassVar[bool] = True
    has_deferrable: ClassVar[bool] = True
    # Whether `terminate` is a proper goodbye, so that closing need not wait for the server.
    closes_at_once: ClassVar[bool] = False
    has_copy: ClassVar[bool] = True
    # Whether a statement runs on a driver cursor that SQLAlchemy sets up beforehand.
    needs_cursor: ClassVar[bool] = False
    # Whether the driver stays in step when a call that the user made on it is cancelled.
    survives_cancellation: ClassVar[bool] = True
    # Whether the connection works in any event loop, and not only in the one that opened it.
    serves_any_loop: ClassVar[bool] = False

    # Whether our transaction is a savepoint when the user's own `transaction()` is open.
    nests_in_users_block: ClassVar[bool] = False
    # Whether the driver raises if a transaction's settings are changed while one is open.
    refuses_changes_in_transaction: ClassVar[bool] = False
    # Whether every transaction is begun on purpose. On Oracle a lone query can leave one open.
    has_explicit_begin: ClassVar[bool] = True

    # The settings that an engine's statements run under.
    tx_options = TransactionOptions()
    autocommit = False
    # What the borrower's statements must not run without. Only `use_settings` changes it.
    settings: TransactionSettings | None = None
    # The latest failure came from an outdated prepared statement, which had not started to run.
    met_stale_statement = False

    def __init__(self, native: Any, engine_state: EngineState) -> None:
        self.native = native
        self.engine_state = engine_state
        self.state = ConnectionState()
        # Made by the user's creator, so that closing it may mean returning it to a pool.
        self.from_creator = False
        # Belongs to the process that this one was forked from.
        self.inherited = False
        # A connection pooler stands between us and the server.
        self.pooled = False
        # The connection settings ask for a server that takes no writes.
        self.wants_read_only = False
        # What OpenTelemetry calls server.address, server.port and db.namespace.
        self.address: tuple[str | None, int | None, str | None] = (None, None, None)
        self.shield = runtime.Shield()
        sockets.open_drivers.add(self)

    # State: none of these costs a round trip.

    @property
    @abstractmethod
    def closed(self) -> bool: ...

    @property
    @abstractmethod
    def in_transaction(self) -> bool: ...

    @property
    def owns_transaction(self) -> bool:
        """Whether there is a transaction that `commit` and `rollback` may end."""
        return self.state.has_begun or self.in_transaction

    @property
    def in_drivers_block(self) -> bool:
        """Whether the user's `transaction()` on the driver itself is the outermost one."""
        return False

    @property
    def holds_local_settings(self) -> bool:
        """Whether the open transaction is known to have a setting that ends with it."""
        return False

    @property
    def holds_users_work(self) -> bool:
        """Where no transaction is begun on purpose: whether calls on the driver left one open."""
        return False

    @property
    def retiring(self) -> str | None:
        """Why the connection, which still works, should not be lent again."""
        return None

    @property
    def undoes_slowly(self) -> bool:
        """Whether a rollback would take time in proportion to the transaction's work."""
        return False

    @property
    @abstractmethod
    def defaults_changed(self) -> bool:
        """Whether a statement has set the session's transaction settings since `note_defaults`."""

    @property
    def needs_reset(self) -> bool:
        """Whether a borrower changed the session's transaction settings on the server."""
        return False

    @property
    def out_of_step(self) -> bool:
        """Whether a call that a borrower made on the driver itself was left unfinished."""
        return False

    def fileno(self) -> int | None:
        return None

    def looks_alive(self) -> bool:
        """False if the server has spoken or hung up unasked."""
        fd = self.fileno()
        return not self.closed and (fd is None or not sockets.is_readable(fd))

    # Set-up

    def note_exposure(self) -> None:
        """The user has taken the driver's own connection, and may do anything with it."""
        return None

    @contextmanager
    def dialects_set_up(self) -> Iterator[None]:
        """Around SQLAlchemy's own set-up, which leaves the session's settings as they are."""
        with self.state.unchanged():
            yield

    def note_defaults(self) -> None:
        """Take the session's transaction settings for those that `reset` goes back to."""
        return None

    def finish_set_up(self) -> None:
        """Set-up is over, and what follows is a borrower's doing."""
        return None

    def end_loan(self) -> None:
        """Called while `state` still tells what the borrower did."""
        if self.state.is_exposed:
            self.doubt_isolation()

    @abstractmethod
    def use_settings(self, settings: TransactionSettings | None) -> None:
        """Give every later statement these settings. Costs no round trip."""

    # Statements

    def under_settings(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str,
        tx_options: TransactionOptions | None,
    ) -> runtime.Pending[T]:
        """Run the operation for this statement so that `settings` hold for it, or raise."""
        return operation(*args)

    @abstractmethod
    def execute(
        self,
        sql: str,
        parameters: BoundValues,
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
        direct: bool = False,
    ) -> Result: ...

    def exclusively(
        self, operation: Callable[[*Args], runtime.Pending[T]], args: tuple[*Args]
    ) -> runtime.Pending[T]:
        """Run an operation of ours while calls on the driver's own connection wait."""
        return operation(*args)

    def read(
        self, sql: str, parameters: BoundValues, cursor: DriverCursor | None
    ) -> runtime.Pending[Result]:
        """Run a statement that changes nothing, without beginning or ending a transaction."""
        return self.execute(sql, parameters, None, cursor)

    def execute_all(
        self,
        sql: str,
        parameters: Sequence[BoundValues],
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
    ) -> runtime.Pending[Result]:
        """Like `execute_many`, but a failure leaves no row for a later commit to store."""
        return self.execute_many(sql, parameters, tx_options, cursor)

    @abstractmethod
    def execute_many(
        self,
        sql: str,
        parameters: Sequence[BoundValues],
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
    ) -> Result: ...

    @abstractmethod
    def open_cursor(
        self,
        sql: str,
        parameters: BoundValues,
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
    ) -> ServerCursor:
        """A statement that writes has run by the time this returns, even if nothing is fetched."""

    # Batches

    def can_frame(
        self, steps: Sequence[Step], frame: Frame, tx_options: TransactionOptions
    ) -> bool:
        """Whether `run_flight` can take all the steps, and apply all or none by itself."""
        return False

    def flights_of(self, steps: Sequence[Step]) -> list[list[Step]]:
        """Otherwise: the steps in groups. One with several is a flight with no frame."""
        return [[step] for step in steps]

    def run_flight(self, flight: Flight, tx_options: TransactionOptions) -> None:
        """Send the steps together. This heeds `settings`, without `under_settings`."""
        raise NotImplementedError

    # Transactions

    @abstractmethod
    def begin(self, tx_options: TransactionOptions) -> None:
        """Begin now, rather than along with the first statement."""

    def can_defer(self, tx_options: TransactionOptions) -> bool:
        """Whether the transaction could still be begun for a borrower who cannot be awaited."""
        return True

    def begin_ahead(self, tx_options: TransactionOptions) -> bool:
        """Have the next call on the driver's own connection begin it, if that can be done."""
        return False

    def hold_calls(self) -> Callable[[], None]:
        """Make calls on the driver's own connection wait, until the function given is called."""
        return lambda: None

    def take_over(self, tx_options: TransactionOptions) -> None:
        """Make the open transaction ours."""
        raise NotImplementedError

    def written_so_far(self) -> int | None:
        """The open transaction's number, if it has written anything."""
        raise NotImplementedError

    def was_undone(self, number: int) -> bool:
        raise NotImplementedError

    def check_may_end(self, verb: str) -> None:
        """Raise if the driver forbids a commit or a rollback now."""
        return None

    def note_rollback(self) -> None:
        """The borrower rolls back a transaction that never had to be begun."""
        return None

    @abstractmethod
    def reads_committed(self) -> bool | None:
        """Whether the session's own level is READ COMMITTED, or None until `ask_isolation`."""

    def doubt_isolation(self) -> None:
        """Something may have changed that level."""
        return None

    def ask_isolation(self) -> None:
        """One round trip, after which `reads_committed` has an answer."""
        raise NotImplementedError

    @abstractmethod
    def commit(self) -> bool:
        """False if the server had aborted the transaction, and rolled it back instead."""

    @abstractmethod
    def rollback(self) -> None: ...

    # What it writes leaves only once the caller has given the event loop a turn.
    writes_late = False
    # A call on the driver's own connection waits for one that is running, instead of failing.
    queues_calls = True

    def roll_back_ahead(self, may_hold: bool) -> bool:
        """End a transaction that only read, with no wait for the answer, if that can be done.

        With `may_hold` the ROLLBACK may stay behind for the next statement, or `flush_rollback`.
        """
        return False

    def flush_rollback(self) -> None:
        """Send a ROLLBACK that is still held back."""
        return None

    @property
    def rollback_is_unanswered(self) -> bool:
        """Whether operations must go through `after_rollback`, and users wait for its answer."""
        return False

    def failed_to_roll_back(self) -> bool:
        """Whether the server has hung up in place of that answer, as far as can be seen now."""
        return self.rollback_is_unanswered and not self.looks_alive()

    def hear_rollback(self) -> None:
        """Wait for that answer."""
        return None

    def after_rollback(
        self, operation: Callable[[*Args], runtime.Pending[T]], args: tuple[*Args]
    ) -> runtime.Pending[T]:
        """Run an operation, behind the unanswered ROLLBACK or once it has been answered."""
        return operation(*args)

    def call(
        self, function: Callable[[], runtime.Pending[T]], tx_options: TransactionOptions | None
    ) -> T:
        """Run a method of the driver's own API."""
        return self.shield.run(function)

    def note_statement(self, sql: str | None) -> None:
        """Follow what a statement that ran through `call` did to the session."""
        return None

    def note_plsql(self, sql: str) -> None:
        """Called before a statement runs, since a block that fails may yet have done anything."""
        return None

    def close_cursor(self, cursor: DriverCursor | None) -> None:
        """Close one of the driver's own cursors, without a round trip."""
        return None

    def copy_in(
        self, target: Target, rows: Sequence[Sequence[object]], tx_options: TransactionOptions
    ) -> int:
        raise not_supported(f"{self.database} has no COPY")

    def copy_out(
        self, sql: str, parameters: BoundValues, tx_options: TransactionOptions | None, sink: Sink
    ) -> int:
        raise not_supported(f"{self.database} has no COPY")

    def listen(self, channels: Sequence[str], deliver: Callable[[str, str], None]) -> None:
        raise not_supported(f"{self.database} has no LISTEN")

    def receive(self, seconds: float) -> None:
        """Deliver notifications for this long, or until the connection ends."""
        raise not_supported(f"{self.database} has no LISTEN")

    # Cleanup

    @abstractmethod
    def ping(self, timeout: float) -> None:
        """One round trip, which also closes the discarded cursors."""

    def check(self, timeout: float) -> runtime.Pending[None]:
        """The ping of an idle connection."""
        return self.ping(timeout)

    @abstractmethod
    def reset(self) -> None: ...

    @property
    @abstractmethod
    def can_start_afresh(self) -> bool:
        """Whether `start_afresh` would leave the session as good as a new connection's."""

    def start_afresh(self) -> None:
        """Drop the locks, settings and other state that borrowers left on the session."""
        return None

    @abstractmethod
    def recover(self) -> None:
        """Stop an interrupted operation, get back in step and roll back, or raise."""

    def after_loss(self) -> None:
        """Stop an interrupted statement whose connection has closed meanwhile."""
        return None

    @abstractmethod
    def cancel(self) -> None:
        """Ask the server to stop the running statement."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def terminate(self) -> None:
        """Close without waiting for the server. No operation is running."""

    def break_off(self) -> None:
        """Make the operation that someone else is running fail."""
        self.terminate()

    # Errors

    @abstractmethod
    def diagnose(self, error: Exception) -> Diagnosis: ...

    @classmethod
    def dbapi_error(cls, dbapi: Any, error: Exception, *, always: bool = False) -> Exception:
        """The error as SQLAlchemy's own dialect raises it; with `always`, a DB-API error."""
        if not always or isinstance(error, dbapi.Error):
            return error
        wrapped: Exception = dbapi.OperationalError(str(error) or type(error).__name__)
        wrapped.__cause__ = error
        return wrapped

    @classmethod
    @abstractmethod
    def is_transient(cls, error: Exception) -> bool:
        """Whether a failure to connect may pass by itself, unlike a wrong password."""

    @staticmethod
    @abstractmethod
    def is_full(error: Exception) -> bool:
        """Whether it failed because the server or pooler has no room for another connection."""

    @classmethod
    def connect_error(cls, dbapi: Any, error: Exception, cause: Exception) -> Exception:
        transient = cls.is_transient(error) or cls.is_transient(cause)
        full = transient and (cls.is_full(error) or cls.is_full(cause))
        diagnosis = Diagnosis(exc.OperationalError, transient=transient, full=full)
        return mark(cls.dbapi_error(dbapi, error, always=True), diagnosis)

    def left_running(self, error: Exception) -> bool:
        """Whether the operation that raised this needs `recover`, like an interrupted one."""
        return False

    def forget_stale(self, error: Exception) -> bool:
        """Drop the caches that a schema change broke.

        Tells whether a retry may help, and the statement is certain not to have started.
        """
        return False

    def leaves_commit_in_doubt(self, error: Exception) -> bool:
        """Whether a commit that failed so, with the connection still open, may have gone in."""
        return False

    def turned_read_only(self, error: Exception) -> bool:
        """Whether the error shows that this server, not just this transaction, takes no writes."""
        return False

    def failed_row(self, error: Exception) -> int | None:
        """The index of the row that a bulk operation stumbled on, if known."""
        return None
