"""The points at which instrumentation looks on. While `observer` is None they cost nothing."""

import weakref
from contextlib import AbstractContextManager
from typing import Any, Protocol


class Observer(Protocol):
    def operation(self, driver: Any, sql: str) -> AbstractContextManager[Any]:
        """Encloses one statement, on the caller's task."""

    def acquired(self, supply: Any, waited: float) -> None: ...

    def released(self, supply: Any, held: float) -> None: ...

    def connected(self, supply: Any, took: float) -> None: ...


observer: Observer | None = None
# Every pool's Supply, async and sync.
supplies: weakref.WeakSet[Any] = weakref.WeakSet()
