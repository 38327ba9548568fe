"""Changes to stock's engine, for the entries of known.py. Each takes stock's Side.

Some reach for the private names of SQLAlchemy and asyncpg. None touches asyncdb.
"""

import re

from sqlalchemy import event

from tests.side_by_side.listeners import LISTENERS
from tests.side_by_side.raw_steps import Driver, DriverBegin


def _commit_sql(connection, *statements):
    cursor = connection.cursor()
    for sql in statements:
        cursor.execute(sql)
    cursor.close()
    connection.commit()


_SETS_DEFAULTS = re.compile("default_transaction_|session characteristics|(reset|discard) all")


_TRAITS = {
    "asyncpg": ("readonly", "deferrable", "isolation_level", "_isolation_setting"),
    "psycopg": ("read_only", "deferrable", "isolation_level", "autocommit"),
    "oracledb": ("autocommit",),
}


def returned_connection(stock):
    if stock.setup.pool:
        return
    driver = stock.target.driver

    def holder(connection):
        return connection if driver == "asyncpg" else getattr(connection, "_connection", connection)

    def put(connection, traits):
        for name, value in traits.items():
            if driver == "psycopg":
                getattr(connection, f"set_{name}")(value)
            else:
                setattr(connection, name, value)

    @event.listens_for(stock.sync_engine, "connect")
    def remember(connection, record):
        record.info["traits"] = {
            name: getattr(holder(connection), name) for name in _TRAITS[driver]
        }

    @event.listens_for(stock.sync_engine, "checkin")
    def restore(connection, record):
        if connection is None:
            return
        connection.rollback()
        if driver == "asyncpg" and connection.driver_connection.is_in_transaction():
            connection.run_async(lambda native: native.execute("rollback"))
        put(connection, record.info["traits"])
        # asyncdb does not see what runs on the driver's connection, and so leaves that in place.
        seen = [step for step in stock.history if not isinstance(step, Driver)]
        stock.history.clear()
        if _SETS_DEFAULTS.search(repr([seen, for_each_loan])):
            resets = [f"reset default_transaction_{name}" for name in ("isolation", "read_only")]
            _commit_sql(connection, *resets, *from_the_start)

    def setting_defaults(event_name):
        listeners = [LISTENERS[name] for name in stock.setup.listeners]
        texts = [each.sql for each in listeners if getattr(each, "event", None) == event_name]
        return list(filter(_SETS_DEFAULTS.search, texts))

    from_the_start, for_each_loan = setting_defaults("connect"), setting_defaults("checkout")


def no_cursor_can_hold_it(stock):
    dialect = stock.sync_engine.dialect

    class Context(dialect.execution_ctx_cls):
        def create_cursor(self):
            self.was_to_stream = self.execution_options.get("stream_results", False)
            if not self.unicode_statement.lower().startswith("select"):
                plain = {"stream_results": False, "yield_per": None}
                self.execution_options = self.execution_options.union(plain)
            return super().create_cursor()

        def _setup_result_proxy(self):
            result = super()._setup_result_proxy()
            # `await execute()` still refuses the option, and `stream()` still insists on it.
            self._is_server_side = self.was_to_stream
            return result

    dialect.execution_ctx_cls = Context


def row_count_of_any_statement(stock):

    @event.listens_for(stock.sync_engine, "after_cursor_execute")
    def read_early(connection, cursor, statement, parameters, context, many):
        if cursor.description is None:
            context._rowcount = cursor.rowcount


def textual_begin(stock):
    if stock.target.driver != "asyncpg":
        return
    dialect = stock.sync_engine.dialect

    def ending(sql, usual):
        def end(proxy):
            usual(proxy)
            connection = getattr(proxy, "dbapi_connection", proxy)
            by_driver = isinstance(stock.connector, Driver | DriverBegin) or stock.driver_blocks
            is_left_open = connection.driver_connection.is_in_transaction()
            if connection.autocommit and is_left_open and not by_driver:
                connection.run_async(lambda driver: driver.execute(sql))

        return end

    dialect.do_commit = ending("commit", dialect.do_commit)
    dialect.do_rollback = ending("rollback", dialect.do_rollback)


def read_uncommitted(stock):
    if stock.target.driver == "asyncpg":
        stock.sync_engine.dialect._isolation_lookup["READ UNCOMMITTED"] = "read_uncommitted"


def leaving_autocommit(stock):
    dialect = stock.sync_engine.dialect
    usual = dialect.set_isolation_level

    def set_level(connection, level):
        usual(connection, level)
        if level == "AUTOCOMMIT":
            connection._isolation_setting = None

    if stock.target.driver == "asyncpg":
        dialect.set_isolation_level = set_level


def asking_for_the_level(stock):
    dialect = stock.sync_engine.dialect
    usual = dialect.get_isolation_level

    def ask(connection):
        was_idle = not connection.driver_connection.is_in_transaction()
        level = usual(connection)
        if was_idle and connection.driver_connection.is_in_transaction():
            connection.rollback()
        return level

    if stock.target.driver == "asyncpg":
        dialect.get_isolation_level = ask


def locks_after_a_refusal(stock):

    refusal = re.compile("invalid input for query argument|cursor cannot be created")

    def free(context):
        if refusal.search(str(context.original_exception)):
            connection = context.connection.connection.dbapi_connection
            if not connection.driver_connection.is_in_transaction():
                connection.run_async(lambda driver: driver.execute("select"))

    if stock.target.driver == "asyncpg":
        event.listen(stock.sync_engine, "handle_error", free)


def locks_of_a_refused_statement(stock):

    def prepare(context):
        is_refusal = "invalid input for query argument" in str(context.original_exception)
        if is_refusal and stock.state != "aborted":
            connection = context.connection.connection.dbapi_connection
            if connection.driver_connection.is_in_transaction():
                connection.run_async(lambda driver: driver.prepare(context.statement))

    if stock.target.driver == "asyncpg":
        event.listen(stock.sync_engine, "handle_error", prepare)


def renewable_statements(stock):
    stock.renewing, marks = None, {}

    @event.listens_for(stock.sync_engine, "connect")
    def remember(connection, record):
        stock.latest = connection

    @event.listens_for(stock.sync_engine, "before_cursor_execute", retval=True)
    def mark(connection, cursor, statement, parameters, context, many):
        if stock.renewing:
            marks[statement] = f" /* {stock.renewing} */"
        return statement + marks.get(statement, ""), parameters


def failed_batch_on_oracle(stock):
    has_savepoint = False

    def without_committing(connection, sql):
        connection.autocommit = False
        connection.cursor().execute(sql)
        connection.autocommit = True

    def mark(connection, cursor, statement, parameters, context, many):
        nonlocal has_savepoint
        adapted = connection.connection.dbapi_connection
        driver = connection.connection.driver_connection
        has_savepoint = many and adapted.autocommit and driver.transaction_in_progress
        if has_savepoint:
            without_committing(adapted, "savepoint before_batch")

    def undo(context):
        if context.execution_context is not None and context.execution_context.executemany:
            connection = context.connection.connection.dbapi_connection
            if has_savepoint:
                without_committing(connection, "rollback to savepoint before_batch")
            elif connection.autocommit:
                connection.rollback()

    if stock.target.is_oracle:
        event.listen(stock.sync_engine, "before_cursor_execute", mark)
        event.listen(stock.sync_engine, "handle_error", undo)
