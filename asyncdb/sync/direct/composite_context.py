# Generated from asyncdb/aio/direct/composite_context.py by `make generate`. Do not edit.
"""A context manager made of other ones."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Generic, TypeVar

from asyncdb.runtime import on_threads as runtime

T = TypeVar("T")


class CompositeContext(Generic[T]):
    """`enter` puts what it opens on a stack, which the block's end unwinds.

    A generator would not do: inside a user's generator that is garbage collected, both would be
    finalised at once.
    """

    def __init__(self, enter: Callable[[ExitStack], runtime.Pending[T]]) -> None:
        self._enter = enter
        self._stacks: list[ExitStack] = []

    def __enter__(self) -> T:
        with ExitStack() as stack:
            value = self._enter(stack)
            self._stacks.append(stack.pop_all())
        return value

    def __exit__(self, *exc_info: Any) -> None:
        self._stacks.pop().__exit__(*exc_info)
