"""Results as Markdown tables, which also read well in a terminal, and as JSON."""

import os
import platform
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from benchmarks.plan import READERS, RIVALS, UNBATCHED
from benchmarks.results import Result, Spread
from benchmarks.targets import Verdict

_FIGURES = {
    "per_second": "requests/s",
    "p50_ms": "p50 ms",
    "p99_ms": "p99 ms",
    "cpu_us": "CPU µs",
    "round_trips": "round trips",
    "waited_for": "waited for",
    "peak_mib": "peak MiB",
    "on_replicas": "on replicas",
}
_PACKAGES = ("sqlalchemy-asyncdb", "sqlalchemy", "asyncpg", "psycopg", "psycopg-pool", "oracledb")
LEGEND = (
    "Each figure is the median of the rounds, with half their range after ±, or their range in"
    " brackets.\nCPU, round trips and those of them that are waited for are for one request."
)


def environment() -> dict[str, str]:
    processor = platform.machine()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    found = {
        "machine": f"{processor}, {os.cpu_count()} CPUs, {platform.system()}",
        "python": platform.python_version(),
        **{name: version(name) for name in _PACKAGES},
    }
    for name in RIVALS.values():
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    lines = [head, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _figure(found: Spread | None) -> str:
    if found is None:
        return ""
    text = f"{found.median:,.0f}" if found.median >= 100 else f"{found.median:.3g}"
    share = (found.high - found.low) / 2 / found.median if found.median else 0
    return f"{text} ±{share:.0%}" if found.high > found.low else text


def _ratio(found: Spread | None) -> str:
    if found is None:
        return ""
    ends = f" ({found.low:.2f} to {found.high:.2f})" if found.high > found.low else ""
    return f"{found.median:.2f}{ends}"


def result_table(result: Result) -> str:
    columns = {"contender": list(result.turns)}
    columns["times stock"] = [_ratio(result.ratio(name)) for name in result.turns]
    columns["times in turn"] = [
        _ratio(result.ratio_to_fastest(name, UNBATCHED)) for name in result.turns
    ]
    columns["times primary alone"] = [
        _ratio(result.ratio(name, READERS[name])) if name in READERS else ""
        for name in result.turns
    ]
    for figure, title in _FIGURES.items():
        columns[title] = [_figure(result.figure(name, figure)) for name in result.turns]
    shown = {title: cells for title, cells in columns.items() if any(cells)}
    return f"## {result.case}\n\n{_table(list(shown), list(zip(*shown.values(), strict=True)))}"


def target_table(verdicts: Sequence[Verdict]) -> str:
    rows = [
        (
            verdict.target,
            verdict.where,
            f"{'at most' if verdict.at_most else 'at least'} {verdict.bound:g}",
            _ratio(verdict.measured),
            ("yes" if verdict.holds else "NO") + ("" if verdict.unanimous else ", rounds differ"),
        )
        for verdict in verdicts
        if verdict.measured
    ]
    held = sum(bool(verdict.holds) for verdict in verdicts)
    summary = (
        f"{held} hold, {len(rows) - held} do not, {len(verdicts) - len(rows)} were not measured."
    )
    table = _table(("target", "where", "wanted", "measured", "holds"), rows)
    return "\n\n".join(["## Targets", table, summary] if rows else ["## Targets", summary])


def _plain(found: Spread | None) -> dict[str, float] | None:
    return found._asdict() if found else None


def as_json(results: Sequence[Result], verdicts: Sequence[Verdict]) -> dict[str, Any]:
    return {
        "cases": [
            asdict(result.case) | {"contenders": {n: _contender(result, n) for n in result.turns}}
            for result in results
        ],
        "targets": [
            asdict(verdict) | {"measured": _plain(verdict.measured), "holds": verdict.holds}
            for verdict in verdicts
        ],
    }


def _contender(result: Result, name: str) -> dict[str, Any]:
    return {
        "times_stock": _plain(result.ratio(name)),
        **{figure: _plain(result.figure(name, figure)) for figure in _FIGURES},
        "turns": [asdict(turn) for turn in result.turns[name]],
    }
