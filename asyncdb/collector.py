"""Converting many rows without setting the garbage collector off again and again."""

import gc
from collections.abc import Iterable
from typing import Any, TypeVar

T = TypeVar("T")

MANY = 500


def replace_all(old: list[Any], new: Iterable[T]) -> list[T]:
    """List `new`, which is made from `old`, and empty `old`.

    Rows hold no cycles, yet the collections that making them triggers take longer than the making.
    Nothing is awaited while the collector is paused.
    """
    pause = len(old) > MANY and gc.isenabled()
    if pause:
        gc.disable()
    try:
        return list(new)
    finally:
        old.clear()
        if pause:
            gc.enable()
