"""A set of commits that a reader must see, and the position that stands for them.

A commit is noted by its time alone, which costs nothing and cannot fail. Any report that the
primary was asked for afterwards gives a position. Until there is one, only the primary will do.
"""

import math
from time import monotonic
from typing import Protocol

from asyncdb.replication.lock import lock
from asyncdb.replication.positions import PrimaryReport
from asyncdb.replication.primary import Primary


class Exposed(Protocol):
    """A connection whose borrower has the driver's own, and so can commit unseen."""

    @property
    def can_commit_unseen(self) -> bool: ...


class Commits:
    __slots__ = ("_covers", "_exposed", "_latest")

    def __init__(self) -> None:
        self._latest = 0.0
        self._exposed: set[Exposed] = set()
        # The earliest report that covers them all. Later ones would only demand more of a standby.
        self._covers: dict[Primary, PrimaryReport] = {}

    def note(self) -> None:
        """Something may have been committed just now."""
        with lock:
            self._latest = monotonic()

    def note_exposed(self, connection: Exposed) -> None:
        with lock:
            self.latest()
            self._exposed.add(connection)

    def latest(self) -> float:
        """The time of the last: 0 if there is none, and infinite while more may come unseen."""
        if self._exposed:
            with lock:
                if ended := [each for each in self._exposed if not each.can_commit_unseen]:
                    self.note()
                    self._exposed.difference_update(ended)
                if self._exposed:
                    return math.inf
        return self._latest

    def cover(self, primary: Primary) -> PrimaryReport | None:
        """A report of the primary's that came after them all, if there is one."""
        last, newest = self.latest(), primary.latest
        if newest is None or newest.asked_at <= last:
            return None
        report = self._covers.get(primary)
        # A primary that has crashed, or was replaced, can be at an earlier position than before.
        if (
            report is None
            or report.asked_at <= last
            or report.system != newest.system
            or report.position > newest.position
        ):
            report = self._covers[primary] = newest
        return report

    def lsn_on(self, primary: Primary) -> int | None:
        """How far a standby must be to have them all, or None if that is not known yet."""
        if not self.latest():
            return 0
        report = self.cover(primary)
        return None if report is None else primary.lsn_for(report.position)
