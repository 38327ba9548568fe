"""The benchmark does its work and its arithmetic correctly. Nothing here depends on a speed."""

import asyncio
import json
import secrets
import signal
import socket
import subprocess
import sys
import time
from contextlib import AsyncExitStack, ExitStack
from dataclasses import replace
from xml.etree import ElementTree

import psutil
import pytest
from sqlalchemy import make_url

import asyncdb
from benchmarks import data, options, report
from benchmarks.contenders import class_of
from benchmarks.data import WrongResult, item, prepared
from benchmarks.options import parse
from benchmarks.plan import CONTENDERS, FEW_ROUNDS, OURS, READERS, RIVALS, WORKS
from benchmarks.proxy import DELAY, delaying
from benchmarks.results import Result, Turn
from benchmarks.runner import run
from benchmarks.targets import judge
from benchmarks.traffic import Demand, drive
from benchmarks.users import Users
from benchmarks.works import check_every_value, request_for
from tests.aio.replica_kit import paused
from tests.support.servers import Cluster
from tests.support.servers.base import poll_until
from tests.support.twins import async_until


def cases(arguments=""):
    return parse(arguments.split()).cases


@pytest.fixture
def start(pytestconfig, tmp_path):
    children = []

    def start(*arguments):
        command = [sys.executable, "-m", "benchmarks", "--output", tmp_path, *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        children.append(subprocess.Popen(command, cwd=pytestconfig.rootpath, **pipes))
        return children[-1]

    yield start
    for child in children:
        with child:
            child.kill()


@pytest.mark.timeout(400)
def test_a_quick_run_does_every_work_with_every_contender(start, tmp_path):
    child = start("--quick")
    output, progress = child.communicate()
    assert child.returncode == 0, progress
    assert "Traceback" not in progress
    assert "Warning" not in progress
    assert "| read: engine, round trips waited for " in output.partition("## Targets")[2]
    assert output.partition("## Targets")[2] in (tmp_path / "results.md").read_text()

    found = json.loads((tmp_path / "results.json").read_text())["cases"]
    assert f"[{len(found)}/{len(found)}]" in progress
    for driver in ("asyncpg", "psycopg", "oracledb"):
        here = [case for case in found if case["driver"] == driver]
        not_on_oracle = {"replicas", *READERS} if driver == "oracledb" else set()
        assert {case["work"] for case in here} == WORKS.keys() - {"long-stream", *not_on_oracle}
        missing = CONTENDERS.keys() - {name for case in here for name in case["contenders"]}
        only_on_asyncpg = set() if driver == "asyncpg" else {"raw-no-reset", *RIVALS}
        assert missing == only_on_asyncpg | (not_on_oracle - {"replicas"})
    for case in found:
        wanted = {"cpu_us", "round_trips"} if case["network"] == "1ms" else {"cpu_us"}
        if not case["mirror"]:
            wanted |= {"per_second", "p50_ms", "p99_ms", "peak_mib"}
            if case["network"] == "1ms":
                wanted.add("times_stock")
                if case["work"] != "http" and not WORKS[case["work"]].heavy:
                    wanted.add("waited_for")
        if case["work"] == "replicas":
            wanted.add("on_replicas")
            assert [
                case["contenders"][name]["on_replicas"]["high"] for name in READERS.values()
            ] == [0, 0]
        for figures in case["contenders"].values():
            assert {name for name, value in figures.items() if value} == {*wanted, "turns"}

    def counted(work, figure):
        key = {"driver": "asyncpg", "work": work, "network": "1ms"}
        (figures,) = [case["contenders"] for case in found if key.items() <= case.items()]
        return {name: figures[name][figure]["median"] for name in figures if name not in OURS}

    trips = {"stock": 3, "stock-ping": 6, "raw": 2, "raw-no-reset": 1}
    assert counted("read", "round_trips") == counted("read", "waited_for") == trips
    assert counted("batch", "waited_for") == {"stock": 12, "in-turn": 10, "in-transaction": 11}
    assert counted("object", "waited_for") == {"stock": 3} | dict.fromkeys(RIVALS, 1)
    labels = set(ElementTree.parse(tmp_path / "chart.svg").getroot().itertext())
    assert {"asyncpg", "psycopg", "ORM get", *CONTENDERS.values()} <= labels
    headlines = set(ElementTree.parse(tmp_path / "headlines.svg").getroot().itertext())
    assert {"asyncpg", "psycopg", "Batch, 1 task, 1 ms of network"} <= headlines


def test_an_interrupted_run_leaves_a_users_server_as_it_was(start, postgres, tmp_path):
    name = f"bench_{secrets.token_hex(4)}"
    postgres.sql(f"create schema {name}", f"create table {name}.items as select 7")
    tables = f"select tablename from pg_tables where schemaname = '{name}'"
    url = (
        postgres.url.replace("@", ":se%20cret@")
        + f"?sslmode=disable&options=-c%20search_path={name}"
    )
    try:
        filters = "--work write --tasks 1 --contender stock raw --rounds 1"
        child = start("--url", url, *filters.split())
        progress = ""
        while "[4/4]" not in progress:
            progress += (line := child.stderr.readline())
            assert line, progress
        assert len(postgres.sql(tables)) == 5
        family = psutil.Process(child.pid).children(recursive=True)
        child.send_signal(signal.SIGINT)
        output, rest = child.communicate()

        assert child.returncode == 130, rest
        assert postgres.sql(tables) == [("items",)]
        assert postgres.sql(f"table {name}.items") == [(7,)]
        saved = (tmp_path / "results.json").read_text()
        assert json.loads(saved)["setting"]["cases"].startswith("3 of 4")
        assert "cret" not in output + progress + rest + saved
        poll_until(lambda: all(map(has_ended, family)), "the run's processes to end")
    finally:
        postgres.sql(f"drop schema {name} cascade")


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


async def test_wrong_reads_and_lost_writes_are_caught(postgres):
    url = make_url(postgres.url)
    with prepared(url, 1) as database:
        async with AsyncExitStack() as stack:

            async def opened(name, work):
                case = cases(f"--quick --work {work}")[0]
                contender = class_of(name, case)(name, case, url, database.tables)
                await contender.open(stack)
                return contender

            fetching, streaming = await opened("direct", "fetch"), await opened("direct", "stream")
            objects, batch = await opened("session", "objects"), await opened("in-turn", "batch")
            items = database.tables.items.name
            postgres.sql(f"update {items} set name = 'other' where id = 5")
            for contender in (fetching, objects, batch):
                with pytest.raises(WrongResult, match=r"item number 5.*other"):
                    await check_every_value(contender)
            postgres.sql(f"delete from {items} where id = 5")
            for contender in (fetching, streaming, objects):
                with pytest.raises(WrongResult):
                    await drive(request_for(contender), Demand(1, 0, 1))
            await fetching.write(item(1))
            with pytest.raises(WrongResult, match="the rows written: expected 2, found 1"):
                database.check_writes("write", 2, 1)


@pytest.fixture(scope="module")
def cluster():
    with Cluster(standbys=1) as cluster:
        yield cluster


@pytest.mark.parametrize("name", READERS)
async def test_reads_are_counted_where_they_ran_and_a_stale_one_is_caught(
    name, cluster, monkeypatch
):
    url, standby = (make_url(server.url) for server in cluster.servers)
    case = cases("--work replicas")[0]
    with prepared(url, 1) as database:
        database.add_users(1)
        async with AsyncExitStack() as stack:
            contender = class_of(name, case)(name, case, url, database.tables, [standby])
            await contender.open(stack)
            users = Users(contender)
            await users.arrive()

            async def share_of_reads():
                await drive(users.request, Demand(1, 0, data.WRITE_EVERY - 1))
                return users.take_share()

            async def all_reach_the_replica():
                return await share_of_reads() == 1

            await async_until(all_reach_the_replica)
            with paused(*cluster.standbys):
                await users.request(0, data.WRITE_EVERY)
                await users.request(0, 1)
                assert users.take_share() is None  # The writer's own read does not count.

                await users.request(1, data.WRITE_EVERY)
                await async_until(all_reach_the_replica)
                with monkeypatch.context() as losing_tokens:
                    losing_tokens.setattr(
                        asyncdb, "consistency", lambda token: asyncdb.Consistency()
                    )
                    with pytest.raises(WrongResult, match=r"stale read: .* wrote 1, then read 0"):
                        await users.request(1, 1)

                await users.arrive()  # Now everyone's token is ahead of the replica.
                assert await share_of_reads() == 0

                monkeypatch.setattr(data, "_REPLAYED_WITHIN", 0)
                with pytest.raises(WrongResult, match="standbys that have replayed everything"):
                    database.check_writes("replicas", 2 * data.WRITE_EVERY, 1)
            with pytest.raises(WrongResult, match="the updates: expected 1, found 0"):
                database.check_writes("replicas", data.WRITE_EVERY, 1)


def test_a_reader_is_judged_against_the_same_program_on_the_primary_alone():
    (case,) = cases("--work replicas --driver psycopg")
    measured = {"direct": turns(100), "reader": turns(80), "session": turns(10)}
    measured["session-reader"] = [replace(turn, on_replicas=0.85) for turn in turns(11)]
    verdicts = [v for v in judge([Result(case, measured)]) if v.measured]
    assert [(v.target, v.measured.median, v.holds) for v in verdicts] == [
        ("replicas: reader / direct", 0.8, False),
        ("replicas: reader, share of other users' reads", 1, True),
        ("replicas: session-reader / session", 1.1, True),
        ("replicas: session-reader, share of other users' reads", 0.85, False),
    ]


def test_the_work_on_replicas_is_left_out_on_a_users_server():
    chosen = parse(["--url", "postgres://db/shop"])
    assert "replicas" not in {case.work for case in chosen.cases}
    assert (
        chosen.notice == "Left out the work replicas: it needs the run's own servers, so not --url"
    )
    assert parse(["--url", "postgres://db/shop", "--work", "read"]).notice is None
    assert parse(["--url", "oracle://db/shop"]).notice is None


async def test_a_turn_keeps_all_its_tasks_busy():
    seen = []

    async def request(task, number):
        seen.append((task, number))
        await asyncio.sleep(0)

    assert (await drive(request, Demand(3, 0, 6))).requests == 6
    assert seen == [(0, 1), (1, 2), (2, 3), (0, 4), (1, 5), (2, 6)]


def test_the_proxy_delays_and_counts_round_trips():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        delaying(*listener.getsockname()) as proxy,
        socket.create_connection(("127.0.0.1", proxy.port)) as client,
        listener.accept()[0] as server,
    ):
        for _ in range(3):
            for piece in (b"a", b"b"):  # Sent with no reply between them, so one round trip.
                before = time.monotonic()
                client.sendall(piece)
                assert server.recv(1) == piece
                assert time.monotonic() - before >= DELAY
            server.sendall(b"c")
            assert client.recv(1) == b"c"
        assert (proxy.gauges.round_trips, proxy.gauges.chain) == (3, 3)


@pytest.mark.parametrize("connections", [1, 2])
def test_round_trips_that_overlap_are_waited_for_once(connections):
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        proxy = stack.enter_context(delaying(*listener.getsockname()))
        pairs = [
            (
                stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port))),
                stack.enter_context(listener.accept()[0]),
            )
            for _ in range(connections)
        ]

        def send(sender, receiver):
            sender.sendall(b"a")
            assert receiver.recv(1) == b"a"

        rollback, next_read = pairs[0], pairs[-1]
        for client, server in (rollback, next_read):
            send(client, server)
        for client, server in (rollback, next_read):
            send(server, client)
        assert (proxy.gauges.round_trips, proxy.gauges.chain) == (connections, 1)

        for client, server in (rollback, next_read):  # Now the read waits for the rollback.
            send(client, server)
            send(server, client)
        assert proxy.gauges.chain == 3


def test_contenders_with_no_target_leave_after_a_few_rounds(postgres):
    (case,) = cases("--work load --driver asyncpg --seconds 0")
    (result,) = run([replace(case, rows=10)], make_url(postgres.url), [], lambda text: None)
    rounds = {name: len(turns) for name, turns in result.turns.items()}
    assert rounds == {"stock": 5, "engine": FEW_ROUNDS, "direct": 5, "raw": FEW_ROUNDS}
    assert cases("--work load --rounds 5")[0].brief == ()


def test_rivals_that_are_not_installed_are_left_out_unless_named(monkeypatch, capsys):
    assert parse([]).notice is None
    monkeypatch.setattr(options, "find_spec", lambda name: name == "psqlpy" or None)
    chosen = parse([])
    assert {name for case in chosen.cases for name in case.contenders if name in RIVALS} == {
        "psqlpy"
    }
    assert chosen.notice == ("Left out oxyde, tortoise: not installed (pip install -e '.[rivals]')")
    assert parse(["--work", "read"]).notice is None
    with pytest.raises(SystemExit):
        cases("--contender direct oxyde")
    assert "--contender oxyde: not installed (pip install" in capsys.readouterr().err


def test_no_process_that_forks_imports_a_rival(pytestconfig):
    program = (
        "import sys, benchmarks.__main__ as main, benchmarks.runner; main.parse([]);"
        f"print(sys.modules.keys() & {set(RIVALS)})"
    )
    command = [sys.executable, "-c", program]
    assert subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True) == "set()\n"


def turns(*speeds):
    return [Turn(1, 1.0, 1.0, speed, 1.0, 1.5, 1.0, speed, 1, 1.0) for speed in speeds]


def test_a_target_is_judged_by_the_median_of_paired_ratios():
    (case,) = cases("--work read --driver asyncpg --network loopback --tasks 50")
    measured = {"stock": turns(100, 10, 50), "engine": turns(130, 14, 55)}
    measured["engine-lazy"] = turns(160, 16, 80)
    verdicts = judge([Result(case, measured)])
    lines = [" ".join(line.split()) for line in report.target_table(verdicts).splitlines()]
    assert lines[4:6] == [
        "| read: engine / stock | asyncpg, 50 tasks | at least 1.25 | 1.30 (1.10 to 1.40)"
        " | yes, rounds differ |",
        "| read: engine-lazy / stock | asyncpg, 50 tasks | at least 1.7 | 1.60 | NO |",
    ]
    assert lines[-1].startswith("1 hold, 1 do not")


def verdict_on(target, results):
    return next(v for v in judge(results) if v.target.startswith(target) and v.measured)


@pytest.mark.parametrize("slow", ["in-turn", "in-transaction"])
def test_a_batch_is_judged_against_the_faster_way_in_turn(slow):
    (case,) = cases("--work batch --driver psycopg --network loopback")
    measured = {"direct": turns(140), "in-turn": turns(100), "in-transaction": turns(100)}
    verdict = verdict_on("batch: direct /", [Result(case, measured | {slow: turns(50)})])
    assert (verdict.measured.median, verdict.holds) == (1.4, False)


def test_a_long_stream_is_set_against_stock_by_the_row():
    short, long = cases("--work stream long-stream --driver asyncpg")
    results = [Result(short, {"stock": turns(2)}), Result(long, {"direct": turns(1)})]
    assert verdict_on("long-stream: direct / stock", results).measured.median == 5
    results[1].turns["stock"] = turns(0.5)
    assert verdict_on("long-stream: direct / stock", results).measured.median == 2


def test_the_default_run_measures_every_target_and_names_each_slow_row():
    results = [Result(case, {name: turns(100) for name in case.contenders}) for case in cases()]
    assert [verdict for verdict in judge(results) if verdict.measured is None] == []

    slow = next(result for result in results if result.case.work == "write")
    slow.turns["direct"] = turns(90)
    missed = [v for v in judge(results) if v.bound == 1 and not v.holds]
    assert [(v.target, v.where) for v in missed] == [
        ("write: direct / stock", "asyncpg, 50 tasks, loopback")
    ]


def test_only_a_named_work_runs_outside_its_usual_settings():
    assert {case.work for case in cases("--tasks 500")} == {"read"}
    (case,) = cases("--work load --driver psycopg --network 1ms --tasks 7 --rounds 4 --seconds 2")
    assert (case.tasks, case.rounds, case.seconds, case.rows) == (7, 4, 2, 10_000)
    assert case.contenders == ("stock", "engine", "direct", "raw")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--tasks 0", "'0' is not a whole number above 0"),
        ("--seconds nan", "'nan' is not a number of seconds"),
        ("--work orm --contender raw", "no case fits"),
        ("--contender psqlpy --connections 1", "psqlpy: needs --connections 2 or more"),
        ("--url mysql://db/shop", "mysql"),
        ("--url postgres://db/shop --driver oracledb", "--driver oracledb cannot reach"),
        ("--url postgres://db/shop --work replicas", "needs the run's own servers"),
        ("--work replicas --network 1ms", "no case fits"),
        ("--url postgres:///shop?host=/run", "Add --network loopback"),
    ],
)
def test_bad_options_are_named(arguments, complaint, capsys):
    with pytest.raises(SystemExit):
        cases(arguments)
    assert complaint in capsys.readouterr().err
