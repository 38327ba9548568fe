"""Places in a PostgreSQL cluster's write-ahead log (WAL), and servers' reports of their own.

Times are those of `time.monotonic`. A report's time is taken before the server is asked, so a
primary's report covers every commit that was acknowledged before that time.
"""

from typing import NamedTuple


class Position(NamedTuple):
    """A promotion starts a new timeline, which reuses the numbers of whatever WAL was lost."""

    timeline: int
    lsn: int


class PrimaryReport(NamedTuple):
    asked_at: float
    # The cluster's system identifier, which all its servers share.
    system: int
    # The end of all the WAL so far, which includes commits made with synchronous_commit off.
    position: Position
    # Only this much has gone to the standbys.
    flushed: int


class StandbyReport(NamedTuple):
    asked_at: float
    system: int
    # What it has replayed, or None if the server is no standby.
    position: Position | None
    # Tells one run of one server from another.
    started: str
    # Seconds since the last commit that it replayed was made, if it has replayed one.
    commit_age: float | None
