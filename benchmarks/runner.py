"""Running the cases: each contender in a process of its own, one at a time, round after round."""

import asyncio
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from dataclasses import replace

from sqlalchemy import URL

from benchmarks import web, worker
from benchmarks.data import Database, WrongResult, prepared
from benchmarks.meters import COUNTED_REQUESTS, Usage
from benchmarks.plan import BUSY, CROWDED, DELAYED, FEW_ROUNDS, LOOPBACK, OURS, REPLICATED, Case
from benchmarks.processes import Child, Failure
from benchmarks.proxy import Proxy, delaying
from benchmarks.results import Result, Turn
from benchmarks.servers import HOST, address_of, backend_of, own_cluster, own_server
from benchmarks.traffic import Demand, Timing, drive

Progress = Callable[[str], None]


class _Player:
    """The runner's side of a contender's process."""

    def __init__(self, name: str, case: Case, child: Child, database: Database) -> None:
        self.name, self._case, self._child, self._database = name, case, child, database
        self._port: int | None = child.answer()
        self._waited: int | None = None

    def warm_up(self) -> None:
        case = self._case
        if case.work == REPLICATED:
            # It takes all the tasks to open the connections to three servers.
            self._play(Demand(case.tasks, case.seconds, case.tasks))
        elif "stream" not in case.work:
            # Drivers prepare a statement only once a connection has run it five times.
            in_use = min(case.tasks, case.connections)
            self._play(Demand(in_use, case.seconds / 2, in_use * (1 if case.heavy else 8)))
        # With more tasks the proxy could not tell whose round trips it saw. Over HTTP the requests
        # are not the contender's to send. Heavy work and the Mirror would take too long.
        alone = case.network == DELAYED and case.tasks == 1 and self._port is None
        if alone and not (case.heavy or case.mirror):
            self._waited = self._child.ask(worker.COUNT_WAITS)
            self._database.check_writes(case.work, COUNTED_REQUESTS, case.rows)

    def turn(self, number: int) -> Turn:
        case = self._case
        if not (self.name in OURS and case.tasks == CROWDED and case.network == LOOPBACK):
            return self._measure(case.tasks)
        order = (BUSY, CROWDED) if number % 2 else (CROWDED, BUSY)
        turns = {tasks: self._measure(tasks) for tasks in order}
        return replace(turns[CROWDED], per_second_at_50=turns[BUSY].per_second)

    def _measure(self, tasks: int) -> Turn:
        case = self._case
        # With only one request each, no task would ever join a full queue.
        timing, usage = self._play(Demand(tasks, case.seconds, tasks * (1 if case.heavy else 2)))
        count = timing.requests
        trips = None if usage.round_trips is None else usage.round_trips / count
        turn = Turn(count, 1e6 * usage.cpu / count, trips)
        if case.mirror:
            return turn  # Its speed says nothing of a database's.
        return replace(
            turn,
            per_second=count / timing.seconds,
            waited_for=self._waited,
            p50_ms=1e3 * timing.p50,
            p99_ms=1e3 * timing.p99,
            peak_mib=usage.memory / 2**20,
            on_replicas=usage.on_replicas,
        )

    def _play(self, demand: Demand) -> tuple[Timing, Usage]:
        try:
            if self._port is None:
                timing, usage = self._child.ask(demand)
            else:
                timing, usage = asyncio.run(self._play_over_http(self._port, demand))
            self._database.check_writes(self._case.work, timing.requests, self._case.rows)
        except WrongResult as error:
            raise Failure(f"{self.name} ({self._case}) gave a wrong result. {error}") from None
        return timing, usage

    async def _play_over_http(self, port: int, demand: Demand) -> tuple[Timing, Usage]:
        async with web.client(port, self.name, demand.tasks) as request:
            self._child.ask(demand)
            timing, usage = self._child.ask(await drive(request, demand))
        return timing, usage


def run_case(
    case: Case, urls: Sequence[URL], database: Database, proxy: Proxy | None, progress: Progress
) -> Result:
    url, *replicas = urls
    url = url.set(drivername=f"{url.get_backend_name()}+{case.driver}")
    if proxy is not None:
        url = url.set(host=HOST, port=proxy.port)
    arguments = (case, url, replicas, database.tables.prefix, proxy and proxy.gauges)
    result = Result(case, {name: [] for name in case.contenders})
    with ExitStack() as stack:
        progress("warming up")
        children = {
            name: stack.enter_context(Child(f"{name} ({case})", worker.main, name, *arguments))
            for name in case.contenders
        }
        players = [_Player(name, case, child, database) for name, child in children.items()]
        for player in players:
            player.warm_up()
        for number in range(case.rounds):
            progress(f"round {number + 1} of {case.rounds}")
            # To and fro, so that a drift in the machine's speed favours nobody.
            for player in players[:: -1 if number % 2 else 1]:
                if number < FEW_ROUNDS or player.name not in case.brief:
                    result.turns[player.name].append(player.turn(number))
        for child in children.values():
            child.dismiss()
    return result


def _servers_of(case: Case) -> tuple[str, bool]:
    """Standbys run only for the work that needs them, as their replay would slow the others."""
    return backend_of(case.driver), case.work == REPLICATED


def run(
    cases: Sequence[Case], given: URL | None, versions: list[str], progress: Progress
) -> Generator[Result, None, None]:
    """Yield each case's result, and add each server's version to `versions`."""
    started = 0
    for backend, replicated in dict.fromkeys(map(_servers_of, cases)):
        here = [case for case in cases if _servers_of(case) == (backend, replicated)]
        with ExitStack() as stack:
            progress(f"Making the tables on {backend}")
            if replicated:
                url, *standbys = stack.enter_context(own_cluster())
            else:
                url, standbys = given or stack.enter_context(own_server(backend)), []
            database = stack.enter_context(prepared(url, max(case.rows for case in here)))
            version = database.version + (" (the Mirror)" if here[0].mirror else "")
            if standbys:
                database.add_users(len(standbys))
                version += f" with {len(standbys)} standbys"
            versions.append(version)
            proxy = None
            if any(case.network == DELAYED for case in here):
                address = address_of(url)
                assert address is not None
                proxy = stack.enter_context(delaying(*address))
            for case in here:
                started += 1
                label = f"[{started}/{len(cases)}] {case}"

                def step(text: str, label: str = label) -> None:
                    progress(f"{label}: {text}")

                yield run_case(
                    case,
                    [url, *standbys],
                    database,
                    proxy if case.network == DELAYED else None,
                    step,
                )
