# Generated from asyncdb/aio/retry.py by `make generate`. Do not edit.
"""Running a transaction again after a conflict."""

import random
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import exc

from asyncdb.errors import Deadlock, SerializationFailure
from asyncdb.runtime import on_threads as runtime
from asyncdb.runtime import sqlalchemy_on_threads as sqlalchemy_side
from asyncdb.settings.pool import count

T = TypeVar("T")

_FIRST_PAUSE = 0.02
_LONGEST_PAUSE = 1.0


def retrying(attempt: Callable[[], runtime.Pending[T]], attempts: int) -> T:
    pause = _FIRST_PAUSE
    for _ in range(count("attempts", attempts, 1) - 1):
        try:
            return attempt()
        except (SerializationFailure, Deadlock):
            # Both mean that the server rolled back for certain.
            runtime.sleep(random.uniform(0, pause))
            pause = min(2 * pause, _LONGEST_PAUSE)
    return attempt()


def run_transaction(
    sessions: Callable[[], sqlalchemy_side.Session],
    fn: Callable[[sqlalchemy_side.Session], runtime.Pending[T]],
    *,
    isolation: str | None = None,
    attempts: int = 10,
) -> T:
    """Run `fn(session)` in a new session from a sessionmaker, commit, and return its result.

    After a serialization failure or a deadlock, `fn` runs again in another new session.
    """
    if str(isolation).upper() == "AUTOCOMMIT":
        raise exc.ArgumentError("Under AUTOCOMMIT, a second attempt would repeat committed work")

    def attempt() -> T:
        with sessions() as session:
            if isolation is not None:
                session.connection(execution_options={"isolation_level": isolation})
            result = fn(session)
            session.commit()
            return result

    return retrying(attempt, attempts)
