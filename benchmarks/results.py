"""What was measured, and the statistics drawn from it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from benchmarks.plan import Case


@dataclass(frozen=True)
class Turn:
    """One contender's figures in one round. None stands for what was not measured."""

    requests: int
    cpu_us: float
    """For each request, as are the round trips."""
    round_trips: float | None
    per_second: float | None = None
    p50_ms: float | None = None
    p99_ms: float | None = None
    peak_mib: float | None = None
    per_second_at_50: float | None = None
    """At 500 tasks: the throughput in a turn at 50, taken right beside this one."""
    waited_for: int | None = None
    """Round trips again, counted once before the turns."""
    on_replicas: float | None = None
    """The share of other users' reads that a replica answered."""


class Spread(NamedTuple):
    median: float
    low: float
    high: float


def spread(values: Iterable[float | None]) -> Spread | None:
    known = [value for value in values if value is not None]
    return Spread(median(known), min(known), max(known)) if known else None


def _divide(above: float | None, below: float | None) -> float | None:
    return above / below if above is not None and below else None


@dataclass
class Result:
    case: Case
    turns: dict[str, list[Turn]] = field(default_factory=dict)

    def figure(self, contender: str, name: str) -> Spread | None:
        return spread(self._values(contender, name))

    def ratio(
        self, contender: str, other: str = "stock", name: str = "per_second"
    ) -> Spread | None:
        """Round by round, so that whatever slowed the machine slowed both.

        If one of the two left early, the later rounds do not count.
        """
        return spread(map(_divide, self._values(contender, name), self._values(other, name)))

    def ratio_to_fastest(self, contender: str, others: Iterable[str]) -> Spread | None:
        """The lowest of the ratios, by its median. None unless all of them were measured."""
        ratios = [self.ratio(contender, other) for other in others]
        return None if None in ratios else min(filter(None, ratios))

    def own_ratio(self, contender: str, above: str, below: str) -> Spread | None:
        return spread(map(_divide, self._values(contender, above), self._values(contender, below)))

    def _values(self, contender: str, name: str) -> list[float | None]:
        return [getattr(turn, name) for turn in self.turns.get(contender, [])]
