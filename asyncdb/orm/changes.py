"""Keeping the changes that one task makes to objects while another flushes, commits or reloads.

Setting an attribute awaits nothing, so it cannot wait for its turn. SQLAlchemy would mark such a
change as written when the flush ends, expire it when the commit ends, or overwrite it with the row,
and it would be lost. Here it counts as made just after that flush, commit or load.
"""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Result, exc, orm
from sqlalchemy.orm.attributes import flag_modified

from asyncdb.sqlalchemy_private import sessions as private
from asyncdb.sqlalchemy_private.sessions import State


@contextmanager
def keeping_others_changes(session: orm.Session, flushed: Iterable[object] = ()) -> Iterator[None]:
    task = asyncio.current_task()
    changed: dict[State, set[str]] = {}

    def is_anothers(state: State, keys: Iterable[str]) -> bool:
        try:
            if asyncio.current_task() is task:
                return False
        except RuntimeError:  # another thread
            pass
        changed.setdefault(state, set()).update(keys)
        return True

    with private.watching_changes(
        session, map(orm.attributes.instance_state, flushed), is_anothers
    ):
        yield
    for state, keys in changed.items():
        if state.persistent:
            for key in keys.intersection(state.dict, state.unmodified):
                _flag_again(state, key)


def reload_under_changes(state: State, result: Result[Any]) -> Result[Any]:
    """Read the row into the object now, and put back the changes that it overwrites.

    A reload asks only for unchanged attributes, so those changes were made while it waited.
    """
    if not (changed := private.changed_values(state)):
        return result
    loaded = result.freeze()
    for key in state.unmodified_intersection(changed):
        relationship = state.mapper.relationships.get(key)
        if relationship is None or relationship.direction is orm.MANYTOONE:
            state.dict[key] = changed[key]
            flag_modified(state.obj(), key)
    return loaded()


def _flag_again(state: State, key: str) -> None:
    """The flush took this attribute for written, and may have read it before the change."""
    relationship = state.mapper.relationships.get(key)
    if relationship is None or relationship.direction is orm.MANYTOONE:
        flag_modified(state.obj(), key)
    elif not (relationship.direction is orm.ONETOMANY and relationship.back_populates):
        # With a reverse side, the change is on the child too, and is written from there.
        raise exc.InvalidRequestError(
            f"Another task changed {relationship} while it was being flushed, so that change may"
            " not have been written. Roll back, and change it inside `async with"
            " session.begin_nested()`, which has the session to itself"
        )
