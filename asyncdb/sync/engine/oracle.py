# Generated from asyncdb/aio/engine/oracle.py by `make generate`. Do not edit.
"""What asyncdb changes in SQLAlchemy's Oracle dialects."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import URL

from asyncdb.runtime import on_threads as runtime
from asyncdb.settings import oracle
from asyncdb.sync.drivers.base import Driver
from asyncdb.sync.engine.dialect import DialectMixin
from asyncdb.sync.engine.oracle_cursor import OracleCursor


class OracleDialectMixin(DialectMixin):
    cursor_class = OracleCursor

    def driver_class(self) -> Any:
        from asyncdb.sync.drivers.oracledb.driver import OracledbDriver

        return OracledbDriver

    def create_connect_args(self, url: URL) -> Any:
        return [], oracle.url_arguments(url)

    def check_arguments(self, arguments: Mapping[str, Any]) -> None:
        oracle.check_arguments(self.checkable(arguments))

    def open_driver(self, arguments: Mapping[str, Any]) -> Driver:
        driver: Driver = self.driver_class().connect(oracle.plan(arguments), self.engine_state)
        return driver

    def initialize(self, connection: Any) -> None:
        super().initialize(connection)
        if (level := connection.connection.physical.driver.tx_options.isolation) is not None:
            # Without access to v$transaction SQLAlchemy only guesses, and a wrong guess fails
            # when it resets a connection. Neither way does it learn what sessions start with.
            self.default_isolation_level = level
            self.engine_state.default_isolation = "READ COMMITTED"

    def get_isolation_level(self, dbapi_connection: Any) -> Any:
        # SQLAlchemy's query for it begins a transaction, which its caller knows nothing of.
        idle = not dbapi_connection.physical.has_transaction
        try:
            with dbapi_connection.physical.driver.dialects_set_up():
                return super().get_isolation_level(dbapi_connection)
        finally:
            if idle:
                dbapi_connection.rollback()

    def set_isolation_level(self, dbapi_connection: Any, level: Any) -> None:
        if level == "AUTOCOMMIT":
            # As under SQLAlchemy's dialect, open work stays, and the next statement commits it.
            dbapi_connection.autocommit = True
            return
        super().set_isolation_level(dbapi_connection, level)
        physical = dbapi_connection.physical
        is_going_back = physical.state.is_set_up and not physical.record.in_use
        if physical.driver.needs_reset and not is_going_back:
            # At once, so that calls on the driver's own connection have it too.
            runtime.block_on(physical.run(physical.driver.reset, (), None, None, harmless=True))

    def do_execute(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        if context is not None and context.execution_options.get("stream_results"):
            cursor.server_side = True  # which the blocking dialect does not say
        super().do_execute(cursor, statement, parameters, context)

    # Two-phase commit

    def do_begin_twophase(self, connection: Any, xid: Any) -> None:
        physical = connection.connection.physical
        runtime.block_on(
            physical.run(physical.driver.begin_branch, (xid,), None, physical.driver.tx_options)
        )

    def do_prepare_twophase(self, connection: Any, xid: Any) -> None:
        physical = connection.connection.physical
        runtime.block_on(
            physical.run(physical.driver.prepare_branch, (), None, None, harmless=True)
        )

    def do_commit_twophase(
        self, connection: Any, xid: Any, is_prepared: bool = True, recover: bool = False
    ) -> None:
        if not is_prepared:
            self.do_prepare_twophase(connection, xid)
        physical, args = connection.connection.physical, (True, xid, recover)
        runtime.block_on(physical.run(physical.driver.end_branch, args, "COMMIT", None))

    def do_rollback_twophase(
        self, connection: Any, xid: Any, is_prepared: bool = True, recover: bool = False
    ) -> None:
        if not (is_prepared or recover):
            connection.connection.rollback()
            return
        physical, args = connection.connection.physical, (False, xid, recover)
        runtime.block_on(physical.run(physical.driver.end_branch, args, None, None, harmless=True))
