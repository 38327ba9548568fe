"""PgBouncer in transaction mode."""

import os
import shutil
from collections.abc import Mapping

from asyncdb.testing._process import Folder, Process
from asyncdb.testing._server import PostgresServer
from tests.support.servers.base import NotInstalled, Service


class PgBouncer(Service):
    """Pools every database of ``server``. ``settings`` go in the ``[pgbouncer]`` section."""

    def __init__(
        self, server: PostgresServer, settings: Mapping[str, object] | None = None
    ) -> None:
        # Debian installs it in a folder that is not on an ordinary user's path.
        program = shutil.which(
            "pgbouncer", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"])
        )
        if program is None:
            raise NotInstalled("needs PgBouncer: apt-get install pgbouncer")
        super().__init__()
        self._program = program
        self._server = server
        self._settings = settings or {}

    @property
    def url(self) -> str:
        return f"postgresql://postgres@{self.host}:{self.port}/postgres"

    def _launch(self, folder: Folder) -> Process:
        settings = {
            "listen_addr": self.host,
            "listen_port": self.port,
            "unix_socket_dir": "",
            "auth_type": "trust",
            "auth_file": folder.write("users.txt", '"postgres" ""\n'),
            "admin_users": "postgres",
            "pool_mode": "transaction",
            "default_pool_size": 3,
            "max_client_conn": 300,
            **self._settings,
        }
        lines = [
            "[databases]",
            f"* = host={self._server.host} port={self._server.port}",
            "[pgbouncer]",
            *(f"{name} = {value}" for name, value in settings.items()),
        ]
        config = folder.write("pgbouncer.ini", "\n".join(lines) + "\n")
        return Process([self._program, config], folder)
