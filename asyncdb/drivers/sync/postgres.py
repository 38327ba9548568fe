# Generated from asyncdb/drivers/aio/postgres.py by `make generate`. Do not edit.
"""What the PostgreSQL drivers share: BEGIN, statement names, cancelling and error codes."""

import itertools
import re
import secrets
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

from sqlalchemy import exc

from asyncdb import errors
from asyncdb.drivers.sync.base import Driver, ServerCursor
from asyncdb.drivers.values import Shared, Traits
from asyncdb.runtime import on_threads as runtime
from asyncdb.settings.postgres import Host, Plan

_KINDS: dict[str | None, type[exc.DBAPIError]] = {
    "23505": errors.UniqueViolation,
    "23503": errors.ForeignKeyViolation,
    # PostgreSQL 18 has this code of its own for ON DELETE RESTRICT.
    "23001": errors.ForeignKeyViolation,
    "23502": errors.NotNullViolation,
    "23514": errors.CheckViolation,
    "40001": errors.SerializationFailure,
    "40P01": errors.Deadlock,
    "57014": errors.QueryCanceled,
}
# A prepared statement keeps the parameter types that it was born with. After a migration they
# show as a mismatch of types, an operator or cast that does not exist, or a missing type.
_STALE_TYPES = {"42804", "42883", "42846", "42704"}
_STALE_ROUTINES = {"RevalidateCachedQuery", "enum_in", "enum_recv", "getBaseTypeAndTypmod"}
_WHILE_BINDING = re.compile(r"(unnamed )?portal ")
_COPY_LINE = re.compile(r"^COPY .*?, line (\d+)", re.MULTILINE)
_TEMPORARY = re.compile(r"\s*create\s+(local\s+)?temp", re.IGNORECASE)
_SETS_TRAITS = re.compile(r"session\s+characteristics|default_transaction_", re.IGNORECASE)
_RESET_TRAITS = [
    f"RESET default_transaction_{name}" for name in ("isolation", "read_only", "deferrable")
]
_PROBE = (
    "SELECT pg_catalog.pg_backend_pid(), pg_catalog.pg_is_in_recovery(),"
    " pg_catalog.current_setting('transaction_read_only')::bool, pg_catalog.current_database()"
)
# A cancel request that arrives before its statement starts does nothing, so it is repeated.
_CANCEL_PAUSES = (0.05, 0.2, 0.5, 1.0, 2.0)

# The command tags that need no second look.
EVERYDAY = ("SELECT", "INSERT", "UPDATE", "DELETE")


class Report(NamedTuple):
    """The fields of a server's error message."""

    sqlstate: str | None = None
    message: str = ""
    constraint: str | None = None
    routine: str | None = None
    context: str | None = None


class Role(NamedTuple):
    standby: bool
    read_only: bool


@cache
def begin_sql(traits: Traits) -> str:
    words = ["BEGIN"]
    if traits.isolation is not None:
        if traits.isolation not in PostgresDriver.isolation_levels:
            raise exc.ArgumentError(f"PostgreSQL has no isolation level {traits.isolation!r}")
        words.append(f"ISOLATION LEVEL {traits.isolation}")
    if traits.read_only is not None:
        words.append("READ ONLY" if traits.read_only else "READ WRITE")
    if traits.deferrable is not None:
        words.append("DEFERRABLE" if traits.deferrable else "NOT DEFERRABLE")
    return " ".join(words)


class PostgresDriver(Driver):
    database = "PostgreSQL"
    closes_at_once = True
    isolation_levels = ("READ COMMITTED", "READ UNCOMMITTED", "REPEATABLE READ", "SERIALIZABLE")
    # Whether the statement after a COMMIT written as SQL begins a new transaction. Each driver
    # does as it does under SQLAlchemy's own dialect, because programs lean on both.
    begins_again: ClassVar[bool]

    def __init__(self, native: Any, shared: Shared) -> None:
        super().__init__(native, shared)
        self.cache_size = 100
        # Counts ended transactions, so that a cursor can tell that its own is over.
        self.transactions = 0
        # To be closed with the next message.
        self.dead_statements: list[str] = []
        self.dead_portals: list[str] = []
        self._schema = shared.schema
        self._changed_schema = False
        # Whether the running statement was prepared by an earlier operation.
        self._reused = False
        # No other client has these names, so even an undetected pooler cannot mix them up.
        self._names = map(f"asyncdb_{secrets.token_hex(8)}_{{}}".format, itertools.count())
        self._setup: list[str] = []
        self._sealed = False
        self._traits_changed = False

    @classmethod
    @abstractmethod
    def connect(cls, plan: Plan, host: Host, shared: Shared, timeout: float | None) -> Self:
        """Open a connection to one host."""

    @abstractmethod
    def command(self, sql: str) -> str:
        """Run SQL of our own, unprepared, and give its command tag."""

    @abstractmethod
    def fetch_portal(self, cursor: "Portal", count: int) -> list[Any]: ...

    @abstractmethod
    def until_idle(self) -> None:
        """Wait for the end of an interrupted operation. May itself be interrupted and repeated."""

    @abstractmethod
    def handshake_pid(self) -> int: ...

    @abstractmethod
    def reported_setting(self, name: str) -> str | None:
        """A setting that the server reports by itself when it changes."""

    @abstractmethod
    def forget_statements(self) -> None: ...

    @classmethod
    @abstractmethod
    def report(cls, error: Exception) -> Report: ...

    def probe(self, pooler: bool | None) -> Role:
        """Find out what is at the other end."""
        # Whatever it is, an unnamed statement works there.
        self.pooled = True
        pid, standby, read_only, name = (self.execute(_PROBE, (), None)).rows[0]
        self.pooled = pid != self.handshake_pid() if pooler is None else pooler
        self.address = (*self.address[:2], name)
        return Role(standby, read_only)

    def new_name(self) -> str:
        return next(self._names)

    def starting(self, traits: Traits | None) -> str | None:
        """Get ready for a statement, and give the BEGIN that must go before it, if any."""
        self._reused = False
        if self._schema != self.shared.schema:
            self._schema = self.shared.schema
            self.forget_statements()
        if traits is None or (self.begun and not self.begins_again) or self.in_transaction:
            return None
        sql = begin_sql(traits)
        self.begun = True
        return sql

    def noticed(self, sql: str, status: str) -> None:
        """Follow what an unusual statement did to the schema or the session."""
        if status.startswith(("CREATE", "ALTER", "DROP")):
            if _TEMPORARY.match(sql):
                self._schema = -1
            else:
                self.shared.schema += 1
                self._changed_schema = self.in_transaction
        elif status in ("DISCARD ALL", "DEALLOCATE ALL") or (
            status == "ROLLBACK" and self._changed_schema
        ):
            self._schema = -1
        elif status == "SET" and _SETS_TRAITS.search(sql):
            if self._sealed:
                self._traits_changed = True
            else:
                self._setup.append(sql)

    def commit(self) -> runtime.Pending[bool]:
        return self._end("COMMIT")

    def rollback(self) -> runtime.Pending[Any]:
        return self._end("ROLLBACK")

    def _end(self, sql: str) -> bool:
        """Tells whether the transaction ended in the way that was asked for."""
        self.begun = False
        self.transactions += 1
        try:
            return not self.in_transaction or self.command(sql) == sql
        finally:
            self.dead_portals.clear()
            if self._changed_schema:
                # Statements prepared meanwhile saw a schema that is now either old or undone.
                self._changed_schema = False
                self.shared.schema += 1

    def seal(self) -> None:
        self._sealed = True

    @property
    def needs_reset(self) -> bool:
        return self._traits_changed

    def reset(self) -> None:
        self.command("\n;".join(_RESET_TRAITS + self._setup))
        self._traits_changed = False

    def recover(self) -> None:
        self.stop_statement()
        if not self.in_transaction:
            # Shows that no cancel request is still on its way. A rollback does so otherwise.
            self.ping(_CANCEL_PAUSES[-1])

    def stop_statement(self) -> None:
        for pause in _CANCEL_PAUSES:
            try:
                with runtime.limit(pause):
                    return self.until_idle()
            except TimeoutError:
                self.cancel()
        raise TimeoutError("the server did not stop the statement")

    def diagnose(self, error: Exception) -> errors.Diagnosis:
        report = self.report(error)
        return errors.Diagnosis(_KINDS.get(report.sqlstate), report.constraint)

    def forget_stale(self, error: Exception, *, committing: bool) -> bool:
        report = self.report(error)
        # An error from inside a function may follow work that no rollback undoes.
        if report.context is not None and not _WHILE_BINDING.match(report.context):
            return False
        missing = report.sqlstate == "26000" and self._reused
        if missing:
            self.shared.unnamed_only = True
        stale = missing or report.message.startswith("cache lookup failed for type")
        if self._reused and (report.sqlstate in _STALE_TYPES or report.routine in _STALE_ROUTINES):
            stale = True
        # A parameter of a domain type, which its column may no longer have.
        if self._reused and report.context is not None and report.sqlstate in ("23502", "23514"):
            stale = True
        if stale:
            self.shared.schema += 1
        return stale

    def turned_read_only(self, error: Exception) -> bool:
        if self.report(error).sqlstate != "25006" or self.wants_read_only:
            return False
        standby = self.reported_setting("in_hot_standby")
        if standby is None or self.pooled:
            # Before PostgreSQL 14, and through a pooler, the server does not tell.
            return True
        if self._setup or self._traits_changed:
            return standby == "on"
        return "on" in (standby, self.reported_setting("default_transaction_read_only"))

    def failed_row(self, error: Exception) -> int | None:
        line = _COPY_LINE.search(self.report(error).context or "")
        return int(line[1]) - 1 if line else None


class Portal(ServerCursor):
    """A named cursor, which lasts until its transaction ends."""

    def __init__(
        self, driver: PostgresDriver, name: str, description: Sequence[Any] | None, state: Any
    ) -> None:
        self.name = name
        self.description = description
        self.state = state
        # Rows that have left the server already.
        self.ahead: list[Any] = []
        self._driver = driver
        self._transaction: int | None = driver.transactions

    def fetch(self, count: int) -> list[Any]:
        # Asking the server would abort whichever transaction has the connection by now.
        if self._transaction != self._driver.transactions:
            raise exc.ResourceClosedError("This stream was closed when its transaction ended")
        rows, self.ahead = self.ahead[:count], self.ahead[count:]
        if len(rows) < count:
            rows += self._driver.fetch_portal(self, count - len(rows))
        return rows

    def discard(self) -> bool:
        held = self._transaction == self._driver.transactions
        self._transaction = None
        if held:
            self._driver.dead_portals.append(self.name)
        return held

    def __del__(self) -> None:
        self.discard()
