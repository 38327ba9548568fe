"""Opening sockets to the server: for a connection, and for a cancel request.

Either may be cancelled at any moment without asyncio logging an error. asyncpg behaves as usual
on the sockets that anyone else has it open.
"""

import asyncio
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import asyncpg

from asyncdb.aio.drivers.asyncpg.private.names import Native

if TYPE_CHECKING:
    from asyncdb.aio.drivers.asyncpg.private.names import NativeProtocol

_CANCEL_REQUEST = 80877102
# The tasks that are inside `opening_quietly`. A context variable would also reach the user's
# listeners, which inherit the context that their connection was opened in.
_quiet_tasks: WeakSet[object] = WeakSet()


@contextmanager
def opening_quietly() -> Iterator[None]:
    """Keep the sockets that this task has asyncpg open out of asyncio's log.

    asyncpg makes a future for the server's answer about TLS, and awaits it once the socket is open.
    A cancellation between the two closes the socket, which fails the future with nobody to see it.
    No caller can avoid that moment: asyncpg cancels its own cancel requests when a connection dies.
    """
    task = asyncio.current_task()
    assert task is not None
    _quiet_tasks.add(task)
    try:
        yield
    finally:
        _quiet_tasks.discard(task)


def _watch_tls_upgrades() -> None:
    """The future can be reached only where asyncpg makes the protocol that holds it."""
    utils: Any = getattr(asyncpg, "connect_utils", None)
    if (usual := getattr(utils, "TLSUpgradeProto", None)) is None:
        return

    def make(*args: object, **kw: object) -> object:
        protocol = usual(*args, **kw)
        answer = getattr(protocol, "on_data", None)
        if answer is not None and asyncio.current_task() in _quiet_tasks:
            answer.add_done_callback(lambda future: future.cancelled() or future.exception())
        return protocol

    utils.TLSUpgradeProto = make


_watch_tls_upgrades()


async def connect(arguments: Mapping[str, Any]) -> Native:
    with opening_quietly():
        native: Native = await asyncpg.connect(**arguments)
    return native


def uses_direct_tls(native: Native) -> bool:
    params = native._params
    is_tcp = not isinstance(native._addr, str)
    return bool(is_tcp and params.ssl and params.ssl_negotiation == "direct")


async def send_cancel(native: Native, protocol: "NativeProtocol") -> None:
    """Ask the server to stop the running statement, and wait until it has taken the request."""
    pid, secret = protocol.backend_pid, protocol.backend_secret
    # Some servers reset the socket once they have the request.
    with opening_quietly(), suppress(ConnectionResetError):
        if not uses_direct_tls(native):
            await asyncpg.connect_utils._cancel(  # type: ignore[attr-defined]
                loop=asyncio.get_running_loop(),
                addr=native._addr,
                params=native._params,
                backend_pid=pid,
                backend_secret=secret,
            )
            return
        # asyncpg would first ask for TLS in plain text, which such a server does not understand.
        reader, writer = await asyncio.open_connection(*native._addr, ssl=native._params.ssl)
        try:
            writer.write(struct.pack("!iiii", 16, _CANCEL_REQUEST, pid, secret))
            await reader.read()
        finally:
            writer.transport.abort()
