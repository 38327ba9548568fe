# Generated from asyncdb/dialects/aio/oracle.py by `make generate`. Do not edit.
"""What asyncdb changes in SQLAlchemy's Oracle dialects."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import URL

from asyncdb.dialects.sync.bridge import Bridge
from asyncdb.dialects.sync.oracle_cursor import OracleCursor
from asyncdb.drivers.sync.base import Driver
from asyncdb.runtime import on_threads as runtime
from asyncdb.settings import oracle


class OracleBridge(Bridge):
    cursor_class = OracleCursor

    def driver_class(self) -> Any:
        from asyncdb.drivers.sync.oracledb import OracledbDriver

        return OracledbDriver

    def create_connect_args(self, url: URL) -> Any:
        return [], oracle.url_arguments(url)

    def check_arguments(self, arguments: Mapping[str, Any]) -> None:
        oracle.check_arguments(self.checkable(arguments))

    def open_driver(self, arguments: Mapping[str, Any]) -> Driver:
        driver: Driver = self.driver_class().connect(oracle.plan(arguments), self.shared)
        return driver

    def initialize(self, connection: Any) -> None:
        super().initialize(connection)
        if (level := connection.connection.link.driver.traits.isolation) is not None:
            # Without access to v$transaction SQLAlchemy only guesses, and a wrong guess fails
            # when it resets a connection. Neither way does it learn what sessions start with.
            self.default_isolation_level = level
            self.shared.default_isolation = "READ COMMITTED"

    def get_isolation_level(self, dbapi_connection: Any) -> Any:
        # SQLAlchemy's query for it begins a transaction, which its caller knows nothing of.
        idle = not dbapi_connection.link.has_transaction
        try:
            with dbapi_connection.link.driver.dialects_set_up():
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
        link = dbapi_connection.link
        is_going_back = link.driver.is_sealed and not link.record.in_use
        if link.driver.needs_reset and not is_going_back:
            # At once, so that calls on the driver's own connection have it too.
            runtime.block_on(link.run(link.driver.reset, (), None, None, harmless=True))

    def do_execute(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        if context is not None and context.execution_options.get("stream_results"):
            cursor.server_side = True  # which the blocking dialect does not say
        super().do_execute(cursor, statement, parameters, context)

    # Two-phase commit

    def do_begin_twophase(self, connection: Any, xid: Any) -> None:
        link = connection.connection.link
        runtime.block_on(link.run(link.driver.begin_branch, (xid,), None, link.driver.traits))

    def do_prepare_twophase(self, connection: Any, xid: Any) -> None:
        link = connection.connection.link
        runtime.block_on(link.run(link.driver.prepare_branch, (), None, None, harmless=True))

    def do_commit_twophase(
        self, connection: Any, xid: Any, is_prepared: bool = True, recover: bool = False
    ) -> None:
        if not is_prepared:
            self.do_prepare_twophase(connection, xid)
        link, args = connection.connection.link, (True, xid, recover)
        runtime.block_on(link.run(link.driver.end_branch, args, "COMMIT", None))

    def do_rollback_twophase(
        self, connection: Any, xid: Any, is_prepared: bool = True, recover: bool = False
    ) -> None:
        if not (is_prepared or recover):
            connection.connection.rollback()
            return
        link, args = connection.connection.link, (False, xid, recover)
        runtime.block_on(link.run(link.driver.end_branch, args, None, None, harmless=True))
