"""The dialects that the suite runs on, and a fresh server for each run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import oracledb

from tests.support import with_driver
from tests.support.servers import OracleMirror, SystemPostgres


@dataclass(frozen=True)
class Target:
    backend: str
    name: str  # SQLAlchemy's name for the driver.

    def driver(self, stock: bool) -> str:
        return self.name if stock else f"asyncdb_{self.name}"

    @contextmanager
    def server(self, stock: bool) -> Iterator[str]:
        with _oracle() if self.backend == "oracle" else _postgres() as url:
            yield with_driver(url, self.driver(stock))


# The slowest come first, so that no long run starts last.
TARGETS = {
    target.name: target
    for target in (
        Target("oracle", "oracledb_async"),
        Target("oracle", "oracledb"),
        Target("postgresql", "asyncpg"),
        Target("postgresql", "psycopg_async"),
        Target("postgresql", "psycopg"),
    )
}


@contextmanager
def _postgres() -> Iterator[str]:
    # The suite needs hstore and citext, which the embedded server lacks.
    settings = {"jit": "off", "default_text_search_config": "pg_catalog.english"}
    with SystemPostgres(settings) as server:
        server.sql("create schema test_schema", "create schema test_schema_2")
        yield server.url


@contextmanager
def _oracle() -> Iterator[str]:
    with OracleMirror() as mirror:
        # The Mirror makes a user's schema at the first login.
        dsn = f"{mirror.host}:{mirror.port}/{mirror.database}"
        oracledb.connect(user="test_schema", password="tiger", dsn=dsn).close()
        yield mirror.url
