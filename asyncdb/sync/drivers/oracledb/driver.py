# Generated from asyncdb/aio/drivers/oracledb/driver.py by `make generate`. Do not edit.
"""The python-oracledb driver: connecting, clean-up and errors.

It is one object, written in four layers so that a statement pays for no delegation:
`transactions.py`, then `execution.py`, then `pipeline.py`, then this module.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import oracledb

from asyncdb import errors
from asyncdb.runtime import on_threads as runtime
from asyncdb.runtime import sockets
from asyncdb.sync.drivers.oracledb import codes as oracle_codes
from asyncdb.sync.drivers.oracledb.pipeline import OracledbPipeline
from asyncdb.sync.drivers.oracledb.session import log_in, prove_in_step
from asyncdb.sync.drivers.oracledb.transactions import Branch
from asyncdb.values import EngineState

_CLEANUP_TIMEOUT = 3.0
_PIPELINE_GRACE = 1.0


class OracledbDriver(OracledbPipeline):
    @classmethod
    def connect(cls, arguments: Mapping[str, Any], engine_state: EngineState) -> Self:
        try:
            driver = cls(log_in(arguments), engine_state)
        except (oracledb.Error, OSError) as error:
            raise cls.connect_error(engine_state.dbapi, error, error)  # noqa: B904
        driver.from_creator = "pool" in arguments or "pool_alias" in arguments
        return driver

    # Cleanup

    def ping(self, timeout: float) -> None:
        with self._timeout(timeout):
            self.shield.run(self.native.ping)

    def reset(self) -> None:
        with self._timeout(_CLEANUP_TIMEOUT):
            self.shield.run(lambda: self._apply(self.tx_options.isolation))

    @property
    def can_start_afresh(self) -> bool:
        # Oracle has no command that does it, so this holds only if there is nothing to drop.
        return not (self._altered or self._opaque)

    def recover(self) -> None:
        if self.out_of_step:
            raise ConnectionError("a call on the driver's own connection was left unfinished")
        if self.shield.busy:
            self.cancel()
            if not runtime.IS_ASYNC:
                raise ConnectionError("the driver was interrupted in the middle of a call")
            self.shield.wait()
        self.rollback()
        with self._using(None) as cursor:
            self.shield.run(lambda: prove_in_step(cursor))

    def cancel(self) -> None:
        # In a pipeline the driver drops the server's answer to a break, and its next call waits
        # for that answer. So a break costs the connection, and is sent only if it is needed.
        pipeline_ends = self._pipeline_ends
        if pipeline_ends is not None and pipeline_ends.wait(_PIPELINE_GRACE):
            return
        if not self.closed:
            with suppress(oracledb.Error, OSError):
                self.native.cancel()
        if pipeline_ends is not None:
            self.terminate()

    def close(self) -> None:
        if self.closed or self._branch is Branch.PREPARED:
            self._hang_up()
        else:
            self.shield.run(self._leave_as_found)
        self.shield.run(self._wire.close)

    def _leave_as_found(self) -> None:
        # The session may live on, in the driver's pool or in the server's.
        with self._timeout(_CLEANUP_TIMEOUT):
            self.use_settings(None)
            self.native.autocommit = False
            self._apply(None)
            self.native.autocommit = self._found_autocommit
        if not (runtime.IS_ASYNC or self.from_creator):
            self.native.call_timeout = int(_CLEANUP_TIMEOUT * 1000)

    def _hang_up(self) -> None:
        self._dead = True
        self._wire.cut()

    def terminate(self) -> None:
        if self.inherited:
            return
        self._hang_up()
        if self._wire.is_ours and (self.from_creator or not runtime.IS_ASYNC):
            with suppress(RuntimeError):  # no loop is running
                runtime.Job(self._wire.close, inline=True)

    def break_off(self) -> None:
        if runtime.IS_ASYNC:
            self.terminate()
        elif (fd := self.fileno()) is not None:
            sockets.shut_down(fd)
        elif not self.closed:
            with suppress(oracledb.Error):
                self.native.cancel()

    # Errors

    def diagnose(self, error: Exception) -> errors.Diagnosis:
        if not isinstance(error, oracledb.Error):
            self._dead = self._dead or isinstance(error, ConnectionError)
            return errors.Diagnosis()
        details = error.args[0] if error.args else None
        fatal = oracle_codes.is_fatal(str(error)) or getattr(details, "is_session_dead", False)
        if fatal or self.closed:
            self.terminate()
        if _is_recoverable(error):
            self.state.retire("draining")
        return oracle_codes.diagnose(str(error))

    def leaves_commit_in_doubt(self, error: Exception) -> bool:
        return _is_recoverable(error)

    @classmethod
    def is_transient(cls, error: Exception) -> bool:
        network = isinstance(error, OSError) or _is_recoverable(error)
        return network or oracle_codes.is_transient(str(error))

    @staticmethod
    def is_full(error: Exception) -> bool:
        return oracle_codes.is_full(str(error))

    def failed_row(self, error: Exception) -> int | None:
        return self._row


def _is_recoverable(error: Exception) -> bool:
    """Whether the driver takes it for an outage of the instance, such as a switchover."""
    details = error.args[0] if isinstance(error, oracledb.Error) and error.args else None
    return bool(getattr(details, "isrecoverable", False))
