"""The function that users import in place of SQLAlchemy's."""

from typing import Any

from sqlalchemy import URL

from asyncdb.aio.direct.backing import new_engine
from asyncdb.aio.engine.async_engine import with_shortcuts
from asyncdb.runtime import sqlalchemy_on_asyncio as sqlalchemy_side


def create_async_engine(url: str | URL, **kw: Any) -> sqlalchemy_side.Engine:
    """SQLAlchemy's function of this name, on asyncdb's dialects and pool.

    It also takes `password`, `lazy_begin`, and Pool's options as `pool_<option>`.
    """
    return with_shortcuts(new_engine(url, **kw))
