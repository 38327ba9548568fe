"""One PostgreSQL server in a temporary folder."""

import os
import signal
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from asyncdb.testing._binaries import embedded_bin_dir
from asyncdb.testing._process import HOST, Folder, Process, ServerError, free_port, refuse_windows

_SETTINGS: Mapping[str, object] = {
    "listen_addresses": HOST,
    "fsync": "off",
    "full_page_writes": "off",
    "max_connections": 300,
    "max_prepared_transactions": 50,
    "timezone": "UTC",
    "lc_messages": "C",
}
_LOCALE = "C.UTF-8" if sys.platform == "linux" else "en_US.UTF-8"
# A socket's whole path has to fit in about 100 bytes.
_LONGEST_SOCKET_DIR = 80


class PostgresServer:
    """A server that keeps its data and port from the first ``start()`` until ``close()``.

    ``settings`` are server parameters, read at each start. ``bin_dir`` selects a PostgreSQL
    installation other than the embedded one.
    """

    host = HOST

    def __init__(
        self, settings: Mapping[str, object] | None = None, *, bin_dir: Path | None = None
    ) -> None:
        refuse_windows()
        self.settings = {**_SETTINGS, **(settings or {})}
        self.port = 0
        self._bin_dir = bin_dir
        self._folder: Folder | None = None
        self._process: Process | None = None
        self._owner = os.getpid()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    @property
    def url(self) -> str:
        return f"postgresql://postgres@{HOST}:{self.port}/postgres"

    @property
    def folder(self) -> Folder:
        """Holds the data, the log and the Unix socket."""
        if self._folder is None:
            self._folder = Folder()
        return self._folder

    @property
    def data_dir(self) -> Path:
        return self.folder.path / "data"

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.running

    @property
    def log(self) -> str:
        """What the server has logged since its last start."""
        return self._process.log if self._process else ""

    def start(self) -> None:
        """Start the server, unless it is running, and wait until it takes connections."""
        if self.running:
            return
        if self.port:
            self._launch()
            return
        self.create_data()
        for attempts_left in (2, 1, 0):
            self.port = free_port()
            try:
                self._launch()
            except ServerError as error:
                # Another program can take the port between our probe and the server's bind.
                if not attempts_left or "could not bind" not in str(error):
                    raise
            else:
                return

    def stop(self) -> None:
        """Shut down cleanly, ending every session."""
        if self._process:
            self._process.end(signal.SIGINT)

    def crash(self) -> None:
        """End the server with no checkpoint; the next start runs recovery."""
        if self._process:
            self._process.end()

    def restart(self) -> None:
        self.stop()
        self.start()

    def close(self) -> None:
        """End the server and delete its files."""
        if os.getpid() != self._owner:
            return  # A forked child that unwinds its stack must leave the parent's server be.
        try:
            self.crash()
        finally:
            if self._folder:
                self._folder.remove()
            self._folder = self._process = None
            self.port = 0

    def create_data(self) -> None:
        """Fill ``data_dir``, before the first start."""
        options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", f"--locale={_LOCALE}"]
        self.run("initdb", "--no-sync", *options, "-D", self.data_dir)

    def run(self, program: str, *args: str | Path) -> None:
        """Run one of this installation's programs to its end."""
        # SIGTERM, unlike SIGKILL, lets initdb wait for the backend that it has started.
        Process([self._program(program), *args], self.folder, abort=signal.SIGTERM).finish()

    def _program(self, name: str) -> Path:
        return (self._bin_dir or embedded_bin_dir(self.folder)) / name

    def _launch(self) -> None:
        self.crash()  # Reaps a server that died by itself.
        path = self.folder.path
        socket_dir = path if len(bytes(path)) <= _LONGEST_SOCKET_DIR else ""
        settings = {"unix_socket_directories": socket_dir, **self.settings, "port": self.port}
        command: list[str | Path] = [self._program("postgres"), "-D", self.data_dir]
        for name, value in settings.items():
            command += ["-c", f"{name}={value}"]
        # On SIGQUIT the postmaster ends its children and frees its shared memory.
        process = self._process = Process(command, self.folder, abort=signal.SIGQUIT)
        process.wait_until(lambda: self._is_ready(process.pid))

    def _is_ready(self, pid: int) -> bool:
        # The first line of this file is the process id and the eighth is the server's state.
        try:
            lines = (self.data_dir / "postmaster.pid").read_bytes().splitlines()
        except FileNotFoundError:
            return False
        return len(lines) >= 8 and lines[0] == b"%d" % pid and lines[7].strip() == b"ready"


class StandbyServer(PostgresServer):
    """A streaming standby of a server that is running by the time this one first starts."""

    def __init__(
        self, primary: PostgresServer, settings: Mapping[str, object] | None = None
    ) -> None:
        super().__init__(settings)
        self.primary = primary

    def create_data(self) -> None:
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        self.run("pg_basebackup", *options, "-d", self.primary.url, "-D", self.data_dir)
