"""asyncdb's pool as a SQLAlchemy pool."""

import logging
import threading
from collections import deque
from typing import Any

import sqlalchemy
from sqlalchemy import exc

from asyncdb.aio.connection import Connection
from asyncdb.aio.link import Link
from asyncdb.aio.scope import Lease, Scope
from asyncdb.aio.supply import CheckIn, Supply
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.pool import UNLIMITED, PoolOptions, count, pool_options, seconds
from asyncdb.sqlalchemy_private import PoolBase, has_listeners, is_stale

# Connections above pool_size take room that other processes may need. SQLAlchemy closes them at
# once; keeping them briefly spares a busy service a reconnect for each request.
_OVERFLOW_IDLE = 10.0

_log = logging.getLogger("asyncdb")


class AsyncEnginePool(PoolBase):
    """SQLAlchemy keeps its records and fires its events. The Supply decides everything else."""

    # create_engine reads the argument names from this signature.
    def __init__(
        self,
        creator: Any,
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
        pool_on_connect: Any = None,
        supply: Supply | None = None,
        **kw: Any,
    ) -> None:
        # pre_ping is taken and dropped: a connection is checked whenever there is doubt.
        super().__init__(creator, runtime.IS_ASYNC, **kw)
        self._pool_size = count("pool_size", pool_size)
        self._max_overflow = count("max_overflow", max_overflow, -1)
        self._engine_dialect = kw["dialect"]
        # Records outlive their connections, so that `record_info` does.
        self._spares: deque[Any] = deque(maxlen=pool_size or None)
        # Who is making the first connection. A dict, for its atomic `setdefault`.
        self._first: dict[None, list[runtime.Home]] = {}
        self._has_connected = False
        if recycle is not None:
            pool_max_lifetime = None if recycle == -1 else seconds("pool_recycle", recycle)
        unlimited = pool_size == 0 or max_overflow == -1
        self.supply = supply or Supply(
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
            self._engine_dialect.shared,
            self,
        )
        self.supply.source = self
        self._reserved = self.supply.reserved
        self._timeout = timeout  # type: ignore[assignment]

    # For the Supply

    async def open(self) -> Link:
        record = await self._connect()
        link: Link = record.dbapi_connection.link
        try:
            await self._set_up(link)
        except BaseException:
            self.terminate(link)
            raise
        return link

    async def _connect(self) -> Any:
        # SQLAlchemy guards a pool's first connection with a lock that serves one event loop only.
        me = [runtime.current_home()]
        while not self._has_connected and (first := self._first.setdefault(None, me)) is not me:
            if first[0].is_running():
                await runtime.sleep(0.005)
            else:
                self._first.clear()  # left behind by a fork, or by a loop that has stopped
        try:
            spare = self._spares.pop() if self._spares else None
            record = await runtime.run_blocking(self.new_record, spare)
            self._has_connected = True
        except Exception as error:
            # SQLAlchemy's set-up calls asyncpg itself, whose errors come here unconverted.
            dialect, driver = self._engine_dialect, self._engine_dialect.driver_class()
            raw = not isinstance(error, OSError | dialect.loaded_dbapi.Error)
            if raw and driver.is_transient(error):
                raise driver.connect_error(dialect.dbapi, error, error)  # noqa: B904
            raise
        finally:
            if self._first.get(None) is me:
                self._first.clear()
        return record

    async def _set_up(self, link: Link) -> None:
        # What `connect` listeners did is meant to last.
        if link.needs_commit():
            await link.commit()
        options = self.supply.options
        if options.on_connect is not None:
            lease = Lease(link, self._engine_dialect.statements, None, options.timeout)
            await runtime.resolve(options.on_connect(Connection(Scope(lease))))
            await lease.end()
            link.claim_transaction()
            if link.needs_commit():
                await link.commit()
        await link.keep_defaults()
        link.seal()
        link.record.asyncdb_link = link

    async def close(self, link: Link) -> None:
        if self._owns(link) and not link.record.in_use:
            await runtime.run_blocking(link.record.close)
            self._spares.append(link.record)
        elif not link.closed:
            link.close()
        await link.settled()

    def terminate(self, link: Link) -> None:
        link.terminate()
        if self._owns(link) and not link.record.in_use:
            try:
                link.record.close()
            except Exception:
                _log.debug("a `close` listener failed on a terminated connection", exc_info=True)

    @property
    def has_loan_listeners(self) -> bool:
        events = self.dispatch
        return bool(events.checkout or events.reset or events.checkin)

    async def check_out(self, isolation: str | None) -> tuple[Link, CheckIn]:
        reserved = await self.reserve()
        try:
            if isinstance(reserved, Link) and isolation and reserved.driver.has_explicit_begin:
                # A listener's statement begins the transaction, whose level is then fixed.
                reserved.driver.traits = reserved.driver.traits._replace(isolation=isolation)
            proxy = await runtime.run_blocking(self.connect)
        finally:
            self.unreserve(reserved)
        link: Link = proxy.link

        async def close() -> None:
            try:
                await runtime.run_blocking(proxy.close)
            except BaseException:
                # SQLAlchemy never returns a connection whose `checkin` listener has raised.
                if not link.closed:
                    link.lender.release(link, "invalidated")
                raise

        async def check_in() -> None:
            # First, or with pool_reset_on_return="commit" unfinished work would be committed.
            if not link.driver.in_drivers_block:
                link.rollback()
            # As a job, since a cancellation in the middle of a listener would lose the slot.
            closing = runtime.Job(close, inline=True)
            if not runtime.being_cancelled():
                await closing.done.wait()

        return link, check_in

    @staticmethod
    def _owns(link: Link) -> bool:
        return getattr(link.record.dbapi_connection, "link", None) is link

    # For asyncdb's AsyncEngine. "Plainly" means with no listener or step that may wait.

    def lends_plainly(self, engine: sqlalchemy.Engine, reserved: object = None) -> bool:
        if reserved is not None and (not isinstance(reserved, Link) or is_stale(reserved.record)):
            return False
        return not (self.dispatch.checkout or engine.dispatch.engine_connect)

    async def reserve(self) -> Link | Exception:
        """Settle what the `lend` that follows at once will give, or raise."""
        lender = self.supply.lender()
        claim = lender.claim()
        reserved: Link | Exception
        try:
            reserved = claim.item or await lender.wait(claim)
        except Exception as error:
            # Raised from there, it passes through the engine's error handling.
            reserved = error
        self._reserved[threading.get_ident()] = reserved
        return reserved

    def unreserve(self, reserved: Link | Exception) -> None:
        """In case that `lend` was never reached."""
        if self._reserved and self._reserved.get(threading.get_ident()) is reserved:
            del self._reserved[threading.get_ident()]
            if isinstance(reserved, Link):
                reserved.lender.release(reserved)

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
            or connection.connection.link.driver.exposed
        )

    # For SQLAlchemy

    def connect(self) -> Any:
        proxy: Any = super().connect()
        link = proxy.dbapi_connection.link
        if link.lender is None:
            # SQLAlchemy reconnected by itself, as when a `checkout` listener asks it to.
            old = link.record.asyncdb_link
            try:
                runtime.block_on(self._set_up(link))
            except BaseException as error:
                proxy.invalidate(error)
                raise
            old.lender.exchange(old, link)
        if self.dispatch.checkout and link.driver.defaults_changed:
            # Such a listener may set a connection up just once, so its choice has to last.
            try:
                runtime.block_on(link.keep_defaults())
            except BaseException as error:
                proxy.invalidate(error)
                raise
        return proxy

    def lend(self) -> Any:
        if self._reserved and (reserved := self._reserved.pop(threading.get_ident(), None)):
            if isinstance(reserved, Exception):
                raise reserved
            return reserved.record
        if not runtime.can_block():
            raise exc.MissingGreenlet("An async engine's connections must be awaited")
        lender = self.supply.lender()
        claim = lender.claim()
        return (claim.item or runtime.block_on(lender.wait(claim))).record

    def take_back(self, record: Any) -> None:
        link, adapter = record.asyncdb_link, record.dbapi_connection
        objection = None
        if adapter is None:
            objection = "lost" if link.lost else "invalidated" if link.closed else "detached"
            # One that the garbage collector detached may yet be checked in by a dying generator.
            if objection != "detached":
                self._spares.append(record)
        elif adapter.link is not link:
            objection = "invalidated"
            record.invalidate()
        elif is_stale(record):
            objection = "invalidated"
        link.lender.release(link, objection)

    def disconnected(self, dbapi_connection: Any) -> None:
        # After a real loss the others are checked instead, since they may well be alive.
        if dbapi_connection is None or not dbapi_connection.link.lost:
            self.supply.retire("invalidated")

    def dispose(self) -> None:
        if runtime.can_block():
            runtime.block_on(self.supply.dispose())
        else:
            self.supply.retire("disposed")

    def recreate(self) -> "AsyncEnginePool":
        # The same Supply, so that what `pool_of` gave out goes on working.
        self.supply.shared.retire("disposed")
        return AsyncEnginePool(
            pool_size=self._pool_size,
            max_overflow=self._max_overflow,
            timeout=self._timeout,
            supply=self.supply,
            **self.inherited_arguments(),
        )

    def size(self) -> int:
        return self._pool_size

    def checkedin(self) -> int:
        return self.supply.stats().idle

    def checkedout(self) -> int:
        return self.supply.stats().in_use

    def overflow(self) -> int:
        return self.supply.stats().size - self._pool_size if self._pool_size else 0
