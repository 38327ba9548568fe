"""A TCP proxy, in a process of its own, that adds a millisecond to a round trip and counts them."""

import asyncio
import select
import selectors
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import Structure, c_double, c_longlong
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from benchmarks.processes import CONTEXT, Child
from benchmarks.servers import HOST

DELAY = 0.001


class Gauges(Structure):
    """In memory that the proxy shares with the contenders."""

    _fields_ = (("delay", c_double), ("round_trips", c_longlong), ("chain", c_longlong))

    delay: float
    round_trips: int
    """The sends by clients that came first on their connection, or followed a reply on it."""
    chain: int
    """The length of the longest series of round trips in which each was sent after the reply to
    the last, on whichever connections. Round trips that overlap add one between them."""


class Proxy(NamedTuple):
    port: int
    gauges: Gauges


@contextmanager
def delaying(host: str, port: int) -> Iterator[Proxy]:
    gauges = CONTEXT.RawValue(Gauges, DELAY)
    with Child("the proxy", _main, host, port, gauges) as child:
        yield Proxy(child.answer(), gauges)


class _PreciseSelector(selectors.DefaultSelector):
    """epoll rounds a time-out up to whole milliseconds, which could double the delay."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout:
            select.select([self], [], [], timeout)
            timeout = 0
        return super().select(timeout)


class _End(asyncio.Protocol):
    """One of a proxied connection's two sockets."""

    peer: "_End"
    transport: Any = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport

    def pause_writing(self) -> None:
        self.peer.transport.pause_reading()

    def resume_writing(self) -> None:
        self.peer.transport.resume_reading()


class _Server(_End):
    def __init__(self, client: "_Client") -> None:
        self.peer = self._client = client
        client.peer = self

    def data_received(self, data: bytes) -> None:
        self._client.reply(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._client.transport.close()


class _Client(_End):
    """Holds back what a client sends. Replies pass at once."""

    def __init__(self, host: str, port: int, gauges: Gauges) -> None:
        self._answered = True
        # The place in the chain of the last send that reached the server.
        self._link = 0
        self._target = host, port
        self._gauges = gauges
        self._loop = asyncio.get_running_loop()
        self._held: deque[tuple[bytes, int]] = deque()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport
        self.transport.pause_reading()
        self._connecting = self._loop.create_task(self._connect())

    async def _connect(self) -> None:
        try:
            await self._loop.create_connection(lambda: _Server(self), *self._target)
        except OSError:
            self.transport.close()
        else:
            self.transport.resume_reading()

    def data_received(self, data: bytes) -> None:
        self._gauges.round_trips += self._answered
        self._answered = False
        self._hold(data)

    def reply(self, data: bytes) -> None:
        self._answered = True
        self._gauges.chain = max(self._gauges.chain, self._link)
        self.transport.write(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if hasattr(self, "peer"):
            self._hold(b"")

    def _hold(self, data: bytes) -> None:
        self._held.append((data, self._gauges.chain + 1))
        self._loop.call_later(self._gauges.delay, self._pass_on)

    def _pass_on(self) -> None:
        data, self._link = self._held.popleft()
        if not data:
            self.peer.transport.close()
        elif not self.peer.transport.is_closing():
            self.peer.transport.write(data)


def _main(pipe: Connection, host: str, port: int, gauges: Gauges) -> None:
    async def serve() -> None:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(lambda: _Client(host, port, gauges), HOST, 0)
        pipe.send(server.sockets[0].getsockname()[1])
        await asyncio.to_thread(pipe.recv)

    with asyncio.Runner(
        loop_factory=lambda: asyncio.SelectorEventLoop(_PreciseSelector())
    ) as runner:
        runner.run(serve())
