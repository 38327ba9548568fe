"""Noting a connection's commits, for the readers that must see them.

It costs nothing unless the pool has replicas, or the caller is inside `consistency()`. Only where
both hold is the server asked for its position at once, as the block's token may be wanted next.
"""

from collections.abc import Callable
from time import monotonic
from typing import TypeVar, TypeVarTuple

from asyncdb.aio.drivers.base import Driver
from asyncdb.aio.drivers.postgres.positions import ask_primary
from asyncdb.aio.pool.cleanup import Cleanup, CleanupStep
from asyncdb.replication.commits import Commits
from asyncdb.replication.consistency import entered
from asyncdb.replication.primary import Primary
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.sql.reading import Bearing, bearing_of
from asyncdb.sql.set_local import Kind, kind_of

T = TypeVar("T")
Args = TypeVarTuple("Args")

# How long a caller whose commit has succeeded is kept waiting for its position.
POSITION_TIMEOUT = 0.5


class Ledger:
    """What a pool with replicas has committed, and where its primary is."""

    def __init__(self) -> None:
        self.primary = Primary()
        self.commits = Commits()
        # Called after each report, since the replicas' states depend on it.
        self.on_report: Callable[[], None] = lambda: None

    async def ask(self, driver: Driver, connected_at: float) -> bool:
        """Learn the position. False if this connection's server is no longer the primary."""
        report = await ask_primary(driver)
        before = self.primary.latest
        if report is None or not self.primary.learn(report, connected_at):
            return False
        if before is not None and (
            before.system != report.system or before.position.timeline < report.position.timeline
        ):
            # The old primary may live on, and lacks whatever is committed from now on.
            driver.engine_state.retire("failover")
        self.commits.cover(self.primary)
        self.on_report()
        return True


class Committing(Cleanup):
    # None unless the connection is to a primary that has replicas.
    ledger: Ledger | None = None

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self.connected_at = monotonic()

    @property
    def can_commit_unseen(self) -> bool:
        return self.state.is_exposed and not self.closed

    def _all_commits(self) -> list[Commits]:
        """Those that a commit by the running task belongs among."""
        scopes = entered()
        found = [scope.commits for scope in scopes]
        if self.ledger is not None:
            found.append(self.ledger.commits)
            for scope in scopes:
                scope.primaries.add(self.ledger.primary)
        return found

    def _note_exposure(self) -> None:
        if self._is_noted(harmless=False):
            for commits in self._all_commits():
                commits.note_exposed(self)

    def _is_noted(self, harmless: bool) -> bool:
        return not harmless and self.state.is_set_up and self.driver.has_explicit_begin

    async def _noting_commits(
        self,
        operation: Callable[[*Args], runtime.Pending[T]],
        args: tuple[*Args],
        sql: str | None,
        had_only_read: bool,
    ) -> T:
        """`had_only_read` tells whether an open transaction has held nothing but plain reads."""
        driver = self.driver
        was_open = driver.in_transaction
        try:
            result = await operation(*args)
        except BaseException as error:
            # A lost answer, or an error in a procedure, says nothing of what was committed.
            if self._may_have_committed(sql, was_open, had_only_read, has_failed=True):
                self._note_commit()
                if not isinstance(error, Exception) or driver.left_running(error):
                    self._after_recovery = self._all_commits()
            raise
        if self._may_have_committed(sql, was_open, had_only_read, has_failed=False):
            self._note_commit()
            if entered() and not (driver.in_transaction or self.state.is_exposed):
                await self.ask_position()
        return result

    def _note_commit(self) -> None:
        for commits in self._all_commits():
            commits.note()

    def _may_have_committed(
        self, sql: str | None, was_open: bool, had_only_read: bool, *, has_failed: bool
    ) -> bool:
        driver = self.driver
        if sql is None:
            # A batch that is a transaction of its own, or a BEGIN.
            return not was_open and (has_failed or not driver.in_transaction)
        sql = str(sql)
        bearing = bearing_of(sql)
        if bearing is Bearing.PORTABLE:
            return False
        if bearing is Bearing.ENDS:
            return was_open and not had_only_read
        if kind_of(sql) in (Kind.SCRIPT, Kind.ENDS_TRANSACTION):
            return True
        is_in_ours = was_open or (self.state.has_begun and driver.in_transaction)
        return not (bearing is Bearing.SETS or is_in_ours)

    async def ask_position(self) -> None:
        """A failure is not raised: the commit stands, and a later report will cover it."""
        if self.ledger is None:
            return
        try:
            async with runtime.limit(POSITION_TIMEOUT):
                await self.ledger.ask(self.driver, self.connected_at)
            for scope in entered():
                scope.commits.cover(self.ledger.primary)
        except Exception as error:
            if isinstance(error, TimeoutError) or self.driver.left_running(error):
                # The lock is ours, so the next statement or the end of the loan starts this.
                self._steps.add(CleanupStep.RECOVER)
