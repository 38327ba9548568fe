"""A loopback TCP proxy that counts round trips and breaks the network on request."""

import select
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

from sqlalchemy import make_url

_HOST = "127.0.0.1"
_CHUNK = 256 * 1024
# Past this many held bytes the proxy stops reading, so that a slow reader slows the writer.
_BACKLOG = 1024 * 1024


@dataclass(eq=False)
class _End:
    """One of the two sockets of a proxied connection."""

    sock: socket.socket
    outgoing: bytearray = field(default_factory=bytearray)
    finished: bool = False  # Nothing more will arrive from it.
    told: bool = False  # It has been told that its peer has finished.

    def close(self) -> None:
        self.finished = self.told = True
        self.outgoing.clear()
        _close(self.sock)


@dataclass(eq=False)
class _Link:
    client: _End
    server: _End
    dropped: bool = False
    clients_turn: bool = True

    def peer(self, end: _End) -> _End:
        return self.server if end is self.client else self.client


@dataclass(eq=False)
class _Trap:
    pattern: bytes
    action: Callable[[_Link], None]
    fired: threading.Event = field(default_factory=threading.Event)


class Proxy:
    """Forwards ``port`` to a server, from a thread of its own, while its ``with`` block lasts.

    Every method has taken effect when it returns. Bytes are counted before they are passed on,
    so the counts are exact as soon as a client has its reply.
    """

    def __init__(self, host: str, port: int) -> None:
        self.port = 0
        self.round_trips = 0  # Client sends that come first or follow a reply.
        self.sent = 0  # Bytes from clients.
        self.connections = 0  # Accepted so far.
        self.passes_hang_ups = True  # From the server to the client.
        self._target = (host, port)
        self._links: list[_Link] = []
        self._traps: list[_Trap] = []
        self._listener: socket.socket | None = None
        self._stalled = self._closed = False
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._run, name="test-proxy", daemon=True)

    def __enter__(self) -> Self:
        self._bell, self._ear = socket.socketpair()
        self.accept()
        self._thread.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.refuse()
        self.cut()
        self._closed = True
        self._wake()
        self._thread.join()
        self._bell.close()
        self._ear.close()

    @property
    def open_connections(self) -> int:
        """Connections that neither the client nor the proxy has closed."""
        with self._lock:
            return sum(not (link.client.finished or link.client.told) for link in self._links)

    def url(self, url: str) -> str:
        """``url``, going through this proxy. Of several hosts, only the target is replaced."""
        host, port = self._target
        own_host = host if host == "localhost" else _HOST  # Certificates name the host.
        if f"{host}:{port}" in url:
            return url.replace(f"{host}:{port}", f"{own_host}:{self.port}")
        return make_url(url).set(host=own_host, port=self.port).render_as_string(False)

    def reset_counts(self) -> None:
        with self._lock:
            self.round_trips = self.sent = self.connections = 0

    def stall(self) -> None:
        """Hold all bytes and hang-ups, both ways, on new connections too."""
        with self._lock:
            self._stalled = True

    def resume(self) -> None:
        with self._lock:
            self._stalled = False
        self._wake()

    def drop(self) -> None:
        """Make the existing connections swallow everything for good, hang-ups included."""
        with self._lock:
            for link in self._links:
                link.dropped = True
                link.client.outgoing.clear()
                link.server.outgoing.clear()
        self._wake()

    def cut(self) -> None:
        """Close the existing connections."""
        with self._lock:
            while self._links:
                link = self._links.pop()
                link.client.close()
                link.server.close()
        self._wake()

    def tell_clients(self, data: bytes) -> None:
        """Send bytes to every client, as if from the server, ahead of its next reply."""
        with self._lock:
            for link in self._links:
                link.client.outgoing += data
        self._wake()

    def refuse(self) -> None:
        """Stop listening. The existing connections go on."""
        with self._lock:
            if self._listener:
                _close(self._listener)
                self._listener = None
        self._wake()

    def accept(self) -> None:
        """Listen again, on the same port."""
        with self._lock:
            if not self._listener:
                self._listener = socket.create_server((_HOST, self.port), backlog=1024)
                self._listener.setblocking(False)
                self.port = self._listener.getsockname()[1]
        self._wake()

    def cut_after(self, pattern: bytes) -> threading.Event:
        """Deliver the next client chunk that has ``pattern``, then hang up on that client."""
        return self._set_trap(pattern, lambda link: link.client.close())

    def stall_after(self, pattern: bytes) -> threading.Event:
        """Deliver the next client chunk that has ``pattern``, then ``stall()``."""
        return self._set_trap(pattern, lambda link: setattr(self, "_stalled", True))

    def _set_trap(self, pattern: bytes, action: Callable[[_Link], None]) -> threading.Event:
        trap = _Trap(pattern, action)
        with self._lock:
            self._traps.append(trap)
        return trap.fired

    def _wake(self) -> None:
        self._bell.send(b".")

    def _run(self) -> None:
        while not self._closed:
            with self._lock:
                poller = self._poller()
            ready = dict(poller.poll())
            # Sockets may have been closed since the poll, so each step checks for itself.
            with self._lock:
                if self._ear.fileno() in ready:
                    self._ear.recv(4096)
                if self._listener and self._listener.fileno() in ready:
                    self._admit(self._listener)
                for link in list(self._links):
                    for end in (link.client, link.server):
                        if end.sock.fileno() in ready and not end.finished:
                            self._receive(link, end)
                    self._deliver(link)

    def _poller(self) -> "select.poll":
        poller = select.poll()
        poller.register(self._ear, select.POLLIN)
        if self._listener:
            poller.register(self._listener, select.POLLIN)
        for link in self._links:
            for end in (link.client, link.server):
                reads = not end.finished and len(link.peer(end).outgoing) < _BACKLOG
                writes = bool(end.outgoing) and not self._stalled
                if reads or writes:
                    poller.register(end.sock, reads * select.POLLIN | writes * select.POLLOUT)
        return poller

    def _admit(self, listener: socket.socket) -> None:
        try:
            client, _ = listener.accept()
        except OSError:
            return
        self.connections += 1
        try:
            server = socket.create_connection(self._target, timeout=5)
        except OSError:
            _close(client)
            return
        for sock in (client, server):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.setblocking(False)
        self._links.append(_Link(_End(client), _End(server)))

    def _receive(self, link: _Link, end: _End) -> None:
        try:
            data = end.sock.recv(_CHUNK)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            end.finished = True
            return
        if end is link.client:
            self.sent += len(data)
            self.round_trips += link.clients_turn
            link.clients_turn = False
        if link.dropped or link.peer(end).told:
            return
        link.peer(end).outgoing += data
        if end is link.client:
            self._spring_trap(link, data)

    def _spring_trap(self, link: _Link, data: bytes) -> None:
        for trap in self._traps:
            if trap.pattern in data:
                self._traps.remove(trap)
                server = link.server
                with suppress(OSError):
                    server.sock.settimeout(5)
                    server.sock.sendall(server.outgoing)
                server.sock.setblocking(False)
                server.outgoing.clear()
                trap.fired.set()  # First, or the client could see the effect before the event.
                trap.action(link)
                return

    def _deliver(self, link: _Link) -> None:
        if not (self._stalled or link.dropped):
            for end in (link.server, link.client):
                if end.outgoing and _send(end) and end is link.client:
                    link.clients_turn = True
                passes = self.passes_hang_ups or end is link.server
                if passes and link.peer(end).finished and not end.outgoing and not end.told:
                    # Half a close: a full one could reset the socket before the other side has
                    # read what was sent last.
                    end.told = True
                    with suppress(OSError):
                        end.sock.shutdown(socket.SHUT_WR)
        if all(end.finished and not end.outgoing for end in (link.client, link.server)):
            self._links.remove(link)
            link.client.close()
            link.server.close()


def _send(end: _End) -> bool:
    try:
        del end.outgoing[: end.sock.send(end.outgoing)]
    except BlockingIOError:
        return False
    except OSError:
        end.outgoing.clear()
        end.told = True
        return False
    return True


def _close(sock: socket.socket) -> None:
    # close() alone does nothing visible while a poll or a forked child still holds the socket.
    with suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
    sock.close()
