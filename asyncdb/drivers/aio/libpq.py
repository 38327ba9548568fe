"""Talking to libpq through psycopg's `pq` layer.

psycopg's own cursor would keep a cancelled caller waiting for the server, and cannot send BEGIN
in the same flight as a statement. Here a wait can be dropped at any point and picked up later.
"""

from collections.abc import Iterable
from typing import Any

import psycopg
from psycopg import pq

from asyncdb.drivers.aio.base import Sink
from asyncdb.drivers.psycopg_private import error_from_result
from asyncdb.runtime import on_asyncio as runtime

_SYNC = int(pq.ExecStatus.PIPELINE_SYNC)
_ERROR = int(pq.ExecStatus.FATAL_ERROR)
_COPY_IN = int(pq.ExecStatus.COPY_IN)
_COPY_OUT = int(pq.ExecStatus.COPY_OUT)
_BAD = int(pq.ConnStatus.BAD)
_CHUNK = 1 << 16


class Wire:
    def __init__(self, native: Any) -> None:
        self._native = native
        self.pgconn = native.pgconn
        self.fd: int = self.pgconn.socket
        # Replies are outstanding.
        self.busy = False
        self._pipelined = False

    def open_flight(self) -> None:
        """Queue what is sent from now on; `land` sends it all at once."""
        self.pgconn.enter_pipeline_mode()
        self._pipelined = True

    def land(self) -> runtime.Pending[list[Any]]:
        self.pgconn.pipeline_sync()
        return self.results()

    def query(self, sql: bytes) -> runtime.Pending[list[Any]]:
        self.pgconn.send_query(sql)
        return self.results()

    async def results(
        self, source: Iterable[Any] | None = None, sink: Sink | None = None
    ) -> list[Any]:
        """Read every outstanding reply, serving COPY from `source` or into `sink`.

        Raises the first error among them, once all are in.
        """
        pgconn = self.pgconn
        results: list[Any] = []
        failure = None
        self.busy = True
        try:
            if pgconn.flush():
                await self._flush()
            while True:
                while pgconn.is_busy():
                    await runtime.wait_socket(self.fd)
                    pgconn.consume_input()
                result = pgconn.get_result()
                if result is None:
                    if not self._pipelined:
                        break
                    if pgconn.status == _BAD:
                        raise psycopg.OperationalError("the connection is lost")
                    continue
                status = result.status
                if status == _SYNC:
                    pgconn.exit_pipeline_mode()
                    self._pipelined = False
                    break
                if status == _ERROR:
                    failure = result if failure is None else failure
                elif status == _COPY_IN:
                    await self._copy_in(source)
                elif status == _COPY_OUT:
                    await self._copy_out(sink)
                else:
                    results.append(result)
        except psycopg.OperationalError:
            # A server's last words say more than the closed socket that follows them.
            if failure is None:
                raise
        self.busy = False
        self.deliver_notifications()
        if failure is not None:
            encoding = "utf-8" if pgconn.status == _BAD else self._native.info.encoding
            raise error_from_result(failure, encoding=encoding)
        return results

    def deliver_notifications(self) -> None:
        while (notification := self.pgconn.notifies()) is not None:
            self.pgconn.notify_handler(notification)

    async def _flush(self) -> None:
        while self.pgconn.flush():
            await runtime.wait_socket(self.fd, write=True)
            # The server stops reading once its own replies back up.
            self.pgconn.consume_input()

    async def _copy_in(self, source: Iterable[Any] | None) -> None:
        for chunk in source or ():
            while not self.pgconn.put_copy_data(chunk):
                await self._flush()
            await self._flush()
        refusal = b"no data: use copy_in() for COPY FROM STDIN" if source is None else None
        while not self.pgconn.put_copy_end(refusal):
            await self._flush()
        await self._flush()

    async def _copy_out(self, sink: Sink | None) -> None:
        chunk = bytearray()
        while True:
            size, data = self.pgconn.get_copy_data(1)
            if size > 0:
                chunk += data
            if chunk and (size <= 0 or len(chunk) >= _CHUNK):
                if sink is not None:
                    await sink(bytes(chunk))
                chunk.clear()
            if size < 0:
                return
            if size == 0:
                await runtime.wait_socket(self.fd)
                self.pgconn.consume_input()
