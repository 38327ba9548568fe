"""Opening an asyncpg connection for a caller that may be cancelled."""

import asyncio
from collections.abc import Mapping
from typing import Any

import asyncpg

# Cancelled just as its socket opens, asyncpg has asyncio log an error. By now that moment is past.
_LEEWAY = 0.2


async def connect(arguments: Mapping[str, Any]) -> Any:
    attempt = asyncio.ensure_future(asyncpg.connect(**arguments))
    try:
        await asyncio.wait([attempt])
    except asyncio.CancelledError:
        attempt.add_done_callback(_discard)
        attempt.get_loop().call_later(_LEEWAY, attempt.cancel)
        raise
    return attempt.result()


def _discard(attempt: "asyncio.Future[Any]") -> None:
    if not attempt.cancelled() and attempt.exception() is None:
        attempt.result().terminate()
