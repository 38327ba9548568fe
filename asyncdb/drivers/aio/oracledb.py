"""The python-oracledb driver."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from enum import Enum
from typing import Any, Self, TypeVar

import oracledb
from sqlalchemy import exc

from asyncdb import errors
from asyncdb.drivers import oracle_codes, sockets
from asyncdb.drivers.aio.base import Driver, ServerCursor
from asyncdb.drivers.aio.oracle_session import log_in, prove_in_step
from asyncdb.drivers.oracle_cursors import OpenCursors
from asyncdb.drivers.oracledb_private import Wire
from asyncdb.drivers.values import Result, Shared, Traits
from asyncdb.runtime import on_asyncio as runtime

T = TypeVar("T")

_SETS_ISOLATION = re.compile(
    r"\s*alter\s+session\s+set\b.*\bisolation_level\s*=?\s*(serializable)?", re.I | re.S
)
_DML = re.compile(r"\s*(insert|update|delete|merge)\b", re.I)
_TIDY_TIMEOUT = 3.0
_ROLLBACK_TIMEOUT = 60.0


class Branch(Enum):
    """How far this session's part of a two-phase transaction has come."""

    OPEN = 1
    PREPARED = 2


class OracleCursor(ServerCursor):
    def __init__(self, driver: "OracledbDriver", cursor: Any) -> None:
        self.description = cursor.description
        self._driver = driver
        self._cursor = cursor
        driver.cursors.keep(cursor, self)

    async def fetch(self, count: int) -> list[Any]:
        rows: list[Any] = await self._driver.shield.run(lambda: self._cursor.fetchmany(count))
        return rows

    def discard(self) -> bool:
        self._driver.close_cursor(self._cursor)
        return False


class OracledbDriver(Driver):
    """Every call runs behind the shield.

    The driver does not survive every cancellation: a reply that arrives just then breaks it, and a
    second one leaves it out of step while it looks healthy. Its own `cancel()` is used instead.
    """

    database = "Oracle"
    isolation_levels = ("READ COMMITTED", "SERIALIZABLE")
    releases_savepoints = False
    has_deferrable = False
    has_copy = False
    needs_cursor = True
    survives_cancellation = False
    # DDL commits the open transaction, and then itself.
    commits = re.compile(
        r"\s*(commit|create|alter(?!\s+(session|system))"
        r"|drop|truncate|rename|grant|revoke|comment)\b",
        re.I,
    )

    def __init__(self, native: Any, shared: Shared) -> None:
        self._wire = Wire(native)
        super().__init__(native, shared)
        self.cursors = OpenCursors()
        self._dead = False
        self._branch: Branch | None = None
        # The level that we last gave the session.
        self._level: str | None = None
        self._found_autocommit = bool(native.autocommit)
        # The borrower's setting, while a call has the driver's own flag for itself.
        self._autocommit: bool | None = None
        self._row: int | None = None
        if native.thin and native.is_healthy():
            self.address = (native.host, native.port, native.service_name)

    @classmethod
    async def connect(cls, arguments: Mapping[str, Any], shared: Shared) -> Self:
        try:
            driver = cls(await log_in(arguments), shared)
        except (oracledb.Error, OSError) as error:
            raise cls.connect_error(shared.dbapi, error, error)  # noqa: B904
        driver.adopted = "pool" in arguments or "pool_alias" in arguments
        return driver

    @property
    def autocommit(self) -> bool:
        if self._autocommit is not None:
            return self._autocommit
        return not self.closed and bool(self.native.autocommit)

    @autocommit.setter
    def autocommit(self, value: bool) -> None:
        if self._autocommit is not None:
            self._autocommit = value
        elif not self.closed:
            self.native.autocommit = value

    @property
    def closed(self) -> bool:
        return self.inherited or self._dead or not self.native.is_healthy()

    @property
    def in_transaction(self) -> bool:
        return not self.closed and (self.begun or self.native.transaction_in_progress)

    @property
    def needs_reset(self) -> bool:
        return self._level != self.traits.isolation

    @property
    def out_of_step(self) -> bool:
        return not self.shield.busy and self._wire.awaits_reply

    def fileno(self) -> int | None:
        return self._wire.fileno()

    def seal(self) -> None:
        """The one setting that lives on the server is among the traits."""

    # Statements

    async def call(self, function: Callable[[], runtime.Pending[T]], traits: Traits | None) -> T:
        starting = not self.in_transaction
        alone = traits is None and starting
        self.begun = not alone
        self.cursors.sweep()

        async def run() -> T:
            self._autocommit, self.native.autocommit = self.native.autocommit, False
            try:
                if starting:
                    await self._begin(traits)
                self.native.autocommit = alone
                return await function()
            except Exception:
                # What a failure left pending, the next statement would join or commit.
                if alone and self.in_transaction:
                    await self.native.rollback()
                raise
            finally:
                wanted, self._autocommit = self._autocommit, None
                self.autocommit = bool(wanted)

        return await self.shield.run(run)

    async def _begin(self, traits: Traits | None) -> None:
        try:
            await self._apply((traits or self.traits).isolation)
            if traits is not None and traits.read_only:
                await self._command("SET TRANSACTION READ ONLY")
        except Exception:
            # The next statement must try again, rather than run without these.
            self.begun = self.begun and self.closed
            raise

    async def _apply(self, level: str | None) -> None:
        if level != self._level:
            name = level or self.shared.default_isolation or "READ COMMITTED"
            if name not in self.isolation_levels:
                raise exc.ArgumentError(f"Oracle has no isolation level {name!r}")
            self._level = "unknown"
            await self._command(f"ALTER SESSION SET ISOLATION_LEVEL={name}")
            self._level = level

    async def _command(self, sql: str) -> None:
        with self._using(None) as cursor:
            await cursor.execute(sql)

    @contextmanager
    def _using(self, cursor: Any) -> Iterator[Any]:
        """This cursor or a new one, which is closed afterwards unless it has an owner by then."""
        cursor = self.native.cursor() if cursor is None else cursor
        try:
            yield cursor
        finally:
            if not self.cursors.is_kept(cursor):
                self.close_cursor(cursor)

    def close_cursor(self, cursor: Any) -> None:
        self.cursors.drop(cursor)
        if self._autocommit is None and not (self.shield.busy or self.inherited):
            self.cursors.sweep()

    def note_statement(self, sql: str | None) -> None:
        if sql and (match := _SETS_ISOLATION.match(sql)):
            # This choice holds until the pool restores the settings that it sealed.
            self._level = "SERIALIZABLE" if match[1] else "READ COMMITTED"
            self.traits = self.traits._replace(isolation=self._level)

    async def execute(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> Result:
        async def run() -> Result:
            await cursor.execute(sql, parameters)
            description = cursor.description
            if description is None:
                self.note_statement(sql)
                return Result(rowcount=cursor.rowcount)
            rows = await cursor.fetchall()
            return Result(description, rows, len(rows))

        with self._using(cursor) as cursor:
            return await self.call(run, traits)

    async def execute_many(
        self, sql: str, parameters: Sequence[Any], traits: Traits | None, cursor: Any = None
    ) -> Result:
        self._row = None

        async def run() -> None:
            # The driver may send PL/SQL in several round trips, and would commit each.
            alone = self.native.autocommit
            commit_after = alone and not _DML.match(sql)
            if commit_after:
                self.native.autocommit = False
            try:
                await cursor.executemany(sql, list(parameters))
            except oracledb.Error as error:
                if getattr(error.args[0], "code", 0):
                    # The server counts the rows that went in before the bad one.
                    self._row = cursor.rowcount
                if alone and not self.closed:
                    await self.native.rollback()
                raise
            if commit_after:
                await self.native.commit()

        with self._using(cursor) as cursor:
            await self.call(run, traits)
            return Result(rowcount=cursor.rowcount)

    async def open_cursor(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> ServerCursor:
        with self._using(cursor) as cursor:
            await self.call(lambda: cursor.execute(sql, parameters), traits)
            self.note_statement(sql)
            return OracleCursor(self, cursor)

    async def commit(self) -> bool:
        self.begun = False
        await self.shield.run(self.native.commit)
        return True

    async def rollback(self) -> None:
        branch, self._branch, self.begun = self._branch, None, False
        if branch is Branch.PREPARED:
            # Its peers may have committed. Hanging up leaves it for recovery to decide.
            raise ConnectionError("the session holds a prepared transaction")
        with self._timeout(_ROLLBACK_TIMEOUT):
            await self.shield.run(self.native.tpc_rollback if branch else self.native.rollback)

    # Two-phase commit

    async def begin_branch(self, xid: Sequence[Any]) -> None:
        traits = self.traits._replace(read_only=None)
        await self.call(lambda: self.native.tpc_begin(self.native.xid(*xid)), traits)
        self._branch = Branch.OPEN

    async def prepare_branch(self) -> None:
        if await self.shield.run(self.native.tpc_prepare):
            self._branch = Branch.PREPARED
        else:
            # It only read, and is over already.
            self._branch, self.begun = None, False

    async def end_branch(self, commit: bool, xid: Sequence[Any] | None) -> None:
        """Decide this session's prepared branch or, given its `xid`, any other."""
        end = self.native.tpc_commit if commit else self.native.tpc_rollback
        if xid is not None:
            await self.shield.run(lambda: end(self.native.xid(*xid)))
        elif self._branch is not None:
            await self.shield.run(end)
            self._branch, self.begun = None, False

    # Upkeep

    @contextmanager
    def _timeout(self, seconds: float) -> Iterator[None]:
        """Bound a blocking call. An async one is bounded by whoever waits for it."""
        if runtime.IS_ASYNC:
            yield
            return
        before, self.native.call_timeout = self.native.call_timeout, max(1, int(seconds * 1000))
        try:
            yield
        finally:
            if self.native.is_healthy():
                self.native.call_timeout = before

    async def ping(self, timeout: float) -> None:
        with self._timeout(timeout):
            await self.shield.run(self.native.ping)

    async def reset(self) -> None:
        with self._timeout(_TIDY_TIMEOUT):
            await self.shield.run(lambda: self._apply(self.traits.isolation))

    async def recover(self) -> None:
        if self.out_of_step:
            raise ConnectionError("a call on the driver's own connection was left unfinished")
        if self.shield.busy:
            await self.cancel()
            if not runtime.IS_ASYNC:
                raise ConnectionError("the driver was interrupted in the middle of a call")
            await self.shield.wait()
        await self.rollback()
        with self._using(None) as cursor:
            await self.shield.run(lambda: prove_in_step(cursor))

    async def cancel(self) -> None:
        if not self.closed:
            with suppress(oracledb.Error, OSError):
                self.native.cancel()

    async def close(self) -> None:
        if self.closed or self._branch is Branch.PREPARED:
            self._hang_up()
        else:
            await self.shield.run(self._leave_as_found)
        await self.shield.run(self._let_go)

    async def _leave_as_found(self) -> None:
        # The session may live on, in the driver's pool or in the server's.
        with self._timeout(_TIDY_TIMEOUT):
            self.native.autocommit = False
            await self._apply(None)
            self.native.autocommit = self._found_autocommit
        if not (runtime.IS_ASYNC or self.adopted):
            self.native.call_timeout = int(_TIDY_TIMEOUT * 1000)

    async def _let_go(self) -> None:
        # Only this frees the connection's place in the driver's pool, even after a hang-up.
        with suppress(oracledb.Error, OSError), self._wire.closing():
            await self.native.close()

    def _hang_up(self) -> None:
        self._dead = True
        self._wire.cut()

    def terminate(self) -> None:
        if self.inherited:
            return
        self._hang_up()
        if self._wire.is_ours and (self.adopted or not runtime.IS_ASYNC):
            with suppress(RuntimeError):  # no loop is running
                runtime.Job(self._let_go, inline=True)

    def sever(self) -> None:
        if runtime.IS_ASYNC:
            self.terminate()
        elif (fd := self.fileno()) is not None:
            sockets.shut_down(fd)
        elif not self.closed:
            with suppress(oracledb.Error):
                self.native.cancel()

    # Errors

    def diagnose(self, error: Exception) -> errors.Diagnosis:
        if not isinstance(error, oracledb.Error):
            self._dead = self._dead or isinstance(error, ConnectionError)
            return errors.Diagnosis()
        details = error.args[0] if error.args else None
        fatal = oracle_codes.is_fatal(str(error)) or getattr(details, "is_session_dead", False)
        if fatal or self.closed:
            self.terminate()
        return oracle_codes.diagnose(str(error))

    @classmethod
    def is_transient(cls, error: Exception) -> bool:
        return isinstance(error, OSError) or oracle_codes.is_transient(str(error))

    def failed_row(self, error: Exception) -> int | None:
        return self._row
