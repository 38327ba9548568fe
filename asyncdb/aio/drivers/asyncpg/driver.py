"""The asyncpg driver: connecting, listening, cleaning up and explaining errors.

It is the last of four layers, each a subclass of the one before: `Transactions`, `Statements`,
`Bulk` and `AsyncpgDriver`.
"""

import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import asyncpg

from asyncdb.aio.drivers.asyncpg import errors as asyncpg_errors
from asyncdb.aio.drivers.asyncpg.bulk import Bulk
from asyncdb.aio.drivers.asyncpg.errors import from_server
from asyncdb.aio.drivers.asyncpg.optional_tls import connect
from asyncdb.aio.drivers.asyncpg.private.connection import Connection
from asyncdb.aio.drivers.asyncpg.private.names import Native
from asyncdb.aio.drivers.postgres.driver import (
    Role,
)
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sockets
from asyncdb.settings.postgres import DEFAULT_LIMITS, CacheLimits, Host, Plan
from asyncdb.sqlalchemy_private.connections import asyncpg_error
from asyncdb.values import (
    EngineState,
)


class AsyncpgDriver(Bulk):
    def __init__(
        self, native: Native, engine_state: EngineState, limits: CacheLimits = DEFAULT_LIMITS
    ) -> None:
        super().__init__(native, engine_state, limits)
        self._socket = self._wire.socket()
        self._hung_up = runtime.Event()
        # Each statement asks for a setting, and `getattr` would first fail to find an attribute.
        # A connection that has ended already has none, which the first statement will find out.
        settings = None if native.is_closed() else native.get_settings()
        self._setting: Callable[[str], str] = getattr(
            settings, "__getattr__", partial(getattr, settings)
        )

    @classmethod
    async def connect(
        cls, plan: Plan, host: Host, engine_state: EngineState, timeout: float | None
    ) -> Self:
        arguments = {"connection_class": Connection, **plan.arguments(host)}
        other_ssl = None if host.is_socket else plan.other_ssl
        native = await connect({**arguments, "timeout": timeout}, other_ssl)
        self = cls(native, engine_state, plan.cache)
        self._name_statement = plan.statement_name
        if self._socket is not None and self._socket.family in (socket.AF_INET, socket.AF_INET6):
            for option in plan.socket_options:
                with suppress(OSError):  # the peer may be gone already; the probe will tell
                    self._socket.setsockopt(*option)
        return self

    async def probe(self, pooler: bool | None) -> Role:
        role = await super().probe(pooler)
        if self.pooled:
            self._wire.stop_caching()
        return role

    @property
    def out_of_step(self) -> bool:
        return self._wire.is_cancelling()

    def fileno(self) -> int | None:
        fd = -1 if self.closed or self._socket is None else self._socket.fileno()
        return None if fd < 0 else fd

    def looks_alive(self) -> bool:
        # The event loop may have read the server's FATAL error, leaving nothing on the socket.
        if self._wire.heard_fatal():
            return False
        if self._wire.awaits_rollback() and (fd := self.fileno()) is not None:
            return not sockets.has_hung_up(fd)
        return super().looks_alive()

    def handshake_pid(self) -> int:
        return int(self.native.get_server_pid())

    def reported_setting(self, name: str) -> str | None:
        try:
            return self._setting(name)
        except AttributeError:
            return None

    async def listen(self, channels: Sequence[str], deliver: Callable[[str, str], None]) -> None:
        self.native.add_termination_listener(lambda _: self._hung_up.set())
        for channel in channels:
            await self.native.add_listener(channel, lambda _, pid, *message: deliver(*message))

    async def receive(self, seconds: float) -> None:
        await self._hung_up.wait(seconds)

    # Cleanup

    async def ping(self, timeout: float) -> None:
        await self._wire.close_portals(list(self.dead_portals))
        self._start(None)
        with suppress(asyncpg.InFailedSQLTransactionError):
            await self.command("SELECT")

    async def recover(self) -> None:
        self._stopping = True
        if self._feeding is not None:
            self._feeding.cancel()
        try:
            await super().recover()
        finally:
            if self.closed and not runtime.being_cancelled():
                await self.after_loss()

    async def after_loss(self) -> None:
        # Over direct TLS asyncpg's own cancel request fails, and it closes the connection.
        if not self.inherited and self._wire.has_direct_tls():
            await self.cancel()

    async def start_afresh(self) -> None:
        await super().start_afresh()
        # This drops the statements that asyncpg had prepared for itself.
        await self.native.reload_schema_state()

    async def until_idle(self) -> None:
        await self.shield.wait()
        await self._wire.until_cancelled()

    async def cancel(self) -> None:
        await self._wire.cancel()

    async def close(self) -> None:
        if not self.closed:
            await self.native.close()

    def terminate(self) -> None:
        # A loop that is closed already refuses the transport's last callback.
        with suppress(RuntimeError, asyncpg.InterfaceError):
            self.native.terminate()

    # Errors

    report = staticmethod(asyncpg_errors.report)
    is_transient = staticmethod(asyncpg_errors.is_transient)

    @classmethod
    def dbapi_error(cls, dbapi: Any, error: Exception, *, always: bool = False) -> Exception:
        return asyncpg_error(dbapi, error, "OperationalError" if always else None)

    def left_running(self, error: Exception) -> bool:
        return isinstance(error, TimeoutError)  # asyncpg's own command_timeout

    def forget_stale(self, error: Exception) -> bool:
        if isinstance(error, asyncpg.OutdatedSchemaCacheError):
            # Found while decoding, so the statement has run.
            self.engine_state.schema += 1
            return False
        earlier_rows_ran = self._row is not None and self._wire.batch_ran()
        return super().forget_stale(error) and not earlier_rows_ran

    def failed_row(self, error: Exception) -> int | None:
        return super().failed_row(error) if from_server(error) else self._row
