"""Both ways in behind one interface, async and blocking, so that one test covers them all."""

from contextlib import asynccontextmanager, contextmanager

from sqlalchemy import text

import asyncdb


def _clause(statement):
    return text(statement) if isinstance(statement, str) else statement


def _first(result):
    return result.scalar() if result.returns_rows else None


class AsyncWay:
    """`transaction()` yields `run(statement, parameters)`, which returns the first value.

    `run` on the way itself is a whole request: a transaction, or directly a lone statement.
    """

    def __init__(self, kind, url, size=10, **options):
        self.is_direct = kind == "direct"
        options = {f"pool_{name}": value for name, value in options.items()}
        self.engine = asyncdb.create_async_engine(url, pool_size=size, max_overflow=0, **options)
        self.pool = asyncdb.pool_of(self.engine)

    @asynccontextmanager
    async def transaction(self):
        if self.is_direct:
            async with self.pool.transaction() as connection:
                yield connection.fetch_value
            return
        async with self.engine.begin() as connection:

            async def run(statement, parameters=None):
                return _first(await connection.execute(_clause(statement), parameters))

            yield run

    async def run(self, statement, parameters=None):
        if self.is_direct:
            return await self.pool.fetch_value(statement, parameters)
        async with self.transaction() as run:
            return await run(statement, parameters)

    async def alone(self, statement):
        """Run a statement that commits by itself."""
        if self.is_direct:
            return await self.pool.fetch_value(statement)
        async with self.engine.execution_options(isolation_level="AUTOCOMMIT").connect() as conn:
            return _first(await conn.execute(_clause(statement)))


class SyncWay:
    def __init__(self, kind, url, size=10, **options):
        self.is_direct = kind == "direct"
        options = {f"pool_{name}": value for name, value in options.items()}
        self.engine = asyncdb.create_engine(url, pool_size=size, max_overflow=0, **options)
        self.pool = asyncdb.sync.pool_of(self.engine)

    @contextmanager
    def transaction(self):
        if self.is_direct:
            with self.pool.transaction() as connection:
                yield connection.fetch_value
            return
        with self.engine.begin() as connection:
            yield lambda statement, values=None: _first(
                connection.execute(_clause(statement), values)
            )

    def run(self, statement, parameters=None):
        if self.is_direct:
            return self.pool.fetch_value(statement, parameters)
        with self.transaction() as run:
            return run(statement, parameters)

    def alone(self, statement):
        if self.is_direct:
            return self.pool.fetch_value(statement)
        with self.engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
            return _first(connection.execute(_clause(statement)))
