"""One chart: a panel for each driver, and in it a group of bars for each work."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from benchmarks.plan import BUSY, CONTENDERS, LOOPBACK, WORKS, tasks_of
from benchmarks.results import Result, Spread

_COLOURS = {
    "stock": "#555555",
    "stock-ping": "#aaaaaa",
    "engine": "#9ecae1",
    "engine-lazy": "#4292c6",
    "session": "#a1d99b",
    "session-lazy": "#006d2c",
    "lazy-loading": "#31a354",
    "direct-orm": "#17becf",
    "in-turn": "#bcbddc",
    "in-transaction": "#756bb1",
    "direct": "#08519c",
    "reader": "#c51b7d",
    "session-reader": "#8c6d31",
    "raw": "#e08214",
    "raw-no-reset": "#fdc980",
    "oxyde": "#a50f15",
    "tortoise": "#fb6a4a",
    "psqlpy": "#f7b6d2",
}


def draw(results: Sequence[Result], path: Path) -> None:
    # The Mirror, or a contender on its own, is drawn only when there is nothing else to show.
    shown = [result for result in results if not result.case.mirror] or results
    shown = [result for result in shown if len(result.turns) > 1] or shown
    drivers = list(dict.fromkeys(result.case.driver for result in shown))
    panels = [_headlines([r for r in shown if r.case.driver == driver]) for driver in drivers]
    bars = max(sum(len(result.turns) + 1 for result in panel) for panel in panels)
    figure = Figure(figsize=(max(8, 6 * len(panels)), 2 + 0.17 * bars), layout="constrained")
    for number, panel in enumerate(panels, 1):
        _draw_panel(figure.add_subplot(1, len(panels), number), panel)
    names = [name for name in CONTENDERS if any(name in result.turns for result in shown)]
    keys = [Patch(color=_COLOURS[name], label=CONTENDERS[name]) for name in names]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(panels) + 1, frameon=False)
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    # The same results give the same file.
    with matplotlib.rc_context({"svg.hashsalt": "asyncdb", "svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})


def _headlines(results: Sequence[Result]) -> list[Result]:
    """For each work, the case nearest to the one that the targets are stated for."""
    ranked = sorted(results, key=lambda r: (r.case.network == LOOPBACK, -abs(r.case.tasks - BUSY)))
    best = {result.case.work: result for result in ranked}
    return [best[work] for work in WORKS if work in best]


def _length(result: Result, name: str) -> Spread | None:
    base = next(iter(result.turns))  # Stock, unless it was left out.
    return result.ratio(base, name, "cpu_us") if result.case.mirror else result.ratio(name, base)


def _draw_panel(axes: Axes, results: Sequence[Result]) -> None:
    row, middles, labels = 0, [], []
    for result in results:
        case = result.case
        middles.append(row + (len(result.turns) - 1) / 2)
        labels.append(f"{case.title}\n{tasks_of(case.tasks)}, {case.network}")
        for name in result.turns:
            if found := _length(result, name):
                axes.barh(row, found.median, 0.9, color=_COLOURS[name])
                axes.hlines(row, found.low, found.high, color="black", linewidth=0.8)
                axes.text(found.high, row, f" {found.median:.2f}", va="center", fontsize=8)
            row += 1
        row += 1
    case = results[0].case
    measure = "Requests per second of client CPU" if case.mirror else "Throughput"
    axes.set_title(f"{case.driver} on the Mirror" if case.mirror else case.driver)
    axes.set_xlabel(f"{measure}, times each group's first bar\n(median and range of the rounds)")
    axes.axvline(1, color="#555555", linewidth=0.6, linestyle=":")
    axes.set_yticks(middles, labels, fontsize=9)
    axes.set_ylim(row - 1, -1)
    axes.margins(x=0.1)
    axes.spines[["top", "right"]].set_visible(False)
