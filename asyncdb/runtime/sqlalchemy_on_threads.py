"""SQLAlchemy's blocking classes. `sqlalchemy_on_asyncio` has the async ones by the same names."""

from collections.abc import Callable
from typing import Any, TypeAlias, overload

import sqlalchemy
from sqlalchemy import orm

Engine: TypeAlias = sqlalchemy.Engine
Session: TypeAlias = orm.Session
Connectable: TypeAlias = orm.Session | orm.scoped_session[Any] | sqlalchemy.Connection
QueuePool = sqlalchemy.QueuePool


def engine_maker() -> Callable[..., Engine]:
    """Looked up each time, because tracing libraries replace it, perhaps after our import."""
    return sqlalchemy.create_engine


def inner_engine(engine: object) -> sqlalchemy.Engine | None:
    """The engine itself, if it is an engine of this kind."""
    return engine if isinstance(engine, sqlalchemy.Engine) and not engine.dialect.is_async else None


def outer_engine(inner: sqlalchemy.Engine) -> Engine:
    return inner


@overload
def inner_object(outer: Session) -> orm.Session: ...
@overload
def inner_object(outer: object) -> orm.Session | sqlalchemy.Connection | None: ...
def inner_object(outer: object) -> orm.Session | sqlalchemy.Connection | None:
    """The Session or Connection that does the work."""
    if isinstance(outer, orm.scoped_session):
        session: orm.Session = outer()
        return session
    return outer if isinstance(outer, orm.Session | sqlalchemy.Connection) else None


def with_shortcuts(engine: Engine) -> Engine:
    """A blocking engine has no greenlet to spare."""
    return engine
