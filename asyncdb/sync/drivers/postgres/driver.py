# Generated from asyncdb/aio/drivers/postgres/driver.py by `make generate`. Do not edit.
"""What the PostgreSQL drivers share: BEGIN, the session's settings, and cancelling."""

import itertools
import re
import secrets
from abc import abstractmethod
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

from sqlalchemy import exc

from asyncdb import errors
from asyncdb.connection_state import Transaction
from asyncdb.runtime import on_threads as runtime
from asyncdb.settings.postgres import DEFAULT_LIMITS, CacheLimits, Host, Plan
from asyncdb.sql import effects
from asyncdb.sql.effects import Reuse
from asyncdb.sync.drivers.base import ServerCursor
from asyncdb.sync.drivers.postgres import session_settings as settings
from asyncdb.sync.drivers.postgres.errors import Report, says_full
from asyncdb.sync.drivers.postgres.local_settings import LocalSettings
from asyncdb.values import (
    LEVELS,
    BoundValues,
    Description,
    DriverRow,
    EngineState,
    TransactionOptions,
)

_TEMPORARY = re.compile(r"\s*create\s+(local\s+)?temp", re.IGNORECASE)
ASK_PARSE_SETTINGS = f"SELECT {settings.PARSE_SETTINGS}"
_PROBE = (
    "SELECT pg_catalog.pg_backend_pid(), pg_catalog.pg_is_in_recovery(),"
    " pg_catalog.current_setting('transaction_read_only')::bool, pg_catalog.current_database(),"
    f" {settings.PARSE_SETTINGS}, {settings.DEFAULTS}"
)
# A cancel request that arrives before its statement starts does nothing, so it is repeated.
_CANCEL_PAUSES = (0.05, 0.2, 0.5, 1.0, 2.0)

# The command tags that need no second look.
EVERYDAY = ("SELECT", "INSERT", "UPDATE", "DELETE")


class Role(NamedTuple):
    standby: bool
    read_only: bool


@cache
def modes_sql(tx_options: TransactionOptions) -> str:
    """What follows BEGIN or SET TRANSACTION."""
    words = []
    if tx_options.isolation is not None:
        if tx_options.isolation not in PostgresDriver.isolation_levels:
            raise exc.ArgumentError(f"PostgreSQL has no isolation level {tx_options.isolation!r}")
        words.append(f" ISOLATION LEVEL {tx_options.isolation}")
    if tx_options.read_only is not None:
        words.append(" READ ONLY" if tx_options.read_only else " READ WRITE")
    if tx_options.deferrable is not None:
        words.append(" DEFERRABLE" if tx_options.deferrable else " NOT DEFERRABLE")
    return "".join(words)


class PostgresDriver(LocalSettings):
    database = "PostgreSQL"
    closes_at_once = True
    isolation_levels = LEVELS
    # Whether the statement after a COMMIT written as SQL begins a new transaction. Each driver
    # does as it does under SQLAlchemy's own dialect, because programs lean on both.
    begins_again: ClassVar[bool]

    def __init__(
        self, native: Any, engine_state: EngineState, limits: CacheLimits = DEFAULT_LIMITS
    ) -> None:
        super().__init__(native, engine_state)
        self.limits = limits
        # Counts ended transactions, so that a cursor can tell that its own is over.
        self.transactions = 0
        # To be closed with the next message.
        self.dead_statements: list[str] = []
        self.dead_portals: list[str] = []
        self._schema = engine_state.schema
        self._changed_schema = False
        # Whether the running statement was prepared by an earlier operation.
        self._reused = False
        # No other client has these names, so even an undetected pooler cannot mix them up.
        self._names = map(f"asyncdb_{secrets.token_hex(8)}_{{}}".format, itertools.count())
        self._parse_settings = settings.ParseSettings()
        self._reports_search_path = True
        self._defaults = settings.TransactionDefaults()
        self._has_local_settings = False

    @classmethod
    @abstractmethod
    def connect(
        cls, plan: Plan, host: Host, engine_state: EngineState, timeout: float | None
    ) -> Self:
        """Open a connection to one host."""

    @abstractmethod
    def fetch_portal(self, cursor: "Portal", count: int) -> list[DriverRow]: ...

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
        row = (self.execute(_PROBE, (), None)).rows[0]
        pid, standby, read_only, name, parse_settings, defaults = row
        self.pooled = pid != self.handshake_pid() if pooler is None else pooler
        self.address = (*self.address[:2], name)
        self._reports_search_path = self.reported_setting("search_path") is not None
        self._parse_settings.learn(parse_settings, self._reported())
        self._defaults.learn(defaults)
        return Role(standby, read_only)

    def new_name(self) -> str:
        return next(self._names)

    # Before and after each statement

    def starting(self, tx_options: TransactionOptions | None) -> str | None:
        """Get ready for a statement, and give the BEGIN that must go before it, if any."""
        self._reused = False
        if self._schema != self.engine_state.schema:
            self._schema = self.engine_state.schema
            self.forget_statements()
        if self.in_transaction:
            return None
        self._has_local_settings = self.settings_applied = False
        if self.state.transaction is Transaction.HANDED_OVER:
            self.state.end_transaction()
        if tx_options is None or (self.state.has_begun and not self.begins_again):
            return None
        sql = "BEGIN" + modes_sql(tx_options)
        self.state.begin()
        return sql

    def would_begin(self, tx_options: TransactionOptions | None) -> bool:
        is_ours = self.state.transaction is Transaction.OURS
        return tx_options is not None and (self.begins_again or not is_ours)

    def reuse_of(self, sql: str, parameters: object) -> Reuse:
        if self.pooled or self.engine_state.unnamed_only or len(sql) > self.limits.longest:
            return Reuse.NEVER
        if sql is ASK_PARSE_SETTINGS:
            # Were this kept, a user's DEALLOCATE ALL would also break their next new statement.
            return Reuse.NEVER
        reuse, _, searches_arrays = effects.effects_of(sql)
        return Reuse.NEVER if searches_arrays and effects.has_long_array(parameters) else reuse

    def known_parse_settings(self) -> str | None:
        """The settings under which the next statement will be parsed, unless they are in doubt."""
        if self.state.is_exposed:
            self.notice_borrowers_statements()
        if not self.parse_key:
            return self._parse_settings.known(self._reported(), self.in_transaction)
        # In a transaction, what the server reports is what the borrower's settings made it.
        reported = None if self.in_transaction else self._reported()
        known = self._parse_settings.known(reported, self.in_transaction)
        return known and known + self.parse_key

    def learn_own_parse_settings(self) -> None:
        if not self.pooled and self.known_parse_settings() is None:
            self._ask_parse_settings(None)

    def ask_parse_settings(self, tx_options: TransactionOptions | None) -> str | None:
        """None if the borrower's settings would hide the session's own."""
        return None if self.parse_key else self._ask_parse_settings(tx_options)

    def _ask_parse_settings(self, tx_options: TransactionOptions | None) -> str:
        value: str = (self.execute(ASK_PARSE_SETTINGS, (), tx_options)).rows[0][0]
        self._parse_settings.learn(value, self._reported())
        return value

    def _reported(self) -> settings.Reported:
        path = self.reported_setting("search_path") if self._reports_search_path else None
        return self.reported_setting("TimeZone"), path

    def notice_borrowers_statements(self) -> None:
        if self.state.is_exposed and self.borrower_ran_statements():
            self._parse_settings.doubt(self.in_transaction)

    def borrower_ran_statements(self) -> bool:
        """Whether any may have run on the driver's own connection since our last one."""
        return True

    def finished(self, sql: str, parameters: BoundValues, status: str) -> None:
        """Follow what a statement did to the session."""
        if status.startswith(("SET", "RESET")) or effects.effects_of(sql).sets:
            if effects.may_change_parsing(sql, parameters):
                self._parse_settings.doubt(self.in_transaction)
            self._defaults.follow(sql, parameters)
            self._has_local_settings |= effects.sets_locally(sql, parameters)
        if not status.startswith(EVERYDAY):
            self._follow_command(sql, status)

    def _follow_command(self, sql: str, status: str) -> None:
        if status.startswith(("CREATE", "ALTER", "DROP")):
            if _TEMPORARY.match(sql):
                self._schema = -1
            else:
                self.engine_state.schema += 1
                self._changed_schema = self.in_transaction
        elif status in ("DISCARD ALL", "DEALLOCATE ALL"):
            self._schema = -1
        elif status in ("BEGIN", "START TRANSACTION"):
            if self.state.is_unowned and not self.in_drivers_block:
                self.state.hand_over()
        elif status in ("COMMIT", "ROLLBACK"):
            # Also what ROLLBACK TO and COMMIT AND CHAIN answer, which leave a transaction open.
            self._parse_settings.after_ending(self.in_transaction)
            if self._changed_schema:
                self._schema = -1

    # Transactions

    @property
    def holds_local_settings(self) -> bool:
        return self.in_transaction and self._has_local_settings

    def begin(self, tx_options: TransactionOptions) -> None:
        if (sql := self.starting(tx_options)) is not None:
            self.command(sql)

    def take_over(self, tx_options: TransactionOptions) -> None:
        self.state.begin()
        # Only what differs: after a query, the server refuses some modes even if they are set.
        pairs = zip(tx_options, self.tx_options, strict=True)
        if modes := modes_sql(
            TransactionOptions._make(None if new == old else new for new, old in pairs)
        ):
            self.command("SET TRANSACTION" + modes)

    def written_so_far(self) -> int | None:
        rows = (self.execute("SELECT pg_catalog.txid_current_if_assigned()", (), None)).rows
        number: int | None = rows[0][0]
        return number

    def was_undone(self, number: int) -> bool:
        # A number of the server's own making, so it needs no parameter.
        sql = f"SELECT WHERE pg_catalog.txid_status({number:d}) = 'aborted'"
        return self.command(sql) == "SELECT 1"

    def commit(self) -> runtime.Pending[bool]:
        return self._end("COMMIT")

    def rollback(self) -> runtime.Pending[Any]:
        return self._end("ROLLBACK")

    def _end(self, sql: str) -> bool:
        """Tells whether the transaction ended in the way that was asked for."""
        self.state.end_transaction()
        self.transactions += 1
        try:
            return not self.in_transaction or self.command(sql) == sql
        finally:
            self._ended()

    @property
    def can_follow_rollback(self) -> bool:
        """Whether a statement may be sent before this transaction's ROLLBACK has been answered.

        A pooler could take the answer for the end of both. And only the answer tells which of the
        settings that the server reports have changed back.
        """
        return self.settings is None and not self.pooled

    def _rolled_back_ahead(self) -> None:
        self.state.end_transaction()
        self.transactions += 1
        self._ended()

    def end_lone_transaction(self, sql: str) -> None:
        # Whether the statement came from the cache still decides if its failure is retried.
        reused = self._reused and sql == "ROLLBACK"
        try:
            self.command(sql)
        finally:
            self._reused = reused
            self._ended()

    def _ended(self) -> None:
        self.dead_portals.clear()
        self._parse_settings.after_ending(self.in_transaction)
        if self._changed_schema:
            # Statements prepared meanwhile saw a schema that is now either old or undone.
            self._changed_schema = False
            self.engine_state.schema += 1

    # The isolation level, for lazy_begin

    def reads_committed(self) -> bool | None:
        return self._defaults.reads_committed()

    def doubt_isolation(self) -> None:
        self._defaults.doubt_isolation()

    def ask_isolation(self) -> None:
        self._defaults.learn_isolation(self.command(settings.ASK_ISOLATION))

    def check(self, timeout: float) -> runtime.Pending[None]:
        # After a silence the level would have to be asked for anyway.
        asks = self.engine_state.lazy_begin and not self.in_transaction
        return self.ask_isolation() if asks else self.ping(timeout)

    # Between borrowers

    def note_defaults(self) -> None:
        if self.defaults_changed:
            self.state.customise()
        if self.state.is_customised:
            rows = (self.execute(f"SELECT {settings.DEFAULTS}", (), None)).rows
            self._defaults.learn(rows[0][0])
        self._defaults.were_reset()

    def end_loan(self) -> None:
        if self.state.is_exposed:
            self.notice_borrowers_statements()
            self.doubt_isolation()

    @property
    def defaults_changed(self) -> bool:
        return self._defaults.changed_by_borrower

    @property
    def needs_reset(self) -> bool:
        return self._defaults.changed_by_borrower

    def reset(self) -> None:
        self.command(self._defaults.reset_sql())
        self._defaults.were_reset()

    @property
    def can_start_afresh(self) -> bool:
        # What set-up did cannot be read back, as a custom setting shows in no catalog.
        return self.pooled or not (self.state.is_customised or self.from_creator)

    def start_afresh(self) -> None:
        if not self.pooled:
            self.command("DISCARD ALL")
            self._schema = -1
            self._parse_settings.doubt(in_transaction=False)
            self._defaults.were_reset()

    def recover(self) -> None:
        self.stop_statement()
        if self.in_drivers_block:
            raise ConnectionError("it was interrupted inside the driver's own transaction()")
        self._parse_settings.doubt(self.in_transaction)
        if not self.in_transaction:
            # Shows that no cancel request is still on its way. A rollback does so otherwise.
            self.ping(_CANCEL_PAUSES[-1])
        elif self.pooled:
            # Once the rollback is answered, the pooler gives the session to another client.
            self._end("ROLLBACK; SELECT pg_catalog.pg_advisory_unlock_all()")
        else:
            self.rollback()

    def stop_statement(self) -> None:
        for pause in _CANCEL_PAUSES:
            try:
                with runtime.limit(pause):
                    return self.until_idle()
            except TimeoutError:
                self.cancel()
        raise TimeoutError("the server did not stop the statement")

    # Errors

    is_full = staticmethod(says_full)

    def diagnose(self, error: Exception) -> errors.Diagnosis:
        return self.report(error).diagnosis()

    def forget_stale(self, error: Exception) -> bool:
        report = self.report(error)
        missing = self._reused and report.statement_is_missing and "asyncdb_" in report.message
        if missing:
            self.engine_state.unnamed_only = True
        stale = missing or report.type_is_missing
        stale = stale or (self._reused and report.suggests_schema_change)
        if stale:
            self.engine_state.schema += 1
        may_help = self._reused and report.nothing_ran and (stale or report.while_binding)
        self.met_stale_statement = may_help
        return may_help

    def turned_read_only(self, error: Exception) -> bool:
        if self.report(error).sqlstate != "25006" or self.wants_read_only:
            return False
        standby = self.reported_setting("in_hot_standby")
        if standby is None or self.pooled:
            # Before PostgreSQL 14, and through a pooler, the server does not tell.
            return True
        if not self._defaults.are_the_servers:
            return standby == "on"
        return "on" in (standby, self.reported_setting("default_transaction_read_only"))

    def failed_row(self, error: Exception) -> int | None:
        return self.report(error).copy_row


class Portal(ServerCursor):
    """A named cursor, which lasts until its transaction ends."""

    def __init__(
        self, driver: PostgresDriver, name: str, description: Description | None, state: Any
    ) -> None:
        self.name = name
        self.description = description
        self.state = state
        # Rows that have left the server already.
        self.ahead: list[DriverRow] = []
        self._driver = driver
        self._transaction: int | None = driver.transactions

    def fetch(self, count: int) -> list[DriverRow]:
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
