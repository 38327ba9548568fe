"""What asyncdb changes in SQLAlchemy's Oracle dialects."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import URL

from asyncdb.dialects.aio.bridge import Bridge
from asyncdb.dialects.aio.oracle_cursor import OracleCursor
from asyncdb.drivers.aio.base import Driver
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.settings import oracle


class OracleBridge(Bridge):
    cursor_class = OracleCursor

    def driver_class(self) -> Any:
        from asyncdb.drivers.aio.oracledb import OracledbDriver

        return OracledbDriver

    def create_connect_args(self, url: URL) -> Any:
        return [], oracle.url_arguments(url)

    def check_arguments(self, arguments: Mapping[str, Any]) -> None:
        oracle.check_arguments(self.checkable(arguments))

    async def open_driver(self, arguments: Mapping[str, Any]) -> Driver:
        driver: Driver = await self.driver_class().connect(oracle.plan(arguments), self.shared)
        return driver

    def get_isolation_level(self, dbapi_connection: Any) -> Any:
        # SQLAlchemy's query for it begins a transaction, which its caller knows nothing of.
        idle = not dbapi_connection.link.has_transaction
        try:
            return super().get_isolation_level(dbapi_connection)
        finally:
            if idle:
                dbapi_connection.rollback()

    # Two-phase commit

    def do_begin_twophase(self, connection: Any, xid: Any) -> None:
        link = connection.connection.link
        native, traits = link.driver.native, link.driver.traits._replace(read_only=None)
        begin = (lambda: native.tpc_begin(native.xid(*xid)), traits)
        runtime.block_on(link.run(link.driver.call, begin, None, traits))

    def do_prepare_twophase(self, connection: Any, xid: Any) -> None:
        # False means that the branch only read, and is over already.
        connection.info["oracledb_should_commit"] = self._tpc(connection, "tpc_prepare")

    def do_commit_twophase(
        self, connection: Any, xid: Any, is_prepared: bool = True, recover: bool = False
    ) -> None:
        if not is_prepared:
            self.do_prepare_twophase(connection, xid)
        if recover or connection.info["oracledb_should_commit"]:
            self._tpc(connection, "tpc_commit", xid if recover else None, "COMMIT")
        connection.connection.link.driver.begun = False

    def do_rollback_twophase(
        self, connection: Any, xid: Any, is_prepared: bool = True, recover: bool = False
    ) -> None:
        link = connection.connection.link
        if link.doomed:
            link.rollback()
            if not is_prepared:
                return
        self._tpc(connection, "tpc_rollback", xid if recover else None)
        link.driver.begun = False

    def _tpc(self, connection: Any, name: str, xid: Any = None, sql: str | None = None) -> Any:
        link = connection.connection.link
        native = link.driver.native
        call = (lambda: getattr(native, name)(xid and native.xid(*xid)),)
        return runtime.block_on(
            link.run(link.driver.shield.run, call, sql, None, harmless=sql is None)
        )
