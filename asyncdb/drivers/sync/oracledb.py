# Generated from asyncdb/drivers/aio/oracledb.py by `make generate`. Do not edit.
"""The python-oracledb driver."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self, TypeVar

import oracledb
from sqlalchemy import exc

from asyncdb import errors
from asyncdb.drivers.sync.base import Driver, ServerCursor
from asyncdb.drivers.values import Result, Shared, Traits
from asyncdb.runtime import on_threads as runtime

T = TypeVar("T")

_KINDS: dict[str, type[exc.DBAPIError]] = {
    "ORA-00001": errors.UniqueViolation,
    "ORA-02291": errors.ForeignKeyViolation,
    "ORA-02292": errors.ForeignKeyViolation,
    "ORA-01400": errors.NotNullViolation,
    "ORA-01407": errors.NotNullViolation,
    "ORA-02290": errors.CheckViolation,
    "ORA-08177": errors.SerializationFailure,
    "ORA-00060": errors.Deadlock,
    "ORA-01013": errors.QueryCanceled,
    # call_timeout, in thin and in thick mode
    "DPY-4024": errors.QueryCanceled,
    "DPI-1067": errors.QueryCanceled,
}
_CODE = re.compile(r"\b(?:ORA|DPY|DPI)-\d+")
_CONSTRAINT = re.compile(r'constraint \((?:[^.)]*\.)?"?([^)"]+)"?\)')
_LOST = {
    *("DPY-1001", "DPY-4011", "DPI-1010", "DPI-1080"),
    *("ORA-00028", "ORA-01033", "ORA-02396", "ORA-03113", "ORA-03114", "ORA-03135"),
}
# The network or listener, an instance that is starting or stopping, or no free session.
_TRANSIENT = re.compile(
    r"DPY-(600[0135]|4011|4024)|ORA-(125\d\d|12170|0311[34]|0103[34]|0109[02]|01089|0001[89]|00020)"
)
_SETS_ISOLATION = re.compile(r"\s*alter\s+session\s+set\s+isolation_level", re.IGNORECASE)
_TIDY_TIMEOUT = 3.0


class OracleCursor(ServerCursor):
    def __init__(self, driver: "OracledbDriver", cursor: Any) -> None:
        self.description = cursor.description
        self._driver = driver
        self._cursor = cursor

    def fetch(self, count: int) -> list[Any]:
        rows: list[Any] = self._driver.shield.run(lambda: self._cursor.fetchmany(count))
        return rows

    def discard(self) -> bool:
        self._driver.close_cursor(self._cursor)
        return False


class OracledbDriver(Driver):
    """Every call runs behind the shield.

    When cancelled, the driver sends a break and waits for the server with no limit, and a second
    cancellation during that wait leaves the connection out of step while it looks healthy.
    """

    database = "Oracle"
    isolation_levels = ("READ COMMITTED", "SERIALIZABLE")
    releases_savepoints = False
    has_deferrable = False
    has_copy = False
    needs_cursor = True
    survives_cancellation = False

    def __init__(self, native: Any, shared: Shared) -> None:
        super().__init__(native, shared)
        self._dead = False
        # The level that we last gave the session.
        self._level: str | None = None
        self._sealed = False
        self._row: int | None = None
        with suppress(oracledb.Error):
            self.address = (native.host, native.port, native.service_name)

    @classmethod
    def connect(cls, arguments: Mapping[str, Any], shared: Shared) -> Self:
        try:
            return cls(oracledb.connect(**arguments), shared)
        except (oracledb.Error, OSError) as error:
            raise cls.connect_error(shared.dbapi, error, error)  # noqa: B904

    @property
    def autocommit(self) -> bool:
        return not self.closed and bool(self.native.autocommit)

    @autocommit.setter
    def autocommit(self, value: bool) -> None:
        if not self.closed:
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

    def seal(self) -> None:
        self._sealed = True

    # Statements

    def call(self, function: Callable[[], runtime.Pending[T]], traits: Traits | None) -> T:
        starting = not self.in_transaction
        committing = traits is None and starting
        autocommit = self.native.autocommit
        self.begun = not committing

        def run() -> T:
            self.native.autocommit = False
            try:
                if starting:
                    self._apply((traits or self.traits).isolation)
                    if traits is not None and traits.read_only:
                        self._command("SET TRANSACTION READ ONLY")
                self.native.autocommit = committing
                return function()
            finally:
                self.autocommit = autocommit

        return self.shield.run(run)

    def _apply(self, level: str | None) -> None:
        if level != self._level:
            name = level or self.shared.default_isolation or "READ COMMITTED"
            if name not in self.isolation_levels:
                raise exc.ArgumentError(f"Oracle has no isolation level {name!r}")
            self._level = "unknown"
            self._command(f"ALTER SESSION SET ISOLATION_LEVEL={name}")
            self._level = level

    def _command(self, sql: str) -> None:
        with self.native.cursor() as cursor:
            cursor.execute(sql)

    def close_cursor(self, cursor: Any) -> None:
        # The driver closes it on the server along with its next call. One that an abandoned
        # call is still using closes when it is collected.
        if not (self.shield.busy or self.inherited):
            with suppress(oracledb.Error):
                cursor.close()

    def note_statement(self, sql: str | None) -> None:
        if self._sealed and sql and _SETS_ISOLATION.match(sql):
            # The borrower's choice holds until the pool restores the settings.
            level = "SERIALIZABLE" if "serializable" in sql.lower() else "READ COMMITTED"
            self._level = level
            self.traits = self.traits._replace(isolation=level)

    def execute(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> Result:
        cursor = self.native.cursor() if cursor is None else cursor

        def run() -> Result:
            cursor.execute(sql, parameters)
            description = cursor.description
            if description is None:
                self.note_statement(sql)
                return Result(rowcount=cursor.rowcount)
            rows = cursor.fetchall()
            return Result(description, rows, len(rows))

        return self.call(run, traits)

    def execute_many(
        self, sql: str, parameters: Sequence[Any], traits: Traits | None, cursor: Any = None
    ) -> Result:
        cursor = self.native.cursor() if cursor is None else cursor
        alone = traits is None and not self.in_transaction
        self._row = None
        try:
            self.call(lambda: cursor.executemany(sql, list(parameters)), traits)
        except oracledb.Error as error:
            with suppress(oracledb.Error):
                if getattr(error.args[0], "code", 0):
                    # The server counts the rows that went in before the bad one.
                    self._row = cursor.rowcount
                if alone and not self.closed:
                    # Those rows are pending now, and the next statement would commit them.
                    self.shield.run(self.native.rollback)
            raise
        return Result(rowcount=cursor.rowcount)

    def open_cursor(
        self, sql: str, parameters: Any, traits: Traits | None, cursor: Any = None
    ) -> ServerCursor:
        cursor = self.native.cursor() if cursor is None else cursor
        self.call(lambda: cursor.execute(sql, parameters), traits)
        self.note_statement(sql)
        return OracleCursor(self, cursor)

    def commit(self) -> bool:
        self.begun = False
        self.shield.run(self.native.commit)
        return True

    def rollback(self) -> None:
        self.begun = False
        with self._timeout(_TIDY_TIMEOUT * 20):
            self.shield.run(self.native.rollback)

    # Upkeep

    @contextmanager
    def _timeout(self, seconds: float) -> Iterator[None]:
        """Bound a blocking call. An async one is bounded by whoever waits for it."""
        if runtime.IS_ASYNC:
            yield
            return
        before, self.native.call_timeout = self.native.call_timeout, int(seconds * 1000)
        try:
            yield
        finally:
            with suppress(oracledb.Error):
                self.native.call_timeout = before

    def ping(self, timeout: float) -> None:
        with self._timeout(timeout):
            self.shield.run(self.native.ping)

    def reset(self) -> None:
        with self._timeout(_TIDY_TIMEOUT):
            self.shield.run(lambda: self._apply(self.traits.isolation))

    def recover(self) -> None:
        if not self.shield.interrupt():
            self.cancel()
            raise ConnectionError("the driver was interrupted in the middle of a call")
        self.shield.wait()
        # Shows that the connection is in step, and takes the blow of a break that came late.
        self.rollback()

    def cancel(self) -> None:
        with suppress(oracledb.Error):
            self.native.cancel()

    def close(self) -> None:
        if not self.closed:
            with self._timeout(_TIDY_TIMEOUT):
                self.shield.run(self.native.close)

    def terminate(self) -> None:
        self._dead = True
        with suppress(oracledb.Error, OSError, RuntimeError):
            if runtime.IS_ASYNC:
                self.native.terminate()
            else:
                with self._timeout(0.2):
                    self.native.close()

    def sever(self) -> None:
        if runtime.IS_ASYNC:
            self.terminate()
        else:
            with suppress(oracledb.Error, OSError):
                self.native.cancel()

    # Errors

    def diagnose(self, error: Exception) -> errors.Diagnosis:
        if not isinstance(error, oracledb.Error):
            self._dead = self._dead or isinstance(error, ConnectionError)
            return errors.Diagnosis()
        message = str(error)
        codes = _CODE.findall(message)
        # A deferred constraint is reported below "transaction rolled back".
        code = next((code for code in codes if code != "ORA-02091"), "")
        if code in _LOST or getattr(error.args[0], "is_session_dead", False):
            self._dead = True
        constraint = _CONSTRAINT.search(message)
        name = constraint[1] if constraint else None
        # As SQLAlchemy shows names: one that Oracle folded to upper case is lower case.
        return errors.Diagnosis(_KINDS.get(code), name.lower() if name and name.isupper() else name)

    @classmethod
    def is_transient(cls, error: Exception) -> bool:
        return isinstance(error, OSError) or bool(_TRANSIENT.search(str(error)))

    def failed_row(self, error: Exception) -> int | None:
        return self._row
