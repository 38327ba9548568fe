"""python -m benchmarks"""

import json
import shutil
import signal
import sys
import time
from contextlib import closing

from sqlalchemy import exc

from benchmarks import report
from benchmarks.options import Options, parse
from benchmarks.processes import Failure
from benchmarks.results import Result
from benchmarks.targets import judge

_QUICK = "This was a --quick run. It checks results; its speeds and verdicts mean nothing."


class _Progress:
    """One line that is written over on a terminal. Elsewhere, a line for each case."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._last = ""

    @property
    def seconds(self) -> int:
        return round(time.monotonic() - self._start)

    def show(self, text: str) -> None:
        clock = f"{self.seconds // 60}:{self.seconds % 60:02}"
        if sys.stderr.isatty():
            line = f"{clock} {text}"[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
        elif (subject := text.partition(":")[0]) != self._last:
            self._last = subject
            print(clock, subject, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _save(options: Options, results: list[Result], servers: list[str], seconds: int) -> None:
    from benchmarks import chart, headlines

    verdicts = judge(results)
    setting = report.environment() | {"servers": ", ".join(servers)}
    setting["cases"] = f"{len(results)} of {len(options.cases)}, in {seconds} s"
    about = "\n".join(["## Setting\n", *(f"- {name}: {text}" for name, text in setting.items())])
    ending = [about, report.target_table(verdicts), *([_QUICK] if options.quick else [])]
    parts = ["# Benchmark", report.LEGEND, *map(report.result_table, results), *ending]
    data = {"setting": setting, "quick": options.quick, **report.as_json(results, verdicts)}
    folder = options.output
    (folder / "results.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    (folder / "results.json").write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")
    chart.draw(results, folder / "chart.svg")
    headlines.draw(results, folder / "headlines.svg")
    print(f"Wrote results.md, results.json and the charts in {folder}", *ending, sep="\n\n")


def main() -> int | str:
    options = parse()
    if options.notice:
        print(options.notice, file=sys.stderr)
    if options.only_list:
        for case in options.cases:
            names = (f"({name})" if name in case.brief else name for name in case.contenders)
            print(f"{case.work}: {case}, {case.rounds} rounds: {' '.join(names)}")
        return 0
    from benchmarks.runner import run  # Slow to import, and not needed for --help.

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    progress = _Progress()
    results: list[Result] = []
    servers: list[str] = []
    status: int | str = 0
    try:
        options.output.mkdir(parents=True, exist_ok=True)
        print(report.LEGEND, end="\n\n", flush=True)
        with closing(run(options.cases, options.url, servers, progress.show)) as running:
            for result in running:
                results.append(result)
                progress.clear()
                print(report.result_table(result), end="\n\n", flush=True)
    except KeyboardInterrupt:
        status = 130
    except (Failure, exc.SQLAlchemyError, OSError) as error:
        status = f"The benchmark stopped: {error}"
    progress.clear()
    if results:  # What was finished is worth keeping.
        _save(options, results, servers, progress.seconds)
    return status


if __name__ == "__main__":
    sys.exit(main())
