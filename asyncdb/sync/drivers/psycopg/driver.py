# Generated from asyncdb/aio/drivers/psycopg/driver.py by `make generate`. Do not edit.
"""The psycopg driver: connecting, notifications, clean-up and errors.

It is one object, written in four layers so that a statement pays for no delegation:
`transactions.py`, then `execution.py`, then `pipeline.py`, then this module.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

import psycopg

from asyncdb.runtime import on_threads as runtime
from asyncdb.runtime import sockets
from asyncdb.settings.postgres import Host, Plan
from asyncdb.sync.drivers.postgres.driver import Role
from asyncdb.sync.drivers.postgres.errors import Report
from asyncdb.sync.drivers.psycopg import connect as psycopg_connect
from asyncdb.sync.drivers.psycopg import private as psycopg_private
from asyncdb.sync.drivers.psycopg.pipeline import PsycopgPipeline
from asyncdb.values import EngineState


class PsycopgDriver(PsycopgPipeline):
    @classmethod
    def connect(
        cls, plan: Plan, host: Host, engine_state: EngineState, timeout: float | None
    ) -> Self:
        self = cls(
            psycopg_connect.connect(plan, host, engine_state, timeout),
            engine_state,
            plan.cache,
        )
        self._command_timeout = plan.command_timeout or None
        return self

    def probe(self, pooler: bool | None) -> Role:
        role = super().probe(pooler)
        if self.pooled or self.engine_state.refuses_options:
            # A pooler refuses statement_timeout or drops it, so the client enforces the limit.
            self._wire.time_limit = self._command_timeout
        return role

    # Notifications

    def listen(self, channels: Sequence[str], deliver: Callable[[str, str], None]) -> None:
        self.native.add_notify_handler(lambda message: deliver(message.channel, message.payload))
        names = (psycopg.sql.Identifier(channel).as_bytes(self.native) for channel in channels)
        self._wire.query(b";".join(b"LISTEN " + name for name in names))

    def receive(self, seconds: float) -> None:
        with suppress(TimeoutError):
            with runtime.limit(seconds):
                while True:
                    runtime.wait_socket(self._wire.fd)
                    self._pgconn.consume_input()
                    self._wire.deliver_notifications()

    # Cleanup

    def ping(self, timeout: float) -> None:
        self.hear_rollback()
        self._open_pipeline(None)
        self._wire.sync()

    def until_idle(self) -> None:
        self.shield.wait()
        self.hear_rollback()
        self._wire.after_interruption()
        if self._wire.busy or self.out_of_step:
            try:
                self._wire.results()
            except psycopg.Error:
                if self.closed:
                    raise

    def cancel(self) -> None:
        self.native.cancel_safe(timeout=2)

    def close(self) -> None:
        if not (self.inherited or self._released):
            if self.pooled and not self.closed:
                with suppress(psycopg.Error):
                    self.hear_rollback()
            self._released = True
            psycopg_private.close(self.native)

    def terminate(self) -> None:
        if not self._released:
            self._pgconn.finish()

    def break_off(self) -> None:
        if not self.closed:
            sockets.shut_down(self._wire.fd)

    # Errors

    @classmethod
    def report(cls, error: Exception) -> Report:
        if not isinstance(error, psycopg.Error):
            return Report()
        diag = error.diag
        message = diag.message_primary or ""
        return Report(
            error.sqlstate,
            message,
            diag.constraint_name,
            diag.source_function,
            diag.context,
            diag.statement_position,
        )

    is_transient = staticmethod(psycopg_connect.is_transient)

    def left_running(self, error: Exception) -> bool:
        return self._wire.busy

    def failed_row(self, error: Exception) -> int | None:
        return super().failed_row(error) if self.report(error).sqlstate else self._row
