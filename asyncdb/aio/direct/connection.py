"""The direct API's connection.

A `Connection` is a handle on one `TransactionScope`. Each `transaction()` block yields a new
handle on the same physical connection.
"""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from functools import partial
from typing import Any, Self

from asyncdb.aio.direct import bulk
from asyncdb.aio.direct.batch import Batch
from asyncdb.aio.direct.batch_sending import Sending
from asyncdb.aio.direct.composite_context import StreamContext, TransactionContext
from asyncdb.aio.direct.queries import OneOrMany, Outcome, Queries, run_query
from asyncdb.aio.direct.scope import TransactionScope
from asyncdb.aio.direct.stream import Stream, open_stream
from asyncdb.aio.direct.transaction import TransactionBlock, check_stray_write, note_stray_write
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.option_types import Isolation
from asyncdb.sql.statements import Into, Parameters, Statement
from asyncdb.values import TransactionOptions


def _is_rollback(statement: Statement) -> bool:
    sql = statement if isinstance(statement, str) else getattr(statement, "text", "")
    return sql.strip(" \n;").lower() == "rollback"


class Connection(Queries):
    """One database session, from `Pool.acquire`, `connect` or `connection_of`.

    Tasks that share it are served one at a time.
    """

    def __init__(self, scope: TransactionScope) -> None:
        self._scope = scope
        self._statements = scope.checkout.statements

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, *exc_info: object) -> None:
        await (self.close() if kind is None else self._scope.checkout.end())

    @property
    def driver_connection(self) -> Any:
        """The driver's own connection."""
        checkout = self._scope.checkout
        # After close() another borrower may have the connection, so its state must not change.
        return checkout.physical.driver.native if checkout.is_over() else checkout.physical.expose()

    async def close(self) -> None:
        """Give the connection back, or close it if it is from `connect`. Open work rolls back."""
        child = self._scope.child
        try:
            # This task left a generator unfinished inside stream(). The stream's transaction is
            # still open, and the task's later statements ran in it, so they must be committed.
            if child and child.stream_block and child.is_entered() and not child.ended:
                await child.stream_block.commit(child)
            checkout = self._scope.checkout
            if checkout.stray_transaction is not None and not (
                checkout.is_shared or checkout.is_over()
            ):
                await check_stray_write(checkout)
        finally:
            await self._scope.checkout.end()

    async def _run(
        self, statement: Statement, parameters: OneOrMany, many: bool, into: Into = None
    ) -> Outcome:
        checkout = self._scope.checkout
        scope = await self._scope.take()
        try:
            physical, tx_options = checkout.physical, scope.current_tx_options()
            if (
                physical.state.needs_rollback
                and tx_options is None
                and not checkout.is_shared
                and _is_rollback(statement)
            ):
                # The interrupted transaction has no block whose end would roll it back.
                physical.rollback()
            args = (
                checkout.statements,
                checkout.schemas,
                tx_options,
                statement,
                parameters,
                many,
                into,
            )
            outcome = await run_query(physical, *args, all_or_nothing=True)
            if tx_options is None and physical.state.is_exposed:
                await note_stray_write(checkout)
            return outcome
        finally:
            scope.lock.release()

    def batch(self) -> Batch:
        """A block that collects statements, and runs them together at its end, all or nothing.

        They are one transaction, or a savepoint if one is open.
        """
        return Batch(self._statements, self._scope.checkout.schemas, self._send_batch)

    async def _send_batch(self, sending: Sending) -> None:
        await sending.send(self._scope)

    def transaction(
        self,
        *,
        isolation: Isolation | None = None,
        read_only: bool | None = None,
        deferrable: bool | None = None,
    ) -> AbstractAsyncContextManager["Connection", None]:
        """A block that commits at its end, or rolls back on an error. A nested one is a savepoint.

        Tasks started inside the block, and users of the connection that it yields, take part in
        it. Other users of this connection wait until it is over.
        """

        async def enter(stack: AsyncExitStack) -> Connection:
            block = TransactionBlock(
                self._scope, TransactionOptions(isolation, read_only, deferrable)
            )
            return Connection(await stack.enter_async_context(block))

        return TransactionContext(enter)

    def _stream(
        self, statement: Statement, parameters: Parameters | None, into: Into, batch_size: int
    ) -> AbstractAsyncContextManager[Stream, None]:
        return StreamContext(
            partial(open_stream, self._scope, statement, parameters, into, batch_size)
        )

    async def copy_in(
        self, table: object, rows: runtime.Source[object], columns: Sequence[str] | None = None
    ) -> int:
        """Load tuples or mappings into a Table, an ORM class or a named table; all or nothing.

        Without `columns`, tuples fill every column in order, and the first mapping names them.
        Returns the number of rows.
        """
        return await bulk.copy_in(self._scope, table, rows, columns)

    async def copy_out(
        self,
        source: object,
        output: Any,
        parameters: Parameters | None = None,
        *,
        header: bool = False,
    ) -> int:
        """Write a query's or a table's rows as CSV, and return their number. PostgreSQL only.

        `output` is a path, an open file, or a function that is given the bytes piece by piece.
        """
        return await bulk.copy_out(self._scope, source, output, parameters, header)
