"""Child processes that answer over a pipe, and end when it closes."""

import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Self

# Children are forked from one process that has imported everything. So they start in
# milliseconds, and share a hash seed and a memory layout, either of which can change speed.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        "benchmarks.runner",
        "asyncdb.dialects.oracle",
        "asyncdb.dialects.postgresql",
        "asyncdb.aio.drivers.oracledb.driver",
        "asyncdb.aio.drivers.psycopg.driver",
        "asyncdb.aio.drivers.asyncpg.driver",
        "uvicorn.protocols.http.auto",
    ]
)


class Failure(Exception):
    """The run cannot go on. The message says why."""


class Child:
    """Runs `main(pipe, *args)` for the length of a block. None on the pipe asks it to end."""

    def __init__(self, name: str, main: Callable[..., None], *args: object) -> None:
        self._name = name
        self._pipe, theirs = CONTEXT.Pipe()
        self._process = CONTEXT.Process(target=_run, args=(main, theirs, *args), daemon=True)
        with theirs:
            self._process.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is None:
            self.dismiss()
            self._process.join(10)
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def dismiss(self) -> None:
        with suppress(OSError):
            self._pipe.send(None)

    def ask(self, message: object) -> Any:
        with suppress(OSError):  # If it has gone, its last answer says why.
            self._pipe.send(message)
        return self.answer()

    def answer(self) -> Any:
        try:
            answer = self._pipe.recv()
        except (EOFError, OSError):
            raise Failure(f"{self._name} ended unexpectedly") from None
        if isinstance(answer, Failure):
            raise Failure(f"{self._name} failed:\n{answer}")
        return answer


def _end_with_parent() -> None:
    """A parent that is interrupted while it starts a child cannot kill it."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _run(main: Callable[..., None], pipe: Connection, *args: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which cleans up.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        main(pipe, *args)
    except Exception:
        with suppress(OSError):
            pipe.send(Failure(traceback.format_exc()))
