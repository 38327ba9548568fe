"""Opening a psycopg connection, and telling an outage from a refusal."""

import math
import re
import traceback
from typing import Any

import psycopg

from asyncdb.aio.drivers.postgres.errors import says_full
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.postgres import Host, Plan
from asyncdb.values import EngineState

# libpq gives a failure to connect no code, only words.
_REFUSALS = re.compile(
    r"authentication failed|does not exist|no password supplied|pg_hba\.conf|not permitted"
    r"|permission denied for|certificate|no such (user|database)|does not support SSL"
    r"|channel binding|invalid |unrecognized|unsupported startup"
)
# libpq's own words for a broken network, and the server's for its start or end.
_OUTAGES = re.compile(r"closed|could not (receive|send)|SSL |time(d )?out|starting|shut|terminat")


async def connect(
    plan: Plan, host: Host, engine_state: EngineState, timeout: float | None
) -> psycopg.AsyncConnection[object]:
    arguments = {**plan.arguments(host), "connect_timeout": math.ceil(timeout or 0)}
    try:
        async with runtime.limit(timeout):
            if plan.command_timeout and not (plan.pooler or engine_state.refuses_options):
                # In front, so that a statement_timeout among the user's own options overrides it.
                limit = f"-c statement_timeout={math.ceil(plan.command_timeout * 1000)}"
                limited = dict(arguments)
                limited["options"] = f"{limit} {arguments.get('options', '')}".rstrip()
                try:
                    return await _open(limited)
                except psycopg.OperationalError as error:
                    if "unsupported startup" not in str(error):
                        raise
                    engine_state.refuses_options = True
            return await _open(arguments)
    except psycopg.errors.ConnectionTimeout as error:
        raise TimeoutError from error


async def _open(arguments: dict[str, Any]) -> psycopg.AsyncConnection[object]:
    try:
        return await psycopg.AsyncConnection.connect(**arguments)
    except BaseException as error:
        # psycopg does not close a connection that is interrupted while it opens. Its frames would
        # keep that open on the server until the garbage collector came to the traceback.
        if not isinstance(error, psycopg.OperationalError):
            traceback.clear_frames(error.__traceback__)
        raise


def is_transient(error: Exception) -> bool:
    if not isinstance(error, psycopg.OperationalError | OSError):
        return False
    if says_full(error):
        return True
    # A password may be refused in any language. So once one was sent, only a known outage is
    # retried.
    gave_password = getattr(getattr(error, "pgconn", None), "used_password", False)
    words = str(error)
    return not _REFUSALS.search(words) and (not gave_password or bool(_OUTAGES.search(words)))
