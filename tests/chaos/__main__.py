"""Work under cancels, killed backends, stalls and restarts, then audit. Each driver gets two runs.

bank: money moves between accounts, for a round of --seconds and a round ten times as long.
replicas: users read their own writes back from a primary and two standbys, for at least five times
--seconds, with a failover on the way.
"""

import argparse
import asyncio
import sys
from collections import Counter
from contextlib import nullcontext

from tests.chaos.replicas.run import ReplicaRun, without_the_position_check
from tests.chaos.replicas.servers import Servers
from tests.chaos.run import Run
from tests.support import Proxy
from tests.support.servers import Postgres

DRIVERS = ("asyncpg", "psycopg")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="for the work and faults (default: 1)")
    parser.add_argument("--seconds", type=float, default=6, help="the first round (default: 6)")
    parser.add_argument("--tasks", type=int, default=300, help="in the bank (default: 300)")
    parser.add_argument("--driver", choices=DRIVERS, help="only this one")
    parser.add_argument("--run", choices=RUNS, help="only this one")
    parser.add_argument(
        "--break-positions",
        action="store_true",
        help="let readers use any replica, to see the replicas run fail",
    )
    args = parser.parse_args()
    failed = False
    for name in [args.run] if args.run else RUNS:
        for driver in [args.driver] if args.driver else DRIVERS:
            failed |= not RUNS[name](driver, args)
    return int(failed)


def _bank(driver: str, args: argparse.Namespace) -> bool:
    print(f"{driver}: {args.tasks} tasks for {11 * args.seconds:g} s, seed {args.seed}")
    # A crash must not take acknowledged commits with it.
    with (
        Postgres({"synchronous_commit": "on"}) as server,
        Proxy(server.host, server.port) as proxy,
    ):
        run = Run(server, proxy, driver, args.seed)
        asyncio.run(run.go(args.seconds, args.tasks))
    memory = (f"{blocks:,} blocks in {size / 2**20:.0f} MiB" for blocks, size in run.memory)
    print("  faults:   ", _listed(run.faults))
    print("  transfers:", _listed(run.bank.endings))
    print("  memory:   ", ", then ".join(memory))
    return _passed(run.problems, "the books balance, and nothing is left")


def _replicas(driver: str, args: argparse.Namespace) -> bool:
    print(f"{driver}: a primary and two standbys, seed {args.seed}")
    with (
        without_the_position_check() if args.break_positions else nullcontext(),
        Servers() as servers,
    ):
        run = ReplicaRun(servers, driver, args.seed)
        asyncio.run(run.go(args.seconds))
    checker = run.checker
    print("  faults:   ", _listed(run.faults.counts))
    print("  writes:   ", f"{len(checker.acknowledged)}, of which the failover lost {checker.lost}")
    print("  reads:    ", f"{checker.reads}, of which {checker.on_replicas} on replicas")
    print("  routed:   ", _listed(run.users.routes))
    print("  ended by: ", _listed(run.users.endings))
    return _passed(run.problems, "no read was stale, and nothing is left")


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{n} {name}" for name, n in counts.items())


def _passed(problems: list[str], success: str) -> bool:
    for problem in problems[:20]:
        print("  PROBLEM:  ", problem)
    print("  failed" if problems else f"  {success}", flush=True)
    return not problems


RUNS = {"bank": _bank, "replicas": _replicas}

if __name__ == "__main__":
    sys.exit(main())
