"""Choosing among PostgreSQL hosts, the same way for both drivers."""

import math
import random
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Self

from sqlalchemy import exc

from asyncdb.aio.drivers.postgres.driver import PostgresDriver, Role
from asyncdb.errors import Diagnosis, mark
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.postgres import Host, Plan
from asyncdb.values import EngineState

# Without a connect_timeout, a silent host is given up quickly, since a fresh attempt often gets
# through. One patient attempt runs beside those, for a server that is merely slow to wake.
_BRIEFLY = 2.0
_PATIENTLY = 60.0
# How long a host that failed is passed over while another will do.
_DOWN_FOR = 10.0
# How long a host has to itself before the next is tried beside it.
_HEAD_START = 0.5


def _suits(role: Role, target: str) -> bool:
    return {
        "any": True,
        "primary": not role.standby,
        "standby": role.standby,
        "prefer-standby": role.standby,
        "read-write": not role.read_only,
        "read-only": role.read_only,
    }[target]


class _Attempts:
    """Attempts that run side by side. Leaving the block ends them, and closes what is unclaimed."""

    def __init__(self) -> None:
        self.found: list[PostgresDriver] = []
        self.any_found = runtime.Event()
        self.refusals: list[exc.SQLAlchemyError] = []
        self._jobs: list[runtime.Job] = []
        self._over = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._over = True
        for job in self._jobs:
            job.cancel()
        self._drop_found()

    @property
    def running(self) -> bool:
        return not all(job.done.is_set for job in self._jobs)

    def start(self, attempt: Callable[[], runtime.Pending[PostgresDriver | None]]) -> runtime.Job:
        async def work() -> None:
            try:
                driver = await attempt()
            except exc.SQLAlchemyError as error:
                self.refusals.append(error)
                return
            if driver is not None:
                self.found.append(driver)
                self.any_found.set()
                if self._over:
                    self._drop_found()

        self._jobs.append(runtime.Job(work))
        return self._jobs[-1]

    def claim(self) -> PostgresDriver | None:
        if self.refusals:
            raise self.refusals[0]
        return self.found.pop(0) if self.found else None

    def _drop_found(self) -> None:
        with suppress(IndexError):
            while True:
                self.found.pop().terminate()


async def connect(
    cls: type[PostgresDriver], plan: Plan, engine_state: EngineState
) -> PostgresDriver:
    """Connect to a host that suits the plan, or raise a diagnosed DB-API error."""
    races = len(plan.hosts) > 1 and plan.target in ("primary", "read-write")
    search = partial(_race if races else _in_turn, cls, plan, engine_state)
    timeout = _BRIEFLY if plan.connect_timeout is None else plan.connect_timeout
    with _Attempts() as patient:
        job: runtime.Job | None = None
        while True:
            failures: dict[Host, Exception] = {}
            driver = await search(None if math.isinf(timeout) else timeout, failures)
            if (driver := driver or patient.claim()) is not None:
                return driver
            silent = any(isinstance(error, TimeoutError) for error in failures.values())
            if not silent or plan.connect_timeout is not None or (job and job.done.is_set):
                raise _failure(cls, engine_state, failures)
            # On threads, this is where the pool's own limit on an attempt takes effect.
            await patient.any_found.wait(0.01)
            job = job or patient.start(partial(search, _PATIENTLY, {}))


def _in_order(plan: Plan, engine_state: EngineState) -> list[Host]:
    hosts = random.sample(plan.hosts, len(plan.hosts)) if plan.shuffle else plan.hosts
    return sorted(hosts, key=lambda host: _is_down(host, engine_state))


def _is_down(host: Host, engine_state: EngineState) -> bool:
    return engine_state.down.get(host, 0) > time.monotonic()


async def _in_turn(
    cls: type[PostgresDriver],
    plan: Plan,
    engine_state: EngineState,
    timeout: float | None,
    failures: dict[Host, Exception],
) -> PostgresDriver | None:
    fallback: PostgresDriver | None = None
    try:
        for host in _in_order(plan, engine_state):
            if fallback is not None and _is_down(host, engine_state):
                break
            driver, suits = await _try(cls, plan, host, engine_state, timeout, failures)
            if suits:
                return driver
            if plan.target == "prefer-standby" and fallback is None:
                fallback = driver
            elif driver is not None:
                driver.terminate()
        chosen, fallback = fallback, None
        return chosen
    finally:
        if fallback is not None:
            fallback.terminate()


async def _race(
    cls: type[PostgresDriver],
    plan: Plan,
    engine_state: EngineState,
    timeout: float | None,
    failures: dict[Host, Exception],
) -> PostgresDriver | None:
    """Look for the server that takes writes, without letting a silent host hold up the others.

    While one is silent the standbys are asked again and again, as any may be promoted.
    """
    jobs: dict[Host, runtime.Job] = {}
    answered: set[Host] = set()

    async def attempt(host: Host) -> PostgresDriver | None:
        driver, suits = await _try(cls, plan, host, engine_state, timeout, failures)
        answered.add(host)
        if driver is not None and not suits:
            driver.terminate()
        return driver if suits else None

    def worth_another_try(host: Host) -> bool:
        error = failures.get(host)
        cleaned_up = error is None or isinstance(error, TimeoutError) or not cls.is_transient(error)
        return jobs[host].done.is_set and not cleaned_up and attempts.running

    hosts = _in_order(plan, engine_state)
    with _Attempts() as attempts:
        while not attempts.found and (not jobs or attempts.running):
            for host in hosts:
                if not attempts.found and (host not in jobs or worth_another_try(host)):
                    jobs[host] = attempts.start(partial(attempt, host))
                    await jobs[host].done.wait(_HEAD_START)
            if attempts.running:
                await attempts.any_found.wait(_HEAD_START / 2)
        for host in jobs.keys() - answered:
            engine_state.down[host] = time.monotonic() + _DOWN_FOR
        return attempts.claim()


async def _try(
    cls: type[PostgresDriver],
    plan: Plan,
    host: Host,
    engine_state: EngineState,
    timeout: float | None,
    failures: dict[Host, Exception],
) -> tuple[PostgresDriver | None, bool]:
    """A connection, if the host answers, and whether it is in the role that the plan asks for."""
    try:
        driver, role = await _attempt(cls, plan, host, engine_state, timeout)
    except exc.SQLAlchemyError:
        raise
    except Exception as error:
        failures[host] = error
        engine_state.down[host] = time.monotonic() + _DOWN_FOR
        return None, False
    engine_state.down.pop(host, None)
    if not (suits := _suits(role, plan.target)):
        failures[host] = ConnectionError(f"not target_session_attrs={plan.target}")
    return driver, suits


async def _attempt(
    cls: type[PostgresDriver],
    plan: Plan,
    host: Host,
    engine_state: EngineState,
    timeout: float | None,
) -> tuple[PostgresDriver, Role]:
    driver = await cls.connect(plan, host, engine_state, timeout)
    driver.address = (host.host, host.port, None)
    driver.wants_read_only = plan.wants_read_only
    try:
        async with runtime.limit(timeout):
            return driver, await driver.probe(plan.pooler)
    except BaseException:
        driver.terminate()
        raise


def _failure(
    cls: type[PostgresDriver], engine_state: EngineState, failures: dict[Host, Exception]
) -> Exception:
    # The error that waiting will not cure is the one to act on.
    cause = min(failures.values(), key=cls.is_transient)
    error = cls.dbapi_error(engine_state.dbapi, cause, always=True)
    reasons = [
        f"{host}: {'timed out' if isinstance(reason, TimeoutError) else reason}"
        for host, reason in failures.items()
    ]
    error.args = ("could not connect to " + "; nor to ".join(reasons),)
    transient = cls.is_transient(cause)
    full = transient and any(map(cls.is_full, failures.values()))
    return mark(error, Diagnosis(exc.OperationalError, transient=transient, full=full))
