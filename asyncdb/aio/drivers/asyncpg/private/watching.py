"""What a wire can learn by watching asyncpg: row counts, fatal errors and cancellations.

Nothing here changes what asyncpg sends for a statement, so an untested release may use it too.
"""

import asyncio
from collections.abc import Awaitable, Iterable, Sequence

from asyncdb.aio.drivers.asyncpg.private.names import Native
from asyncdb.aio.drivers.asyncpg.private.sockets import send_cancel, uses_direct_tls
from asyncdb.aio.drivers.asyncpg.private.wire import P, S, Wire
from asyncdb.aio.drivers.asyncpg.tap import Tap


class WatchingWire(Wire[S, P]):
    sends_batches = True

    def __init__(self, native: Native) -> None:
        super().__init__(native)
        self._protocol = native._protocol
        self._transport = native._transport
        self.is_cancelling = self._protocol._is_cancelling
        self.tap = Tap(self._protocol, self._transport)
        self._transport.set_protocol(self.tap)

    def heard_fatal(self) -> bool:
        return self.tap.heard_fatal

    def statements_run(self) -> int | None:
        return int(self._protocol.queries_count)

    def batch_ran(self) -> bool:
        return self.tap.batch_ran

    def has_direct_tls(self) -> bool:
        return uses_direct_tls(self._inner)

    async def run_many(self, statement: S, rows: Iterable[Sequence[object]]) -> int:
        self.tap.count_rows()
        try:
            await self._send_batch(statement, rows)
            return self.tap.rows or 0
        finally:
            self.tap.rows = None

    def _send_batch(self, statement: S, rows: Iterable[Sequence[object]]) -> Awaitable[object]:
        raise NotImplementedError

    def unblock(self) -> None:
        self._protocol.resume_writing()

    async def cancel(self) -> None:
        await send_cancel(self._inner, self._protocol)

    async def until_cancelled(self) -> None:
        if not self.is_cancelling():
            return
        # Interrupting asyncpg 0.31's wait cancels the futures that its next statement awaits, and
        # losing the connection never ends it. So it gets a task, which ends with the connection.
        waiting = asyncio.ensure_future(self._protocol._wait_for_cancellation())
        native = self._inner

        def stop(_: object) -> None:
            waiting.cancel()

        def forget(_: object) -> None:
            native.remove_termination_listener(stop)
            if not waiting.cancelled():
                waiting.exception()  # our caller may have left

        native.add_termination_listener(stop)
        waiting.add_done_callback(forget)
        if native.is_closed():
            waiting.cancel()
        await asyncio.wait([waiting])
        if not waiting.cancelled() and waiting.exception() is not None:
            native.terminate()  # the cancel request failed; 0.32 does this itself
        if native.is_closed():
            raise ConnectionError("the connection ended before its statement was stopped")
