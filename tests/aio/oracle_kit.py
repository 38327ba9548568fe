"""What the Oracle tests share: a connection class that records calls and stands in for answers."""

import uuid

import oracledb
import sqlalchemy
from oracledb.errors import _Error
from sqlalchemy import make_url

from asyncdb.runtime import on_asyncio as runtime
from tests.support.twins import async_run

DUAL = "select 1 from dual"
# With an older driver, a batch runs in turn.
HAS_PIPELINES = int(oracledb.__version__.partition(".")[0]) >= 26
TWO_PHASE = ("tpc_begin", "tpc_prepare", "tpc_commit", "tpc_rollback", "tpc_recover")


def unique(prefix):
    return f"{prefix}_{uuid.uuid4().hex[:10]}"


def login(url):
    """The driver's own arguments for this URL."""
    url = make_url(url)
    return sqlalchemy.create_engine(url).dialect.create_connect_args(url)[1]


def server_error(message):
    """The error that the driver makes of this message from a server."""
    code = int(message[4:9]) if message.startswith("ORA-") else 0
    details = _Error(message, code=code)
    return details.exc_type(details)


async def with_dbapi(engine, function):
    """Call `function(dbapi_connection)` as blocking code, in a transaction."""
    async with engine.begin() as connection:
        return await async_run(connection, lambda inner: function(inner.connection))


class Recorder:
    """Pass `connect_args`, and `calls` lists each statement and transaction call.

    A call that starts with a key of `answers` never reaches the server. It raises or returns the
    value instead, or gives what a function of the arguments gives.
    """

    def __init__(self, **answers):
        self.calls = []
        self.arguments = []
        self.answers = answers
        recorder = self

        class Recording(oracledb.AsyncCursor):
            async def execute(self, statement, *args, **kw):
                return await recorder._note(statement, super().execute, (statement, *args), kw)

            async def executemany(self, statement, *args, **kw):
                return await recorder._note(statement, super().executemany, (statement, *args), kw)

        def recording(name):
            async def method(self, *args, **kw):
                real = getattr(super(Recorded, self), name)
                return await recorder._note(name, real, args, kw)

            return method

        class Recorded(oracledb.AsyncConnection):
            def cursor(self, scrollable=False):
                return Recording(self, scrollable)

        for name in ("commit", "rollback", "ping", *TWO_PHASE):
            setattr(Recorded, name, recording(name))
        self.connect_args = {"conn_class": Recorded}

    def take(self):
        """The calls since the last time. Pings are left out, as they depend on the clock."""
        calls, self.calls, self.arguments = self.calls, [], []
        return [call for call in calls if call != "ping"]

    async def _note(self, call, real, args, kw):
        call = " ".join(call.split())
        self.calls.append(call)
        self.arguments.append(args)
        for start, answer in self.answers.items():
            if call.startswith(start):
                if isinstance(answer, Exception):
                    raise answer
                return await runtime.resolve(answer(real, *args)) if callable(answer) else answer
        return await real(*args, **kw)
