"""The chaos run's checker can fail."""

from tests.chaos.replicas.checker import Answer, Checker, Read
from tests.chaos.replicas.run import ReplicaRun, without_the_position_check
from tests.chaos.replicas.servers import Servers
from tests.chaos.replicas.users import PROMISES
from tests.support.twins import async_until


async def test_a_broken_position_check_is_caught_under_each_promise():
    with without_the_position_check(), Servers() as servers:
        for standby in servers.standbys:
            standby.sql(
                "alter system set recovery_min_apply_delay = 500", "select pg_reload_conf()"
            )
        run = ReplicaRun(servers, "asyncpg", seed=1)
        misses = run.checker.misses
        try:
            async with run.working():
                await async_until(lambda: {miss.read.promise for miss in misses} == set(PROMISES))
        finally:
            await run.close()
        run.check_the_reads()
    assert run.problems[0] == f"{len(misses)} of {run.checker.reads} reads were stale"


def test_a_miss_is_excused_only_after_the_failover_that_lost_the_write():
    checker = Checker()
    checker.note_read(Read("", "too early", [1, 2]), Answer([1], True))
    checker.note_failover()
    checker.note_read(Read("", "excused", [1, 2]), Answer([1], True))
    checker.note_read(Read("", "survivor", [1, 2]), Answer(None, True))
    assert [miss.read.way for miss in checker.stale({1})] == ["too early", "survivor"]
