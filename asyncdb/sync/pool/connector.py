# Generated from asyncdb/aio/pool/connector.py by `make generate`. Do not edit.
"""Opening a pool's connections, and backing off while the database is down."""

import logging
import math
import random
from time import monotonic
from typing import Protocol

from sqlalchemy import exc

from asyncdb import errors, observing
from asyncdb.runtime import on_threads as runtime
from asyncdb.sync.pool.base import PoolCommon
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.sync.pool.lock import BookkeepingLock
from asyncdb.sync.pool.slots import Slots

_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 0.75
# For this long after a success, connections are opened side by side and not one at a time.
_PROVEN_FOR = 1.0
# An attempt outlives the caller that it was for, since the next caller can use its result.
_LEAST_TIMEOUT = 5.0

_log = logging.getLogger("asyncdb")


class Requester(Protocol):
    """The pool that a Connector opens connections for."""

    common: PoolCommon
    slots: Slots[PhysicalConnection]
    lock: BookkeepingLock

    def register(self, physical: PhysicalConnection, reason: str) -> None: ...

    def deliver(self, physical: PhysicalConnection, now: float) -> None: ...

    def advance(self) -> None: ...

    def wake_at(self, when: float) -> None: ...


class Connector:
    """Its methods are called with the pool's lock held."""

    def __init__(self, loop_pool: Requester) -> None:
        self._loop_pool = loop_pool
        # Why the latest attempt failed, if it did.
        self.failure: Exception | None = None
        self._proven_until = 0.0
        self._pause = 0.0
        self._retry_at = 0.0
        self._callers_wait = False
        # The latest attempt failed in a way that waiting will not cure, as by a wrong password.
        self._refused = False
        self._jobs: dict[object, runtime.Job] = {}

    def open(self, count: int, now: float) -> None:
        if not count:
            return
        slots, common = self._loop_pool.slots, self._loop_pool.common
        if common.has_alternatives and not (common.has_connected or slots.waiting):
            # A replica is brought up to min_size only once it is in use, so after its primary.
            return
        if now >= self._proven_until:
            # Until one gets through, a single attempt speaks for all. Were the password out of
            # date, a burst of logins could lock the account.
            if slots.opening:
                return
            if self._refused and not slots.waiting:
                # Only a caller's demand is worth another login: servers lock accounts.
                return
            if now < self._retry_at and (self._callers_wait or not slots.waiting):
                self._loop_pool.wake_at(self._retry_at)
                return
            count = 1
        for _ in range(count):
            self._start("demand" if len(slots.waiting) > slots.opening else "min_size")

    def doubt(self) -> None:
        """A connection was lost, perhaps because its server or its password has changed."""
        self._proven_until = 0.0

    def stop(self) -> None:
        for job in list(self._jobs.values()):
            job.cancel()

    def _start(self, reason: str) -> None:
        loop_pool, started = self._loop_pool, monotonic()
        timeout = max(loop_pool.common.options.timeout, _LEAST_TIMEOUT)
        outcome: list[PhysicalConnection | Exception] = []

        def work() -> None:
            try:
                with runtime.limit(None if timeout == math.inf else timeout):
                    outcome.append(loop_pool.common.factory.open())
            except Exception as error:
                outcome.append(error)

        def after() -> None:
            with loop_pool.lock:
                self._jobs.pop(work, None)
                loop_pool.slots.opening -= 1
                for result in outcome:
                    if isinstance(result, PhysicalConnection):
                        self._succeeded(result, reason, started)
                    else:
                        self._failed(result)
                if not outcome:
                    # Cancelled, as when the loop shuts down: do not start again at once.
                    self._proven_until, self._retry_at = 0.0, monotonic() + _FIRST_PAUSE
                loop_pool.advance()

        loop_pool.slots.opening += 1
        job = runtime.Job(work, after)
        if not job.done.is_set:
            self._jobs[work] = job

    def _succeeded(self, physical: PhysicalConnection, reason: str, started: float) -> None:
        loop_pool, now = self._loop_pool, monotonic()
        if self.failure is not None:
            _log.info("connected again")
        self.failure, self._pause, self._retry_at = None, 0.0, 0.0
        self._proven_until = now + _PROVEN_FOR
        self._refused = False
        loop_pool.common.has_connected = True
        if observing.observer is not None:
            observing.observer.connected(loop_pool.common.name, now - started)
        loop_pool.register(physical, reason)
        loop_pool.deliver(physical, now)
        if loop_pool.common.on_connected is not None:
            loop_pool.common.on_connected()

    def _failed(self, error: Exception) -> None:
        loop_pool, slots = self._loop_pool, self._loop_pool.slots
        diagnosis = errors.diagnosis_of(error)
        silent = isinstance(error, TimeoutError)
        if silent:
            error = TimeoutError("timed out")
        elif diagnosis.transient:
            # A connection that was lost during its set-up counts as a failure to connect.
            errors.mark(error, diagnosis._replace(kind=exc.OperationalError))
        self._refused = not (silent or diagnosis.transient)
        # A server that has never answered may be a mistake in the URL, which should show at once.
        is_real = diagnosis.full or loop_pool.common.has_connected
        may_pass = silent or (diagnosis.transient and is_real)
        self._callers_wait = may_pass and not loop_pool.common.has_alternatives
        if loop_pool.common.on_refused is not None:
            loop_pool.common.on_refused(error)
        elif self._refused and not slots.waiting:
            _log.warning("cannot connect, and will not try again until asked to: %s", error)
        elif self.failure is None and (self._callers_wait or not slots.waiting):
            _log.warning("cannot connect, and will keep trying: %s", error)
        self.failure, self._proven_until = error, 0.0
        loop_pool.common.counts.connect_failures += 1
        self._pause = min(_LONGEST_PAUSE, 2 * self._pause or _FIRST_PAUSE)
        self._retry_at = monotonic() + self._pause * random.uniform(0.5, 1.0)
        while slots.waiting and not self._callers_wait:
            slots.refuse_first(error)
            if slots.live and not loop_pool.common.has_alternatives:
                break  # the others may yet be served by a connection that is open
