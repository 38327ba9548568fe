"""The DB-API connection that SQLAlchemy drives, the same for every driver.

Its methods block, by way of SQLAlchemy's greenlet under asyncio. Before it hands out anything that
can reach the server behind asyncdb's back, it tells the physical connection, with `expose`.
"""

import inspect
from collections.abc import Awaitable, Callable
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from asyncdb import errors
from asyncdb.aio.engine.cursor import AdaptedCursor
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.sqlalchemy_private.connections import AdaptedBase
from asyncdb.values import TransactionOptions

T = TypeVar("T")


class AsyncAdaptedConnection(AdaptedBase):
    """Whatever it lacks is looked up on the driver's connection, and needs no awaiting.

    Transaction settings cost no round trip: they go out with the next BEGIN.
    """

    __slots__ = ("__weakref__", "_cursor_class", "dbapi", "must_commit", "physical")

    # SQLAlchemy 2.0 sets connections up through this.
    await_ = staticmethod(runtime.block_on)

    def __init__(self, physical: PhysicalConnection, cursor_class: type[AdaptedCursor]) -> None:
        self.physical = physical
        self.dbapi = physical.driver.engine_state.dbapi
        self._cursor_class = cursor_class
        # Makes this transaction's commit raise if the server rolls back instead.
        self.must_commit = False

    def __repr__(self) -> str:
        # SQLAlchemy's log line and warning for a leaked connection show this.
        loan = self.physical.loan
        held = "" if loan is None else f", {loan.describe(monotonic())}"
        return f"<AdaptedConnection {self.physical.driver.native}{held}>"

    def expose(self) -> Any:
        return self.physical.expose()

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.physical.driver.native, name)
        # The caller could reach the server through anything but a plain value, or Oracle's output
        # handler, which SQLAlchemy reads for each statement.
        is_plain = isinstance(found, str | int | None) or name == "outputtypehandler"
        # Tracers read psycopg's `info`, which runs no statement and so need not be refused.
        if not (is_plain or (name == "info" and self.physical.hides_driver)):
            self.physical.expose()
        return partial(self.call, found) if inspect.iscoroutinefunction(found) else found

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(type(self), name):
            object.__setattr__(self, name, value)
        else:
            setattr(self.physical.driver.native, name, value)

    if not runtime.IS_ASYNC:
        # Under SQLAlchemy's blocking dialects this object is the driver's connection itself, and
        # the drivers' helpers check for that.
        @property  # type: ignore[misc]
        def __class__(self) -> type:
            return type(self.physical.driver.native)

    def call(self, method: Callable[..., Any], *args: object, **kw: object) -> Any:
        """Run a method of the driver's that waits for the server."""
        physical = self.physical
        call = (lambda: method(*args, **kw),)
        return runtime.block_on(
            physical.run(physical.driver.shield.run, call, None, None, harmless=True)
        )

    def run_async(self, fn: Callable[[Any], Awaitable[T]]) -> T:
        physical = self.physical
        runtime.block_on(physical.cleaned_up())
        try:
            return super().run_async(fn)
        except BaseException as error:
            if not isinstance(error, Exception) and not physical.driver.survives_cancellation:
                physical.terminate()
            raise

    def wait_for_cleanup(self, work: runtime.Event | None) -> None:
        if work is not None and not work.is_set and runtime.can_block():
            try:
                runtime.block_on(self.physical.wait_for_cleanup(work))
            except BaseException as error:
                self.physical.mark_survived(error)  # the work goes on, so this is no disconnect
                raise

    # The DB-API

    def cursor(self, *args: object, server_side: bool = False, **kw: object) -> Any:
        """One of ours, unless a blocking program asks for what only the driver's own can do."""
        if not (runtime.IS_ASYNC or server_side) and self._cursor_class.leaves_to_driver(
            self.physical.driver, bool(args or kw)
        ):
            return self.expose().cursor(*args, **kw)
        if not (args or kw):
            return self._cursor_class(self, server_side)
        if self.physical.driver.needs_cursor:
            options = {**dict(zip(("scrollable",), args, strict=False)), **kw}
            return self._cursor_class(self, server_side, **options)
        # psycopg's way to ask for a server-side cursor is to name it.
        return self._cursor_class(self, bool(kw.get("name") or any(args)))

    def ss_cursor(self) -> AdaptedCursor:
        return self._cursor_class(self, True)

    def execute(self, sql: object, *args: object, **kw: object) -> Any:
        cursor = self.cursor()
        cursor.execute(sql, *args, **kw)
        return cursor

    def commit(self) -> None:
        must_commit, self.must_commit = self.must_commit, False
        committed = not self.physical.needs_commit() or runtime.block_on(self.physical.commit())
        if must_commit and not committed:
            raise errors.not_committed()

    def rollback(self) -> None:
        physical = self.physical
        if self.must_commit:
            self.must_commit = False
        if physical.state.is_exposed:
            physical.driver.check_may_end("roll back")
        if (work := physical.rollback()) is not None:
            self.wait_for_cleanup(work)

    def close(self) -> None:
        self.wait_for_cleanup(self.physical.close())

    def terminate(self) -> None:
        self.physical.terminate()

    def ping(self) -> None:
        runtime.block_on(self.physical.ping(30))

    # Transaction settings, under the names that each of SQLAlchemy's adapters has for them

    def current_tx_options(self) -> TransactionOptions | None:
        driver = self.physical.driver
        return None if driver.autocommit else driver.tx_options

    @property
    def autocommit(self) -> bool:
        return self.physical.driver.autocommit

    @autocommit.setter
    def autocommit(self, value: bool) -> None:
        self.check_may_change("autocommit")
        self.physical.driver.autocommit = bool(value)

    @property
    def read_only(self) -> bool | None:
        return self.physical.driver.tx_options.read_only

    @read_only.setter
    def read_only(self, value: bool | None) -> None:
        self.check_may_change("read_only")
        driver = self.physical.driver
        driver.tx_options = driver.tx_options._replace(read_only=value)

    readonly = read_only

    @property
    def deferrable(self) -> bool | None:
        return self.physical.driver.tx_options.deferrable

    @deferrable.setter
    def deferrable(self, value: bool | None) -> None:
        self.check_may_change("deferrable")
        driver = self.physical.driver
        driver.tx_options = driver.tx_options._replace(deferrable=value)

    def check_may_change(self, name: str) -> None:
        physical = self.physical
        # Raising while SQLAlchemy resets a returned connection would keep it out of the pool.
        if not (physical.is_in_transaction and physical.record.in_use):
            return
        if not physical.driver.refuses_changes_in_transaction:
            physical.begin_if_deferred()  # the change is for the next transaction, not for this one
        else:
            raise self.dbapi.ProgrammingError(
                f"cannot change {name!r} while a transaction is open. Commit or roll back first"
            )

    @property
    def isolation_level(self) -> str | int | None:
        """As the driver's stock adapter gives it: psycopg's enum, or a name in lower case."""
        driver = self.physical.driver
        if hasattr(driver.native, "isolation_level"):
            native_level: int | None = driver.native.isolation_level
            return native_level
        level = "AUTOCOMMIT" if driver.autocommit else driver.tx_options.isolation
        return level and level.lower().replace(" ", "_")

    @isolation_level.setter
    def isolation_level(self, level: str | int | None) -> None:
        self.change_isolation_level(level)

    def change_isolation_level(self, level: str | int | None) -> None:
        self.check_may_change("isolation_level")
        driver = self.physical.driver
        # A number is one of psycopg's, which raises ValueError for any other.
        given: str | None = (
            self.dbapi.IsolationLevel(level).name if isinstance(level, int) else level
        )
        name = given and str(getattr(given, "name", given)).upper().replace("_", " ")
        if isinstance(level, str):
            driver.autocommit = name == "AUTOCOMMIT"
        driver.tx_options = driver.tx_options._replace(
            isolation=None if name == "AUTOCOMMIT" else name
        )

    def set_autocommit(self, value: bool) -> None:
        self.autocommit = value

    def set_isolation_level(self, level: str | int | None) -> None:
        self.check_may_change("isolation_level")
        # Where the driver does not refuse, SQLAlchemy's dialects roll back, so that the level
        # holds from the very next statement.
        if self.physical.has_transaction or self.physical.is_in_transaction:
            self.rollback()
        self.isolation_level = level

    def set_read_only(self, value: bool | None) -> None:
        self.read_only = value

    def set_deferrable(self, value: bool | None) -> None:
        self.deferrable = value
