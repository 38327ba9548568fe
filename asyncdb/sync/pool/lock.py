# Generated from asyncdb/aio/pool/lock.py by `make generate`. Do not edit.
"""The lock around a pool's bookkeeping."""

import threading


class BookkeepingLock:
    """Re-entrant, because the garbage collector may return a connection at any point.

    A `depth` above 1 tells such a caller that it has cut into other work and must come back.
    """

    __slots__ = ("_lock", "depth")

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self.depth = 0

    def __enter__(self) -> None:
        self._lock.acquire()
        self.depth += 1

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.depth -= 1
        self._lock.release()
