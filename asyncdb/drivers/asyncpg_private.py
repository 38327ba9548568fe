"""Every use of asyncpg's private names, and a slower way that does without them.

tests/test_private_names.py fails clearly when an upgrade changes one of them.
"""

import asyncio
import re
import secrets
import struct
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any

import asyncpg

from asyncdb.drivers.asyncpg_tap import Tap
from asyncdb.drivers.values import Column, Target
from asyncdb.sql.text import QUOTED

_CONNECTION_NAMES = (
    "_protocol _transport _get_statement _addr _params _top_xact _stmt_cache _stmt_cache_enabled"
)
_PROTOCOL_NAMES = (
    "bind_execute bind_execute_many bind execute copy_in copy_out _wait_for_cancellation"
    " query is_connected is_in_transaction _is_cancelling backend_pid backend_secret"
)
# The wire tricks rest on how asyncpg's compiled state machine treats replies that it did not
# ask for, which no attribute shows. A later release is used through its public API until tested.
_TESTED_BELOW = (0, 33)
_PLACEHOLDERS = re.compile(rf"{QUOTED.pattern} | (?<![\w$])\$(?P<n>\d+)", re.VERBOSE | re.DOTALL)


class Connection(asyncpg.Connection):
    """Names asyncpg's own statements so that no other process has the same names."""

    __slots__ = ()

    def _get_unique_id(self, prefix: str) -> str:
        return f"__asyncpg_{prefix}_{secrets.token_hex(8)}__"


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

    def __init__(self, native: Any) -> None:
        self.native = native
        self.is_connected: Callable[[], bool] = lambda: not native.is_closed()
        self.is_in_transaction: Callable[[], bool] = lambda: (
            not native.is_closed() and native.is_in_transaction()
        )
        self.is_cancelling: Callable[[], bool] = lambda: False
        self._marker = native.transaction() if hasattr(native, "_top_xact") else None
        # A pool's proxy does not pass attributes on.
        self._inner = getattr(native, "_con", native)

    def heard_fatal(self) -> bool:
        return False

    def socket(self) -> Any:
        transport = getattr(self.native, "_transport", None)
        return None if transport is None else transport.get_extra_info("socket")

    def stop_caching(self) -> None:
        """Keep asyncpg's own queries, such as its type look-ups, from naming statements."""
        if hasattr(self.native, "_stmt_cache_enabled"):
            self.native._stmt_cache_enabled = False
            self.native._stmt_cache.set_max_size(0)

    def mark_transaction(self, is_open: bool) -> None:
        """Let a user's `driver_connection.transaction()` nest in ours as a savepoint."""
        if self._marker is not None:
            self._inner._top_xact = self._marker if is_open else None

    def send_ahead(self, begin: str | None, statements: list[str], portals: list[str]) -> bool:
        """Send BEGIN and closings without waiting for the answers, if that can be done."""
        statements.clear()  # asyncpg closes a statement when it is collected
        portals.clear()  # and a portal ends with its transaction
        return False

    def command(self, sql: str) -> Any:
        return self.native.execute(sql)

    async def prepare(self, sql: str, name: str) -> tuple[Any, Sequence[Any]]:
        statement = await self.native.prepare(sql, name=name)
        return statement, statement.get_parameters()

    def describe(self, statement: Any) -> tuple[Column, ...] | None:
        return _columns(statement.get_attributes())

    async def run(self, statement: Any, args: Any) -> tuple[list[Any], Any, Any]:
        rows = await statement.fetch(*args)
        return rows, (statement.get_statusmsg() or "").encode(), None

    async def run_many(self, statement: Any, rows: Iterable[Any]) -> int:
        total = 0
        # Inside a transaction asyncpg would set a savepoint, and so hide a failure from it.
        alone = not self.native.is_in_transaction()
        async with self.native.transaction() if alone else nullcontext():
            for args in rows:
                await statement.fetch(*args)
                total += max(0, rowcount(statement.get_statusmsg()))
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
        kinds = (await self.native.prepare(query, name="")).get_parameters()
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
        return _PLACEHOLDERS.sub(lambda m: values[int(m["n"]) - 1] if m["n"] else m[0], query)

    def unblock(self) -> None:
        """Wake a batch that waits for room to write. None does here: its rows go one by one."""

    async def cancel(self) -> None:
        """asyncpg sends one request by itself when its operation is cancelled."""

    async def until_cancelled(self) -> None:
        """asyncpg's next operation waits for that request's outcome."""


class FastWire(PublicWire):
    """asyncpg through its protocol object."""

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

    def send_ahead(self, begin: str | None, statements: list[str], portals: list[str]) -> bool:
        data = b"" if begin is None else _unsynced(begin)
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

    def _write_with_ahead(self, data: Any) -> None:
        del self._transport.write
        ahead, self._ahead = self._ahead, b""
        self._transport.write(ahead + data)

    def command(self, sql: str) -> Any:
        return self._protocol.query(sql, None)

    async def prepare(self, sql: str, name: str) -> tuple[Any, Sequence[Any]]:
        state = await self.native._get_statement(sql, None, named=name, use_cache=False)
        return state, state._get_parameters()

    def describe(self, statement: Any) -> tuple[Column, ...] | None:
        return _columns(statement._get_attributes())

    def run(self, statement: Any, args: Any) -> Any:
        return self._protocol.bind_execute(statement, args, "", 0, True, None)

    async def run_many(self, statement: Any, rows: Iterable[Any]) -> int:
        if self._ahead:
            self._transport.write(b"")  # asyncpg sends a batch through `writelines`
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
        await asyncpg.connect_utils._cancel(  # type: ignore[attr-defined]
            loop=asyncio.get_running_loop(),
            addr=self.native._addr,
            params=self.native._params,
            backend_pid=self._protocol.backend_pid,
            backend_secret=self._protocol.backend_secret,
        )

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
