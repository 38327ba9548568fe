"""The speeds that asyncdb aims for, and whether a run shows them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from benchmarks.plan import (
    BUSY,
    CROWDED,
    DELAYED,
    LOOPBACK,
    OURS,
    POSTGRES,
    READERS,
    REPLICATED,
    SESSIONS,
    UNBATCHED,
    WORKS,
    tasks_of,
)
from benchmarks.results import Result, Spread

_FLAT_MIB = 5.0
_ALL_OURS = (*OURS, *SESSIONS, "direct-orm")


@dataclass(frozen=True)
class Verdict:
    target: str
    where: str
    bound: float
    at_most: bool
    measured: Spread | None

    def meets(self, value: float) -> bool:
        value = round(value, 2)  # As it is shown.
        return value <= self.bound if self.at_most else value >= self.bound

    @property
    def holds(self) -> bool | None:
        return None if self.measured is None else self.meets(self.measured.median)

    @property
    def unanimous(self) -> bool:
        """Whether every round falls on the same side of the bound."""
        found = self.measured
        return found is None or self.meets(found.low) == self.meets(found.high)


class _Judge:
    def __init__(self, results: Sequence[Result]) -> None:
        self._results = results
        # Rows of the benchmark whose speed has a target of its own.
        self._judged: set[tuple[object, str]] = set()

    def _find(self, driver: str, work: str, network: str, tasks: int) -> Result | None:
        """Heavy work counts at whichever number of tasks is nearest."""
        found = [
            result
            for result in self._results
            if (result.case.driver, result.case.work, result.case.network)
            == (driver, work, network)
            and (result.case.heavy or result.case.tasks == tasks)
        ]
        return min(found, key=lambda result: abs(result.case.tasks - tasks), default=None)

    def _verdict(
        self,
        target: str,
        driver: str,
        result: Result | None,
        measure: Callable[[Result], Spread | None],
        bound: float,
        at_most: bool = False,
    ) -> Verdict:
        where = f"{driver}, {tasks_of(result.case.tasks)}" if result else driver
        if result and result.case.network != LOOPBACK:
            where += f", {result.case.network}"
        return Verdict(target, where, bound, at_most, measure(result) if result else None)

    def speed(
        self,
        work: str,
        name: str,
        other: str,
        bound: float,
        drivers: Sequence[str] = POSTGRES,
        network: str = LOOPBACK,
        tasks: int = BUSY,
    ) -> Iterator[Verdict]:
        for driver in drivers:
            result = self._find(driver, work, network, tasks)
            if result and other == "stock":
                self._judged.add((result.case, name))
            target = f"{work}: {name} / {other}"
            yield self._verdict(target, driver, result, lambda r: r.ratio(name, other), bound)

    def batch(self, bound: float, network: str, tasks: int) -> Verdict:
        return self._verdict(
            "batch: direct / the faster way in turn",
            "psycopg",
            self._find("psycopg", "batch", network, tasks),
            lambda r: r.ratio_to_fastest("direct", UNBATCHED),
            bound,
        )

    def waits(
        self, work: str, name: str, bound: int, drivers: Sequence[str] = POSTGRES
    ) -> Iterator[Verdict]:
        for driver in drivers:
            result = self._find(driver, work, DELAYED, 1)
            target = f"{work}: {name}, round trips waited for"
            yield self._verdict(
                target, driver, result, lambda r: r.figure(name, "waited_for"), bound, True
            )

    def readers(self, speed: float, share: float) -> Iterator[Verdict]:
        for name, plain in READERS.items():
            yield from self.speed(REPLICATED, name, plain, speed)
            for driver in POSTGRES:
                result = self._find(driver, REPLICATED, LOOPBACK, BUSY)
                measured = result.figure(name, "on_replicas") if result else None
                target = f"{REPLICATED}: {name}, share of other users' reads"
                yield Verdict(target, f"{driver}, {BUSY} tasks", share, False, measured)

    def long_stream(self, bound: float) -> Iterator[Verdict]:
        """Stock takes up to half a minute, so unless it ran, its pace in `stream` stands in."""
        for driver in POSTGRES:
            short, long = (self._find(driver, w, LOOPBACK, 1) for w in ("stream", "long-stream"))
            if not (short and long) or "stock" in long.turns:
                yield from self.speed("long-stream", "direct", "stock", bound, [driver])
                continue
            ours, stock = long.figure("direct", "per_second"), short.figure("stock", "per_second")
            measured = None
            if ours and stock:
                scale = long.case.rows / (short.case.rows * stock.median)
                measured = Spread(*(speed * scale for speed in ours))
            target = "long-stream: direct / stock in stream, by the row"
            yield Verdict(target, driver, bound, False, measured)

    def flat_memory(self) -> Iterator[Verdict]:
        for driver in POSTGRES:
            found = (self._find(driver, work, LOOPBACK, 1) for work in ("stream", "long-stream"))
            short, long = (result and result.figure("direct", "peak_mib") for result in found)
            growth = Spread(*(peak - short.median for peak in long)) if short and long else None
            target = "long-stream: direct, MiB more than in stream"
            yield Verdict(target, driver, _FLAT_MIB, True, growth)

    def crowding(
        self, label: str, above: str, below: str, bound: float, at_most: bool
    ) -> Iterator[Verdict]:
        for driver in POSTGRES:
            result = self._find(driver, "read", LOOPBACK, CROWDED)
            for name in OURS:
                measured = result.own_ratio(name, above, below) if result else None
                where = f"{driver}, {CROWDED} tasks"
                yield Verdict(f"read: {name}, {label}", where, bound, at_most, measured)

    def oracle(self) -> Iterator[Verdict]:
        for work in WORKS:
            result = self._find("oracledb", work, DELAYED, 1)
            if result is None and work in ("long-stream", REPLICATED):
                continue
            ratios = [result.ratio(name, name="round_trips") for name in _ALL_OURS if result]
            worst = max(filter(None, ratios), default=None)
            where = "oracledb" + (" on the Mirror" if result and result.case.mirror else "")
            yield Verdict(f"{work}: round trips / stock, the worst", where, 1, True, worst)

    def other_rows(self) -> Iterator[Verdict]:
        """The rows that are slower than stock, and the slowest of those that are not."""
        passed = []
        for result in self._results:
            case = result.case
            for name in _ALL_OURS:
                if (case, name) not in self._judged and (ratio := result.ratio(name)):
                    where = f"{case.driver}, {tasks_of(case.tasks)}, {case.network}"
                    verdict = Verdict(f"{case.work}: {name} / stock", where, 1, False, ratio)
                    if verdict.holds:
                        passed.append((ratio, where, f"{case.work}: {name} / stock"))
                    else:
                        yield verdict
        if passed:
            ratio, where, target = min(passed)
            yield Verdict(
                f"{target}, the least of {len(passed)} other rows", where, 1, False, ratio
            )


def judge(results: Sequence[Result]) -> list[Verdict]:
    judge = _Judge(results)
    return [
        *judge.speed("read", "engine", "stock", 1.25),
        *judge.waits("read", "engine", 2),
        *judge.speed("orm", "engine", "stock", 1.15),
        *judge.speed("orm", "session", "stock", 1.5),
        *judge.waits("orm", "session", 1),
        *judge.speed("orm", "session-lazy", "stock", 1.9),
        *judge.speed("orm", "session", "stock", 2.2, network=DELAYED, tasks=1),
        *judge.speed("http", "session", "stock", 1.2, ["asyncpg"]),
        *judge.speed("http", "lazy-loading", "session", 0.95),
        *judge.speed("read", "engine-lazy", "stock", 1.7),
        *judge.waits("read", "engine-lazy", 1),
        *judge.speed("read", "direct", "stock", 4, ["asyncpg"]),
        *judge.speed("read", "direct", "raw-no-reset", 1, ["asyncpg"]),
        *judge.speed("object", "direct", "tortoise", 1.2, ["asyncpg"]),
        *judge.speed("object", "direct", "oxyde", 1, ["asyncpg"]),
        *judge.speed("objects", "direct", "oxyde", 1, ["asyncpg"]),
        judge.batch(1.5, LOOPBACK, BUSY),
        judge.batch(4, DELAYED, BUSY),
        judge.batch(4, DELAYED, 1),
        *judge.waits("batch", "direct", 1, ["psycopg"]),
        *judge.speed("fetch", "direct", "raw", 0.8, ["asyncpg"]),
        *judge.speed("stream", "direct", "stock", 4),
        *judge.long_stream(4),
        *judge.flat_memory(),
        *judge.speed("load", "direct", "stock", 4),
        *judge.crowding("p99 / p50", "p99_ms", "p50_ms", 2, True),
        *judge.crowding(
            f"throughput / that at {BUSY}", "per_second", "per_second_at_50", 0.9, False
        ),
        *judge.readers(speed=0.9, share=0.9),
        *judge.oracle(),
        *judge.other_rows(),
    ]
