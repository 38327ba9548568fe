# Generated from asyncdb/aio/drivers/postgres/statement_cache.py by `make generate`. Do not edit.
"""The statements that one connection keeps prepared."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from time import monotonic
from typing import Generic, TypeVar

from asyncdb.settings.postgres import CacheLimits

T = TypeVar("T")


class StatementCache(Generic[T]):
    """Bounded in number and in age. `close` is given each entry that leaves."""

    def __init__(self, limits: CacheLimits, close: Callable[[T], object]) -> None:
        self._limits = limits
        self._close = close
        # The least recently used comes first. Each entry has the time at which it expires.
        self._entries: OrderedDict[Hashable, tuple[T, float]] = OrderedDict()

    def get(self, key: Hashable) -> T | None:
        found = self._entries.get(key)
        if found is None:
            return None
        if found[1] <= monotonic():
            self.drop(key)
            return None
        self._entries.move_to_end(key)
        return found[0]

    def put(self, key: Hashable, entry: T) -> None:
        self.drop(key)
        self._entries[key] = entry, monotonic() + self._limits.lifetime
        if len(self._entries) > self._limits.size:
            self.drop(next(iter(self._entries)))

    def drop(self, key: Hashable) -> None:
        if (found := self._entries.pop(key, None)) is not None:
            self._close(found[0])

    def clear(self) -> None:
        while self._entries:
            self._close(self._entries.popitem()[1][0])
