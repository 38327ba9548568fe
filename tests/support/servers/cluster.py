"""A primary with streaming standbys."""

import shutil
from contextlib import ExitStack
from typing import Self

from asyncdb.testing._server import StandbyServer
from tests.support.servers.base import Postgres, poll_until


class Standby(StandbyServer, Postgres):
    def pause(self) -> None:
        """Stop replaying, and return once that has taken effect."""
        self.sql("select pg_wal_replay_pause()")
        state = "select pg_get_wal_replay_pause_state()"
        poll_until(lambda: self.sql(state) == [("paused",)], "the pause")

    def resume(self) -> None:
        self.sql("select pg_wal_replay_resume()")

    def follow(self, primary: Postgres | None) -> None:
        """Stream from another server, or from none."""
        address = "" if primary is None else primary.url
        self.sql(f"alter system set primary_conninfo = '{address}'", "select pg_reload_conf()")
        if primary is None:
            poll_until(lambda: not self.sql("table pg_stat_wal_receiver"), "the receiver's end")

    def rebuild_from(self, primary: Postgres) -> None:
        """Start again on the same port, as a new copy of this server."""
        self.crash()
        shutil.rmtree(self.data_dir)
        self.primary = primary
        self.create_data()
        self.start()

    def promote(self) -> None:
        """Become a primary, and return once writes are accepted."""
        self.sql("select pg_promote(wait => false)")
        poll_until(lambda: self.sql("select not pg_is_in_recovery()")[0][0], "the promotion")


class Cluster:
    """With ``synchronous``, a commit is acknowledged only once every standby has applied it."""

    def __init__(self, standbys: int = 1, *, synchronous: bool = False) -> None:
        self.primary = Postgres()
        self.standbys = [Standby(self.primary) for _ in range(standbys)]
        self._synchronous = synchronous

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for server in self.servers:
                stack.enter_context(server)
            self._wait_for_standbys("state = 'streaming'")
            if self._synchronous:
                # Set after the copies are taken, or a promoted standby would wait for its own.
                self.primary.sql(
                    f"alter system set synchronous_standby_names = '{len(self.standbys)} (*)'",
                    "alter system set synchronous_commit = remote_apply",
                    "select pg_reload_conf()",
                )
                self._wait_for_standbys("sync_state = 'sync'")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._stack.close()

    @property
    def servers(self) -> list[Postgres]:
        return [self.primary, *self.standbys]

    @property
    def url(self) -> str:
        """Every host, the original primary first, in libpq's form."""
        hosts = ",".join(f"{server.host}:{server.port}" for server in self.servers)
        return f"postgresql://postgres@{hosts}/postgres"

    def crash(self) -> None:
        """Crash the primary."""
        self.primary.crash()

    def promote(self, index: int = 0) -> Standby:
        """Promote one standby. The others go on waiting for the original primary."""
        self.standbys[index].promote()
        return self.standbys[index]

    def wait_for_replay(self) -> None:
        """Wait until every standby shows what the primary has committed so far."""
        [(position,)] = self.primary.sql("select pg_current_wal_flush_lsn()")
        self._wait_for_standbys(f"replay_lsn >= '{position}'")

    def _wait_for_standbys(self, condition: str) -> None:
        count = f"select count(*) from pg_stat_replication where {condition}"
        poll_until(
            lambda: self.primary.sql(count) == [(len(self.standbys),)],
            f"standbys with {condition}",
        )
