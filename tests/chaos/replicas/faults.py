"""What goes wrong. Each fault blocks its thread until the server is whole again."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import psycopg

from tests.chaos.replicas.servers import OURS, Servers
from tests.support.servers import Postgres
from tests.support.servers.base import poll_until
from tests.support.servers.cluster import Standby

CONFLICT = "recovery conflict"


class Faults:
    def __init__(self, servers: Servers, seed: int) -> None:
        self.counts: Counter[str] = Counter()
        self._servers = servers
        self._random = random.Random(seed)
        self._of_standbys = (
            self._pause,
            self._delay,
            self._crash,
            self._stall,
            self._kill,
            self.conflict,
        )
        # Every fault is dealt once before any comes again, so that a short run has them all.
        self._unused = [*self._of_standbys, self._silence]
        self._random.shuffle(self._unused)

    async def disturb(self, seconds: float) -> None:
        """Each server has its faults by itself, so that they overlap."""
        end = time.monotonic() + seconds

        def of_standby(standby: Standby) -> None:
            # It begins behind, which after the failover is when old tokens are still about.
            self._pause(standby)
            while self._unused or time.monotonic() < end:
                self._sleep(0.2, 0.6)
                try:
                    fault = self._unused.pop()
                except IndexError:
                    # A silence is long, and nothing is read from that replica meanwhile.
                    is_silence = end - time.monotonic() > 5 and self._random.random() < 0.1
                    fault = self._silence if is_silence else self._random.choice(self._of_standbys)
                fault(standby)

        def of_primary(primary: Postgres) -> None:
            while time.monotonic() < end:
                self._sleep(0.5, 1.5)
                self._random.choice([self._kill, self._stall, self._cut_a_commit])(primary)

        await asyncio.gather(
            asyncio.to_thread(of_primary, self._servers.primary),
            *(asyncio.to_thread(of_standby, standby) for standby in self._servers.standbys),
        )

    def fail_over(self, before_the_crash: Callable[[], None], writes: Callable[[], int]) -> None:
        """Some writes reach both standbys, some only the heir, and the last ones neither."""
        servers = self._servers
        old, (heir, follower) = servers.primary, servers.standbys

        def let_some_be_written() -> None:
            enough = writes() + 20
            poll_until(lambda: writes() >= enough, "writes")

        follower.follow(None)
        let_some_be_written()
        # The follower cannot follow a server that has less than itself.
        [(position,)] = old.sql("select pg_current_wal_flush_lsn()")
        _wait_for_replay(heir, position)
        heir.follow(None)
        let_some_be_written()
        before_the_crash()
        servers.proxies[old].refuse()
        old.crash()
        heir.promote()
        servers.primary, servers.standbys = heir, [follower]
        let_some_be_written()
        follower.follow(heir)
        caught_up = "select 1 from pg_stat_replication where state = 'streaming'"
        poll_until(lambda: heir.sql(caught_up), "the follower to stream")
        self.counts["failover"] += 1

    def conflict(self, standby: Standby) -> None:
        """Replaying this lock ends the transactions that have read the table."""
        before = standby.log.count("conflict with recovery")
        for _ in range(10):
            # A reader on the primary may hold the table while it waits for a write.
            with suppress(psycopg.errors.LockNotAvailable):
                self._servers.primary.sql(
                    "set lock_timeout = 100", "begin; lock notes; select txid_current(); commit"
                )
            time.sleep(0.1)
            if standby.log.count("conflict with recovery") > before:
                self.counts[CONFLICT] += 1
                return

    def _pause(self, standby: Standby) -> None:
        self.counts["pause"] += 1
        standby.pause()
        self._sleep(0.3, 1)
        standby.resume()

    def _delay(self, standby: Standby) -> None:
        self.counts["delay"] += 1
        _delay_replay(standby, self._random.randint(20, 300))
        self._sleep(0.5, 1)
        _delay_replay(standby, 0)

    def _crash(self, standby: Standby) -> None:
        """It comes back with less than it had reported, and stays so for a while."""
        self.counts["crash and restart"] += 1
        # It restarts from here, which is too recent to get it left out as far behind.
        [(position,)] = self._servers.primary.sql("checkpoint", "select pg_current_wal_flush_lsn()")
        _wait_for_replay(standby, position)
        standby.sql("checkpoint")
        self._sleep(0.5, 0.8)
        standby.sql("alter system set recovery_min_apply_delay = '1h'")
        standby.crash()
        standby.start()
        self._sleep(0.5, 1)
        _delay_replay(standby, 0)

    def _stall(self, server: Postgres) -> None:
        self.counts["stall"] += 1
        self._hold_bytes(server, 0.05, 0.4)

    def _silence(self, standby: Standby) -> None:
        """A stall that is long enough for the replica to be given up."""
        self.counts["silence"] += 1
        self._hold_bytes(standby, 1.9, 2.2)

    def _kill(self, server: Postgres) -> None:
        self.counts["kill"] += 1
        victims = f"select pid {OURS} order by random() limit 5"
        server.sql(f"select pg_terminate_backend(pid) from ({victims}) victims")

    def _cut_a_commit(self, primary: Postgres) -> None:
        self.counts["cut in a commit"] += 1
        self._servers.proxies[primary].cut_after(b"COMMIT")

    def _hold_bytes(self, server: Postgres, shortest: float, longest: float) -> None:
        self._servers.proxies[server].stall()
        self._sleep(shortest, longest)
        self._servers.proxies[server].resume()

    def _sleep(self, shortest: float, longest: float) -> None:
        time.sleep(self._random.uniform(shortest, longest))


def _wait_for_replay(standby: Standby, position: str) -> None:
    has_it = f"select 1 where pg_last_wal_replay_lsn() >= '{position}'"
    poll_until(lambda: standby.sql(has_it), "a standby to catch up")


def _delay_replay(standby: Standby, milliseconds: int) -> None:
    standby.sql(
        f"alter system set recovery_min_apply_delay = {milliseconds}", "select pg_reload_conf()"
    )
