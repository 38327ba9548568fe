"""A primary and two standbys, each behind a proxy, and which of them has which role."""

from contextlib import ExitStack
from typing import Self

from tests.chaos.replicas.ways import SCHEMA
from tests.support import Proxy
from tests.support.servers import Cluster, Postgres

OURS = "from pg_stat_activity where application_name = 'chaos'"


class Servers:
    def __init__(self) -> None:
        self.cluster = Cluster(standbys=2)
        self.primary: Postgres = self.cluster.primary
        self.standbys = list(self.cluster.standbys)
        for server in self.cluster.servers:
            # Replay cancels whatever is in its way at once, and no standby can lose its place.
            server.settings.update(max_standby_streaming_delay=0, wal_keep_size="1GB")
            # Or its clean-up could cancel the run's own statements on a standby.
            server.settings["autovacuum"] = "off"

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self.cluster)
            self.proxies = {
                server: stack.enter_context(Proxy(server.host, server.port))
                for server in self.cluster.servers
            }
            self.primary.sql(*SCHEMA, "checkpoint")
            self.cluster.wait_for_replay()
            # A reader that is owed nothing may use a standby that has restarted from here.
            for standby in self.standbys:
                standby.sql("checkpoint")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._stack.close()

    @property
    def url(self) -> str:
        url = self.cluster.url
        for proxy in self.proxies.values():
            url = proxy.url(url)
        return f"{url}?target_session_attrs=primary&application_name=chaos"

    @property
    def replica_urls(self) -> list[str]:
        return [self.proxies[standby].url(standby.url) for standby in self.cluster.standbys]

    def sessions(self, condition: str = "true") -> list[tuple[object, ...]]:
        """Those of the services, on every server that is up."""
        sql = f"select inet_server_port(), state, query {OURS} and {condition}"
        return [row for server in (self.primary, *self.standbys) for row in server.sql(sql)]
