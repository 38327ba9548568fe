# Generated from asyncdb/aio/pool/reading.py by `make generate`. Do not edit.
"""A reader's loan of one connection: read-only, and never behind what the reader must see.

The replica was far enough when the loan began, but the reader may commit more meanwhile. So each
statement is judged again. If the replica lacks something, the statement runs on the primary where
nothing could tell, and otherwise waits for the replica.
"""

from collections.abc import Callable
from time import monotonic
from typing import Any, Protocol, TypeVar, TypeVarTuple, cast

from sqlalchemy import exc

from asyncdb import errors
from asyncdb.replication import standby as limits
from asyncdb.replication.commits import Commits
from asyncdb.replication.primary import Primary
from asyncdb.replication.standby import Standby
from asyncdb.runtime import on_threads as runtime
from asyncdb.sql.purity import is_query
from asyncdb.sql.reading import Bearing, bearing_of
from asyncdb.sql.set_local import Kind, kind_of
from asyncdb.sync.drivers.postgres.driver import PostgresDriver
from asyncdb.sync.drivers.postgres.positions import lsn_text
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.values import BoundValues, Result, TransactionOptions, TransactionSettings

T = TypeVar("T")
Args = TypeVarTuple("Args")

_POLL = 0.005


class Router(Protocol):
    """What a loan on a replica needs of `Replicas`."""

    @property
    def primary(self) -> Primary: ...

    def required(self) -> int | None: ...

    def hurry(self, lsn: int | None, gap: float) -> None: ...

    def run_on_primary(
        self, sql: str, parameters: BoundValues, settings: TransactionSettings | None
    ) -> Result: ...


class Reading:
    """A loan on the primary, which has all the data and must be kept from writing."""

    standby: Standby | None = None
    # It is for one statement, which was judged when the server was chosen and can be run again.
    is_lone = False
    # Whether the open transaction has read already, and whether it is sure to be read-only.
    _is_under_way = _is_read_only = False
    # The options that the connection had, if they were changed.
    _tx_options: TransactionOptions | None = None

    def __init__(self, physical: PhysicalConnection, may_begin: bool = True) -> None:
        self._physical = physical
        self._driver: PostgresDriver = physical.driver  # type: ignore[assignment]
        if may_begin:
            self._tx_options = physical.driver.tx_options
            physical.driver.tx_options = self._tx_options._replace(read_only=True)
        physical.reader = self

    def end(self) -> None:
        self._physical.reader = None
        if (before := self._tx_options) is not None:
            self._driver.tx_options = self._driver.tx_options._replace(read_only=before.read_only)

    def move_to(self, physical: PhysicalConnection) -> None:
        """SQLAlchemy has replaced the connection with another to the same server."""
        Reading(physical)

    def is_behind(self, operation: object, sql: str | None) -> bool:
        return False

    def run_behind(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str | None,
        tx_options: TransactionOptions | None,
        harmless: bool,
    ) -> T:
        physical = self._physical
        return physical.run(operation, args, sql, tx_options, harmless=harmless, is_judged=True)

    def wrapper(
        self, operation: object, sql: str | None, tx_options: TransactionOptions | None
    ) -> Callable[..., Any] | None:
        """What to run the operation through, if anything. The connection's lock is held."""
        if tx_options is not None and tx_options.read_only is False:
            raise exc.InvalidRequestError("A reader's transactions are read-only. Use the primary")
        driver = self._driver
        if not driver.in_transaction:
            self._is_under_way = False
            asks = tx_options is not None and bool(tx_options.read_only)
            self._is_read_only = asks and driver.would_begin(tx_options)
        elif driver.state.is_exposed:
            # Whoever has the driver's connection can begin a new transaction unseen.
            self._is_read_only = False
        bearing = self._bearing(operation, sql)
        if bearing is Bearing.SETS:
            # It may undo the mode, as ROLLBACK TO can, or go on in a new transaction.
            self._is_read_only = False
            self._is_under_way &= kind_of(str(sql)) not in (Kind.ENDS_TRANSACTION, Kind.SCRIPT)
        if bearing is not Bearing.PORTABLE and bearing is not Bearing.BOUND:
            return None
        if bearing is Bearing.BOUND and sql is not None and kind_of(str(sql)) is Kind.SCRIPT:
            raise exc.InvalidRequestError(
                "A reader cannot keep a text of several statements read-only. Run each by itself"
            )
        if self._needs_conditions(sql, bearing):
            return self._under_conditions
        self._is_under_way = True
        return None

    def _bearing(self, operation: object, sql: str | None) -> Bearing | None:
        if sql is not None:
            return bearing_of(str(sql))
        return Bearing.BOUND if operation == self._driver.run_flight else None

    def _needs_conditions(self, sql: str | None, bearing: Bearing) -> bool:
        return not self._is_read_only

    def _position(self) -> str | None:
        return None

    def _under_conditions(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str | None,
        tx_options: TransactionOptions | None,
    ) -> T:
        result = self._driver.for_reader(operation, args, sql, tx_options, self._position())
        # A flight may run in a savepoint, and the mode ends with that.
        self._is_under_way, self._is_read_only = True, sql is not None
        return result


class ReplicaReading(Reading):
    """A loan on a replica, which takes no writes but may lack data."""

    standby: Standby
    # Whether a statement may have left something here that later ones depend on.
    _is_bound = False
    # Whether SQL may have chosen another isolation level than the one that we know of.
    _doubts_level = False
    # What statements that ran on the primary may have seen. Later ones must not see less.
    _seen: Commits | None = None

    def __init__(
        self,
        physical: PhysicalConnection,
        router: Router,
        standby: Standby,
        lsn: int,
        may_begin: bool = True,
    ) -> None:
        Reading.__init__(self, physical, may_begin)
        self.standby = standby
        self._router = router
        # What the latest statement was judged by.
        self._lsn = lsn

    def move_to(self, physical: PhysicalConnection) -> None:
        ReplicaReading(physical, self._router, self.standby, self._lsn)

    def is_behind(self, operation: object, sql: str | None) -> bool:
        if self.is_lone:
            return False
        bearing = self._bearing(operation, sql)
        if bearing is Bearing.SETS or bearing is Bearing.BOUND:
            self._doubts_level |= "isolation" in str(sql).lower()
        if bearing is not Bearing.PORTABLE and bearing is not Bearing.BOUND:
            self._is_bound |= bearing is Bearing.SETS
            return False
        self._is_bound |= bearing is Bearing.BOUND
        lsn = self._router.required()
        if lsn is not None and self._seen is not None:
            seen = self._seen.lsn_on(self._router.primary)
            lsn = None if seen is None else max(lsn, seen)
        if lsn is None or lsn > max(0, self.standby.lsn):
            self._router.hurry(lsn, 10 * _POLL)
            return True
        self._lsn = lsn
        return False

    def run_behind(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str | None,
        tx_options: TransactionOptions | None,
        harmless: bool,
    ) -> T:
        physical, driver = self._physical, self._driver
        # An interrupted transaction or a lost connection gets its usual error.
        if not (physical.state.needs_rollback or physical.closed):
            keeps_snapshot = self._keeps_snapshot(tx_options)
            called: object = operation
            is_portable = not (self._is_bound or physical.state.is_exposed or keeps_snapshot)
            if sql is not None and is_portable and called in (driver.execute, driver.read):
                _, parameters, *_ = cast(tuple[str, BoundValues], args)
                return cast(T, self._run_on_primary(sql, parameters))
            # A snapshot shows nothing later on the primary either.
            has_snapshot = keeps_snapshot and self._is_under_way and driver.in_transaction
            if not has_snapshot or self._doubts_level or physical.state.is_exposed:
                self._catch_up()
        return super().run_behind(operation, args, sql, tx_options, harmless)

    def _keeps_snapshot(self, tx_options: TransactionOptions | None) -> bool:
        driver = self._driver
        if tx_options is None and not driver.in_transaction:
            return False
        if tx_options is not None and tx_options.isolation is not None:
            return tx_options.isolation not in ("READ COMMITTED", "READ UNCOMMITTED")
        if driver.reads_committed() is None:
            self._physical.run(driver.ask_isolation, (), None, None, harmless=True)
        return driver.reads_committed() is False

    def _run_on_primary(self, sql: str, parameters: BoundValues) -> Result:
        result = self._router.run_on_primary(sql, parameters, self._driver.settings)
        self._seen = self._seen or Commits()
        self._seen.note()
        return result

    def _catch_up(self) -> None:
        """Wait until the replica has all that was committed before now."""
        everything, router = Commits(), self._router
        everything.note()
        deadline = monotonic() + limits.MOST_LAG
        while (lsn := everything.lsn_on(router.primary)) is None or lsn > self.standby.lsn:
            if self._physical.closed:
                return
            if monotonic() > deadline or self.standby.state not in ("ready", "silent", "starting"):
                raise self._too_far_behind()
            router.hurry(lsn, _POLL)
            runtime.sleep(_POLL)
        self._lsn = lsn

    def _too_far_behind(self) -> Exception:
        message = (
            f"The replica {self.standby.name} has not caught up with what this reader must see,"
            " and this statement cannot move to the primary. Run the work again on a new connection"
        )
        error = self._driver.dbapi_error(
            self._driver.engine_state.dbapi, RuntimeError(message), always=True
        )
        return errors.mark(error, errors.Diagnosis(errors.SerializationFailure))

    def _needs_conditions(self, sql: str | None, bearing: Bearing) -> bool:
        if self._must_check_position():
            return True
        if self._is_read_only or bearing is Bearing.PORTABLE:
            return False
        # A standby that is promoted takes writes, on the connections that it has too. Queries are
        # spared the setting for as long as it is known as a standby.
        return self.standby.lsn < 0 or sql is None or not is_query(str(sql), "postgresql")

    def _must_check_position(self) -> bool:
        """Whether the server must check its own position, as the reports may be another's.

        A standby that has crashed starts again from an earlier position. A new connection learns
        of that as it opens, but one to a pooler lives on.
        """
        if not self._lsn:
            return False
        if self._driver.pooled:
            return not self._is_under_way
        report = self.standby.report
        return report is None or report.started != self._physical.server_started

    def _position(self) -> str | None:
        return lsn_text(self._lsn) if self._must_check_position() else None
