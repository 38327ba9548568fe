"""asyncdb's pool as a SQLAlchemy pool.

SQLAlchemy sees a pool with the usual records and events. The SharedPool sees a factory that opens
and closes connections through those records. Each loan's slot comes back exactly once, even when
SQLAlchemy replaces, invalidates or detaches the connection in it.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

import sqlalchemy
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import ConnectionPoolEntry, PoolProxiedConnection

from asyncdb import errors
from asyncdb.aio.direct.connection import Connection
from asyncdb.aio.direct.scope import Checkout, TransactionScope
from asyncdb.aio.pool.base import CheckIn
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.aio.pool.loop_pool import loan_of
from asyncdb.aio.pool.shared_pool import SharedPool
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.option_names import ENGINES_LIMIT
from asyncdb.settings.pool import UNLIMITED, PoolOptions, count, pool_options, seconds
from asyncdb.sql.statements import Statements
from asyncdb.sqlalchemy_private.connections import PoolBase, has_listeners, is_reader, is_stale
from asyncdb.values import EngineState

# Connections above pool_size take room that other processes may need. SQLAlchemy closes them at
# once; keeping them briefly spares a busy service a reconnect for each request.
_OVERFLOW_IDLE = 10.0

_log = logging.getLogger("asyncdb")


class _Dialect(Protocol):
    """What the pool needs of its `DialectMixin`."""

    engine_state: EngineState
    statements: Statements

    def connect_failure(self, error: Exception, *, in_set_up: bool) -> Exception: ...


class AsyncEnginePool(PoolBase):
    """SQLAlchemy keeps its records and fires its events. The SharedPool decides everything else."""

    # create_engine reads the argument names from this signature.
    def __init__(
        self,
        creator: Callable[..., DBAPIConnection],
        pool_size: int = 5,
        max_overflow: int = 10,
        timeout: float | None = PoolOptions.timeout,
        use_lifo: bool = False,
        recycle: float | None = None,
        pre_ping: bool = False,
        pool_min_size: int = 0,
        pool_max_lifetime: float | None = PoolOptions.max_lifetime,
        pool_max_idle: float | None = _OVERFLOW_IDLE,
        pool_max_waiting: int | None = None,
        pool_hold_warning: float | None = None,
        pool_on_connect: Callable[[Connection], object] | None = None,
        shared_pool: SharedPool | None = None,
        pool_max_size: None = None,
        **kw: Any,
    ) -> None:
        # Taken only to be refused with advice, which SQLAlchemy's own functions would not give.
        if pool_max_size is not None:
            raise TypeError(f"An engine has no option 'pool_max_size'. {ENGINES_LIMIT}")
        # pre_ping is taken and dropped: a connection is checked whenever there is doubt.
        super().__init__(creator, runtime.IS_ASYNC, **kw)
        self._pool_size = count("pool_size", pool_size)
        self._max_overflow = count("max_overflow", max_overflow, -1)
        self._engine_dialect: _Dialect = kw["dialect"]
        # Records outlive their connections, so that `record_info` does.
        self._spares: deque[ConnectionPoolEntry] = deque(maxlen=pool_size or None)
        # The caller who is making the first connection. Threads race to become that caller, and
        # a dict's `setdefault` is atomic.
        self._first: dict[None, list[runtime.LoopContext]] = {}
        self._has_connected = False
        if recycle is not None:
            pool_max_lifetime = None if recycle == -1 else seconds("pool_recycle", recycle)
        unlimited = pool_size == 0 or max_overflow == -1
        self.shared_pool = shared_pool or SharedPool(
            pool_options(
                "pool_",
                min_size=pool_min_size,
                max_size=UNLIMITED if unlimited else pool_size + max_overflow,
                keep=pool_size or UNLIMITED,
                timeout=timeout,
                max_lifetime=pool_max_lifetime,
                max_idle=pool_max_idle,
                max_waiting=pool_max_waiting,
                hold_warning=pool_hold_warning,
                lifo=use_lifo,
                on_connect=pool_on_connect,
            ),
            self._engine_dialect.engine_state,
            self,
        )
        self.shared_pool.factory = self
        self._reserved = self.shared_pool.reserved
        self._lent_as = self.shared_pool.by_record
        self._timeout = timeout  # type: ignore[assignment]

    # For the SharedPool

    async def open(self) -> PhysicalConnection:
        record = await self._connect()
        assert record.dbapi_connection is not None
        physical: PhysicalConnection = record.dbapi_connection.physical
        try:
            await self._set_up(physical)
        except BaseException:
            self.terminate(physical)
            raise
        return physical

    async def _connect(self) -> ConnectionPoolEntry:
        # SQLAlchemy guards a pool's first connection with a lock that serves one event loop only,
        # so callers wait here instead until the first one has connected.
        me = [runtime.current_loop_context()]
        while not self._has_connected and (first := self._first.setdefault(None, me)) is not me:
            if first[0].is_running():
                await runtime.sleep(0.005)
            else:
                self._first.clear()  # left behind by a fork, or by a loop that has stopped
        try:
            spare = self._spares.pop() if self._spares else None
            record: ConnectionPoolEntry = await runtime.run_blocking(self.new_record, spare)
            self._has_connected = True
        except Exception as error:
            raise self._engine_dialect.connect_failure(error, in_set_up=True)  # noqa: B904
        finally:
            if self._first.get(None) is me:
                self._first.clear()
        return record

    async def _set_up(self, physical: PhysicalConnection) -> None:
        # What `connect` listeners did is meant to last.
        if physical.needs_commit():
            await physical.commit()
        options = self.shared_pool.options
        if options.on_connect is not None:
            checkout = Checkout(physical, self._engine_dialect.statements, None, options.timeout)
            await runtime.resolve(options.on_connect(Connection(TransactionScope(checkout))))
            await checkout.end()
            physical.claim_transaction()
            if physical.needs_commit():
                await physical.commit()
        await physical.keep_defaults()
        physical.finish_set_up()
        if self.shared_pool.on_set_up is not None:
            await self.shared_pool.on_set_up(physical)
        self._lent_as[id(physical.record)] = physical

    async def close(self, physical: PhysicalConnection) -> None:
        if self.owns(physical) and not physical.record.in_use:
            await runtime.run_blocking(physical.record.close)
            self._spares.append(physical.record)
        elif not physical.closed:
            physical.close()
        await physical.cleaned_up()

    def terminate(self, physical: PhysicalConnection) -> None:
        physical.terminate()
        if self.owns(physical) and not physical.record.in_use:
            try:
                physical.record.close()
            except Exception:
                _log.debug("a `close` listener failed on a terminated connection", exc_info=True)

    @property
    def has_loan_listeners(self) -> bool:
        events = self.dispatch
        return bool(events.checkout or events.reset or events.checkin)

    async def check_out(
        self, isolation: str | None, taken: PhysicalConnection | None = None
    ) -> tuple[PhysicalConnection, CheckIn]:
        reserved = taken or await self.reserve()
        self.keep_for_lend(reserved)
        try:
            if (
                isinstance(reserved, PhysicalConnection)
                and isolation
                and reserved.driver.has_explicit_begin
            ):
                # A listener's statement begins the transaction, whose level is then fixed.
                reserved.driver.tx_options = reserved.driver.tx_options._replace(
                    isolation=isolation
                )
            proxy = await runtime.run_blocking(self.connect)
        finally:
            self.unreserve(reserved)
        physical: PhysicalConnection = proxy.physical

        async def close() -> None:
            try:
                await runtime.run_blocking(proxy.close)
            except BaseException:
                # SQLAlchemy never returns a connection whose `checkin` listener has raised.
                if not physical.closed:
                    physical.release("invalidated")
                raise

        async def check_in() -> None:
            physical.driver.use_settings(None)  # they are not for the pool's listeners
            # Roll back first, or pool_reset_on_return="commit" would commit unfinished work.
            if not physical.driver.in_drivers_block:
                physical.rollback()
            # As a job, since a cancellation in the middle of a listener would lose the slot.
            closing = runtime.Job(close, inline=True)
            if not runtime.being_cancelled():
                await closing.done.wait()

        return physical, check_in

    @staticmethod
    def owns(physical: PhysicalConnection) -> bool:
        """Whether SQLAlchemy's record still stands for this connection."""
        return getattr(physical.record.dbapi_connection, "physical", None) is physical

    # For asyncdb's AsyncEngine. "Plainly" means with no listener or step that may wait.

    def lends_plainly(self, engine: sqlalchemy.Engine, reserved: object = None) -> bool:
        if reserved is not None and (
            not isinstance(reserved, PhysicalConnection) or is_stale(reserved.record)
        ):
            return False
        # A reader chooses its own server.
        return not (self.dispatch.checkout or engine.dispatch.engine_connect or is_reader(engine))

    async def reserve(self) -> PhysicalConnection | Exception:
        """Wait for a connection, and keep it or the error for this thread's next `lend`.

        The caller must not await before that `lend`, or another task could take it.
        """
        loop_pool = self.shared_pool.loop_pool()
        request = loop_pool.request()
        reserved: PhysicalConnection | Exception
        try:
            reserved = request.item or await loop_pool.wait(request)
        except Exception as error:
            # Raised by `lend`, it passes through the engine's error handling.
            reserved = error
        self.keep_for_lend(reserved)
        return reserved

    def keep_for_lend(self, reserved: PhysicalConnection | Exception) -> None:
        self._reserved[threading.get_ident()] = reserved

    def unreserve(self, reserved: PhysicalConnection | Exception) -> None:
        """Give the reserved connection back if `lend` never took it."""
        if self._reserved and self._reserved.get(threading.get_ident()) is reserved:
            del self._reserved[threading.get_ident()]
            if isinstance(reserved, PhysicalConnection):
                reserved.release()

    def takes_back_plainly(self, connection: sqlalchemy.Connection) -> bool:
        return not (
            connection.closed
            or connection.invalidated
            or isinstance(connection.get_transaction(), sqlalchemy.TwoPhaseTransaction)
            or self.dispatch.reset
            or self.dispatch.checkin
            or self.commits_on_return
            or (has_listeners(connection) and connection.dispatch.rollback)
            or connection.connection.is_detached
            or connection.connection.physical.state.is_exposed
        )

    # For SQLAlchemy

    def connect(self) -> PoolProxiedConnection:
        proxy = super().connect()
        assert proxy.dbapi_connection is not None
        physical: PhysicalConnection = proxy.dbapi_connection.physical
        if physical.pool is None:
            # SQLAlchemy reconnected by itself, as when a `checkout` listener asks it to.
            old = self._lent_as[id(physical.record)]
            try:
                runtime.block_on(self._set_up(physical))
            except BaseException as error:
                proxy.invalidate(error)
                raise
            assert old.pool is not None
            old.pool.exchange(old, physical)
            if old.reader is not None:
                old.reader.move_to(physical)
        if self.dispatch.checkout and physical.driver.defaults_changed:
            # Such a listener may set a connection up just once, so its choice has to last.
            try:
                runtime.block_on(physical.keep_defaults())
            except BaseException as error:
                proxy.invalidate(error)
                raise
        return proxy

    def lend(self) -> ConnectionPoolEntry:
        if self._reserved and (reserved := self._reserved.pop(threading.get_ident(), None)):
            if isinstance(reserved, Exception):
                raise reserved
            return reserved.record
        if not runtime.can_block():
            raise errors.missing_greenlet()
        loop_pool = self.shared_pool.loop_pool()
        request = loop_pool.request()
        return (request.item or runtime.block_on(loop_pool.wait(request))).record

    def take_back(self, record: ConnectionPoolEntry) -> None:
        physical, adapted = self._lent_as.get(id(record)), record.dbapi_connection
        if physical is None:
            return  # the pool has closed it, or its event loop has ended
        reason = None
        if adapted is None:
            if physical.state.is_lost:
                reason = "lost"
            else:
                reason = "invalidated" if physical.closed else "detached"
            # A detached record is not reused: after the garbage collector has detached it, a
            # generator that is being finalised may still check it in.
            if reason != "detached":
                self._spares.append(record)
            elif (request := loan_of(physical)) is not None:
                # If this is the garbage collector, SQLAlchemy is about to log the leak. The
                # request lets go of the connection, or the two would keep each other alive.
                physical.loan, request.item = request, None
        elif adapted.physical is not physical:
            reason = "invalidated"
            record.invalidate()
        elif is_stale(record):
            reason = "invalidated"
        physical.release(reason)

    def disconnected(self, dbapi_connection: DBAPIConnection | None) -> None:
        # After a real loss the others are checked instead, since they may well be alive.
        if dbapi_connection is None or not dbapi_connection.physical.state.is_lost:
            self.shared_pool.retire("invalidated")

    def dispose(self) -> None:
        if runtime.can_block():
            runtime.block_on(self.shared_pool.dispose())
        else:
            if self.shared_pool.replicas is not None:
                self.shared_pool.replicas.stop()
            self.shared_pool.retire("disposed")

    def recreate(self) -> "AsyncEnginePool":
        # The same SharedPool, so that what `pool_of` gave out goes on working.
        for shared_pool in self.shared_pool.all_pools:
            shared_pool.engine_state.retire("disposed")
        successor = AsyncEnginePool(
            pool_size=self._pool_size,
            max_overflow=self._max_overflow,
            timeout=self._timeout,
            shared_pool=self.shared_pool,
            **self.inherited_arguments(),
        )
        for shared_pool in self.shared_pool.all_pools:
            assert isinstance(shared_pool.factory, AsyncEnginePool)
            shared_pool.factory.dispatch = successor.dispatch
        return successor

    def size(self) -> int:
        return self._pool_size

    def checkedin(self) -> int:
        return self.shared_pool.stats().idle

    def checkedout(self) -> int:
        return self.shared_pool.stats().in_use

    def overflow(self) -> int:
        return self.shared_pool.stats().size - self._pool_size if self._pool_size else 0
