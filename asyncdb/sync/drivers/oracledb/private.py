# Generated from asyncdb/aio/drivers/oracledb/private.py by `make generate`. Do not edit.
"""Every use of python-oracledb's private names.

A test fails clearly when an upgrade changes one of them. Release 26 rearranged the driver's
insides, so this module also holds the differences between it and releases 3 and 4.
"""

import asyncio
import gc
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import oracledb

from asyncdb.runtime import sockets

_BEFORE_26 = int(oracledb.__version__.partition(".")[0]) < 26
_CHECK_INTERVAL = 0.1


class Wire:
    """The network side of a connection, which the driver keeps to itself.

    Its own `is_healthy()` never looks at the socket, and its `terminate()` is async only, waits
    for unsent bytes and never tells the driver's pool. In thick mode there is no socket to see.
    """

    # A socket, or the event loop's transport.
    _channel: Any = None

    def __init__(self, native: oracledb.Connection) -> None:
        self._native = native
        self._impl: Any = native._impl
        self._protocols: list[Any] = _parts([self._impl], "Protocol")
        self._channel = _channel_of(_parts(self._protocols, "Transport"))
        self._buffers = _parts(self._protocols, "ReadBuffer")
        self._closing = False

    def __del__(self) -> None:
        if self._channel is not None and self.is_ours and not self._native.is_healthy():
            self.cut()

    @property
    def is_ours(self) -> bool:
        """False after `close()`, when the driver's pool may have lent it to someone else."""
        return self._closing or self._native._impl is self._impl

    @property
    def is_open(self) -> bool:
        """Unlike `is_healthy()`, this stays true after the server's notice that it will drain."""
        if not self.is_ours or self._impl is None:
            return False
        return self._native.is_healthy() or not self._impl.thin or self.fileno() is not None

    @property
    def awaits_reply(self) -> bool:
        """Whether an async call is waiting for the server, or was cancelled while it did."""
        return any(map(asyncio.isfuture, gc.get_referents(*self._buffers)))

    @property
    def can_pipeline(self) -> bool:
        """Whether the server takes pipelines, and the driver gives the same rows in one.

        Release 3.4 skips output converters there, so that numbers would arrive as strings.
        """
        return not _BEFORE_26 and self._channel is not None and self._impl.supports_pipelining()

    def run_pipeline(
        self, pipeline: oracledb.Pipeline, cursors: Sequence[oracledb.Cursor]
    ) -> list[oracledb.PipelineOpResult]:
        """Run each operation on its own cursor, to the end, whether or not an earlier one fails.

        The driver's API gives an operation no row count, input sizes or output type handler. But
        it asks the connection for one cursor for each, in order, and here it is given ours.
        """
        native: Any = self._native
        waiting, new_cursor = list(reversed(cursors)), native.cursor
        native.cursor = lambda *args, **kw: waiting.pop() if waiting else new_cursor(*args, **kw)
        try:
            with self._failing_after_hang_up():
                results: list[oracledb.PipelineOpResult] = native.run_pipeline(pipeline, True)
        finally:
            del native.cursor
        for cursor, result in zip(cursors, results, strict=True):
            if result.error is None and cursor.statement != result.operation.statement:
                raise RuntimeError("this python-oracledb runs pipelines in an unknown way")
        return results

    @contextmanager
    def _failing_after_hang_up(self) -> Iterator[None]:
        """A hang-up fails one of a pipeline's operations, and the next would wait for ever."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def check() -> None:
            nonlocal timer
            is_gone = self._channel.is_closing()
            timer = loop.call_later(0 if is_gone else _CHECK_INTERVAL, check)
            if is_gone:
                _fail_replies(self._buffers, "the connection ended during a pipeline")

        timer = loop.call_later(_CHECK_INTERVAL, check)
        try:
            yield
        finally:
            timer.cancel()

    def server(self) -> tuple[str | None, int | None]:
        """The host and port of a thin connection. Before release 26, only the socket can tell."""
        if not _BEFORE_26:
            return self._native.host, self._native.port
        peer = None
        if isinstance(self._channel, socket.socket):
            with suppress(OSError):
                peer = self._channel.getpeername()
        elif self._channel is not None:
            peer = self._channel.get_extra_info("peername")
        return (peer[0], peer[1]) if peer else (None, None)

    def close(self) -> None:
        """Log off, or go back to the driver's pool. Only this frees a place there, even if cut."""
        if self._closing or not self.is_ours:
            return  # before release 26, a second call would give the session back twice
        # The driver may clear `_impl` while it is still using the socket.
        self._closing = True
        try:
            with suppress(oracledb.Error, OSError):
                self._native.close()
            if self._native._impl is not None:
                # Before release 26, a session whose last rollback fails stays lent.
                self.cut()
                with suppress(oracledb.Error, OSError):
                    self._native.close()
        finally:
            self._closing = False

    def fileno(self) -> int | None:
        channel = self._channel if self.is_ours else None
        if channel is not None and hasattr(channel, "get_extra_info"):
            channel = None if channel.is_closing() else channel.get_extra_info("socket")
        fd: int = -1 if channel is None else channel.fileno()
        return fd if fd >= 0 else None

    def cut(self) -> None:
        """Hang up at once. After this, the connection's `close()` needs no server."""
        if not self.is_ours:
            return
        if not self._impl.thin:
            # The nearest thing: `close()` will give up on the server almost at once.
            with suppress(oracledb.Error):
                self._native.call_timeout = 200
            return
        # RuntimeError: the transport's loop is closed.
        with suppress(OSError, RuntimeError):
            if hasattr(self._channel, "abort") and not self._channel.is_closing():
                self._channel.abort()
        # Each branch tells the driver that the socket is gone, and then runs its closing steps.
        # With nobody left to talk to, those only take the connection out of a global cache.
        if not _BEFORE_26:
            with suppress(OSError, RuntimeError):
                self._impl.terminate()
            next(self._impl._close(), None)
        elif isinstance(self._channel, socket.socket):
            # Another thread may be waiting for a reply, and holding the lock that `close` takes.
            if (fd := self.fileno()) is not None:
                sockets.shut_down(fd)
            self._channel.close()
            # The first call may get no further than finding that its rollback cannot be sent.
            for _ in range(2):
                self._impl.close(in_del=True)
        elif self._channel is not None:
            (protocol,) = self._protocols
            with suppress(RuntimeError):
                protocol.connection_lost(None)
            next(protocol._close(self._impl).__await__(), None)


def exception_of(result: oracledb.PipelineOpResult) -> Exception:
    """What the operation would have raised outside a pipeline."""
    details: Any = result.error
    error: Exception = details.exc_type(details)
    return error


@contextmanager
def noticing_hang_up(native: oracledb.Connection) -> Iterator[None]:
    """Around an async login. Before release 26, it goes on waiting for a server that has hung up.

    A server that is restarting does that, and every caller would wait for this one attempt.
    """
    if not _BEFORE_26:
        yield
        return
    loop = asyncio.get_running_loop()
    login = getattr(native, "_connect_coroutine", None)  # awaiting the connection clears it
    timer: asyncio.TimerHandle

    def check() -> None:
        nonlocal timer
        timer = loop.call_later(_CHECK_INTERVAL, check)
        # The connection gets its `_impl` only once it has logged in.
        frame = getattr(login, "cr_frame", None)
        protocols = _parts([frame and frame.f_locals.get("impl")], "Protocol")
        channel = _channel_of(_parts(protocols, "Transport"))
        # A listener also hangs up after a redirect, but then no reply is being awaited.
        if channel is not None and channel.is_closing():
            _fail_replies(_parts(protocols, "ReadBuffer"), "the server hung up during the login")

    timer = loop.call_later(_CHECK_INTERVAL, check)
    try:
        yield
    finally:
        timer.cancel()


def _fail_replies(buffers: list[object], message: str) -> None:
    for reply in filter(asyncio.isfuture, gc.get_referents(*buffers)):
        if not reply.done():
            reply.set_exception(ConnectionResetError(message))


def _channel_of(transports: list[object]) -> Any:
    parts = gc.get_referents(*transports)
    return next((p for p in parts if hasattr(p, "recv") or hasattr(p, "get_extra_info")), None)


def _parts(wholes: list[object], kind: str) -> list[object]:
    """The driver's fields are C-level, so only the garbage collector can see them."""
    return [part for part in gc.get_referents(*wholes) if type(part).__name__.endswith(kind)]
