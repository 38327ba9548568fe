"""The points at which instrumentation looks on. While `observer` is None they cost nothing."""

import weakref
from contextlib import AbstractContextManager
from typing import ClassVar, Protocol

from asyncdb.stats import PoolStats


class ObservedDriver(Protocol):
    database: ClassVar[str]
    # What OpenTelemetry calls server.address, server.port and db.namespace.
    address: tuple[str | None, int | None, str | None]


class ObservedPool(Protocol):
    name: str
    closed: bool

    def stats(self) -> PoolStats: ...


class Observer(Protocol):
    def operation(self, driver: ObservedDriver, sql: str) -> AbstractContextManager[None]:
        """Encloses one statement, on the caller's task."""

    def acquired(self, pool_name: str, waited: float) -> None: ...

    def released(self, pool_name: str, held: float) -> None: ...

    def connected(self, pool_name: str, took: float) -> None: ...


observer: Observer | None = None
# Every pool of this process, async and blocking.
pools: weakref.WeakSet[ObservedPool] = weakref.WeakSet()
