"""The python-oracledb driver."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from enum import Enum
from typing import Any, Self, TypeVar

import oracledb
from sqlalchemy import exc

from asyncdb import errors
from asyncdb.aio.drivers.base import Driver, ServerCursor
from asyncdb.aio.drivers.oracledb import codes as oracle_codes
from asyncdb.aio.drivers.oracledb.cursors import OpenCursors
from asyncdb.aio.drivers.oracledb.private import Wire
from asyncdb.aio.drivers.oracledb.session import log_in, prove_in_step
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sockets
from asyncdb.sql.purity import reads_only
from asyncdb.values import EngineState, Result, TransactionOptions

T = TypeVar("T")

_SETS_ISOLATION = re.compile(
    r"\s*alter\s+session\s+set\b.*\bisolation_level\s*=?\s*(serializable)?", re.I | re.S
)
_LEADING = r"(?:[\s(]|--[^\n]*\n|/\*(?:[^*]|\*(?!/))*\*/)*"
_DML = re.compile(rf"{_LEADING}(insert|update|delete|merge)\b", re.I)
_ALTERS_SESSION = re.compile(rf"{_LEADING}(alter\s+session|set\s+role)\b", re.I)
_PLSQL = re.compile(rf"{_LEADING}(begin\b|declare\b|call\b|<<)", re.I)
_TIDY_TIMEOUT = 3.0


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
    has_explicit_begin = False
    # DDL commits the open transaction, and then itself.
    commits = re.compile(
        r"\s*(commit|create|alter(?!\s+(session|system))"
        r"|drop|truncate|rename|grant|revoke|comment)\b",
        re.I,
    )

    def __init__(self, native: Any, engine_state: EngineState) -> None:
        self._wire = Wire(native)
        super().__init__(native, engine_state)
        self.cursors = OpenCursors()
        self._dead = False
        self._branch: Branch | None = None
        # The identifier of the latest branch, which may be over.
        self._xid: tuple[Any, ...] | None = None
        # The level that the session was last given.
        self._level: str | None = None
        # The one that the user's own ALTER SESSION chose: now, and when set-up was over.
        self._users_level: str | None = None
        self._set_up_level: str | None = None
        self._altered = False
        # A `transaction()` block has turned the driver's autocommit off until it ends.
        self._resumes_autocommit = False
        # Something ran whose effect on the session cannot be followed, such as PL/SQL.
        self._opaque = False
        self._found_autocommit = bool(native.autocommit)
        # The borrower's setting, while a call has the driver's own flag for itself.
        self._autocommit: bool | None = None
        self._row: int | None = None
        if native.thin and native.is_healthy():
            self.address = (native.host, native.port, native.service_name)

    @classmethod
    async def connect(cls, arguments: Mapping[str, Any], engine_state: EngineState) -> Self:
        try:
            driver = cls(await log_in(arguments), engine_state)
        except (oracledb.Error, OSError) as error:
            raise cls.connect_error(engine_state.dbapi, error, error)  # noqa: B904
        driver.from_creator = "pool" in arguments or "pool_alias" in arguments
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
        return self.inherited or self._dead or not self._wire.is_open

    @property
    def retiring(self) -> str | None:
        return "draining" if not self.native.is_healthy() else None

    @property
    def in_transaction(self) -> bool:
        return not self.closed and (self.state.has_begun or self.native.transaction_in_progress)

    @property
    def holds_users_work(self) -> bool:
        return self.state.is_exposed and self.undoes_slowly and not self.autocommit

    @property
    def undoes_slowly(self) -> bool:
        return not self.closed and bool(self.native.transaction_in_progress)

    @property
    def needs_reset(self) -> bool:
        return self._level != self.tx_options.isolation

    @property
    def out_of_step(self) -> bool:
        return not self.shield.busy and self._wire.awaits_reply

    def fileno(self) -> int | None:
        return self._wire.fileno()

    @property
    def defaults_changed(self) -> bool:
        return self._users_level != self._set_up_level

    async def note_defaults(self) -> None:
        self._set_up_level = self._users_level

    def finish_set_up(self) -> None:
        self._set_up_level, self._altered = self._users_level, False
        super().finish_set_up()

    def note_exposure(self) -> None:
        self._opaque = True

    @contextmanager
    def dialects_set_up(self) -> Iterator[None]:
        was_opaque = self._opaque
        try:
            with super().dialects_set_up():
                yield
        finally:
            self._opaque = was_opaque

    def end_loan(self) -> None:
        self._users_level, self._resumes_autocommit = self._set_up_level, False
        super().end_loan()

    def reads_committed(self) -> bool:
        # Few accounts may ask the server, so the level counts only if every change was seen.
        level = self._level or self.engine_state.default_isolation
        return level == "READ COMMITTED" and not (self._opaque or self.from_creator)

    # Transactions

    def can_defer(self, tx_options: TransactionOptions) -> bool:
        as_it_is = tx_options.isolation == self._level and not tx_options.read_only
        return as_it_is and not (self.autocommit or self.in_transaction or self.closed)

    def begin_ahead(self, tx_options: TransactionOptions) -> bool:
        self.state.begin()  # any statement begins a transaction by itself
        return True

    async def begin(self, tx_options: TransactionOptions) -> None:
        if self.in_transaction:
            # Left by a lone query, or by a call on the driver itself. A transaction's level and
            # mode can be set only at its start.
            self.state.end_transaction()
            await self.shield.run(self.native.commit)
        await self.call(_nothing, tx_options)
        if self.autocommit:
            self.autocommit, self._resumes_autocommit = False, True

    async def take_over(self, tx_options: TransactionOptions) -> None:
        # Nothing that a listener sets ends with the transaction, so it can simply be committed.
        await self.begin(tx_options)

    async def commit(self) -> bool:
        self._ended()
        await self.shield.run(self.native.commit)
        return True

    async def rollback(self) -> None:
        branch, self._branch = self._branch, None
        self._ended()
        if branch is Branch.PREPARED:
            # Its peers may have committed. Hanging up leaves it for recovery to decide.
            raise ConnectionError("the session holds a prepared transaction")
        with self._timeout(runtime.time_left()):
            await self.shield.run(self.native.tpc_rollback if branch else self.native.rollback)

    def _ended(self) -> None:
        self.state.end_transaction()
        if self._resumes_autocommit:
            self.autocommit, self._resumes_autocommit = True, False

    # Statements

    async def call(
        self,
        function: Callable[[], runtime.Pending[T]],
        tx_options: TransactionOptions | None,
        direct: bool = False,
    ) -> T:
        # A lone statement commits even if a transaction is open, since a lone query may have
        # opened it, and then nothing else would ever commit.
        alone = tx_options is None
        starting = not self.in_transaction
        if alone:
            self.state.end_transaction()
        else:
            self.state.begin()
        self.cursors.sweep()

        async def run() -> T:
            self._autocommit, self.native.autocommit = self.native.autocommit, False
            try:
                if starting:
                    # An engine's level is for its transactions, not for a lone direct statement.
                    lone = TransactionOptions(
                        self._users_level if direct else self.tx_options.isolation
                    )
                    await self._begin(tx_options or lone)
                self.native.autocommit = alone
                return await function()
            except Exception:
                # What a failure left pending, the next statement would join or commit.
                if alone and starting and self.in_transaction:
                    await self.native.rollback()
                raise
            finally:
                wanted, self._autocommit = self._autocommit, None
                self.autocommit = bool(wanted)

        return await self.shield.run(run)

    async def _begin(self, tx_options: TransactionOptions) -> None:
        try:
            await self._apply(tx_options.isolation)
            if tx_options.read_only:
                await self._command("SET TRANSACTION READ ONLY")
        except Exception:
            # The next statement must try again, rather than run without these.
            if not self.closed:
                self.state.end_transaction()
            raise

    async def _apply(self, level: str | None) -> None:
        if level != self._level:
            name = level or self.engine_state.default_isolation or "READ COMMITTED"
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
        if not sql:
            return
        if match := _SETS_ISOLATION.match(sql):
            # This choice holds until the pool restores the settings that it sealed.
            self._level = self._users_level = "SERIALIZABLE" if match[1] else "READ COMMITTED"
            self.tx_options = self.tx_options._replace(isolation=self._level)
        elif _ALTERS_SESSION.match(sql):
            self._altered = True
            self._opaque = self._opaque or "isolation_level" in sql.lower()

    def note_plsql(self, sql: str) -> None:
        self._opaque = self._opaque or _PLSQL.match(sql) is not None

    async def execute(
        self,
        sql: str,
        parameters: Any,
        tx_options: TransactionOptions | None,
        cursor: Any = None,
        direct: bool = False,
    ) -> Result:
        async def run() -> Result:
            await cursor.execute(sql, parameters)
            description = cursor.description
            if description is None:
                self.note_statement(sql)
                return Result(rowcount=_count(sql, cursor, direct))
            rows = await cursor.fetchall()
            if direct and tx_options is None and self.in_transaction:
                # The driver sends the autocommit flag with a query's first run only.
                await self.native.commit()
            return Result(description, rows, len(rows))

        self.note_plsql(sql)
        is_lone_read = direct and tx_options is None and reads_only(sql, "oracle")
        if is_lone_read and self.holds_users_work:
            return await self.read(sql, parameters, cursor)
        with self._using(cursor) as cursor:
            # A lone query reads the same under either level, so it need not change the session's.
            return await self.call(run, tx_options, direct and not is_lone_read)

    async def read(self, sql: str, parameters: Any, cursor: Any) -> Result:
        deferred = self.state.deferred
        try:
            return await self.execute(sql, parameters, self.tx_options, cursor)
        finally:
            # A view may hide a database link. `in_transaction` then shows what the server says.
            self.state.end_transaction()
            if deferred is not None:
                self.state.defer(deferred)

    async def execute_many(
        self,
        sql: str,
        parameters: Sequence[Any],
        tx_options: TransactionOptions | None,
        cursor: Any = None,
        direct: bool = False,
    ) -> Result:
        self._row = None
        self.note_plsql(sql)

        async def run() -> None:
            alone = self.native.autocommit
            if alone and self.in_transaction:
                await self.native.commit()  # or undoing a failed batch would undo that work too
            # The driver may send PL/SQL in several round trips, and would commit each.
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
            await self.call(run, tx_options, direct)
            return Result(rowcount=_count(sql, cursor, direct))

    async def execute_all(
        self,
        sql: str,
        parameters: Sequence[Any],
        tx_options: TransactionOptions | None,
        cursor: Any = None,
    ) -> Result:
        # Oracle undoes only the row that failed, and lets the transaction commit the earlier ones.
        if tx_options is None or len(parameters) == 1:
            return await self.execute_many(sql, parameters, tx_options, cursor, direct=True)
        await self.execute("SAVEPOINT asyncdb_batch", None, tx_options)
        try:
            return await self.execute_many(sql, parameters, tx_options, cursor, direct=True)
        except Exception as error:
            self.diagnose(error)
            if not self.closed:
                try:
                    await self.execute("ROLLBACK TO SAVEPOINT asyncdb_batch", None, tx_options)
                except oracledb.Error:
                    self.terminate()  # the only way left to keep those rows from being committed
            raise

    async def open_cursor(
        self, sql: str, parameters: Any, tx_options: TransactionOptions | None, cursor: Any = None
    ) -> ServerCursor:
        with self._using(cursor) as cursor:
            await self.call(lambda: cursor.execute(sql, parameters), tx_options)
            self.note_statement(sql)
            return OracleCursor(self, cursor)

    # Two-phase commit

    async def begin_branch(self, xid: Sequence[Any]) -> None:
        tx_options = self.tx_options._replace(read_only=None)
        await self.call(lambda: self.native.tpc_begin(self.native.xid(*xid)), tx_options)
        self._branch, self._xid = Branch.OPEN, tuple(xid)

    async def prepare_branch(self) -> None:
        if await self.shield.run(self.native.tpc_prepare):
            self._branch = Branch.PREPARED
        else:
            # It only read, and is over already.
            self._branch = None
            self.state.end_transaction()

    async def end_branch(self, commit: bool, xid: Sequence[Any], recover: bool) -> None:
        """Decide this session's prepared branch, or any other."""
        end = self.native.tpc_commit if commit else self.native.tpc_rollback
        if recover or tuple(xid) != self._xid:
            await self.shield.run(lambda: end(self.native.xid(*xid)))
        elif self._branch is not None:
            await self.shield.run(end)
        if tuple(xid) == self._xid:
            self._branch = self._xid = None
            self.state.end_transaction()

    # Cleanup

    @contextmanager
    def _timeout(self, seconds: float | None) -> Iterator[None]:
        """Bound a blocking call. An async one is bounded by whoever waits for it."""
        if runtime.IS_ASYNC or seconds is None:
            yield
            return
        before, self.native.call_timeout = self.native.call_timeout, max(1, int(seconds * 1000))
        try:
            yield
        finally:
            if self._wire.is_open:
                self.native.call_timeout = before

    async def ping(self, timeout: float) -> None:
        with self._timeout(timeout):
            await self.shield.run(self.native.ping)

    async def reset(self) -> None:
        with self._timeout(_TIDY_TIMEOUT):
            await self.shield.run(lambda: self._apply(self.tx_options.isolation))

    @property
    def can_start_afresh(self) -> bool:
        # Oracle has no command that does it, so this holds only if there is nothing to drop.
        return not (self._altered or self._opaque)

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
        if not (runtime.IS_ASYNC or self.from_creator):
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
        if self._wire.is_ours and (self.from_creator or not runtime.IS_ASYNC):
            with suppress(RuntimeError):  # no loop is running
                runtime.Job(self._let_go, inline=True)

    def break_off(self) -> None:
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
        if _is_recoverable(error):
            self.state.retire("draining")
        return oracle_codes.diagnose(str(error))

    def leaves_commit_in_doubt(self, error: Exception) -> bool:
        return _is_recoverable(error)

    @classmethod
    def is_transient(cls, error: Exception) -> bool:
        network = isinstance(error, OSError) or _is_recoverable(error)
        return network or oracle_codes.is_transient(str(error))

    @staticmethod
    def is_full(error: Exception) -> bool:
        return oracle_codes.is_full(str(error))

    def failed_row(self, error: Exception) -> int | None:
        return self._row


async def _nothing() -> None:
    pass


def _count(sql: str, cursor: Any, direct: bool) -> int:
    """The driver says 0 for DDL and PL/SQL, where the direct API promises -1."""
    return int(cursor.rowcount) if not direct or _DML.match(sql) else -1


def _is_recoverable(error: Exception) -> bool:
    """Whether the driver takes it for an outage of the instance, such as a switchover."""
    details = error.args[0] if isinstance(error, oracledb.Error) and error.args else None
    return bool(getattr(details, "isrecoverable", False))
