"""Which statements a psycopg connection has prepared, and which it is about to.

Nothing here does I/O. The name of a dropped statement goes on a list, for the driver to close.
"""

import re
import weakref
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import psycopg

from asyncdb.aio.drivers.postgres.statement_cache import StatementCache
from asyncdb.aio.drivers.psycopg.libpq import CAN_CLOSE
from asyncdb.settings.postgres import CacheLimits
from asyncdb.values import Description

_CAST = re.compile(rb"\$(\d+)::")


class Prepared(NamedTuple):
    name: bytes
    description: Description | None


class Statements:
    """A statement is prepared once it has run `threshold` times, as psycopg does it."""

    def __init__(self, limits: CacheLimits, threshold: int, dead: list[str]) -> None:
        self._threshold = threshold
        self._runs = StatementCache[int](limits, lambda _: None)
        self.prepared = StatementCache[Prepared](limits, lambda old: dead.append(old.name.decode()))

    def is_familiar(self, query: bytes, types: Sequence[int]) -> bool:
        """Count a run, and tell whether it should be a prepared one."""
        runs = self._runs.get((query, types)) or 0
        if runs < self._threshold:
            self._runs.put((query, types), runs + 1)
            return False
        return all(types) or _casts_every_unknown(query, types)

    def forget(self, query: bytes, types: Sequence[int], key: Hashable) -> None:
        self._runs.drop((query, types))
        self.prepared.drop(key)

    def clear(self) -> None:
        self._runs.clear()
        self.prepared.clear()


class Caches(NamedTuple):
    """What is prepared on one connection."""

    for_engine: Statements
    for_direct: Statements
    # The names that the server has yet to be told to close.
    dead: list[str]


# A connection from psycopg's own pool comes back again and again with its statements prepared.
_caches: weakref.WeakKeyDictionary[psycopg.AsyncConnection[object], Caches | None] = (
    weakref.WeakKeyDictionary()
)


def caches_of(native: psycopg.AsyncConnection[object], limits: CacheLimits) -> Caches | None:
    """The connection's caches, or None if nothing may be prepared on it."""
    caches = None
    if (threshold := native.prepare_threshold) is not None and CAN_CLOSE and limits.size:
        dead: list[str] = []
        direct = Statements(limits, threshold, dead)
        engine = direct if limits.size_was_given else Statements(limits, threshold, dead)
        caches = Caches(engine, direct, dead)
    return _caches.setdefault(native, caches)


def _casts_every_unknown(query: bytes, types: Sequence[int]) -> bool:
    """psycopg sends a string with no type, and a prepared statement keeps the one it infers.

    After a column goes from date to timestamp, that would silently drop the time of day.
    """
    cast = {int(number) for number in _CAST.findall(query)}
    return all(oid or number in cast for number, oid in enumerate(types, 1))
