"""Types for the private names that asyncpg's stubs leave out."""

import asyncio
from typing import TYPE_CHECKING, Any

import asyncpg
from asyncpg.transaction import Transaction

if TYPE_CHECKING:
    from asyncpg.connect_utils import _ConnectionParameters
    from asyncpg.connection import ServerCapabilities
    from asyncpg.protocol.protocol import PreparedStatementState, Protocol

    class NativeProtocol(Protocol):
        backend_pid: int
        backend_secret: int
        queries_count: int

        def is_in_transaction(self) -> bool: ...
        def _on_waiter_completed(self, waiter: asyncio.Future[object]) -> None: ...

    class Native(asyncpg.Connection):
        """An asyncpg connection, or the proxy for one that asyncpg's own pool lends."""

        _addr: Any  # a host and port, or the path of a Unix socket
        _cancellations: set[asyncio.Task[None] | None]
        _params: _ConnectionParameters
        _protocol: NativeProtocol
        _server_caps: ServerCapabilities
        _stmt_cache: Any
        _stmt_cache_enabled: bool
        _top_xact: Transaction | None
        _transport: asyncio.Transport
        prepares_for_asyncdb: bool  # only on our subclass

        async def _cancel(self, waiter: asyncio.Future[None], *rest: object) -> None: ...
        async def _get_statement(self, *args: object, **kw: object) -> PreparedStatementState: ...
        async def _introspect_types(self, *args: object) -> tuple[object, object]: ...

else:
    Native = asyncpg.Connection
