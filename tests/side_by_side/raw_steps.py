"""Steps that go around SQLAlchemy, to the DB-API connection or the driver's own."""

from tests.side_by_side.side import done, enter, leave
from tests.side_by_side.steps import Answer, Step

_MARKERS = {"asyncpg": "$1", "psycopg": "%s", "oracledb": ":1"}


def _answer(cursor, rows):
    if rows is None:
        return Answer(rowcount=cursor.rowcount)
    keys = tuple(column[0] for column in cursor.description)
    return Answer(keys, repr([tuple(row) for row in rows]), cursor.rowcount)


class Cursor(Step):
    """Run SQL on a DB-API cursor. `{key}` stands for a new key."""

    sql: str

    async def run(self, side):
        def work(connection):
            cursor = connection.connection.cursor()
            try:
                cursor.execute(self.sql.format(key=side.key))
                return _answer(cursor, cursor.fetchall() if cursor.description else None)
            finally:
                cursor.close()

        return await side.blocking(work)


class CursorMany(Step):
    async def run(self, side):
        sql = f"insert into item (id, n) values ({_MARKERS[side.target.driver]}, 7)"

        def work(connection):
            cursor = connection.connection.cursor()
            try:
                cursor.executemany(sql, [(side.key,), (side.key + 1,)])
                return _answer(cursor, None)
            finally:
                cursor.close()

        return await side.blocking(work)


class Dbapi(Step):
    """Call a method of the DB-API connection."""

    method: str
    args: tuple = ()

    async def run(self, side):
        await side.blocking(
            lambda connection: getattr(connection.connection.dbapi_connection, self.method)(
                *self.args
            )
        )


class DbapiSet(Step):
    """Set an attribute of the DB-API connection."""

    name: str
    value: object

    async def run(self, side):
        await side.blocking(
            lambda connection: setattr(
                connection.connection.dbapi_connection, self.name, self.value
            )
        )


class Driver(Step):
    """Run SQL on `driver_connection`. `{key}` stands for a new key."""

    sql: str

    async def run(self, side):
        driver, sql = await side.driver_connection(), self.sql.format(key=side.key)
        if side.target.driver == "asyncpg":
            if sql.startswith("select"):
                return repr([tuple(row) for row in await driver.fetch(sql)])
            return await driver.execute(sql)
        cursor = await enter(driver.cursor())
        try:
            await done(cursor.execute(sql))
            return _answer(cursor, await done(cursor.fetchall()) if cursor.description else None)
        finally:
            await leave(cursor)


class DriverCall(Step):
    """Call a method of `driver_connection`."""

    method: str
    args: tuple = ()

    async def run(self, side):
        await done(getattr(await side.driver_connection(), self.method)(*self.args))


class DriverState(Step):
    """What `driver_connection` says of its transaction, without asking the server."""

    async def run(self, side):
        driver = await side.driver_connection()
        if side.target.driver == "asyncpg":
            return driver.is_in_transaction()
        if side.target.is_oracle:
            return driver.transaction_in_progress, driver.autocommit
        settings = driver.autocommit, driver.isolation_level, driver.read_only, driver.deferrable
        return driver.info.transaction_status.name, *settings


class DriverBegin(Step):
    """Enter the driver's own `transaction()`."""

    async def run(self, side):
        block = (await side.driver_connection()).transaction()
        await enter(block)
        side.driver_blocks.append(block)


class DriverEnd(Step):
    fails: bool = False

    async def run(self, side):
        if side.driver_blocks:
            await leave(side.driver_blocks.pop(), LookupError() if self.fails else None)
