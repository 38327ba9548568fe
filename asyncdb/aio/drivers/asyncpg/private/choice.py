"""Which wire a connection gets."""

import re
from types import FunctionType
from typing import Any

import asyncpg

from asyncdb.aio.drivers.asyncpg.private.fast_wire import FastWire
from asyncdb.aio.drivers.asyncpg.private.names import Native
from asyncdb.aio.drivers.asyncpg.private.public_wire import PublicWire, WatchingPublicWire
from asyncdb.aio.drivers.asyncpg.private.wire import Wire

# The fast wire rests on how asyncpg's compiled state machine treats replies that it did not
# ask for, which no attribute shows. A later release is used through its public API until tested.
_TESTED_BELOW = (0, 33)

# The names that each wire needs on the connection, and on its protocol.
_TO_WATCH = (
    "_transport _addr _params",
    "_wait_for_cancellation _is_cancelling backend_pid backend_secret queries_count close_portal",
)
_TO_DRIVE = (
    "_get_statement _top_xact _stmt_cache _stmt_cache_enabled _server_caps",
    "bind_execute bind_execute_many bind execute copy_in query is_connected is_in_transaction"
    " _on_waiter_completed",
)


def is_tested_release() -> bool:
    return tuple(map(int, re.findall(r"\d+", asyncpg.__version__)[:2])) < _TESTED_BELOW


def is_traced() -> bool:
    """Whether asyncpg's public methods are wrapped, as OpenTelemetry's instrumentation does it.

    The fast wire would pass such a tracer by.
    """
    return type(asyncpg.Connection.executemany) is not FunctionType


def wire_for(native: Native) -> Wire[Any, Any]:
    if not _has(native, *_TO_WATCH):
        return PublicWire(native)
    if is_tested_release() and _has(native, *_TO_DRIVE) and not is_traced():
        return FastWire(native)
    return WatchingPublicWire(native)


def _has(native: Native, own_names: str, protocol_names: str) -> bool:
    protocol = getattr(native, "_protocol", None)
    return all(hasattr(native, name) for name in own_names.split()) and all(
        hasattr(protocol, name) for name in protocol_names.split()
    )
