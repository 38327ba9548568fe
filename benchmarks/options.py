"""The command line."""

import argparse
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

from sqlalchemy import URL, exc

from asyncdb.settings.url import parse_url
from benchmarks.plan import (
    CONTENDERS,
    DELAYED,
    DRIVERS,
    NETWORKS,
    REPLICATED,
    RIVALS,
    WORKS,
    Case,
    Choice,
    plan,
)
from benchmarks.servers import address_of, backend_of


@dataclass(frozen=True)
class Options:
    cases: list[Case]
    url: URL | None
    output: Path
    quick: bool
    only_list: bool
    notice: str | None
    """Names the contenders and works that were left out, and says why."""


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _seconds(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Compare asyncdb with SQLAlchemy's own dialects, raw drivers and other ORMs.",
    )
    add: Callable[..., object] = parser.add_argument

    def add_filter(name: str, choices: Iterable[str]) -> None:
        names = list(choices)
        add(name, nargs="+", action="extend", choices=names, metavar="NAME", help=", ".join(names))

    add("--url", help="your own server; only tables that the run makes are touched")
    add_filter("--work", WORKS)
    add_filter("--driver", DRIVERS)
    add_filter("--contender", CONTENDERS)
    add_filter("--network", NETWORKS)
    add("--tasks", nargs="+", action="extend", type=_count, metavar="N", help="1, 50 and 500")
    add("--connections", type=_count, default=10, metavar="N", help="in each pool (10)")
    add("--rounds", type=_count, metavar="N", help="turns for each contender (1 to 15, by case)")
    add("--seconds", type=_seconds, help="the least length of a turn (0.1)")
    add("--quick", action="store_true", help="check that everything works; measures nothing useful")
    add("--list", action="store_true", help="show the cases and run nothing")
    add("--output", type=Path, default=Path(".cache/bench"), metavar="FOLDER", help="(%(default)s)")
    return parser


def parse(argv: Sequence[str] | None = None) -> Options:
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        url = None if args.url is None else parse_url(args.url)
    except exc.ArgumentError as error:
        parser.error(f"--url: {error}")
    able = [name for name in DRIVERS if not url or backend_of(name) == url.get_backend_name()]
    for name in args.driver or ():
        if name not in able:
            parser.error(f"--driver {name} cannot reach the server in --url")
    unable = _unable_rivals(args.connections)
    if reasons := _reasons(unable, args.contender or ()):
        parser.error(f"--contender {reasons}")
    choice = Choice(
        drivers=args.driver or able,
        works=args.work or (),
        contenders=args.contender or (),
        networks=args.network or (),
        tasks=args.tasks or (),
        rounds=args.rounds,
        seconds=args.seconds,
        connections=args.connections,
        quick=args.quick,
        has_url=url is not None,
        unable=list(unable),
    )
    skipped = None
    if url and any(case.work == REPLICATED for case in plan(replace(choice, has_url=False))):
        skipped = f"the work {REPLICATED}: it needs the run's own servers, so not --url"
    if not (cases := plan(choice)):
        advice = "To run a work in a new setting, name it in --work"
        parser.error(f"no case fits these filters. {f'Left out {skipped}' if skipped else advice}")
    if url and address_of(url) is None and any(case.network == DELAYED for case in cases):
        parser.error("the proxy needs a --url with one TCP host. Add --network loopback")
    wanted = {name for case in plan(replace(choice, unable=())) for name in case.contenders}
    notice = "\n".join(f"Left out {what}" for what in (_reasons(unable, wanted), skipped) if what)
    return Options(cases, url, args.output, args.quick, args.list, notice or None)


def _unable_rivals(connections: int) -> dict[str, str]:
    """Each rival that cannot run, with the reason."""
    unable = {"psqlpy": "needs --connections 2 or more"} if connections < 2 else {}
    # Looking for a module does not import it, which only its contender's process may do.
    absent = (name for name in RIVALS if find_spec(name) is None)
    return unable | dict.fromkeys(absent, "not installed (pip install -e '.[rivals]')")


def _reasons(unable: Mapping[str, str], wanted: Collection[str]) -> str:
    names: dict[str, list[str]] = {}
    for name, reason in unable.items():
        if name in wanted:
            names.setdefault(reason, []).append(name)
    return "; ".join(f"{', '.join(alike)}: {reason}" for reason, alike in names.items())
