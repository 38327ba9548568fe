# Generated from asyncdb/aio/engine/create.py by `make generate`. Do not edit.
"""The function that users import in place of SQLAlchemy's."""

from typing import Any

from sqlalchemy import URL

from asyncdb.runtime import sqlalchemy_on_threads as sqlalchemy_side
from asyncdb.runtime.sqlalchemy_on_threads import with_shortcuts
from asyncdb.sync.direct.backing import new_engine


def create_engine(url: str | URL, **kw: Any) -> sqlalchemy_side.Engine:
    """SQLAlchemy's function of this name, on asyncdb's dialects and pool.

    It also takes `password`, `lazy_begin`, and Pool's options as `pool_<option>`.
    """
    return with_shortcuts(new_engine(url, **kw))
