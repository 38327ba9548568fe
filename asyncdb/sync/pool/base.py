# Generated from asyncdb/aio/pool/base.py by `make generate`. Do not edit.
"""What all of one pool's event loops have in common: its options, its counts and its factory."""

from collections.abc import Callable
from typing import Protocol

from asyncdb.runtime import on_threads as runtime
from asyncdb.settings.pool import PoolOptions
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.sync.pool.diagnostics import Counts
from asyncdb.values import EngineState

CheckIn = Callable[[], runtime.Pending[None]]


class ConnectionFactory(Protocol):
    """Opens and closes connections, and runs the user's listeners that belong to that."""

    def open(self) -> PhysicalConnection: ...

    def close(self, physical: PhysicalConnection) -> None: ...

    def terminate(self, physical: PhysicalConnection) -> None: ...

    @property
    def has_loan_listeners(self) -> bool:
        """Whether there are listeners to run at each loan, which only `check_out` does."""

    def check_out(
        self, isolation: str | None, taken: PhysicalConnection | None = None
    ) -> tuple[PhysicalConnection, CheckIn]:
        """A connection, which may have been `taken` already, and the function that gives it back.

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
        # It is a replica's, so a caller would rather go elsewhere than wait for it to connect.
        self.has_alternatives = False
        # Where there are replicas: the last step of each connection's set-up, and what is called
        # whenever the pool has gained one, or failed to.
        self.on_set_up: Callable[[PhysicalConnection], runtime.Pending[None]] | None = None
        self.on_connected: Callable[[], object] | None = None
        self.on_refused: Callable[[Exception], None] | None = None
