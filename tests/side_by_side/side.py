"""One side of the comparison: an engine, the connection borrowed from it, and its database."""

import copy
import inspect
import traceback
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import create_async_engine

import asyncdb
from tests.side_by_side.listeners import LISTENERS
from tests.support import with_driver

_HERE = Path(__file__).parent


@dataclass(frozen=True)
class Outcome:
    answer: object = None
    # None, an SQLSTATE, an ORA code, or "raised" for an error that has no code.
    error: str | None = None
    committed: frozenset = frozenset()
    events: tuple = ()
    message: str = field(default="", compare=False)


async def done(value):
    """Lets one step serve the async API and the blocking one."""
    return await value if inspect.isawaitable(value) else value


async def enter(manager):
    method = "__aenter__" if hasattr(manager, "__aenter__") else "__enter__"
    return await done(getattr(manager, method)())


async def leave(manager, error=None):
    method = "__aexit__" if hasattr(manager, "__aexit__") else "__exit__"
    await done(getattr(manager, method)(error and type(error), error, None))


def code_of(error):
    cause = getattr(error, "orig", None) or error
    while cause is not None:
        if code := getattr(cause, "sqlstate", None):
            return code
        if code := getattr(next(iter(cause.args), None), "full_code", None):
            return code if code.startswith("ORA") else "raised"
        cause = cause.__cause__
    return "raised"


class Side:
    def __init__(self, target, setup, database, is_stock):
        self.target = target
        self.setup = setup
        self.database = database
        self.is_stock = is_stock
        self.events = []
        self.history = []
        # Only stock's are kept, since looking could change asyncdb. The state of its transaction
        # is "idle", "open" or "aborted", and the opener is the step that began it.
        self.state = "idle"
        self.connector = None
        # What the open connection has pending, innermost last.
        self.savepoints = []
        self.driver_blocks = []
        self.connection = None
        # Set for each step: a key for its new rows and, on asyncdb's side, how stock fared.
        self.key = 0
        self.expected = None
        database.reset()
        self.engine = self._make_engine()
        self.sync_engine = getattr(self.engine, "sync_engine", self.engine)
        for name in setup.listeners:
            LISTENERS[name].attach(self.sync_engine, self.events)

    def _make_engine(self):
        options = copy.deepcopy(self.setup.options)
        if self.setup.pool is None:
            options |= {"pool_size": 1, "max_overflow": 0, "pool_timeout": 10}
        else:
            options["poolclass"] = getattr(sa, self.setup.pool)
        if self.is_stock:
            make = create_async_engine if self.target.is_async else sa.create_engine
        else:
            make = asyncdb.create_async_engine if self.target.is_async else asyncdb.create_engine
            options["lazy_begin"] = self.target.lazy_begin
        return make(with_driver(self.database.url, self.target.driver), **options)

    async def do(self, step, key, expected=None):
        self.key, self.expected = key, expected
        self.events.clear()
        self.history.append(step)
        if self.state == "idle":
            self.connector = step
        answer, code, message = None, None, ""
        try:
            answer = await step.run(self)
        except Exception as error:
            place = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
            if self.is_stock and place.parent == _HERE and type(error).__module__ == "builtins":
                raise  # A mistake in a step would fail alike on both sides, and so pass.
            code, message = code_of(error), f"{type(error).__name__}: {error}".splitlines()[0]
            if code == "25001" and self.history:
                self.history.pop()  # refused inside a transaction, so it has changed nothing
        if self.is_stock:
            self.state = self._transaction_state()
        return Outcome(answer, code, self.database.committed(), tuple(self.events), message)

    def engine_with(self, options):
        return self.engine.execution_options(**copy.deepcopy(options)) if options else self.engine

    async def borrow(self, options=None):
        if self.connection is None:
            self.connection = await enter(self.engine_with(options).connect())
        return self.connection

    async def give_back(self, by_close=False):
        while self.driver_blocks:
            with suppress(Exception):
                await leave(self.driver_blocks.pop(), LookupError())
        connection, self.connection = self.connection, None
        self.savepoints.clear()
        if connection is not None:
            await (done(connection.close()) if by_close else leave(connection))

    async def blocking(self, function):
        """Call `function` with SQLAlchemy's blocking Connection."""
        connection = await self.borrow()
        return await connection.run_sync(function) if self.target.is_async else function(connection)

    async def driver_connection(self):
        connection = await self.borrow()
        if self.target.is_async:
            return (await connection.get_raw_connection()).driver_connection
        return connection.connection.driver_connection

    def _transaction_state(self):
        connection = getattr(self.connection, "sync_connection", self.connection)
        if connection is None or connection.invalidated:
            return "idle"
        return self.database.transaction_state(connection.connection.driver_connection)

    async def close(self):
        with suppress(Exception):
            await self.give_back()
        await done(self.engine.dispose())
