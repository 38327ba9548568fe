"""Cheaper ways for a session to get an object and to close, where they are known to do the same.

Each gives way to SQLAlchemy's own method if a subclass, a mock or a tracer has replaced any of the
steps that it would pass by.
"""

from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from uuid import UUID

from sqlalchemy import orm
from sqlalchemy.ext import asyncio as ext

from asyncdb.aio.engine.pool import AsyncEnginePool
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.orm.first_get import Held
from asyncdb.sqlalchemy_private.common import original
from asyncdb.sqlalchemy_private.get import KeptGet, gets_as_usual, kept_get
from asyncdb.sqlalchemy_private.sessions import connections_to_close
from asyncdb.sqlalchemy_private.unopened import Unopened

# SQLAlchemy takes each of these for one column's value, and not for a composite or a list.
_KEY_TYPES = frozenset({int, str, UUID, date, datetime, Decimal})

_ORIGINALS = frozenset(original(ext.AsyncSession, name) for name in ("get", "get_one", "close"))
_CLOSE, _EXPUNGE_ALL = original(orm.Session, "close"), original(orm.Session, "expunge_all")


def is_original(bound_method: object) -> bool:
    """Whether this is SQLAlchemy's own `get`, `get_one` or `close` of an AsyncSession."""
    return getattr(bound_method, "__func__", None) in _ORIGINALS


def plain_get(
    session: orm.Session, entity: object, ident: object
) -> tuple[KeptGet, Sequence[object]] | None:
    """The statement and the key's values, for a `get` of a class by a key with no None in it."""
    key: Sequence[object]
    if type(ident) in _KEY_TYPES:
        key = (ident,)
    elif type(ident) is tuple and _KEY_TYPES.issuperset(map(type, ident)):
        key = ident
    else:
        return None
    if not (isinstance(entity, type) and gets_as_usual(type(session).__mro__[1], session)):
        return None
    kept = kept_get(entity)
    return None if kept is None or len(kept.names) != len(key) else (kept, key)


def close_at_once(session: orm.Session) -> bool:
    """Close it with no task or greenlet, unless something might wait. No task has its turn."""
    base: type[orm.Session] = type(session).__mro__[1]
    if getattr(base, "close", None) is not _CLOSE or "close" in vars(session):
        return False
    if getattr(session.expunge_all, "__func__", None) is not _EXPUNGE_ALL:
        return False
    if (connections := connections_to_close(session)) is None:
        return False
    # A transaction that is rolled back here only read, so the usual way can still take over.
    for connection in connections:
        pool = connection.engine.pool
        if not (isinstance(pool, AsyncEnginePool) and pool.takes_back_plainly(connection)):
            return False
        physical: PhysicalConnection = connection.connection.physical
        if not physical.roll_back_unawaited():
            return False
    if (table := Unopened.of(session)) is None:
        base.close(session)
        return True
    held = table.held
    if not (isinstance(held, Held) and held.roll_back_unawaited()):
        return False
    table.take()
    try:
        base.close(session)
    finally:
        held.release()
    return True
