"""Getting an Oracle session that can be trusted: at login, and after a break."""

import secrets
from collections.abc import Mapping
from typing import Any

import oracledb

from asyncdb.runtime import on_asyncio as runtime


async def log_in(arguments: Mapping[str, Any]) -> Any:
    if runtime.IS_ASYNC:
        return await oracledb.connect_async(**arguments)
    # The driver waits for a silent server for ever. On a thread of its own, it can be left to.
    outcome: list[Any] = []

    async def work() -> None:
        try:
            outcome.append(await oracledb.connect_async(**arguments))
        except Exception as error:
            outcome.append(error)

    try:
        await runtime.Job(work).done.wait()
    except TimeoutError:
        raise TimeoutError("the server did not answer the login in time") from None
    if isinstance(outcome[0], Exception):
        raise outcome.pop()
    return outcome.pop()


async def prove_in_step(cursor: Any) -> None:
    # A reply left over from a break would pass for that of a ping, but cannot hold this.
    token = secrets.token_hex(8)
    cursor.outputtypehandler = lambda cursor, metadata: None
    await cursor.execute("SELECT :token FROM DUAL", [token])
    if await cursor.fetchall() != [(token,)]:
        raise ConnectionError("the server's replies are out of step")
