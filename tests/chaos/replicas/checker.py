"""Judging reads by the promise, from rows alone: nothing here knows of WAL positions.

Each write stores a new id. A read asks for the latest ids that it is promised, which were all
acknowledged before it began, and must find every one.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple


class Read(NamedTuple):
    promise: str
    way: str
    # The ids that it must find.
    owed: list[int]


class Answer(NamedTuple):
    found: list[int] | None
    # None if it came with no row that could tell.
    on_replica: bool | None


class Miss(NamedTuple):
    read: Read
    answer: Answer
    missing: set[int]
    after_failover: bool


class Checker:
    def __init__(self) -> None:
        self.acknowledged: set[int] = set()
        self.reads = self.on_replicas = self.on_replicas_after_failover = self.lost = 0
        # Reads that a replica answered, by their promise and by their way.
        self.covered: Counter[str] = Counter()
        self.misses: list[Miss] = []
        self._has_failed_over = False

    def note_read(self, read: Read, answer: Answer) -> None:
        if not read.owed:
            return  # It could not have been stale, so it proves nothing.
        self.reads += 1
        if answer.on_replica:
            self.on_replicas += 1
            self.on_replicas_after_failover += self._has_failed_over
            self.covered.update((read.promise, read.way))
        if missing := set(read.owed).difference(answer.found or ()):
            self.misses.append(Miss(read, answer, missing, self._has_failed_over))

    def note_failover(self) -> None:
        """Call this just before the primary dies."""
        self._has_failed_over = True

    def stale(self, stored: Collection[int]) -> list[Miss]:
        """`stored` is what the last primary has. Once the first is dead, no more can be owed."""
        self.lost = len(self.acknowledged.difference(stored))
        return [
            miss
            for miss in self.misses
            if not miss.after_failover or any(key in stored for key in miss.missing)
        ]
