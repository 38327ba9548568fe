"""A context manager made of other ones."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import Any, Generic, TypeVar

from asyncdb.runtime import on_asyncio as runtime

T = TypeVar("T")


class CompositeContext(Generic[T]):
    """`enter` puts what it opens on a stack, which the block's end unwinds.

    A generator would not do: inside a user's generator that is garbage collected, both would be
    finalised at once.
    """

    def __init__(self, enter: Callable[[AsyncExitStack], runtime.Pending[T]]) -> None:
        self._enter = enter
        self._stacks: list[AsyncExitStack] = []

    async def __aenter__(self) -> T:
        async with AsyncExitStack() as stack:
            value = await self._enter(stack)
            self._stacks.append(stack.pop_all())
        return value

    async def __aexit__(self, *exc_info: Any) -> None:
        await self._stacks.pop().__aexit__(*exc_info)
