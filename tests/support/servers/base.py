"""What the test servers share."""

import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import psycopg

from asyncdb.testing._process import HOST, PATIENCE, Folder, Process, free_port
from asyncdb.testing._server import PostgresServer


class NotInstalled(Exception):
    """A server's programs are missing. The message says what to install."""


class Postgres(PostgresServer):
    """The embedded server, with a way to look at it that does not go through asyncdb."""

    def sql(self, *statements: str, database: str = "postgres") -> list[tuple[Any, ...]]:
        """Run each statement by itself as the superuser, and return the last one's rows."""
        with psycopg.connect(self.url, dbname=database, autocommit=True) as connection:
            cursor = connection.cursor()
            for statement in statements:
                cursor.execute(statement)
            return cursor.fetchall() if cursor.description else []


class Service(ABC):
    """A single process that listens on one port, the same after a restart."""

    host = HOST

    def __init__(self) -> None:
        self.port = free_port()
        self._folder: Folder | None = None
        self._process: Process | None = None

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
    def log(self) -> str:
        return self._process.log if self._process else ""

    def start(self) -> None:
        if self._process and self._process.running:
            return
        self.kill()
        self._folder = self._folder or Folder()
        self._process = self._launch(self._folder)
        self._process.wait_until(self._is_listening)

    def kill(self) -> None:
        if self._process:
            self._process.end()

    def restart(self) -> None:
        self.kill()
        self.start()

    def close(self) -> None:
        self.kill()
        if self._folder:
            self._folder.remove()
        self._folder = self._process = None

    @abstractmethod
    def _launch(self, folder: Folder) -> Process: ...

    def _is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0


def poll_until(condition: Callable[[], object], what: str, timeout: float = PATIENCE) -> None:
    """Wait for a change in another process, which has no event to offer."""
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(0.01)
