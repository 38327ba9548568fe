"""What is known of a cluster's primary, from the reports of all the connections to it."""

from collections import deque
from collections.abc import Callable

from asyncdb.replication.lock import lock
from asyncdb.replication.positions import Position, PrimaryReport
from asyncdb.replication.tokens import cluster_key

# How often the history gets an entry, and how many it keeps: an hour's worth under steady writes.
_HISTORY_STEP = 0.25
_HISTORY_SIZE = 14400


class Primary:
    def __init__(self) -> None:
        self.latest: PrimaryReport | None = None
        self.key = b""
        # The highest position that a read was kept from the replicas for.
        self.wanted = 0
        # Called just before another timeline takes over, whose positions mean something else.
        self.on_new_timeline: Callable[[], None] = lambda: None
        # The first position seen on the present timeline, which is at or after its start.
        self._first_lsn = 0
        self._changed_at = 0.0
        # When the flushed position was first seen at each of its values.
        self._history: deque[tuple[float, int]] = deque(maxlen=_HISTORY_SIZE)

    def learn(self, report: PrimaryReport, connected_at: float) -> bool:
        """False if the report is from a server that another has replaced."""
        with lock:
            latest = self.latest
            if latest is None or latest.system != report.system:
                if latest is not None and connected_at < self._changed_at:
                    return False
                self._start_timeline(report)
            elif report.position.timeline < latest.position.timeline:
                return False
            elif report.position.timeline > latest.position.timeline:
                self._start_timeline(report)
            elif report.asked_at > latest.asked_at:
                self.latest = report
                when, flushed = self._history[-1]
                if report.flushed > flushed and report.asked_at - when >= _HISTORY_STEP:
                    self._history.append((report.asked_at, report.flushed))
            return True

    def _start_timeline(self, report: PrimaryReport) -> None:
        self.on_new_timeline()
        self.key, self.wanted = cluster_key(report.system), 0
        self._first_lsn, self._changed_at = report.position.lsn, report.asked_at
        self._history.clear()
        self._history.append((report.asked_at, report.flushed))
        self.latest = report

    def forget(self) -> None:
        """Accept any server as the primary again, even one on an earlier timeline."""
        self.latest = None

    def lsn_for(self, position: Position) -> int | None:
        """How far a standby on the present timeline must be, or None if that is not known."""
        latest = self.latest
        if latest is None or position.timeline > latest.position.timeline:
            return None
        if position.timeline == latest.position.timeline:
            return position.lsn
        # Whatever of it survived the failover lies before the present timeline's start.
        return min(position.lsn, self._first_lsn)

    def seconds_behind(self, lsn: int, commit_age: float | None, now: float) -> float:
        """For how long the primary has had WAL that a standby at `lsn` lacks."""
        with lock:
            since = now
            for when, flushed in reversed(self._history):
                if flushed <= lsn:
                    return max(0.0, now - since)
                since = when
        # It was behind already when the history began.
        return max(0.0, now - since, commit_age or 0.0)
