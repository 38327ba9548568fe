"""The README's chart: a few comparisons, with one bar for each driver."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.chart import save
from benchmarks.plan import BUSY, DELAYED, LOOPBACK, POSTGRES, RIVALS, UNBATCHED
from benchmarks.results import Result


class _Row(NamedTuple):
    label: str
    work: str
    contender: str
    network: str = LOOPBACK
    tasks: int = BUSY
    against: Sequence[str] = ("stock",)


_ROWS = (
    _Row("Session get", "orm", "session"),
    _Row("Session get, lazy_begin", "orm", "session-lazy"),
    _Row("Session get, 1 task, 1 ms of network", "orm", "session", DELAYED, 1),
    _Row("FastAPI route with a session", "http", "session"),
    _Row("One ORM object, direct API", "object", "direct"),
    _Row("One object, Oxyde", "object", "oxyde"),
    _Row("One object, Tortoise ORM", "object", "tortoise"),
    _Row("100 dataclasses, direct API", "objects", "direct"),
    _Row("100 objects, Oxyde", "objects", "oxyde"),
    _Row("Core read", "read", "engine"),
    _Row("Core read, direct API", "read", "direct"),
    _Row("Batch of 10 reads", "batch", "direct", against=UNBATCHED),
    _Row("Batch, 1 task, 1 ms of network", "batch", "direct", DELAYED, 1, UNBATCHED),
    _Row("copy_in against executemany, 1 task", "load", "direct", tasks=1),
)
_RIVAL = "other libraries"
# Each series with its colour, and its place within a row.
_SERIES = {"asyncpg": ("#08519c", -0.2), "psycopg": ("#9ecae1", 0.2), _RIVAL: ("#aaaaaa", 0.0)}


def _lengths(results: Sequence[Result], row: _Row) -> dict[str, float]:
    return {
        _RIVAL if row.contender in RIVALS else case.driver: ratio.median
        for result in results
        if (case := result.case).driver in POSTGRES
        and (case.work, case.network, case.tasks) == (row.work, row.network, row.tasks)
        and (ratio := result.ratio_to_fastest(row.contender, row.against))
    }


def draw(results: Sequence[Result], path: Path) -> None:
    """Leaves out the rows that the run did not measure, and with none draws nothing."""
    rows = {row.label: found for row in _ROWS if (found := _lengths(results, row))}
    if not rows:
        return
    figure = Figure(figsize=(8, 1.2 + 0.36 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    for name, (colour, offset) in _SERIES.items():
        lengths = {
            n + offset: found[name] for n, found in enumerate(rows.values()) if name in found
        }
        if lengths:
            bars = axes.barh(list(lengths), list(lengths.values()), 0.38, color=colour, label=name)
            axes.bar_label(bars, fmt="%.1f", padding=3, fontsize=9)
    axes.axvline(1, color="#555555", linewidth=0.8, linestyle=":")
    axes.set_yticks(range(len(rows)), list(rows))
    axes.invert_yaxis()
    axes.margins(x=0.08, y=0.02)
    axes.set_xlabel(
        "Throughput, where SQLAlchemy's own dialect and session are 1.\n"
        "For a batch, 1 is the same reads in turn on the direct API."
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper right", ncols=len(_SERIES))
    save(figure, path)
