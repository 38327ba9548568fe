"""Run SQLAlchemy's compliance suite on asyncdb's dialects, each on a server of its own."""

import argparse
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed

from tests.compliance.check import check, regenerate
from tests.compliance.runner import Runner
from tests.compliance.targets import TARGETS, Target
from tests.compliance.upstream import requirements_folder
from tests.support.servers import NotInstalled


def main() -> int:
    parser = _parser()
    args = parser.parse_args()
    targets = _select(parser, args.names)
    pytest_args = [*(["-k", args.k] if args.k else []), *(["-x"] if args.x else [])]
    if args.regenerate and pytest_args:
        parser.error("--regenerate needs the whole suite, so it takes neither -k nor -x")
    stop = threading.Event()
    runner = Runner(args.stock or args.regenerate, requirements_folder(), pytest_args, stop)
    job = regenerate if args.regenerate else check

    print(f"Running the suite on {', '.join(target.name for target in targets)}", flush=True)
    failed = False
    executor = ThreadPoolExecutor(args.jobs)
    try:
        for future in as_completed([executor.submit(job, runner, target) for target in targets]):
            verdict = future.result()
            print(verdict.summary, *verdict.problems, sep="\n    ", flush=True)
            failed |= bool(verdict.problems)
    except NotInstalled as missing:
        parser.exit(1, f"The suite {missing}\n")
    finally:
        stop.set()
        executor.shutdown(cancel_futures=True)
    return int(failed)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m tests.compliance", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"{', '.join(TARGETS)}, postgresql or oracle (default: all)")
    add("--stock", action="store_true", help="run SQLAlchemy's own dialects instead")
    add("--regenerate", action="store_true", help="rewrite the exclusion lists from stock runs")
    add("--jobs", type=int, default=2, help="how many runs at a time (default: 2)")
    add("-k", metavar="EXPRESSION", help="run only the matching tests, as in pytest")
    add("-x", action="store_true", help="end each run at its first failure")
    return parser


def _select(parser: argparse.ArgumentParser, names: list[str]) -> list[Target]:
    wanted = {name.rpartition("+")[2].removeprefix("asyncdb_") for name in names}
    if unknown := wanted - {*TARGETS, *(target.backend for target in TARGETS.values())}:
        parser.error(f"unknown dialect: {', '.join(sorted(unknown))}")
    return [t for t in TARGETS.values() if not wanted or wanted & {t.name, t.backend}]


if __name__ == "__main__":
    sys.exit(main())
