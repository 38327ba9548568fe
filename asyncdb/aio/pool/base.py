"""What all of one pool's event loops have in common: its options, its counts and its factory."""

from collections.abc import Callable
from typing import Protocol

from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.aio.pool.diagnostics import Counts
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.pool import PoolOptions
from asyncdb.values import EngineState

CheckIn = Callable[[], runtime.Pending[None]]


class ConnectionFactory(Protocol):
    """Opens and closes connections, and runs the user's listeners that belong to that."""

    async def open(self) -> PhysicalConnection: ...

    async def close(self, physical: PhysicalConnection) -> None: ...

    def terminate(self, physical: PhysicalConnection) -> None: ...

    @property
    def has_loan_listeners(self) -> bool:
        """Whether there are listeners to run at each loan, which only `check_out` does."""

    async def check_out(self, isolation: str | None) -> tuple[PhysicalConnection, CheckIn]:
        """A connection, and the function that gives it back.

        The listeners may leave a transaction open, which then has this isolation level.
        """


class PoolCommon:
    def __init__(
        self, options: PoolOptions, engine_state: EngineState, factory: ConnectionFactory
    ) -> None:
        self.options = options
        self.engine_state = engine_state
        self.factory = factory
        self.counts = Counts()
        # For logs and metrics; it holds no secret.
        self.name = ""
        self.closed = False
        self.has_connected = False
