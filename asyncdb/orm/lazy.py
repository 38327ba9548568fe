"""`lazy_loading` and its middleware, inside which reading an attribute can wait for a load."""

import asyncio
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any, TypeVar

from sqlalchemy import exc

from asyncdb import errors
from asyncdb.orm.repeated_loads import LoadCounter
from asyncdb.runtime.stepping import step_in_greenlet
from asyncdb.sqlalchemy_private.common import in_greenlet

T = TypeVar("T")

Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]


async def lazy_loading(awaitable: Awaitable[T]) -> T:
    """Await it so that reading an unloaded ORM attribute loads it, while the loop serves others.

    This holds in the current task, and not in the tasks or threads that it starts.
    """
    return await _lazily(awaitable, None)


class LazyLoadingMiddleware:
    """ASGI middleware that runs each request and WebSocket inside `lazy_loading`."""

    def __init__(self, app: Callable[[Scope, Receive, Send], Awaitable[None]]) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        call = self.app(scope, receive, send)
        await (call if scope["type"] == "lifespan" else _lazily(call, scope))


async def _lazily(awaitable: Awaitable[T], scope: Scope | None) -> T:
    if in_greenlet():  # inside another
        return await awaitable
    if _starts_tasks_eagerly():
        if asyncio.iscoroutine(awaitable):
            awaitable.close()
        raise exc.InvalidRequestError(
            "Lazy loading cannot run on a loop that has an eager task factory, because a new task"
            " would start inside this task's greenlet and deadlock. Use the default task factory"
        )
    was_inside = errors.inside_lazy_loading.get()
    errors.inside_lazy_loading.set(True)
    try:
        return await step_in_greenlet(awaitable, LoadCounter(scope).note)
    finally:
        # Not a reset by token: the garbage collector closes a coroutine in any context.
        errors.inside_lazy_loading.set(was_inside)


def _starts_tasks_eagerly() -> bool:
    factory = asyncio.get_running_loop().get_task_factory()
    # Those from `create_eager_task_factory` share its code. Python 3.11 has none.
    eager = getattr(asyncio, "eager_task_factory", None)
    return eager is not None and getattr(factory, "__code__", None) is eager.__code__
