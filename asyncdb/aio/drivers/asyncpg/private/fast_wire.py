"""The wire for the tested releases of asyncpg, which drives its protocol object directly.

It writes BEGIN and Close messages of its own, always in front of asyncpg's next message, and lets
asyncpg go on before a ROLLBACK has been answered.
"""

from __future__ import annotations

import struct
from collections.abc import Awaitable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from asyncpg.types import Type

from asyncdb.aio.drivers.asyncpg.private.names import Native
from asyncdb.aio.drivers.asyncpg.private.watching import WatchingWire
from asyncdb.aio.drivers.asyncpg.private.wire import Answer, columns_of
from asyncdb.runtime import sockets
from asyncdb.runtime.on_asyncio import Pending
from asyncdb.values import Column, DriverRow, Target

if TYPE_CHECKING:
    from asyncpg.protocol.protocol import PreparedStatementState


def _message(kind: bytes, body: bytes) -> bytes:
    return kind + struct.pack("!i", len(body) + 4) + body


def _without_sync(sql: str, values: Sequence[str] = ()) -> bytes:
    """Parse, Bind and Execute with no Sync: the server answers along with what follows."""
    encoded = (value.encode() for value in values)
    bound = b"".join(struct.pack("!i", len(value)) + value for value in encoded)
    return (
        _message(b"P", b"\0" + sql.encode() + b"\0\0\0")
        + _message(b"B", bytes(4) + struct.pack("!h", len(values)) + bound + bytes(2))
        + _message(b"E", bytes(5))
    )


_begin_message = cache(_without_sync)
_ROLLED_BACK = _message(b"C", b"ROLLBACK\0") + _message(b"Z", b"I")


class FastWire(WatchingWire["PreparedStatementState", "PreparedStatementState"]):
    can_send_ahead = True

    def __init__(self, native: Native) -> None:
        super().__init__(native)
        self.is_connected = self._protocol.is_connected
        self.is_in_transaction = self._protocol.is_in_transaction
        # Messages that go out in front of asyncpg's next write. Holding them means replacing
        # the transport's `write`, which uvloop's transports do not allow.
        self._ahead = b""
        self._can_hold = hasattr(self._transport, "__dict__")
        self._holds_rollback = False

    def send_ahead(self, begin: str | None, statements: list[str], portals: list[str]) -> bool:
        data = b""
        if begin is not None and self._marker is not None:
            data = _begin_message(begin)
            self._marker.note_sent_ahead()
        while portals:
            data += _message(b"C", b"P" + portals.pop().encode() + b"\0")
        while statements:
            data += _message(b"C", b"S" + statements.pop().encode() + b"\0")
        self._hold(data)
        return True

    def run_ahead(self, sql: str, values: Sequence[str]) -> None:
        self._hold(_without_sync(sql, values))

    def roll_back_ahead(self, may_hold: bool) -> bool:
        """asyncpg sends the ROLLBACK, and is given at once the answer that is bound to come.

        So its idea of the transaction is right for whatever it is asked to do next, by us or by a
        user. The tap takes the real answer out, and ends the connection if it is any other.
        """
        if self._ahead or self.tap.awaits_rollback or not sockets.CAN_TELL_HANG_UP:
            return False
        if may_hold and self._can_hold:
            self._transport.write = self._hold_rollback  # type: ignore[method-assign, assignment]
        protocol = self._protocol
        query = protocol.query("ROLLBACK", None)
        try:
            waiter = query.send(None)
        except Exception:
            # Nothing was sent. The usual way meets the same error, and deals with it.
            if may_hold and self._can_hold and not self._ahead:
                del self._transport.write
            return False
        # This callback would run late, and call off the time limit of the next statement.
        waiter.remove_done_callback(protocol._on_waiter_completed)
        self.tap.expect_rollback()
        protocol.data_received(_ROLLED_BACK)
        with suppress(StopIteration):
            query.send(None)
        return True

    def _hold_rollback(self, data: bytes) -> None:
        self._holds_rollback = True
        self._hold(bytes(data))

    def flush_rollback(self) -> None:
        if self._holds_rollback:
            self.flush()

    def awaits_rollback(self) -> bool:
        return self.tap.awaits_rollback

    def _hold(self, data: bytes) -> None:
        if self._ahead:
            self._ahead += data
        elif not self._can_hold:
            self._transport.write(data)
        else:
            # A write of its own would cost a system call, and wake the server for nothing.
            self._ahead = data
            self._transport.write = self._write_with_ahead  # type: ignore[method-assign, assignment]

    def flush(self) -> None:
        if self._ahead:
            self._transport.write(b"")

    def _write_with_ahead(self, data: bytes) -> None:
        del self._transport.write
        ahead, self._ahead, self._holds_rollback = self._ahead, b"", False
        self._transport.write(ahead + data)

    def command(self, sql: str) -> Pending[str]:
        return self._protocol.query(sql, None)

    async def _prepare(self, sql: str, name: str) -> tuple[PreparedStatementState, Sequence[Type]]:
        state = await self.native._get_statement(sql, None, named=name, use_cache=False)
        return state, state._get_parameters()

    def describe(self, statement: PreparedStatementState) -> tuple[Column, ...] | None:
        return columns_of(statement._get_attributes())

    def parse_again(self, statement: PreparedStatementState) -> bool:
        statement.mark_unprepared()
        return True

    def run(self, statement: PreparedStatementState, args: Sequence[object]) -> Pending[Answer]:
        return self._protocol.bind_execute(statement, args, "", 0, True, None)

    def _send_batch(
        self, statement: PreparedStatementState, rows: Iterable[Sequence[object]]
    ) -> Awaitable[object]:
        self.flush()  # asyncpg sends a batch through `writelines`
        return self._protocol.bind_execute_many(statement, rows, "", None, False)

    async def open_portal(
        self, statement: PreparedStatementState, args: Sequence[object], name: str
    ) -> PreparedStatementState:
        await self._protocol.bind(statement, args, name, None)
        return statement

    async def fetch_portal(
        self, state: PreparedStatementState, name: str, count: int
    ) -> list[DriverRow]:
        return await self._protocol.execute(state, name, count, False, None)  # type: ignore[no-any-return]

    async def copy_in(
        self, target: Target, statement: PreparedStatementState, rows: Iterable[Sequence[object]]
    ) -> str:
        columns = f"({', '.join(target.columns)})" if target.columns else ""
        sql = f"COPY {target.table}{columns} FROM STDIN (FORMAT binary)"
        return await self._protocol.copy_in(sql, None, None, rows, statement, None)
