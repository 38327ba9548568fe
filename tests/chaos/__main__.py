"""Move money between accounts under cancels, killed backends, stalls and restarts, then audit.

Each driver gets a server of its own, a round of --seconds and a round ten times as long.
"""

import argparse
import asyncio
import sys

from tests.chaos.run import Run
from tests.support import Proxy
from tests.support.servers import Postgres

DRIVERS = ("asyncpg", "psycopg")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="for the work and faults (default: 1)")
    parser.add_argument("--seconds", type=float, default=6, help="the first round (default: 6)")
    parser.add_argument("--tasks", type=int, default=300, help="how many at once (default: 300)")
    parser.add_argument("--driver", choices=DRIVERS, help="only this one")
    args = parser.parse_args()
    failed = False
    for driver in [args.driver] if args.driver else DRIVERS:
        print(f"{driver}: {args.tasks} tasks for {11 * args.seconds:g} s, seed {args.seed}")
        # A crash must not take acknowledged commits with it.
        with (
            Postgres({"synchronous_commit": "on"}) as server,
            Proxy(server.host, server.port) as proxy,
        ):
            run = Run(server, proxy, driver, args.seed)
            asyncio.run(run.go(args.seconds, args.tasks))
        memory = (f"{blocks:,} blocks in {size / 2**20:.0f} MiB" for blocks, size in run.memory)
        print("  faults:   ", ", ".join(f"{n} {name}" for name, n in run.faults.items()))
        print("  transfers:", ", ".join(f"{n} {name}" for name, n in run.bank.endings.items()))
        print("  memory:   ", ", then ".join(memory))
        for problem in run.problems[:20]:
            print("  PROBLEM:  ", problem)
        print(
            "  failed" if run.problems else "  the books balance, and nothing is left", flush=True
        )
        failed |= bool(run.problems)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
