# Generated from asyncdb/aio/drivers/oracledb/private.py by `make generate`. Do not edit.
"""Every use of python-oracledb's private names.

A test fails clearly when an upgrade changes one of them.
"""

import asyncio
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import oracledb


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
        protocols = _parts([self._impl], "Protocol")
        self._channel = _channel_of(_parts(protocols, "Transport"))
        self._buffers = _parts(protocols, "ReadBuffer")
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

    @contextmanager
    def closing(self) -> Iterator[None]:
        """Around `close()`, which clears `_impl` while it is still using the socket."""
        first = not self._closing and self.is_ours
        self._closing |= first
        try:
            yield
        finally:
            self._closing &= not first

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
        with suppress(OSError, RuntimeError):
            self._impl.terminate()
        # With nobody left to talk to, this only takes the connection out of a global cache.
        next(self._impl._close(), None)


def _channel_of(transports: list[object]) -> object:
    parts = gc.get_referents(*transports)
    return next((p for p in parts if hasattr(p, "recv") or hasattr(p, "get_extra_info")), None)


def _parts(wholes: list[object], kind: str) -> list[object]:
    """The driver's fields are C-level, so only the garbage collector can see them."""
    return [part for part in gc.get_referents(*wholes) if type(part).__name__.endswith(kind)]
