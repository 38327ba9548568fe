"""The second layer of the asyncpg driver: preparing, caching and running statements.

A cached statement is prepared anew when its parameter types would refuse a value or cut it down.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar, TypeVarTuple

import asyncpg

from asyncdb.aio.drivers.asyncpg.errors import from_server, refused_a_value
from asyncdb.aio.drivers.asyncpg.narrowing import Narrowing, narrowing, would_lose
from asyncdb.aio.drivers.asyncpg.private.names import Native
from asyncdb.aio.drivers.asyncpg.private.wire import Answer, Statement, rowcount
from asyncdb.aio.drivers.asyncpg.transactions import MESSAGES, NOTHING, Transactions
from asyncdb.aio.drivers.base import DriverCursor, Finished, ServerCursor
from asyncdb.aio.drivers.postgres.driver import ASK_PARSE_SETTINGS, Portal
from asyncdb.aio.drivers.postgres.statement_cache import StatementCache
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings.postgres import CacheLimits
from asyncdb.sql.effects import Reuse
from asyncdb.sql.purity import is_query
from asyncdb.sql.set_local import set_local_sql
from asyncdb.values import BoundValues, Column, DriverRow, EngineState, Result, TransactionOptions

T = TypeVar("T")
Args = TypeVarTuple("Args")


class Prepared(NamedTuple):
    name: str
    statement: Statement
    description: tuple[Column, ...] | None
    narrow: Narrowing


@lru_cache(maxsize=256)
def _read_tag(tag: bytes | None) -> tuple[str, int]:
    status = tag.decode() if tag else ""
    return status, rowcount(status)


class Statements(Transactions):
    def __init__(self, native: Native, engine_state: EngineState, limits: CacheLimits) -> None:
        super().__init__(native, engine_state, limits)
        close = self.dead_statements.append
        self._statements = StatementCache[Prepared](limits, lambda prepared: close(prepared.name))
        self._name_statement: Callable[[], str | None] | None = None
        # The types of ASK_PARSE_SETTINGS never change, so it needs describing only once.
        self._question: Prepared | None = None
        self._types_stale = False
        self._statements_seen: int | None = None
        # The index of the row of a batch that is being encoded.
        self._row: int | None = None

    def borrower_ran_statements(self) -> bool:
        seen, self._statements_seen = self._statements_seen, self._wire.statements_run()
        return seen is None or seen != self._statements_seen

    def forget_statements(self) -> None:
        self._statements.clear()
        self._types_stale = True

    async def _prepare(self, sql: str, name: str) -> Prepared:
        if self._types_stale:
            self._types_stale = False
            await self.native.reload_schema_state()
        if self.engine_state.unnamed_only:
            self._wire.stop_caching()
        if self._unsynced is NOTHING:
            self._unsynced = MESSAGES
        is_question = sql is ASK_PARSE_SETTINGS and not name
        if is_question and self._question and self._wire.parse_again(self._question.statement):
            return self._question
        statement, types = await self._wire.prepare(sql, name)
        prepared = Prepared(name, statement, self._wire.describe(statement), narrowing(sql, types))
        if is_question:
            self._question = prepared
        return prepared

    def _name_for(self, is_kept: bool) -> str:
        """A statement that is kept needs a name.

        The server would parse an unnamed one anew without saying that its columns have changed,
        and their values would be decoded as the old types.
        """
        if self.pooled or self.engine_state.unnamed_only:
            return ""
        chosen = None if self._name_statement is None else self._name_statement()
        return chosen if chosen is not None else self.new_name() if is_kept else ""

    async def _perform(
        self,
        sql: str,
        rows: Sequence[Sequence[object]],
        tx_options: TransactionOptions | None,
        run: Callable[[Statement, *Args], runtime.Pending[T]],
        *args: *Args,
    ) -> tuple[Prepared, T]:
        """Await `run(statement, *args)`, on a statement from the cache or on a new one."""
        if tx_options is not None and self._must_nest(tx_options):
            await self._nest(tx_options)
        if self.state.is_exposed:
            self.notice_borrowers_statements()  # before ours are counted among them
        key: tuple[str, str | None] | None = None
        reuse = self.reuse_of(sql, rows[0]) if self.limits.size else Reuse.NEVER
        if reuse is Reuse.UNDER_THE_SAME_SETTINGS:
            parsing = self.known_parse_settings() or await self.ask_parse_settings(tx_options)
            key = (sql, parsing) if parsing else None
        elif reuse is Reuse.ALWAYS:
            key = sql, None
        had_begun = self.state.has_begun
        begin = self._start(tx_options)
        try:
            if begin is not None:
                await self.command(begin)
            prepared = self._statements.get(key)
            if prepared is not None and prepared.narrow and would_lose(prepared.narrow, rows):
                prepared = None
            if prepared is not None:
                self._reused = True
                try:
                    outcome = await run(prepared.statement, *args)
                except asyncpg.DataError as error:
                    # The cached parameter type may be what refuses it, as when a column has been
                    # widened. Nothing was sent, unless earlier rows of a batch were.
                    if self._row or not refused_a_value(error):
                        raise
                    prepared, self._reused = None, False
            if prepared is None:
                prepared, outcome = await self._run_new(sql, key, run, args)
        except Exception as error:
            self._statements.drop(key)
            await self._sync_after(error)
            if not had_begun:
                # BEGIN failed, or asyncpg, not knowing of it, rolled a bad batch back.
                self._forget_failed_begin(error)
                if tx_options is not None and not (
                    self.state.has_begun or self.closed or from_server(error)
                ):
                    await self.begin(tx_options)
            raise
        self._unsynced = NOTHING
        if self.state.is_exposed:
            self._statements_seen = self._wire.statements_run()
        return prepared, outcome

    async def _run_new(
        self,
        sql: str,
        key: Hashable | None,
        run: Callable[[Statement, *Args], runtime.Pending[T]],
        args: tuple[*Args],
    ) -> tuple[Prepared, T]:
        name = self._name_for(is_kept=key is not None)
        try:
            prepared = await self._prepare(sql, name)
            if self.settings_owed:
                # Preparing may have ended the implicit transaction, as a look-up of types does.
                # They are sent as the unnamed statement, so an unnamed one must be parsed again.
                self._send_settings_ahead()
                if not name:
                    self._wire.parse_again(prepared.statement)
            outcome = await run(prepared.statement, *args)
            if name and key is not None:
                self._statements.put(key, prepared)
                name = ""
            return prepared, outcome
        finally:
            if name:
                self.dead_statements.append(name)

    async def execute(
        self,
        sql: str,
        parameters: Any,
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
        direct: bool = False,
    ) -> Result:
        self._row = None
        prepared, answer = await self._perform(
            sql, (parameters,), tx_options, self._wire.run, parameters or ()
        )
        return self._result(sql, parameters, prepared.description, answer)

    def _result(
        self,
        sql: str,
        parameters: BoundValues,
        description: tuple[Column, ...] | None,
        answer: Answer,
    ) -> Result:
        rows, tag, _ = answer
        status, count = _read_tag(tag)
        self.finished(sql, parameters, status)
        return Result(description, rows, count, status)

    async def send_settings(self) -> None:
        values = self.owed_values(begins=False)
        await self._perform(set_local_sql(len(values)), (values,), None, self._wire.run, values)

    async def open_cursor(
        self,
        sql: str,
        parameters: Any,
        tx_options: TransactionOptions | None,
        cursor: DriverCursor | None = None,
    ) -> ServerCursor:
        only_reads = is_query(sql, "postgresql")
        if (tx_options is None or self.state.has_begun) and not self.in_transaction:
            if only_reads:
                raise asyncpg.NoActiveSQLTransactionError("a stream needs a transaction")
            return Finished(await self.execute(sql, parameters, tx_options))
        name = self.new_name()

        async def run(statement: Statement) -> ServerCursor:
            description = self._wire.describe(statement)
            if description is None:
                answer = await self._wire.run(statement, values)
                return Finished(self._result(sql, values, None, answer))
            state = await self._wire.open_portal(statement, values, name)
            portal = Portal(self, name, description, state)
            if not only_reads:
                # Opening a portal only binds its statement. The first fetch runs it.
                portal.ahead = await self._wire.fetch_portal(state, name, 1)
            self.finished(sql, values, "")
            return portal

        self._row, values = None, parameters or ()
        return (await self._perform(sql, (parameters,), tx_options, run))[1]

    async def fetch_portal(self, cursor: Portal, count: int) -> list[DriverRow]:
        self._reused = False
        return await self._wire.fetch_portal(cursor.state, cursor.name, count)
