# Generated from asyncdb/aio/engine/postgresql.py by `make generate`. Do not edit.
"""What asyncdb changes in SQLAlchemy's PostgreSQL dialects."""

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import sqlalchemy
from sqlalchemy import URL, exc
from sqlalchemy.engine.interfaces import (
    ConnectArgsType,
    DBAPIConnection,
    IsolationLevel,
)

from asyncdb.runtime import on_threads as runtime
from asyncdb.settings import postgres
from asyncdb.sqlalchemy_private.connections import psycopg_context
from asyncdb.sync.drivers.base import Driver
from asyncdb.sync.drivers.postgres import search_path
from asyncdb.sync.drivers.postgres.driver import PostgresDriver
from asyncdb.sync.engine.connection import SyncAdaptedConnection
from asyncdb.sync.engine.dialect import DialectMixin
from asyncdb.sync.pool.connection import PhysicalConnection


class PostgresDialectMixin(DialectMixin):
    supports_sane_multi_rowcount = True
    runs_reads_as_given = True

    _pooler: bool | None = None

    def driver_class(self) -> type[PostgresDriver]:
        from asyncdb.sync.drivers.psycopg.driver import PsycopgDriver

        return PsycopgDriver

    def create_connect_args(self, url: URL) -> ConnectArgsType:
        arguments = postgres.url_arguments(url, self.driver)
        self._pooler = postgres.pooler_of(arguments, self.driver)
        return [], arguments

    def check_arguments(self, arguments: Mapping[str, object]) -> None:
        postgres.check_arguments(self.checkable(arguments), self.driver)

    def arguments_for_replicas(self, arguments: dict[str, object]) -> dict[str, object]:
        # psycopg's dialect registers its types there once it has connected, hstore among them.
        context = psycopg_context(cast(Any, self)) if self.driver == "psycopg" else None
        if context is None:
            return arguments
        given = cast(Mapping[str, object], arguments.get("connect_args") or {})
        return {**arguments, "connect_args": {"context": context, **given}}

    def open_driver(self, arguments: Mapping[str, object]) -> Driver:
        plan = postgres.plan(arguments, self.driver)
        plain = partial(postgres.plan, arguments, self.driver, sends_search_path=False)
        return search_path.connect(self.driver_class(), plan, plain, self.engine_state)

    def adopt_driver(self, native: object) -> Driver:
        driver = self.driver_class()(native, self.engine_state)
        try:
            driver.probe(self._pooler)
        except BaseException:
            driver.terminate()
            driver.close()  # if the creator took it from a pool, this gives it back
            raise
        return driver

    def get_isolation_level_values(self, dbapi_conn: DBAPIConnection) -> Any:
        return ("AUTOCOMMIT", *PostgresDriver.isolation_levels)

    def get_isolation_level(self, dbapi_connection: DBAPIConnection) -> IsolationLevel:
        # SQLAlchemy's query begins a transaction, which the next settings would come too late for.
        physical: PhysicalConnection = dbapi_connection.physical
        idle = not (physical.has_transaction or physical.is_in_transaction)
        level = super().get_isolation_level(dbapi_connection)
        if idle:
            dbapi_connection.rollback()
        return level

    def set_readonly(self, connection: DBAPIConnection, value: bool) -> None:
        connection.read_only = self._tx_option(value)

    def get_readonly(self, connection: DBAPIConnection) -> bool:
        return bool(connection.read_only)

    def set_deferrable(self, connection: DBAPIConnection, value: bool) -> None:
        connection.deferrable = self._tx_option(value)

    def get_deferrable(self, connection: DBAPIConnection) -> bool:
        return bool(connection.deferrable)

    def _tx_option(self, value: bool) -> bool | None:
        # Under SQLAlchemy's asyncpg dialect, False leaves the choice to the server.
        return value or None if self.driver == "asyncpg" else value

    # Two-phase commit, in SQL: psycopg's own would not know of our BEGIN.

    def do_begin_twophase(self, connection: sqlalchemy.Connection, xid: object) -> None:
        """Any transaction can be prepared, but psycopg refuses to take over an open one."""
        adapted = _adapted(connection)
        is_strict = adapted.physical.driver.refuses_changes_in_transaction
        if is_strict and (adapted.autocommit or adapted.physical.is_in_transaction):
            raise self.loaded_dbapi.ProgrammingError(
                "a two-phase transaction cannot begin under AUTOCOMMIT, or inside another"
            )

    def do_prepare_twophase(self, connection: sqlalchemy.Connection, xid: object) -> None:
        adapted = _adapted(connection)
        if adapted.autocommit and not adapted.physical.has_transaction:
            raise exc.InvalidRequestError("Under AUTOCOMMIT there is no transaction to prepare")
        status = adapted.execute(f"PREPARE TRANSACTION {_literal(xid)}").statusmessage
        adapted.rollback()
        if status == "ROLLBACK":
            raise exc.PendingRollbackError("The transaction had failed, and cannot be prepared")

    def do_commit_twophase(
        self,
        connection: sqlalchemy.Connection,
        xid: object,
        is_prepared: bool = True,
        recover: bool = False,
    ) -> None:
        if is_prepared:
            self._end_prepared(connection, "COMMIT", xid, recover)
        else:
            self.do_commit(connection.connection)  # type: ignore[no-untyped-call]

    def do_rollback_twophase(
        self,
        connection: sqlalchemy.Connection,
        xid: object,
        is_prepared: bool = True,
        recover: bool = False,
    ) -> None:
        if is_prepared:
            self._end_prepared(connection, "ROLLBACK", xid, recover)
        else:
            self.do_rollback(connection.connection)  # type: ignore[no-untyped-call]

    def _end_prepared(
        self, connection: sqlalchemy.Connection, verb: str, xid: object, recover: bool
    ) -> None:
        physical: PhysicalConnection = connection.connection.physical
        sql = f"{verb} PREPARED {_literal(xid)}"
        is_own = getattr(connection.get_transaction(), "xid", None) == xid
        # With `recover`, SQLAlchemy's dialects roll back whatever is open, and so does this.
        if physical.is_in_transaction and not (recover or (is_own and verb == "ROLLBACK")):
            raise exc.InvalidRequestError(
                f"{verb} PREPARED cannot run while this connection has another transaction open."
                " Commit that one or roll it back first"
            )
        connection.connection.rollback()
        try:
            runtime.block_on(physical.execute(sql, None, None))
        except Exception as error:
            # SQLAlchemy wraps errors only on behalf of a transaction that it began.
            own_call = is_own and not recover
            raise error if own_call else self.statements.wrap(error, sql, None)  # noqa: B904


def _adapted(connection: sqlalchemy.Connection) -> SyncAdaptedConnection:
    adapted = connection.connection.dbapi_connection
    assert isinstance(adapted, SyncAdaptedConnection)
    return adapted


def _literal(xid: object) -> str:
    """These commands take no parameters. An E string reads alike under every server setting."""
    return "E'" + str(xid).replace("\\", "\\\\").replace("'", "''") + "'"
