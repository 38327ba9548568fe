"""Running a transaction again after a conflict."""

import random
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import exc

from asyncdb.errors import Deadlock, SerializationFailure
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sqlalchemy_on_asyncio as sqlalchemy_side
from asyncdb.settings.pool import count

T = TypeVar("T")

_FIRST_PAUSE = 0.02
_LONGEST_PAUSE = 1.0


async def retrying(attempt: Callable[[], runtime.Pending[T]], attempts: int) -> T:
    pause = _FIRST_PAUSE
    for _ in range(count("attempts", attempts, 1) - 1):
        try:
            return await attempt()
        except (SerializationFailure, Deadlock):
            # Both mean that the server rolled back for certain.
            await runtime.sleep(random.uniform(0, pause))
            pause = min(2 * pause, _LONGEST_PAUSE)
    return await attempt()


async def run_transaction(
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

    async def attempt() -> T:
        async with sessions() as session:
            if isolation is not None:
                await session.connection(execution_options={"isolation_level": isolation})
            result = await fn(session)
            await session.commit()
            return result

    return await retrying(attempt, attempts)
