"""Choosing among PostgreSQL hosts, the same way for both drivers."""

import math
import random
import time
from contextlib import suppress
from functools import partial

from sqlalchemy import exc

from asyncdb.drivers.aio.postgres import PostgresDriver, Role
from asyncdb.drivers.values import Shared
from asyncdb.errors import Diagnosis, mark
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.postgres import Host, Plan

# Without a connect_timeout, a silent host is given up quickly, since a fresh attempt often gets
# through. Each further round waits longer, for a server that is merely slow to wake.
_PATIENCE = (2.0, 6.0, 18.0, 34.0)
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


async def connect(cls: type[PostgresDriver], plan: Plan, shared: Shared) -> PostgresDriver:
    """Connect to a host that suits the plan, or raise a diagnosed DB-API error."""
    failures: dict[Host, Exception] = {}
    races = len(plan.hosts) > 1 and plan.target in ("primary", "read-write")
    search = _race if races else _in_turn
    for timeout in _PATIENCE if plan.connect_timeout is None else (plan.connect_timeout,):
        failures.clear()
        driver = await search(cls, plan, shared, None if math.isinf(timeout) else timeout, failures)
        if driver is not None:
            return driver
        for error in failures.values():
            if isinstance(error, exc.SQLAlchemyError):
                raise error
        if not any(isinstance(error, TimeoutError) for error in failures.values()):
            break
    raise _failure(cls, shared, failures)


def _in_order(plan: Plan, shared: Shared) -> list[Host]:
    hosts = random.sample(plan.hosts, len(plan.hosts)) if plan.shuffle else plan.hosts
    return sorted(hosts, key=lambda host: _is_down(host, shared))


def _is_down(host: Host, shared: Shared) -> bool:
    return shared.down.get(host, 0) > time.monotonic()


async def _in_turn(
    cls: type[PostgresDriver],
    plan: Plan,
    shared: Shared,
    timeout: float | None,
    failures: dict[Host, Exception],
) -> PostgresDriver | None:
    fallback: PostgresDriver | None = None
    try:
        for host in _in_order(plan, shared):
            if fallback is not None and _is_down(host, shared):
                break
            driver, suits = await _try(cls, plan, host, shared, timeout, failures)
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
    shared: Shared,
    timeout: float | None,
    failures: dict[Host, Exception],
) -> PostgresDriver | None:
    """Look for the server that takes writes, without letting a silent host hold up the others.

    While one is silent the standbys are asked again and again, as any may be promoted.
    """
    jobs: dict[Host, runtime.Job] = {}
    found: list[PostgresDriver] = []
    decided, over = runtime.Signal(), runtime.Signal()

    def drop_found() -> None:
        with suppress(IndexError):
            while True:
                found.pop().terminate()

    async def attempt(host: Host) -> None:
        try:
            driver, suits = await _try(cls, plan, host, shared, timeout, failures)
        except exc.SQLAlchemyError as error:
            failures[host] = error
            return
        if driver is not None and not suits:
            driver.terminate()
        elif driver is not None:
            found.append(driver)
            decided.set()
            if over.is_set:
                drop_found()

    def silent() -> bool:
        return not all(job.done.is_set for job in jobs.values())

    def worth_another_try(host: Host) -> bool:
        error = failures.get(host)
        settled = error is None or isinstance(error, TimeoutError) or not cls.is_transient(error)
        return jobs[host].done.is_set and not settled and silent()

    hosts = _in_order(plan, shared)
    try:
        while not found and (not jobs or silent()):
            for host in hosts:
                if not found and (host not in jobs or worth_another_try(host)):
                    jobs[host] = runtime.Job(partial(attempt, host))
                    await jobs[host].done.wait(_HEAD_START)
            if silent():
                await decided.wait(_HEAD_START / 2)
        if not found:
            return None
        for host, job in jobs.items():
            if not job.done.is_set and (host.host, host.port) != found[0].address[:2]:
                shared.down[host] = time.monotonic() + _DOWN_FOR
        return found.pop(0)
    finally:
        over.set()
        for job in jobs.values():
            job.cancel()
        drop_found()


async def _try(
    cls: type[PostgresDriver],
    plan: Plan,
    host: Host,
    shared: Shared,
    timeout: float | None,
    failures: dict[Host, Exception],
) -> tuple[PostgresDriver | None, bool]:
    """A connection, if the host answers, and whether it is in the role that the plan asks for."""
    try:
        driver, role = await _attempt(cls, plan, host, shared, timeout)
    except exc.SQLAlchemyError:
        raise
    except Exception as error:
        failures[host] = error
        shared.down[host] = time.monotonic() + _DOWN_FOR
        return None, False
    shared.down.pop(host, None)
    if not (suits := _suits(role, plan.target)):
        failures[host] = ConnectionError(f"not target_session_attrs={plan.target}")
    return driver, suits


async def _attempt(
    cls: type[PostgresDriver], plan: Plan, host: Host, shared: Shared, timeout: float | None
) -> tuple[PostgresDriver, Role]:
    driver = await cls.connect(plan, host, shared, timeout)
    driver.address = (host.host, host.port, None)
    driver.cache_size = plan.statement_cache_size
    driver.wants_read_only = plan.wants_read_only
    try:
        async with runtime.limit(timeout):
            return driver, await driver.probe(plan.pooler)
    except BaseException:
        driver.terminate()
        raise


def _failure(
    cls: type[PostgresDriver], shared: Shared, failures: dict[Host, Exception]
) -> Exception:
    # The error that waiting will not cure is the one to act on.
    cause = min(failures.values(), key=cls.is_transient)
    error = cls.dbapi_error(shared.dbapi, cause, always=True)
    reasons = [
        f"{host}: {'timed out' if isinstance(reason, TimeoutError) else reason}"
        for host, reason in failures.items()
    ]
    error.args = ("could not connect to " + "; nor to ".join(reasons),)
    return mark(error, Diagnosis(exc.OperationalError, transient=cls.is_transient(cause)))
