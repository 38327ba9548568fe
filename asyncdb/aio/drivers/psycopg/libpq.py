"""Talking to libpq through psycopg's `pq` layer.

psycopg's own cursor would keep a cancelled caller waiting for the server, and cannot send BEGIN
in the same round trip as a statement. Here a wait can be dropped at any point and picked up later.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import Enum
from time import monotonic
from typing import TypeVar

import psycopg
from psycopg import pq
from psycopg.abc import Buffer
from psycopg.pq.abc import PGresult

from asyncdb.aio.drivers.base import Sink
from asyncdb.aio.drivers.psycopg.private import error_from_result
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.values import CopyAbandoned

T = TypeVar("T")

# libpq 17 can close a statement or portal at the protocol level, which never fails.
CAN_CLOSE = psycopg.capabilities.has_send_close_prepared()

_SYNC = int(pq.ExecStatus.PIPELINE_SYNC)
_ERROR = int(pq.ExecStatus.FATAL_ERROR)
_COPY_IN = int(pq.ExecStatus.COPY_IN)
_COPY_OUT = int(pq.ExecStatus.COPY_OUT)
_BAD = int(pq.ConnStatus.BAD)
_ACTIVE = int(pq.TransactionStatus.ACTIVE)
_CHUNK = 1 << 16
_CLOCK_SLACK = 0.02
_CANCEL_AGAIN_AFTER = 0.5


class _Pipeline(Enum):
    """Where our own use of libpq's pipeline mode stands."""

    OFF = 1
    ON = 2
    # On, and holding part of a batch. A Sync now could commit that part.
    HALF_SENT = 3
    # Off, and the open transaction has ended, but its ROLLBACK has not been sent.
    HOLDS_ROLLBACK = 4
    # On, with nothing but a ROLLBACK and its Sync, which have been sent.
    SENT_ROLLBACK = 5
    # On, and being filled. With no Sync yet, the server would not answer.
    FILLING = 6


# Every statement reads these, and a global is quicker to look up than a member of an enum.
_OFF, _ON, _HALF_SENT = _Pipeline.OFF, _Pipeline.ON, _Pipeline.HALF_SENT
_HOLDS_ROLLBACK, _SENT_ROLLBACK = _Pipeline.HOLDS_ROLLBACK, _Pipeline.SENT_ROLLBACK
_FILLING = _Pipeline.FILLING


class Wire:
    """Sends what is queued on one libpq connection, and reads the replies."""

    def __init__(self, native: psycopg.AsyncConnection[object]) -> None:
        self._native = native
        self.pgconn = native.pgconn
        self.fd = self.pgconn.socket
        # Replies are outstanding, in a pipeline or outside one.
        self.busy = False
        # How long an operation may take before the server is asked to cancel it.
        self.time_limit: float | None = None
        self._deadline: float | None = None
        self._pipeline = _OFF
        # A ROLLBACK is held or sent, and nothing has been queued behind it.
        self.rolls_back = False
        # The first Sync to be answered is that ROLLBACK's, and not the pipeline's last.
        self._follows_sync = False

    @property
    def in_users_pipeline(self) -> bool:
        return bool(self.pgconn.pipeline_status) and self._pipeline is _OFF

    @property
    def has_sent_rollback(self) -> bool:
        return self._pipeline is _SENT_ROLLBACK

    def open_pipeline(self) -> None:
        """Queue what is sent from now on; `sync` sends it all at once."""
        self.pgconn.enter_pipeline_mode()
        if self.rolls_back:
            self.rolls_back = False
            if self._pipeline is _HOLDS_ROLLBACK:
                self.pgconn.send_query_params(b"ROLLBACK", None)
            else:
                self._follows_sync = True
        self._pipeline = _FILLING

    def after_interruption(self) -> None:
        """Ctrl-C can come at any line. Leave `results` to end a pipeline that it found open."""
        if self._pipeline is _FILLING:
            self._pipeline = _HALF_SENT
        self.busy |= self._pipeline in (_ON, _HALF_SENT)

    def hold_rollback(self) -> None:
        """Have a ROLLBACK go first in the next pipeline."""
        self.rolls_back, self._pipeline = True, _HOLDS_ROLLBACK

    def send_rollback(self) -> None:
        """Send the one that is held, if there is one. Its answer is read with the next."""
        if self._pipeline is _HOLDS_ROLLBACK:
            self._pipeline = _SENT_ROLLBACK
            self.pgconn.enter_pipeline_mode()
            self.pgconn.send_query_params(b"ROLLBACK", None)
            self.pgconn.pipeline_sync()

    def rollback_answer(self) -> runtime.Pending[list[PGresult]]:
        self.send_rollback()
        self.rolls_back, self._pipeline = False, _ON
        return self.results()

    def read_rollback_if_answered(self) -> None:
        """Read as much of the answer as has come, without waiting."""
        if self._pipeline is not _SENT_ROLLBACK:
            return
        pgconn = self.pgconn
        pgconn.consume_input()
        while not pgconn.is_busy():
            result = pgconn.get_result()
            if pgconn.status == _BAD or (result is not None and result.status == _ERROR):
                raise psycopg.OperationalError("the connection could not roll back")
            if result is not None and result.status == _SYNC:
                pgconn.exit_pipeline_mode()
                self.rolls_back, self._pipeline = False, _OFF
                return

    async def send_part(self) -> None:
        """Send what is queued so far.

        libpq moves the rest of its buffer at each write, so a long queue costs quadratic time.
        """
        self.busy, self._pipeline = True, _HALF_SENT
        self._start_clock()
        await self._flush()

    def sync(self, replies: list[PGresult] | None = None) -> runtime.Pending[list[PGresult]]:
        """End the pipeline, send it and read its replies."""
        # First, because a signal that comes during the call is raised as soon as that returns.
        self._pipeline = _ON
        self.pgconn.pipeline_sync()
        return self.results(replies=replies)

    async def sync_after_refusal(self, *, after_rows: bool = False) -> None:
        """libpq would not queue a statement. Send what it had taken, and leave pipeline mode."""
        if after_rows:
            self._pipeline = _HALF_SENT
        with suppress(psycopg.Error):
            await (self.results() if self._pipeline is _HALF_SENT else self.sync())

    def query(self, sql: bytes) -> runtime.Pending[list[PGresult]]:
        self.pgconn.send_query(sql)
        return self.results()

    async def results(
        self,
        source: Iterable[Buffer] | None = None,
        sink: Sink | None = None,
        by_row: bool = False,
        replies: list[PGresult] | None = None,
    ) -> list[PGresult]:
        """Read every outstanding reply, serving COPY from `source` or into `sink`.

        Raises the first error among them, once all are in. The others are then left in `replies`.
        """
        pgconn = self.pgconn
        results = [] if replies is None else replies
        failure = None
        self.busy = True
        self._start_clock()
        try:
            if self._pipeline is _HALF_SENT:
                # Outside a transaction, the Sync that ends a batch would commit the part sent.
                # A syntax error ahead of it makes the server roll that part back.
                pgconn.send_query_params(b"the batch was abandoned", None)
                pgconn.pipeline_sync()
                self._pipeline = _ON
            if pgconn.flush():
                await self._flush()
            while True:
                while pgconn.is_busy():
                    await self._wait()
                    pgconn.consume_input()
                result = pgconn.get_result()
                if result is None:
                    if self._pipeline is _OFF:
                        break
                    if pgconn.transaction_status == _ACTIVE:
                        continue
                    if pgconn.status == _BAD:
                        raise psycopg.OperationalError("the connection is lost")
                    # Nothing is outstanding: Ctrl-C came just after a Sync's answer was read.
                    pgconn.exit_pipeline_mode()
                    self._pipeline, self._follows_sync = _OFF, False
                    break
                status = result.status
                if status == _SYNC:
                    if self._follows_sync:
                        self._follows_sync = False
                        results.clear()
                        continue
                    pgconn.exit_pipeline_mode()
                    self._pipeline = _OFF
                    break
                if status == _ERROR:
                    failure = result if failure is None else failure
                elif status == _COPY_IN:
                    await self._copy_in(source)
                elif status == _COPY_OUT:
                    await self._copy_out(sink, 1 if by_row else _CHUNK)
                else:
                    results.append(result)
        except psycopg.OperationalError:
            # If the server sent an error before it hung up, that one gives the reason.
            if failure is None:
                raise
        self.busy, self._deadline = False, None
        self.deliver_notifications()
        if failure is not None:
            encoding = "utf-8" if pgconn.status == _BAD else self._native.info.encoding
            raise error_from_result(failure, encoding=encoding)
        return results

    def deliver_notifications(self) -> None:
        while (notification := self.pgconn.notifies()) is not None:
            if (handler := self.pgconn.notify_handler) is not None:
                handler(notification)

    async def within_time_limit(self, call: Callable[[], runtime.Pending[T]]) -> T:
        """Apply `time_limit` to a call that does its own waiting, as psycopg's cursor does."""
        if self.time_limit is None:
            return await call()
        over = runtime.Event()

        async def watch() -> None:
            pause = self.time_limit
            while not await over.wait(pause):
                pause = _CANCEL_AGAIN_AFTER
                await self._ask_to_cancel()

        watcher = runtime.Job(watch)
        try:
            return await call()
        finally:
            over.set()
            # The watcher may be sending a cancel request, which would hit the next statement.
            await watcher.done.wait()

    async def _ask_to_cancel(self) -> None:
        with suppress(psycopg.OperationalError):
            await self._native.cancel_safe(timeout=2)

    def _start_clock(self) -> None:
        if self.time_limit is not None and self._deadline is None:
            self._deadline = monotonic() + self.time_limit

    def _wait(self, write: bool = False) -> runtime.Pending[None]:
        if self._deadline is None:
            return runtime.wait_socket(self.fd, write)
        return self._wait_or_cancel(self._deadline, write)

    async def _wait_or_cancel(self, deadline: float, write: bool) -> None:
        """Past the deadline the statement ends as under statement_timeout, with QueryCanceled."""
        if monotonic() < deadline:
            try:
                async with runtime.limit(deadline - monotonic()):
                    return await runtime.wait_socket(self.fd, write)
            except TimeoutError:
                if monotonic() < deadline - _CLOCK_SLACK:
                    raise  # on threads, an enclosing limit ends this wait too
        # A pooler drops a request for a statement that is still in its queue, so ask again later.
        self._deadline = monotonic() + _CANCEL_AGAIN_AFTER
        await self._ask_to_cancel()

    async def _flush(self) -> None:
        while self.pgconn.flush():
            await self._wait(write=True)
            # The server stops reading once its own replies back up.
            self.pgconn.consume_input()

    async def _copy_in(self, source: Iterable[Buffer] | None) -> None:
        refusal = b"no data: use copy_in() for COPY FROM STDIN" if source is None else None
        try:
            for chunk in source or ():
                while not self.pgconn.put_copy_data(chunk):
                    await self._flush()
                await self._flush()
        except CopyAbandoned as reason:
            refusal = str(reason).encode(self._native.info.encoding, "replace")
        while not self.pgconn.put_copy_end(refusal):
            await self._flush()
        await self._flush()

    async def _copy_out(self, sink: Sink | None, chunk_size: int) -> None:
        chunk = bytearray()
        while True:
            size, data = self.pgconn.get_copy_data(1)
            if size > 0:
                chunk += data
            if chunk and (size <= 0 or len(chunk) >= chunk_size):
                if sink is not None:
                    await sink(bytes(chunk))
                chunk.clear()
            if size < 0:
                return
            if size == 0:
                await self._wait()
                self.pgconn.consume_input()
