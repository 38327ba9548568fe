"""Reading along on asyncpg's socket, for what asyncpg keeps to itself or does not expect."""

import asyncio

_ERROR = ord("E")
_COMMAND_COMPLETE = ord("C")
_READY = ord("Z")
_IDLE = b"Z\0\0\0\5I"
_ROLLED_BACK = b"C\0\0\0\x0dROLLBACK\0" + _IDLE
_BIND_COMPLETE = b"2\0\0\0\4"
# The tags of BEGIN and of a transaction's settings. A query of the batch can commit nothing either.
_SENT_AHEAD = (b"BEGIN", b"SELECT 0")


class Tap(asyncio.Protocol):
    """Stands between a transport and asyncpg's protocol, and passes on all that it expects."""

    def __init__(self, protocol: asyncio.Protocol, transport: asyncio.Transport) -> None:
        self._protocol = protocol
        self._transport = transport
        # The next answer is that of a ROLLBACK, which asyncpg has been given already.
        self.awaits_rollback = False
        self._unread = b""
        # The server has said that it is ending the session, though it may not have hung up yet.
        self.heard_fatal = False
        # While not None, the sum of the row counts that arrive. executemany throws them away.
        self.rows: int | None = None
        # Whether any statement of the latest batch ran to its end.
        self.batch_ran = False
        self._rest = b""

    def count_rows(self) -> None:
        self.rows, self._rest, self.batch_ran = 0, b"", False

    def expect_rollback(self) -> None:
        self.awaits_rollback = True

    def data_received(self, data: bytes) -> None:
        if self.awaits_rollback and not (data := self._without_rollback(self._unread + data)):
            return
        if data[0] == _ERROR and b"\0VFATAL\0" in data[:64]:
            self.heard_fatal = True
        if self.rows is not None:
            self.rows += self._count(self._rest + data)
        self._protocol.data_received(data)

    def _without_rollback(self, data: bytes) -> bytes:
        """Take the ROLLBACK's answer out. Notices, notifications and settings may be mixed in."""
        self._unread = b""
        if data.startswith(_ROLLED_BACK):
            self.awaits_rollback = False
            return data[len(_ROLLED_BACK) :]
        others, at = b"", 0
        while at + 5 <= len(data):
            end = at + 1 + int.from_bytes(data[at + 1 : at + 5])
            if end > len(data):
                break
            kind, message = data[at], data[at:end]
            if message == _IDLE:
                self.awaits_rollback = False
                return others + data[end:]
            if kind in (_ERROR, _READY):
                # The session is ending, or is not as asyncpg believes. No later answer may count.
                self.heard_fatal = True
                self._transport.abort()
                return others
            if kind != _COMMAND_COMPLETE:
                others += message
            at = end
        self._unread = data[at:]
        return others

    def _count(self, buffer: bytes) -> int:
        total = at = 0
        may_skip = True
        while at + 5 <= len(buffer):
            end = at + 1 + int.from_bytes(buffer[at + 1 : at + 5])
            if end > len(buffer):
                break
            if buffer[at] == _COMMAND_COMPLETE:
                tag = buffer[at + 5 : end - 1]
                count = tag.rpartition(b" ")[2]
                self.batch_ran = self.batch_ran or tag not in _SENT_AHEAD
                times = 1
                if may_skip:
                    # Usually each row gets the very same answer, so the rest need no reading.
                    may_skip, answer = False, _BIND_COMPLETE + buffer[at:end]
                    repeats = (len(buffer) - end) // len(answer)
                    if buffer.startswith(answer * repeats, end):
                        times, end = 1 + repeats, end + repeats * len(answer)
                total += times * int(count) if count.isdigit() else 0
            at = end
        self._rest = buffer[at:]
        return total

    def connection_lost(self, exc: Exception | None) -> None:
        self._protocol.connection_lost(exc)

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()
