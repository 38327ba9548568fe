"""Choosing among PostgreSQL hosts, the same way for both drivers."""

import math
import random
import time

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
    for timeout in _PATIENCE if plan.connect_timeout is None else (plan.connect_timeout,):
        failures.clear()
        driver = await _round(cls, plan, shared, None if math.isinf(timeout) else timeout, failures)
        if driver is not None:
            return driver
        if not any(isinstance(error, TimeoutError) for error in failures.values()):
            break
    raise _failure(cls, shared, failures)


async def _round(
    cls: type[PostgresDriver],
    plan: Plan,
    shared: Shared,
    timeout: float | None,
    failures: dict[Host, Exception],
) -> PostgresDriver | None:
    hosts = random.sample(plan.hosts, len(plan.hosts)) if plan.shuffle else list(plan.hosts)
    now = time.monotonic()
    down = {host for host in hosts if shared.down.get(host, 0) > now}
    fallback: PostgresDriver | None = None
    try:
        for host in sorted(hosts, key=down.__contains__):
            if host in down and fallback is not None:
                break
            try:
                # While a live host may be promoted at any moment, a dead one gets little time.
                hurry = host in down and len(down) < len(hosts) and plan.connect_timeout is None
                driver, role = await _attempt(cls, plan, host, shared, 1.0 if hurry else timeout)
            except exc.SQLAlchemyError:
                raise
            except Exception as error:
                failures[host] = error
                shared.down[host] = time.monotonic() + _DOWN_FOR
                continue
            shared.down.pop(host, None)
            if _suits(role, plan.target):
                return driver
            if plan.target == "prefer-standby" and fallback is None:
                fallback = driver
            else:
                driver.terminate()
                failures[host] = ConnectionError(f"not target_session_attrs={plan.target}")
        chosen, fallback = fallback, None
        return chosen
    finally:
        if fallback is not None:
            fallback.terminate()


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
