"""Making SQLAlchemy engines on asyncdb's dialects, which are found by name."""

from typing import Any

from sqlalchemy import URL, Engine

from asyncdb.aio.engine.async_engine import with_shortcuts
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sqlalchemy_on_asyncio as sqlalchemy_side
from asyncdb.settings import url as urls


def create_async_engine(url: str | URL, **kw: Any) -> sqlalchemy_side.Engine:
    """SQLAlchemy's function of this name, on asyncdb's dialects and pool.

    It also takes `password`, `lazy_begin`, and Pool's options as `pool_<option>`.
    """
    parsed = urls.parse_url(url)
    driver = urls.driver_of(parsed, is_async=runtime.IS_ASYNC)
    backend = parsed.get_backend_name()
    arguments = urls.engine_arguments(parsed, kw, driver)
    if arguments.get("poolclass") is sqlalchemy_side.QueuePool:
        del arguments["poolclass"]
    ours = parsed.set(drivername=f"{backend}+asyncdb_{driver}")
    engine = with_shortcuts(sqlalchemy_side.new_engine(ours, **arguments))
    inner: Any = inner_engine(engine)
    inner.dialect.check_arguments(arguments.get("connect_args") or {})
    # Other libraries read the driver's name from here.
    inner.url = inner.url.set(drivername=f"{backend}+{driver}")
    return engine


def inner_engine(engine: object) -> Engine | None:
    """The blocking engine that does the work, if it is asyncdb's and of this kind."""
    inner = sqlalchemy_side.inner_engine(engine)
    return inner if inner is not None and hasattr(inner.dialect, "statements") else None
