"""Converting many rows with the garbage collector paused.

Each new row counts towards the next collection, and those collections take longer than making the
rows. The pause is process-wide, so it never spans an await.
"""

import gc
from collections.abc import Iterable
from typing import TypeVar

Old = TypeVar("Old")
New = TypeVar("New")

MANY = 500


def replace_all(old: list[Old], new: Iterable[New]) -> list[New]:
    """Make a list of `new`, which is computed lazily from `old`, and then empty `old`."""
    pause = len(old) > MANY and gc.isenabled()
    if pause:
        gc.disable()
    try:
        return list(new)
    finally:
        old.clear()
        if pause:
            gc.enable()
