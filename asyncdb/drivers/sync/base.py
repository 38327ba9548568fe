# Generated from asyncdb/drivers/aio/base.py by `make generate`. Do not edit.
"""The protocol that every driver follows."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, ClassVar, TypeVar

from sqlalchemy import exc

from asyncdb.drivers import sockets
from asyncdb.drivers.values import Result, Shared, Target, Traits
from asyncdb.errors import Diagnosis, mark, not_supported
from asyncdb.runtime import on_threads as runtime

T = TypeVar("T")
Sink = Callable[[bytes], runtime.Pending[None]]


class ServerCursor(ABC):
    """Rows that stay on the server until they are fetched."""

    description: Sequence[Any] | None

    @abstractmethod
    def fetch(self, count: int) -> list[Any]:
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

    def fetch(self, count: int) -> list[Any]:
        return list(islice(self._rows, count))

    def discard(self) -> bool:
        return False


class Driver(ABC):
    """One physical connection.

    Its caller runs one operation at a time. After an operation has been interrupted, only
    `recover`, `cancel` and `terminate` may follow. Operations raise the driver's own errors.

    A statement's `traits` are those of the transaction that it belongs in, which the driver
    begins if none is open. Given None, it joins an open transaction or else commits by itself.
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

    # The settings that an engine's statements run under.
    traits = Traits()
    autocommit = False

    def __init__(self, native: Any, shared: Shared) -> None:
        self.native = native
        self.shared = shared
        # We began a transaction and have not ended it, though a statement may have.
        self.begun = False
        # Made by the user's creator, so that closing it may mean returning it to a pool.
        self.adopted = False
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

    @abstractmethod
    def seal(self) -> None:
        """Take the session as it is now for the state that `reset` goes back to."""

    # Statements

    @abstractmethod
    def execute(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> Result: ...

    @abstractmethod
    def execute_many(
        self, sql: str, parameters: Sequence[Any], traits: Traits | None, cursor: Any = None
    ) -> Result: ...

    @abstractmethod
    def open_cursor(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> ServerCursor:
        """A statement that writes has run by the time this returns, even if nothing is fetched."""

    @abstractmethod
    def commit(self) -> bool:
        """False if the server had aborted the transaction, and rolled it back instead."""

    @abstractmethod
    def rollback(self) -> None: ...

    def call(self, function: Callable[[], runtime.Pending[T]], traits: Traits | None) -> T:
        """Run a method of the driver's own API."""
        return self.shield.run(function)

    def note_statement(self, sql: str | None) -> None:
        """Follow what a statement that ran through `call` did to the session."""
        return None

    def close_cursor(self, cursor: Any) -> None:
        """Close one of the driver's own cursors, without a round trip."""
        return None

    def copy_in(self, target: Target, rows: Sequence[Any], traits: Traits) -> int:
        raise not_supported(f"{self.database} has no COPY")

    def copy_out(self, sql: str, parameters: Any, traits: Traits | None, sink: Sink) -> int:
        raise not_supported(f"{self.database} has no COPY")

    def listen(self, channels: Sequence[str], deliver: Callable[[str, str], None]) -> None:
        raise not_supported(f"{self.database} has no LISTEN")

    def receive(self, seconds: float) -> None:
        """Deliver notifications for this long, or until the connection ends."""
        raise not_supported(f"{self.database} has no LISTEN")

    # Upkeep

    @abstractmethod
    def ping(self, timeout: float) -> None:
        """One round trip, which also closes the discarded cursors."""

    @abstractmethod
    def reset(self) -> None: ...

    @abstractmethod
    def recover(self) -> None:
        """Stop an interrupted operation on the server and get back in step, or raise."""

    @abstractmethod
    def cancel(self) -> None:
        """Ask the server to stop the running statement."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def terminate(self) -> None:
        """Close without waiting for the server. No operation is running."""

    def sever(self) -> None:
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

    @classmethod
    def connect_error(cls, dbapi: Any, error: Exception, cause: Exception) -> Exception:
        transient = cls.is_transient(error) or cls.is_transient(cause)
        diagnosis = Diagnosis(exc.OperationalError, transient=transient)
        return mark(cls.dbapi_error(dbapi, error, always=True), diagnosis)

    def left_running(self, error: Exception) -> bool:
        """Whether the operation that raised this needs `recover`, like an interrupted one."""
        return False

    def forget_stale(self, error: Exception, *, committing: bool) -> bool:
        """Drop the caches that a schema change broke. Tells whether a retry is safe and useful."""
        return False

    def turned_read_only(self, error: Exception) -> bool:
        """Whether the error shows that this server, not just this transaction, takes no writes."""
        return False

    def failed_row(self, error: Exception) -> int | None:
        """The index of the row that a bulk operation stumbled on, if known."""
        return None
