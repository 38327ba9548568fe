"""The direct API's connection."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from functools import partial
from typing import Any, Self

from asyncdb.aio import bulk
from asyncdb.aio.entering import Entering
from asyncdb.aio.queries import Outcome, Queries, run_query
from asyncdb.aio.scope import Scope
from asyncdb.aio.stream import Stream, open_stream
from asyncdb.aio.transaction import Block, check_stray_write, note_stray_write
from asyncdb.drivers.values import Traits
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.sql.statements import Parameters, Statement


def _is_rollback(statement: Statement) -> bool:
    sql = statement if isinstance(statement, str) else getattr(statement, "text", "")
    return sql.strip(" \n;").lower() == "rollback"


class Connection(Queries):
    """One database session, from `Pool.acquire`, `connect` or `connection_of`.

    Tasks that share it are served in turn.
    """

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._statements = scope.lease.statements

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, *exc_info: object) -> None:
        await (self.close() if kind is None else self._scope.lease.end())

    @property
    def driver_connection(self) -> Any:
        """The driver's own connection."""
        lease = self._scope.lease
        # Once it is given back, the transaction there may be another borrower's.
        return lease.link.driver.native if lease.is_over() else lease.link.expose()

    async def close(self) -> None:
        """Give the connection back, or close it if it is from `connect`. Open work rolls back."""
        child = self._scope.child
        try:
            # A stream in a generator that this task walked away from. Its block is yet to end,
            # and holds the statements that have run since.
            if child and child.stream_block and child.is_entered() and not child.ended:
                await child.stream_block.commit(child)
            lease = self._scope.lease
            if lease.stray_transaction is not None and not (lease.is_shared or lease.is_over()):
                await check_stray_write(lease)
        finally:
            await self._scope.lease.end()

    async def _run(self, statement: Statement, parameters: Any, many: bool) -> Outcome:
        lease = self._scope.lease
        scope = await self._scope.take()
        try:
            link, traits = lease.link, scope.current_traits()
            if link.doomed and traits is None and not lease.is_shared and _is_rollback(statement):
                link.rollback()  # the only way out of an interrupted transaction that has no block
            args = (lease.statements, lease.schemas, traits, statement, parameters, many)
            outcome = await run_query(link, *args, all_or_nothing=True)
            if traits is None and link.driver.exposed:
                await note_stray_write(lease)
            return outcome
        finally:
            scope.lock.release()

    def transaction(
        self,
        *,
        isolation: str | None = None,
        read_only: bool | None = None,
        deferrable: bool | None = None,
    ) -> AbstractAsyncContextManager["Connection", None]:
        """A block that commits at its end, or rolls back on an error. A nested one is a savepoint.

        Tasks started inside the block, and users of the connection that it yields, take part in
        it. Other users of this connection wait until it is over.
        """

        async def enter(stack: AsyncExitStack) -> Connection:
            block = Block(self._scope, Traits(isolation, read_only, deferrable))
            return Connection(await stack.enter_async_context(block))

        return Entering(enter)

    def stream(
        self, statement: Statement, parameters: Parameters | None = None, *, batch_size: int = 1000
    ) -> AbstractAsyncContextManager[Stream, None]:
        """A block in which to iterate over a query's rows, fetched `batch_size` at a time.

        Outside a transaction, the block is one.
        """
        return Entering(partial(open_stream, self._scope, statement, parameters, batch_size))

    async def copy_in(
        self, table: Any, rows: runtime.Source[Any], columns: Sequence[str] | None = None
    ) -> int:
        """Load tuples or mappings into a Table, an ORM class or a named table; all or nothing.

        Without `columns`, tuples fill every column in order, and the first mapping names them.
        Returns the number of rows.
        """
        return await bulk.copy_in(self._scope, table, rows, columns)

    async def copy_out(
        self,
        source: Any,
        output: Any,
        parameters: Parameters | None = None,
        *,
        header: bool = False,
    ) -> int:
        """Write a query's or a table's rows as CSV, and return their number. PostgreSQL only.

        `output` is a path, an open file, or a function that is given the bytes piece by piece.
        """
        return await bulk.copy_out(self._scope, source, output, parameters, header)
