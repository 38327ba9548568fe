"""A pool's options, checked in the same way for `Pool` and for engines."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sqlalchemy.exc import ArgumentError

UNLIMITED = sys.maxsize


@dataclass(frozen=True)
class PoolOptions:
    """Times are seconds, and infinite where there is no limit."""

    min_size: int = 0
    max_size: int = 10
    # This many connections stay open however long they are idle.
    keep: int = 0
    timeout: float = 30
    max_lifetime: float = 1800
    max_idle: float = 600
    max_waiting: int = UNLIMITED
    hold_warning: float = math.inf
    lifo: bool = True
    # Takes the direct API's Connection, async or blocking, which this layer cannot import.
    on_connect: Callable[[Any], object] | None = None


def count(name: str, value: object, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ArgumentError(f"{name!r} must be a whole number, at least {least}, not {value!r}.")
    return value


def seconds(name: str, value: object) -> float:
    if value is None:
        return math.inf
    if isinstance(value, bool) or not isinstance(value, int | float) or not value >= 0:
        raise ArgumentError(f"{name!r} must be seconds, at least 0, or None, not {value!r}.")
    return value


def pool_options(
    prefix: str,
    *,
    min_size: object,
    max_size: int,
    keep: int,
    timeout: object,
    max_lifetime: object,
    max_idle: object,
    max_waiting: object,
    hold_warning: object,
    lifo: bool,
    on_connect: Callable[[Any], object] | None,
) -> PoolOptions:
    """Check the options. Errors put `prefix` before each name: an engine's start with `pool_`."""
    least = count(f"{prefix}min_size", min_size)
    if least > max_size:
        raise ArgumentError(f"'{prefix}min_size' is {least}, above the max_size of {max_size}.")
    if on_connect is not None and not callable(on_connect):
        raise ArgumentError(f"'{prefix}on_connect' must be a function that takes a Connection.")
    waiting = UNLIMITED if max_waiting is None else count(f"{prefix}max_waiting", max_waiting)
    wait_limit = seconds(f"{prefix}timeout", timeout)
    if wait_limit == 0:
        # As in SQLAlchemy: never wait for another borrower, but do wait for a new connection.
        wait_limit, waiting = PoolOptions.timeout, 0
    return PoolOptions(
        min_size=least,
        max_size=max_size,
        keep=max(keep, least),
        timeout=wait_limit,
        max_lifetime=seconds(f"{prefix}max_lifetime", max_lifetime),
        max_idle=seconds(f"{prefix}max_idle", max_idle),
        max_waiting=waiting,
        hold_warning=seconds(f"{prefix}hold_warning", hold_warning),
        lifo=lifo,
        on_connect=on_connect,
    )
