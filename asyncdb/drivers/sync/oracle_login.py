# Generated from asyncdb/drivers/aio/oracle_login.py by `make generate`. Do not edit.
"""Logging in to Oracle within the pool's time limit."""

from collections.abc import Mapping
from typing import Any

import oracledb

from asyncdb.runtime import on_threads as runtime


def log_in(arguments: Mapping[str, Any]) -> Any:
    if runtime.IS_ASYNC:
        return oracledb.connect(**arguments)
    # The driver waits for a silent server for ever. On a thread of its own, it can be left to.
    outcome: list[Any] = []

    def work() -> None:
        try:
            outcome.append(oracledb.connect(**arguments))
        except Exception as error:
            outcome.append(error)

    try:
        runtime.Job(work).done.wait()
    except TimeoutError:
        raise TimeoutError("the server did not answer the login in time") from None
    if isinstance(outcome[0], Exception):
        raise outcome.pop()
    return outcome.pop()
