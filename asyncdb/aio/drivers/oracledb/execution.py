"""The second layer of the Oracle driver: statements, batches and server cursors.

Oracle does not report what a statement did to the session, so that is read from the SQL text.
`parameters: Any` is for python-oracledb, whose types allow only a list, a tuple or a dict.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import oracledb

from asyncdb.aio.drivers.base import ServerCursor
from asyncdb.aio.drivers.oracledb.transactions import OracledbTransactions
from asyncdb.sql.purity import reads_only
from asyncdb.values import BoundValues, DriverRow, Result, TransactionOptions

_SETS_ISOLATION = re.compile(
    r"\s*alter\s+session\s+set\b.*\bisolation_level\s*=?\s*(serializable)?", re.I | re.S
)
_LEADING = r"(?:[\s(]|--[^\n]*\n|/\*(?:[^*]|\*(?!/))*\*/)*"
_DML = re.compile(rf"{_LEADING}(insert|update|delete|merge)\b", re.I)
_ALTERS_SESSION = re.compile(rf"{_LEADING}(alter\s+session|set\s+role)\b", re.I)
_PLSQL = re.compile(rf"{_LEADING}(begin\b|declare\b|call\b|<<)", re.I)


class OracleServerCursor(ServerCursor):
    def __init__(self, driver: "OracledbExecution", cursor: oracledb.AsyncCursor) -> None:
        description: Any = cursor.description  # FetchInfo acts as a sequence, but is not typed so
        self.description = description
        self._driver = driver
        self._cursor = cursor
        driver.cursors.keep(cursor, self)

    async def fetch(self, count: int) -> list[DriverRow]:
        rows: list[DriverRow] = await self._driver.shield.run(lambda: self._cursor.fetchmany(count))
        return rows

    def discard(self) -> bool:
        self._driver.close_cursor(self._cursor)
        return False


class OracledbExecution(OracledbTransactions):
    def note_statement(self, sql: str | None) -> None:
        if not sql:
            return
        if match := _SETS_ISOLATION.match(sql):
            # This choice holds until the pool restores the settings that set-up left.
            self._level = self._users_level = "SERIALIZABLE" if match[1] else "READ COMMITTED"
            self.tx_options = self.tx_options._replace(isolation=self._level)
        elif _ALTERS_SESSION.match(sql):
            self._altered = True
            self._opaque = self._opaque or "isolation_level" in sql.lower()

    def note_plsql(self, sql: str) -> None:
        self._opaque = self._opaque or _PLSQL.match(sql) is not None

    async def execute(
        self,
        sql: str,
        parameters: Any,
        tx_options: TransactionOptions | None,
        cursor: oracledb.AsyncCursor | None = None,
        direct: bool = False,
    ) -> Result:
        async def run() -> Result:
            await active.execute(sql, parameters)
            description: Any = active.description
            if description is None:
                self.note_statement(sql)
                return Result(rowcount=row_count(sql, active, direct))
            rows = await active.fetchall()
            if direct and tx_options is None and self.in_transaction:
                # The driver sends the autocommit flag with a query's first run only.
                await self.native.commit()
            return Result(description, rows, len(rows))

        self.note_plsql(sql)
        is_lone_read = direct and tx_options is None and reads_only(sql, "oracle")
        if is_lone_read and self.holds_users_work:
            return await self.read(sql, parameters, cursor)
        with self._using(cursor) as active:
            # A lone query reads the same under either level, so it need not change the session's.
            return await self.call(run, tx_options, direct and not is_lone_read)

    async def read(
        self, sql: str, parameters: BoundValues, cursor: oracledb.AsyncCursor | None
    ) -> Result:
        deferred = self.state.deferred
        try:
            return await self.execute(sql, parameters, self.tx_options, cursor)
        finally:
            # A query over a database link, perhaps behind a view, does open a transaction.
            # `in_transaction` still shows that one, since it also asks the driver.
            self.state.end_transaction()
            if deferred is not None:
                self.state.defer(deferred)

    async def execute_many(
        self,
        sql: str,
        parameters: Sequence[BoundValues],
        tx_options: TransactionOptions | None,
        cursor: oracledb.AsyncCursor | None = None,
        direct: bool = False,
    ) -> Result:
        self._row = None
        self.note_plsql(sql)

        async def run() -> None:
            alone = self.native.autocommit
            # Work from before autocommit was turned on is its owner's to end if this batch fails.
            follows_work = alone and self.in_transaction
            if follows_work:
                self.native.autocommit = False
                await self._command("SAVEPOINT asyncdb_batch")
            # The driver may send PL/SQL in several round trips, and would commit each.
            commit_after = alone and not _DML.match(sql)
            self.native.autocommit = alone and not commit_after
            try:
                await active.executemany(sql, list(parameters))
            except oracledb.Error as error:
                if getattr(error.args[0], "code", 0):
                    # The server counts the rows that went in before the bad one.
                    self._row = active.rowcount
                if alone and not self.closed:
                    await self._undo_batch(follows_work)
                raise
            if commit_after:
                await self.native.commit()

        with self._using(cursor) as active:
            await self.call(run, tx_options, direct)
            return Result(rowcount=row_count(sql, active, direct))

    async def _undo_batch(self, has_savepoint: bool) -> None:
        self.native.autocommit = False
        if has_savepoint:
            # A batch that committed or rolled back by itself has lost the savepoint, and then no
            # earlier work is left to keep.
            with suppress(oracledb.DatabaseError):
                await self._command("ROLLBACK TO SAVEPOINT asyncdb_batch")
                return
        await self.native.rollback()

    async def execute_all(
        self,
        sql: str,
        parameters: Sequence[BoundValues],
        tx_options: TransactionOptions | None,
        cursor: oracledb.AsyncCursor | None = None,
    ) -> Result:
        # Oracle undoes only the row that failed, and lets the transaction commit the earlier ones.
        if tx_options is None or len(parameters) == 1:
            return await self.execute_many(sql, parameters, tx_options, cursor, direct=True)
        await self.execute("SAVEPOINT asyncdb_batch", None, tx_options)
        try:
            return await self.execute_many(sql, parameters, tx_options, cursor, direct=True)
        except Exception as error:
            self.diagnose(error)
            if not self.closed:
                try:
                    await self.execute("ROLLBACK TO SAVEPOINT asyncdb_batch", None, tx_options)
                except oracledb.Error:
                    self.terminate()  # the only way left to keep those rows from being committed
            raise

    async def open_cursor(
        self,
        sql: str,
        parameters: Any,
        tx_options: TransactionOptions | None,
        cursor: oracledb.AsyncCursor | None = None,
    ) -> ServerCursor:
        with self._using(cursor) as active:
            await self.call(lambda: active.execute(sql, parameters), tx_options)
            self.note_statement(sql)
            return OracleServerCursor(self, active)


def row_count(sql: str, cursor: oracledb.AsyncCursor, direct: bool) -> int:
    """The driver says 0 for DDL and PL/SQL, where the direct API promises -1."""
    return cursor.rowcount if not direct or _DML.match(sql) else -1
