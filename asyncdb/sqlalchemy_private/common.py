"""The version of SQLAlchemy, and its helpers that are outside the public API."""

from types import FunctionType

import sqlalchemy
from sqlalchemy import util
from sqlalchemy.util import concurrency

IS_2_0 = sqlalchemy.__version__.startswith("2.0.")

greenlet_spawn = concurrency.greenlet_spawn
await_only = concurrency.await_only if IS_2_0 else concurrency.await_
in_greenlet = concurrency.in_greenlet
LRUCache = util.LRUCache
as_bool = util.asbool


def original(owner: type, name: str) -> object:
    """SQLAlchemy's own method. If a tracer has replaced it already, something equal to nothing."""
    method = getattr(owner, name)
    is_own = type(method) is FunctionType and method.__globals__["__name__"] == owner.__module__
    return method if is_own else object()
