"""What is known of one replica, and whether reads may go there."""

import logging
from time import monotonic

from asyncdb.replication.lock import lock
from asyncdb.replication.positions import StandbyReport
from asyncdb.replication.primary import Primary
from asyncdb.stats import ReplicaState

# A replica is left out once it has not answered for this long, or is this many seconds behind.
TRUSTED_FOR = 0.75
MOST_LAG = 5.0

_log = logging.getLogger("asyncdb")


class Standby:
    def __init__(self, name: str, primary: Primary) -> None:
        self.name = name
        self.report: StandbyReport | None = None
        # What it has replayed of the primary's timeline, or -1 if it is not known to follow that.
        self.lsn = -1
        # Reads may go there until this time, which is in the past unless its state is "ready".
        self.usable_until = 0.0
        self.lag_seconds: float | None = None
        self.lag_bytes: int | None = None
        self._primary = primary
        self._state: ReplicaState = "starting"
        self._answered_at = 0.0
        self._has_failed = False

    @property
    def state(self) -> ReplicaState:
        is_overdue = self._state == "ready" and monotonic() >= self.usable_until
        return "silent" if is_overdue else self._state

    def learn(self, report: StandbyReport) -> None:
        """The latest report counts even if its position is lower, as it can be after a crash."""
        with lock:
            if self.report is None or report.asked_at >= self.report.asked_at:
                self.report, self._answered_at, self._has_failed = report, monotonic(), False
                self.judge()

    def fail(self, error: BaseException) -> None:
        with lock:
            self._has_failed = True
            is_silent = isinstance(error, TimeoutError)
            self._become("silent" if is_silent else "down", "" if is_silent else f": {error}")

    def forget(self) -> None:
        with lock:
            self.report, self.lsn, self._has_failed = None, -1, False
            self._state, self.usable_until = "starting", 0.0
            self.lag_seconds = self.lag_bytes = None

    def judge(self) -> None:
        """Called whenever either server has reported."""
        with lock:
            state = self._compare()
            if not self._has_failed:
                self._become(state)

    def _compare(self) -> ReplicaState:
        report, latest = self.report, self._primary.latest
        state: ReplicaState
        if report is None or latest is None:
            state = "starting"
        elif report.position is None:
            state = "not a standby"
        elif report.system != latest.system:
            state = "other cluster"
        elif report.position.timeline != latest.position.timeline:
            state = "other timeline"
        else:
            self.lsn = lsn = report.position.lsn
            self.lag_bytes = max(0, latest.flushed - lsn)
            self.lag_seconds = self._primary.seconds_behind(lsn, report.commit_age, monotonic())
            return "far behind" if self.lag_seconds > MOST_LAG else "ready"
        self.lsn, self.lag_seconds, self.lag_bytes = -1, None, None
        return state

    def _become(self, state: ReplicaState, cause: str = "") -> None:
        before, self._state = self._state, state
        self.usable_until = self._answered_at + TRUSTED_FOR if state == "ready" else 0.0
        if state == before or state == "starting":
            return
        if state != "ready":
            _log.warning("the replica %s is left out (%s)%s", self.name, state, cause)
        elif before != "starting":
            _log.info("the replica %s is in use again", self.name)
