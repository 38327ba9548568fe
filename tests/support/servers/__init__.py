"""Real servers on free loopback ports. Each is a context manager that cleans up after itself."""

from tests.support.servers.base import NotInstalled, Postgres
from tests.support.servers.cluster import Cluster, Standby
from tests.support.servers.oracle import OracleMirror
from tests.support.servers.pgbouncer import PgBouncer
from tests.support.servers.system import SystemPostgres, system_bin_dir

__all__ = [
    "Cluster",
    "NotInstalled",
    "OracleMirror",
    "PgBouncer",
    "Postgres",
    "Standby",
    "SystemPostgres",
    "system_bin_dir",
]
