# Generated from asyncdb/aio/drivers/oracledb/cursors.py by `make generate`. Do not edit.
"""Keeping python-oracledb's cursors away from the garbage collector.

A cursor's finaliser takes the lock of its connection's statement cache. If a collection starts
while the driver holds that lock, the thread deadlocks.
"""

import weakref
from contextlib import suppress

import oracledb


class OpenCursors:
    """The cursors of one connection. Only `sweep` closes any, when its caller finds it safe."""

    def __init__(self) -> None:
        self._owners: dict[oracledb.Cursor, weakref.ref[object]] = {}
        self._unwanted: list[oracledb.Cursor] = []

    def keep(self, cursor: oracledb.Cursor, owner: object) -> None:
        """Hold a cursor until it is dropped, or its owner is collected."""
        unwanted = self._unwanted
        self._owners[cursor] = weakref.ref(owner, lambda _: unwanted.append(cursor))

    def is_kept(self, cursor: oracledb.Cursor) -> bool:
        return cursor in self._owners

    def drop(self, cursor: oracledb.Cursor) -> None:
        self._unwanted.append(cursor)

    def sweep(self) -> None:
        # The driver closes them on the server along with its next call.
        with suppress(IndexError):
            while self._unwanted:
                cursor = self._unwanted.pop()
                self._owners.pop(cursor, None)
                with suppress(oracledb.Error):
                    cursor.close()
