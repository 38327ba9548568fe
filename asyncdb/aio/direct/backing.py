"""The SQLAlchemy engine behind a Pool, which opens its connections and compiles its statements.

The engine side is built on the direct API, and so cannot be imported from here. Its dialects are
found by name in SQLAlchemy's registry, and known only by the protocols below.
"""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from sqlalchemy import URL

from asyncdb.aio.pool.shared_pool import SharedPool
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sqlalchemy_on_asyncio as sqlalchemy_side
from asyncdb.settings import url as urls
from asyncdb.sql.statements import Statements


@runtime_checkable
class BackingDialect(Protocol):
    statements: Statements

    def check_arguments(self, arguments: Mapping[str, object]) -> None: ...


@runtime_checkable
class BackingPool(Protocol):
    shared_pool: SharedPool


def new_engine(url: str | URL, **kw: Any) -> sqlalchemy_side.Engine:
    """An engine on asyncdb's dialect for the URL, whichever driver name that has."""
    parsed = urls.parse_url(url)
    driver = urls.driver_of(parsed, is_async=runtime.IS_ASYNC)
    backend = parsed.get_backend_name()
    arguments = urls.engine_arguments(parsed, kw, driver)
    if arguments.get("poolclass") is sqlalchemy_side.QueuePool:
        del arguments["poolclass"]
    ours = parsed.set(drivername=f"{backend}+asyncdb_{driver}")
    engine = sqlalchemy_side.new_engine(ours, **arguments)
    inner = sqlalchemy_side.inner_engine(engine)
    assert inner is not None and isinstance(inner.dialect, BackingDialect)
    inner.dialect.check_arguments(arguments.get("connect_args") or {})
    # Other libraries read the driver's name from here.
    inner.url = inner.url.set(drivername=f"{backend}+{driver}")
    return engine
