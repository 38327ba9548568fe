"""Every use of asyncpg's private names, and a slower way that does without them.

tests/test_private_names.py fails clearly when an upgrade changes one of them.
"""

import asyncio
import re
import secrets
import struct
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from types import SimpleNamespace
from typing import Any

import asyncpg
from asyncpg.transaction import Transaction

from asyncdb.aio.drivers.asyncpg.tap import Tap
from asyncdb.sql.text import Kind, spans
from asyncdb.values import Column, Target

_CONNECTION_NAMES = (
    "_protocol _transport _get_statement _addr _params _top_xact _stmt_cache _stmt_cache_enabled"
    " _server_caps"
)
_PROTOCOL_NAMES = (
    "bind_execute bind_execute_many bind execute copy_in copy_out _wait_for_cancellation"
    " query is_connected is_in_transaction _is_cancelling backend_pid backend_secret"
    " queries_count"
)
# The wire tricks rest on how asyncpg's compiled state machine treats replies that it did not
# ask for, which no attribute shows. A later release is used through its public API until tested.
_TESTED_BELOW = (0, 33)
_CANCEL_REQUEST = 80877102
_PLACEHOLDER = re.compile(r"(?<![\w$])\$(\d+)")


class Connection(asyncpg.Connection):
    """The class of the connections that asyncdb opens itself."""

    __slots__ = ("prepares_for_asyncdb",)

    def __init__(self, *args: Any, **kw: Any) -> None:
        super().__init__(*args, **kw)
        self.prepares_for_asyncdb = False

    def _get_unique_id(self, prefix: str) -> str:
        # asyncpg's own names are numbered, so behind a pooler two processes would share them.
        return f"__asyncpg_{prefix}_{secrets.token_hex(8)}__"

    def is_in_transaction(self) -> bool:
        return super().is_in_transaction() or self._begin_is_ahead()

    def _begin_is_ahead(self) -> bool:
        top = getattr(self, "_top_xact", None)
        return isinstance(top, _Marker) and top.is_ahead

    async def _get_statement(self, *args: Any, **kw: Any) -> Any:
        # Until a BEGIN that went ahead is answered, asyncpg takes the connection for idle, and
        # would end a batch that it cannot encode with a ROLLBACK of the whole transaction.
        if not self.prepares_for_asyncdb and self._begin_is_ahead():
            await self.execute("SHOW server_version")
        return await super()._get_statement(*args, **kw)  # type: ignore[misc]

    async def _introspect_types(self, *args: Any) -> Any:
        """asyncpg turns `jit` off for the session, looks the types up, and turns it on again.

        A pooler would send those steps to different sessions. In a transaction they stay together,
        and if they are interrupted, the rollback that follows restores the setting.
        """
        look_up = super()._introspect_types  # type: ignore[misc]
        if self.is_in_transaction() or not self.prepares_for_asyncdb:
            return await look_up(*args)
        await self.execute("BEGIN")
        try:
            types, _ = await look_up(*args)
        except asyncpg.PostgresError:
            if not self.is_closed():
                await self.execute("ROLLBACK")
            raise
        await self.execute("ROLLBACK")
        # A look-up with no name tells asyncpg that the unnamed statement must be parsed again.
        return types, SimpleNamespace(name="")

    async def _cancel(self, waiter: "asyncio.Future[None]", *rest: Any) -> None:
        if not uses_direct_tls(self):
            await super()._cancel(waiter, *rest)  # type: ignore[misc]
            return
        try:
            await send_cancel(self, self._protocol)  # type: ignore[attr-defined]
        except OSError:
            self.terminate()
        finally:
            self._cancellations.discard(asyncio.current_task())  # type: ignore[attr-defined]
            if not waiter.done():
                waiter.set_result(None)


class _Marker(Transaction):
    """Stands in asyncpg's books for a transaction that asyncdb began."""

    __slots__ = ("_began_at",)

    def __init__(self, native: Any) -> None:
        super().__init__(native, None, False, False)
        self._began_at: int | None = None

    def note_sent_ahead(self) -> None:
        self._began_at = self._statements_run()

    @property
    def is_ahead(self) -> bool:
        """Whether BEGIN has been sent, and no statement has brought its answer back yet."""
        return self._began_at is not None and self._began_at == self._statements_run()

    def _statements_run(self) -> int:
        return int(self._connection._protocol.queries_count)  # type: ignore[attr-defined]


def uses_direct_tls(native: Any) -> bool:
    params = native._params
    is_tcp = not isinstance(native._addr, str)
    return bool(is_tcp and params.ssl and params.ssl_negotiation == "direct")


async def send_cancel(native: Any, protocol: Any) -> None:
    """Ask the server to stop the running statement, and wait until it has taken the request."""
    pid, secret = protocol.backend_pid, protocol.backend_secret
    with suppress(ConnectionResetError):  # how some servers say that they have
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


def _quieten_tls_upgrades() -> None:
    """Cancelled just as a socket opens, asyncpg drops a failed future, which asyncio logs.

    It cancels its own cancel requests when a connection dies, so no caller can prevent that.
    """
    utils: Any = getattr(asyncpg, "connect_utils", None)
    if (usual := getattr(utils, "TLSUpgradeProto", None)) is None:
        return

    def quiet(*args: Any, **kw: Any) -> Any:
        protocol = usual(*args, **kw)
        if (answer := getattr(protocol, "on_data", None)) is not None:
            answer.add_done_callback(lambda future: future.cancelled() or future.exception())
        return protocol

    utils.TLSUpgradeProto = quiet


_quieten_tls_upgrades()


def _message(kind: bytes, body: bytes) -> bytes:
    return kind + struct.pack("!i", len(body) + 4) + body


@cache
def _unsynced(sql: str) -> bytes:
    """Parse, Bind and Execute with no Sync: the server answers along with what follows."""
    return (
        _message(b"P", b"\0" + sql.encode() + b"\0\0\0")
        + _message(b"B", bytes(8))
        + _message(b"E", bytes(5))
    )


def _type_name(kind: Any) -> str:
    name = kind.name.removesuffix("[]")
    quoted = ".".join('"' + part.replace('"', '""') + '"' for part in (kind.schema, name))
    return f"{quoted}{kind.name[len(name) :]}"


def _columns(attributes: Sequence[asyncpg.Attribute]) -> tuple[Column, ...] | None:
    return tuple(Column(attribute.name, attribute.type.oid) for attribute in attributes) or None


def rowcount(status: str | None) -> int:
    count = status.rpartition(" ")[2] if status else ""
    return int(count) if count.isdigit() else -1


class PublicWire:
    """asyncpg through its documented API."""

    can_send_ahead = False

    def __init__(self, native: Any) -> None:
        self.native = native
        self.is_connected: Callable[[], bool] = lambda: not native.is_closed()
        self.is_in_transaction: Callable[[], bool] = lambda: (
            not native.is_closed() and native.is_in_transaction()
        )
        self.is_cancelling: Callable[[], bool] = lambda: False
        # A pool's proxy does not pass attributes on.
        self._inner = getattr(native, "_con", native)
        self._marker = _Marker(self._inner) if hasattr(native, "_top_xact") else None
        self._batch_ran = False
        # Not `isinstance`, which asyncpg makes true of any connection.
        self.is_our_class = issubclass(type(self._inner), Connection)

    def heard_fatal(self) -> bool:
        return False

    def socket(self) -> Any:
        transport = getattr(self.native, "_transport", None)
        return None if transport is None else transport.get_extra_info("socket")

    def stop_caching(self) -> None:
        """Keep asyncpg's own queries, such as its type look-ups, from naming statements."""
        if hasattr(self.native, "_stmt_cache_enabled"):
            self._inner._stmt_cache_enabled = False
            self._inner._stmt_cache.set_max_size(0)
        if not self.is_our_class and hasattr(self._inner, "_server_caps"):
            # Its type look-ups run outside a transaction, so they must leave `jit` alone.
            self._inner._server_caps = self._inner._server_caps._replace(jit=False)

    def in_users_block(self) -> bool:
        """Whether the outermost transaction is the user's own `transaction()`."""
        top = getattr(self._inner, "_top_xact", None)
        return top is not None and not isinstance(top, _Marker)

    def statements_run(self) -> int | None:
        """A count that grows with each statement, whoever runs it."""
        return None

    def batch_ran(self) -> bool:
        """Whether any row of the latest batch ran to its end."""
        return self._batch_ran

    def mark_transaction(self, is_open: bool) -> None:
        """Let a user's `driver_connection.transaction()` nest in ours as a savepoint."""
        if self._marker is not None and not self.in_users_block():
            self._inner._top_xact = self._marker if is_open else None

    def send_ahead(self, begin: str | None, statements: list[str], portals: list[str]) -> bool:
        """Send BEGIN and closings without waiting for the answers, if that can be done."""
        statements.clear()  # asyncpg closes a statement when it is collected
        portals.clear()  # and a portal ends with its transaction
        return False

    def flush(self) -> None:
        """Write what is held back for asyncpg's next write."""

    def command(self, sql: str) -> Any:
        return self.native.execute(sql)

    async def prepare(self, sql: str, name: str) -> tuple[Any, Sequence[Any]]:
        """The statement, and its parameters' types."""
        if not self.is_our_class:
            return await self._prepare(sql, name)
        self._inner.prepares_for_asyncdb = True
        try:
            return await self._prepare(sql, name)
        finally:
            self._inner.prepares_for_asyncdb = False

    async def _prepare(self, sql: str, name: str) -> tuple[Any, Sequence[Any]]:
        statement = await self.native.prepare(sql, name=name)
        return statement, statement.get_parameters()

    def describe(self, statement: Any) -> tuple[Column, ...] | None:
        return _columns(statement.get_attributes())

    def parse_again(self, statement: Any) -> bool:
        """Have an unnamed statement parsed anew in the flight that runs it, if that can be done."""
        return False

    async def run(self, statement: Any, args: Any) -> tuple[list[Any], Any, Any]:
        rows = await statement.fetch(*args)
        return rows, (statement.get_statusmsg() or "").encode(), None

    async def run_many(self, statement: Any, rows: Iterable[Any]) -> int:
        total, self._batch_ran = 0, False
        # Not asyncpg's transaction(), which would keep a cancelled caller waiting for the rollback.
        alone = not self.native.is_in_transaction()
        if alone:
            await self.native.execute("BEGIN")
        try:
            if alone and not statement.get_name():
                # BEGIN has taken the place of the unnamed statement.
                statement = await self.native.prepare(statement.get_query(), name="")
            for args in rows:
                await statement.fetch(*args)
                self._batch_ran = True
                total += max(0, rowcount(statement.get_statusmsg()))
        except Exception as error:
            if alone and self.is_connected() and not isinstance(error, TimeoutError):
                await self.native.execute("ROLLBACK")
            raise
        if alone:
            await self.native.execute("COMMIT")
        return total

    async def open_portal(self, statement: Any, args: Any, name: str) -> Any:
        return await statement.cursor(*args)

    async def fetch_portal(self, state: Any, name: str, count: int) -> list[Any]:
        return await state.fetch(count)  # type: ignore[no-any-return]

    def can_copy(self) -> bool:
        return False

    async def copy_in(self, target: Target, statement: Any, rows: Iterable[Any]) -> str:
        raise NotImplementedError

    async def copy_out(self, sql: str, args: Any, sink: Callable[[bytes], Awaitable[None]]) -> str:
        # The statement arrives whole, but asyncpg's API wants its parts.
        query, _, options = sql.removeprefix("COPY (").rpartition(") TO STDOUT ")
        if args:
            query = await self._with_values(query, args)
        status: str = await self.native.copy_from_query(
            query, output=sink, format="csv", header="HEADER" in options
        )
        return status

    async def _with_values(self, query: str, args: Any) -> str:
        """COPY takes no parameters. asyncpg would paste them in, even inside quotes.

        Here the server turns each bound value into hex digits, which can close no quote.
        """
        _, kinds = await self.prepare(query, "")
        types = [_type_name(kind) for kind in kinds]
        columns = ", ".join(
            f"encode(convert_to(${number}::{name}::text, 'UTF8'), 'hex')"
            for number, name in enumerate(types, 1)
        )
        digits = await (await self.native.prepare(f"SELECT {columns}", name="")).fetchrow(*args)
        texts = (
            "NULL" if d is None else f"convert_from(decode('{d}', 'hex'), 'UTF8')" for d in digits
        )
        values = [f"({text}::{name})" for text, name in zip(texts, types, strict=True)]
        return "".join(
            _PLACEHOLDER.sub(lambda match: values[int(match[1]) - 1], query[start:end])
            if kind is Kind.CODE
            else query[start:end]
            for kind, start, end in spans(query, "postgresql")
        )

    def unblock(self) -> None:
        """Wake a batch that waits for room to write. None does here: its rows go one by one."""

    async def cancel(self) -> None:
        """asyncpg sends one request by itself when its operation is cancelled."""

    def has_direct_tls(self) -> bool:
        return False

    async def until_cancelled(self) -> None:
        """asyncpg's next operation waits for that request's outcome."""


class FastWire(PublicWire):
    """asyncpg through its protocol object."""

    can_send_ahead = True

    def __init__(self, native: Any) -> None:
        super().__init__(native)
        self._protocol = native._protocol
        self._transport = native._transport
        self.is_connected = self._protocol.is_connected
        self.is_in_transaction = self._protocol.is_in_transaction
        self.is_cancelling = self._protocol._is_cancelling
        # Messages that go out in front of asyncpg's next write. uvloop's transports are closed
        # to the trick.
        self._ahead = b""
        self._can_hold = hasattr(self._transport, "__dict__")
        self.tap = Tap(self._protocol)
        self._transport.set_protocol(self.tap)

    def heard_fatal(self) -> bool:
        return self.tap.heard_fatal

    def statements_run(self) -> int | None:
        return int(self._protocol.queries_count)

    def batch_ran(self) -> bool:
        return self.tap.batch_ran

    def has_direct_tls(self) -> bool:
        return uses_direct_tls(self._inner)

    def send_ahead(self, begin: str | None, statements: list[str], portals: list[str]) -> bool:
        data = b""
        if begin is not None and self._marker is not None:
            data = _unsynced(begin)
            self._marker.note_sent_ahead()
        while portals:
            data += _message(b"C", b"P" + portals.pop().encode() + b"\0")
        while statements:
            data += _message(b"C", b"S" + statements.pop().encode() + b"\0")
        if self._ahead or not self._can_hold:
            self._transport.write(data)
        else:
            # A write of its own would cost a system call, and wake the server for nothing.
            self._ahead = data
            self._transport.write = self._write_with_ahead
        return True

    def flush(self) -> None:
        if self._ahead:
            self._transport.write(b"")

    def _write_with_ahead(self, data: Any) -> None:
        del self._transport.write
        ahead, self._ahead = self._ahead, b""
        self._transport.write(ahead + data)

    def command(self, sql: str) -> Any:
        return self._protocol.query(sql, None)

    async def _prepare(self, sql: str, name: str) -> tuple[Any, Sequence[Any]]:
        state = await self.native._get_statement(sql, None, named=name, use_cache=False)
        return state, state._get_parameters()

    def describe(self, statement: Any) -> tuple[Column, ...] | None:
        return _columns(statement._get_attributes())

    def parse_again(self, statement: Any) -> bool:
        statement.mark_unprepared()
        return True

    def run(self, statement: Any, args: Any) -> Any:
        return self._protocol.bind_execute(statement, args, "", 0, True, None)

    async def run_many(self, statement: Any, rows: Iterable[Any]) -> int:
        self.flush()  # asyncpg sends a batch through `writelines`
        self.tap.count_rows()
        try:
            await self._protocol.bind_execute_many(statement, rows, "", None, False)
            return self.tap.rows or 0
        finally:
            self.tap.rows = None

    async def open_portal(self, statement: Any, args: Any, name: str) -> Any:
        await self._protocol.bind(statement, args, name, None)
        return statement

    async def fetch_portal(self, state: Any, name: str, count: int) -> list[Any]:
        return await self._protocol.execute(state, name, count, False, None)  # type: ignore[no-any-return]

    def can_copy(self) -> bool:
        return True

    async def copy_in(self, target: Target, statement: Any, rows: Iterable[Any]) -> str:
        columns = f"({', '.join(target.columns)})" if target.columns else ""
        sql = f"COPY {target.table}{columns} FROM STDIN (FORMAT binary)"
        return await self._protocol.copy_in(sql, None, None, rows, statement, None)  # type: ignore[no-any-return]

    def unblock(self) -> None:
        self._protocol.resume_writing()

    async def cancel(self) -> None:
        await send_cancel(self._inner, self._protocol)

    async def until_cancelled(self) -> None:
        await self._protocol._wait_for_cancellation()


def wire_for(native: Any) -> PublicWire:
    version = tuple(int(part) for part in asyncpg.__version__.split(".")[:2])
    known = (
        version < _TESTED_BELOW
        and all(hasattr(native, name) for name in _CONNECTION_NAMES.split())
        and all(hasattr(native._protocol, name) for name in _PROTOCOL_NAMES.split())
    )
    return FastWire(native) if known else PublicWire(native)
