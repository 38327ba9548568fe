"""The direct API's pool, and `connect`.

A `Pool` borrows straight from the `SharedPool` of an engine. Only when that engine has listeners
for loans, such as `checkout`, does it borrow through SQLAlchemy's pool, so that they run.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from typing import Self, TypeVar

from sqlalchemy import URL, Engine, exc

from asyncdb import errors
from asyncdb.aio.direct.backing import BackingDialect, BackingPool, new_backing_engine
from asyncdb.aio.direct.batch import Batch
from asyncdb.aio.direct.batch_sending import Sending
from asyncdb.aio.direct.checkouts import ListenedCheckout, PoolCheckout
from asyncdb.aio.direct.composite_context import CompositeContext, StreamContext, TransactionContext
from asyncdb.aio.direct.connection import Connection
from asyncdb.aio.direct.listener import Listener
from asyncdb.aio.direct.queries import OneOrMany, Outcome, Queries, run_query
from asyncdb.aio.direct.retry import retrying
from asyncdb.aio.direct.scope import TransactionScope
from asyncdb.aio.direct.stream import Stream
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.aio.pool.loop_pool import factory_of
from asyncdb.aio.pool.reading import Reading
from asyncdb.aio.pool.replicas import Replicas
from asyncdb.replication.standby import Standby
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.runtime import sqlalchemy_on_asyncio as sqlalchemy_side
from asyncdb.settings import per_transaction
from asyncdb.settings.option_names import advising_pool
from asyncdb.settings.option_types import Isolation, Password
from asyncdb.settings.pool import PoolOptions, count, pool_options, seconds
from asyncdb.sql.statements import Into, Parameters, Statement
from asyncdb.stats import PoolStats
from asyncdb.values import LEVELS, TransactionOptions

T = TypeVar("T")

_NOT_IN_A_TRANSACTION = "25001"
_LOCAL_SETTING = (
    "A `checkout` listener has made a setting that ends with its transaction, so it would not hold"
    " for statements that commit by themselves. Use pool.transaction(), or SET without LOCAL"
)


class Pool(Queries):
    """Connections to one database, lent first come, first served. Times are seconds.

    It opens on first use. `timeout` bounds the whole wait for a connection, and past
    `max_waiting` waiting callers the next is refused at once. `password` may be a function, which
    is asked at each new connection, as `on_connect(connection)` is. With `hold_warning`, a
    connection that is held for longer is logged. None turns a limit off. `replicas` are the URLs
    of standbys, for `reader_of`.
    """

    # Set on a reader only.
    _replicas: Replicas | None = None

    @advising_pool
    def __init__(
        self,
        url: str | URL,
        *,
        min_size: int = 0,
        max_size: int = 10,
        timeout: float | None = 30,
        max_lifetime: float | None = 1800,
        max_idle: float | None = 600,
        max_waiting: int | None = None,
        password: Password | None = None,
        on_connect: Callable[[Connection], object] | None = None,
        connect_args: Mapping[str, object] | None = None,
        hold_warning: float | None = None,
        replicas: Iterable[str | URL] | None = None,
    ) -> None:
        options = pool_options(
            "",
            min_size=min_size,
            max_size=count("max_size", max_size, 1),
            keep=0,
            timeout=timeout,
            max_lifetime=max_lifetime,
            max_idle=max_idle,
            max_waiting=max_waiting,
            hold_warning=hold_warning,
            lifo=True,
            on_connect=on_connect,
        )
        engine = self._backing_engine(url, options, password, connect_args or {}, replicas)
        assert isinstance(engine.pool, BackingPool) and isinstance(engine.dialect, BackingDialect)
        self._shared_pool = engine.pool.shared_pool
        self._statements = engine.dialect.statements
        self._follow_options(engine)

    def _backing_engine(
        self,
        url: str | URL,
        options: PoolOptions,
        password: object,
        connect_args: Mapping[str, object],
        replicas: object,
    ) -> Engine:
        outer = new_backing_engine(
            url, password=password, connect_args=connect_args, replicas=replicas
        )
        engine = sqlalchemy_side.inner_engine(outer)
        assert engine is not None and isinstance(engine.pool, BackingPool)
        for shared_pool in engine.pool.shared_pool.all_pools:
            shared_pool.options = options
        return engine

    def _follow_options(self, engine: Engine) -> None:
        """Give statements and transactions the execution options that the engine has now."""
        options = engine.get_execution_options()
        assert isinstance(engine.dialect, BackingDialect)
        self._settings = engine.dialect.settings_of(engine)
        self._schemas = options.get("schema_translate_map")
        level = options.get("isolation_level")
        self._defaults = TransactionOptions(None if str(level).upper() == "AUTOCOMMIT" else level)
        if engine.dialect.name == "postgresql":
            self._defaults = self._defaults._replace(
                read_only=options.get("postgresql_readonly"),
                deferrable=options.get("postgresql_deferrable"),
            )

    def __repr__(self) -> str:
        return f"<Pool {self._shared_pool.name}{'' if self._replicas is None else ', reader'}>"

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    async def open(self) -> None:
        """Wait until `min_size` connections are open. This also reopens a closed pool."""
        shared_pool = self._shared_pool
        shared_pool.reopen()
        held: list[PhysicalConnection] = []
        try:
            while shared_pool.loop_pool().slots.live < shared_pool.options.min_size:
                held.append(await self._from_primary())
        except BaseException:
            if not shared_pool.has_connected:
                # The caller will not close a pool that failed to open, and it would go on
                # connecting in the background to reach min_size.
                shared_pool.closed = True
            raise
        finally:
            for physical in held:
                physical.release()

    async def close(self, timeout: float | None = 5) -> None:
        """Refuse new callers, give borrowers `timeout` to finish, and close every connection."""
        limit = seconds("timeout", timeout)
        await self._shared_pool.close(None if timeout is None else limit)

    def stats(self) -> PoolStats:
        """The pool's state now, and its counts so far."""
        return self._shared_pool.stats()

    def with_settings(self, settings: Mapping[str, object]) -> Self:
        """A view of this pool whose transactions and lone statements have these server settings.

        They come on top of any that this pool has, and None takes one away. Making it is cheap.
        """
        view = copy.copy(self)
        database = self._statements.dialect.name
        view._settings = per_transaction.merged(self._settings, settings, database)
        return view

    def acquire(self) -> runtime.Opening[Connection]:
        """Borrow a connection, for a block or until its `close()`."""
        return runtime.opening(self._connection_for)

    def _reader(self) -> Self:
        view = copy.copy(self)
        view._replicas = Replicas.of(self._shared_pool)
        return view

    async def _from_primary(self) -> PhysicalConnection:
        try:
            return await self._shared_pool.acquire()
        except Exception as error:
            raise self._statements.wrap(error, None, None)  # noqa: B904

    async def _take(self, isolation: str | None) -> PhysicalConnection:
        if self._replicas is None:
            return await self._from_primary()
        usual = getattr(self._statements.dialect, "default_isolation_level", None)
        try:
            return await self._replicas.acquire(isolation or usual)
        except Exception as error:
            raise self._statements.wrap(error, None, None)  # noqa: B904

    async def _connection_for(
        self, closes_pool: bool = False, isolation: str | None = None
    ) -> Connection:
        if self._shared_pool.factory.has_loan_listeners and not closes_pool:
            return await self._check_out_for_several()
        physical = await self._take(isolation or self._defaults.isolation)
        checkout = PoolCheckout(
            physical, self._statements, self._schemas, self._shared_pool.options.timeout
        )
        checkout.closes_pool = self._shared_pool if closes_pool else None
        checkout.defaults = self._defaults
        if self._settings is not None:
            checkout.physical.driver.use_settings(self._settings)
        return Connection(TransactionScope(checkout))

    async def _connection_for_block(self, isolation: str | None = None) -> Connection:
        if not self._shared_pool.factory.has_loan_listeners:
            return await self._connection_for(isolation=isolation)
        return Connection(
            TransactionScope(await self._check_out(isolation or self._defaults.isolation))
        )

    async def _check_out(
        self, isolation: str | None, taken: PhysicalConnection | None = None
    ) -> ListenedCheckout:
        """For one transaction, which continues any that a `checkout` listener has left open."""
        level = isolation and str(isolation).replace("_", " ").upper()
        if taken is None and self._replicas is not None:
            taken = await self._take(level or self._defaults.isolation)
        factory = self._shared_pool.factory if taken is None else factory_of(taken)
        try:
            physical, check_in = await factory.check_out(level if level in LEVELS else None, taken)
        except Exception as error:
            raise self._statements.wrap(error, None, None)  # noqa: B904
        checkout = ListenedCheckout(
            physical, self._statements, self._schemas, self._shared_pool.options.timeout
        )
        checkout.check_in, checkout.defaults = check_in, self._defaults
        physical.driver.use_settings(self._settings)
        physical.claim_transaction()
        checkout.inherits_transaction = physical.has_transaction
        return checkout

    async def _check_out_for_several(self) -> Connection:
        """For any number of transactions. Commits the listeners' work, lest a rollback undo it."""
        checkout = await self._check_out(None)
        try:
            if checkout.physical.driver.holds_local_settings:
                raise exc.InvalidRequestError(_LOCAL_SETTING)
            checkout.inherits_transaction = False
            if checkout.physical.needs_commit():
                await checkout.physical.commit()
        except BaseException as error:
            await checkout.end()
            if not isinstance(error, Exception):
                raise
            raise self._statements.wrap(error, None, None)  # noqa: B904
        return Connection(TransactionScope(checkout))

    async def _run_checked_out(
        self,
        statement: Statement,
        parameters: OneOrMany,
        many: bool,
        into: Into,
        taken: PhysicalConnection | None = None,
    ) -> Outcome:
        checkout = await self._check_out(None, taken)
        # An engine's transaction options do not apply to a statement that commits by itself.
        checkout.defaults = TransactionOptions()
        async with Connection(TransactionScope(checkout)) as connection:
            if not checkout.inherits_transaction:
                return await connection._run(statement, parameters, many, into)
            try:
                async with connection.transaction() as block:
                    return await block._run(statement, parameters, many, into)
            except exc.DBAPIError as error:
                if getattr(error.orig, "sqlstate", None) != _NOT_IN_A_TRANSACTION:
                    raise
        # VACUUM or the like, which the server refused before it started.
        async with await self._check_out_for_several() as connection:
            return await connection._run(statement, parameters, many, into)

    def _run(
        self, statement: Statement, parameters: OneOrMany, many: bool, into: Into = None
    ) -> runtime.Pending[Outcome]:
        if self._replicas is not None:
            return self._read(self._replicas, statement, parameters, many, into)
        if self._shared_pool.factory.has_loan_listeners:
            return self._run_checked_out(statement, parameters, many, into)
        return self._run_plainly(statement, parameters, many, into)

    async def _run_plainly(
        self, statement: Statement, parameters: OneOrMany, many: bool, into: Into
    ) -> Outcome:
        loop_pool = self._shared_pool.loop_pool()
        request = loop_pool.request()
        try:
            physical = request.item or await loop_pool.wait(request)
        except Exception as error:
            raise self._statements.wrap(error, None, None)  # noqa: B904
        try:
            if self._settings is not None:
                physical.driver.use_settings(self._settings)
            args = (self._statements, self._schemas, None, statement, parameters, many, into)
            return await run_query(physical, *args, all_or_nothing=True)
        finally:
            loop_pool.release(physical)

    async def _read(
        self,
        replicas: Replicas,
        statement: Statement,
        parameters: OneOrMany,
        many: bool,
        into: Into,
    ) -> Outcome:
        """A reader's lone statement. It can write nothing, so it is safe to run again."""
        failed: list[Standby] = []
        level = getattr(self._statements.dialect, "default_isolation_level", None)
        while True:
            is_listened = self._shared_pool.factory.has_loan_listeners
            try:
                physical = await replicas.acquire(level, failed, is_listened)
            except Exception as error:
                raise self._statements.wrap(error, None, None)  # noqa: B904
            reading = physical.reader
            assert isinstance(reading, Reading)
            reading.is_lone = True
            try:
                if is_listened:
                    return await self._run_checked_out(statement, parameters, many, into, physical)
                try:
                    if self._settings is not None:
                        physical.driver.use_settings(self._settings)
                    args = (self._statements, self._schemas, None, statement, parameters, many)
                    return await run_query(physical, *args, into, all_or_nothing=True)
                finally:
                    physical.release()
            # A standby has no writers, so there the last two mean a conflict with its recovery.
            except (errors.ConnectionLost, errors.SerializationFailure, errors.Deadlock):
                if reading.standby is None:
                    raise
                failed.append(reading.standby)
                replicas.note_retry()

    def batch(self) -> Batch:
        """See `Connection.batch`. A connection is borrowed only when the block ends."""
        return Batch(self._statements, self._schemas, self._send_batch)

    async def _send_batch(self, sending: Sending) -> None:
        async with await self._connection_for_block() as connection:
            await connection._send_batch(sending)

    def transaction(
        self,
        *,
        isolation: Isolation | None = None,
        read_only: bool | None = None,
        deferrable: bool | None = None,
    ) -> AbstractAsyncContextManager[Connection, None]:
        """Borrow a connection for one transaction block. See `Connection.transaction`."""
        return self._borrowing(
            TransactionContext,
            lambda connection: connection.transaction(
                isolation=isolation, read_only=read_only, deferrable=deferrable
            ),
            isolation,
        )

    def _stream(
        self, statement: Statement, parameters: Parameters | None, into: Into, batch_size: int
    ) -> AbstractAsyncContextManager[Stream, None]:
        return self._borrowing(
            StreamContext,
            lambda connection: connection._stream(statement, parameters, into, batch_size),
        )

    def _borrowing(
        self,
        kind: type[CompositeContext[T]],
        block: Callable[[Connection], AbstractAsyncContextManager[T, None]],
        isolation: str | None = None,
    ) -> CompositeContext[T]:
        async def enter(stack: AsyncExitStack) -> T:
            connection = await stack.enter_async_context(
                await self._connection_for_block(isolation)
            )
            return await stack.enter_async_context(block(connection))

        return kind(enter)

    async def run_transaction(
        self,
        fn: Callable[[Connection], runtime.Pending[T]],
        *,
        isolation: Isolation | None = None,
        read_only: bool | None = None,
        deferrable: bool | None = None,
        attempts: int = 10,
    ) -> T:
        """Run `fn(connection)` in a transaction, and return its result.

        After a serialization failure or a deadlock it runs again, up to `attempts` times in all.
        """

        async def attempt() -> T:
            async with self.transaction(
                isolation=isolation, read_only=read_only, deferrable=deferrable
            ) as connection:
                result: T = await runtime.resolve(fn(connection))
                return result

        return await retrying(attempt, attempts)

    def listen(self, *channels: str, buffer_size: int = 1000) -> Listener:
        """A block in which to iterate over notifications, received on an extra connection.

        After a reconnect, or when more than `buffer_size` went unread, a notification with
        `missed` set comes for each channel concerned. PostgreSQL only.
        """
        return Listener(self._shared_pool, self._statements, channels, buffer_size)


def connect(
    url: str | URL,
    *,
    password: Password | None = None,
    connect_args: Mapping[str, object] | None = None,
) -> runtime.Opening[Connection]:
    """Open one connection, for a block or until its `close()`."""
    pool = Pool(url, max_size=1, password=password, connect_args=connect_args)
    return runtime.opening(lambda: pool._connection_for(closes_pool=True))
