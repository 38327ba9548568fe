"""The tables, their contents, and the checks on what a contender reads and writes."""

import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

import sqlalchemy as sa

from benchmarks.plan import REPLICATED

KEYS = 1000
BATCH = 1000
# In the work on replicas, each user has a counter, and one request in so many adds to one.
USERS = 10_000
WRITE_EVERY = 20
_REPLAYED_WITHIN = 60
_EPOCH = datetime(2020, 1, 1)

Item = tuple[int, str, int, datetime]


class WrongResult(Exception):
    """A contender did not do the work that it was given."""


def expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise WrongResult(f"{what}: expected {expected!r:.200}, found {found!r:.200}")


def item(key: int) -> Item:
    return key, f"item number {key}", key % 97, _EPOCH + timedelta(seconds=key)


def product(key: int) -> dict[str, Any]:
    return {"id": key, "sku": f"sku-{key}", "name": f"product {key}", "cents": key}


def sum_to(last: int) -> int:
    return last * (last + 1) // 2


class Tables:
    """One run's tables, all named with its prefix."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.metadata = sa.MetaData()
        self.items = self._table("items", _key(), *_details())
        # Writes go here. With no key, the same rows can be loaded many times.
        self.sink = self._table("sink", sa.Column("id", sa.Integer), *_details())
        self.counters = self._table("counters", _key(), sa.Column("hits", sa.Integer))
        self.products = self._table(
            "products",
            _key(),
            sa.Column("sku", sa.String(40), unique=True),
            sa.Column("name", sa.String(200)),
            sa.Column("cents", sa.Integer),
        )

    def _table(self, name: str, *columns: sa.Column[Any]) -> sa.Table:
        return sa.Table(f"{self.prefix}_{name}", self.metadata, *columns)


def _key() -> sa.Column[int]:
    return sa.Column("id", sa.Integer, primary_key=True, autoincrement=False)


def _details() -> list[sa.Column[Any]]:
    return [
        sa.Column("name", sa.String(40)),
        sa.Column("quantity", sa.Integer),
        sa.Column("added", sa.DateTime),
    ]


def _insert(connection: sa.Connection, table: sa.Table, rows: Iterator[Iterable[Any]]) -> None:
    # In small batches: the Mirror misreads some large ones.
    while batch := [dict(zip(table.c.keys(), row, strict=True)) for row in islice(rows, 100)]:
        connection.execute(table.insert(), batch)


class Database:
    """The tables as the referee sees them: through SQLAlchemy's own dialect, never asyncdb."""

    def __init__(self, engine: sa.Engine, tables: Tables) -> None:
        self._engine = engine
        self.tables = tables
        self._standbys = 0
        self._hits = 0

    @property
    def version(self) -> str:
        dialect = self._engine.dialect
        return f"{dialect.name} {'.'.join(map(str, dialect.server_version_info or ()))}"

    def fill(self, rows: int) -> None:
        tables, keys = self.tables, range(1, KEYS + 1)
        with self._engine.connect() as connection:
            _insert(connection, tables.counters, ((key, 0) for key in keys))
            _insert(connection, tables.products, (product(key).values() for key in keys))
            if self._engine.name == "postgresql":
                fill = sa.text(
                    f"insert into {tables.items.name} select n, 'item number ' || n, n % 97,"
                    " :epoch + n * interval '1 second' from generate_series(1, :rows) n"
                )
                connection.execute(fill, {"epoch": _EPOCH, "rows": rows})
                # Now, or autovacuum would do it during somebody's turn.
                connection.exec_driver_sql(f"vacuum analyze {', '.join(tables.metadata.tables)}")
            else:
                _insert(connection, tables.items, map(item, range(1, rows + 1)))

    def add_users(self, standbys: int) -> None:
        """Prepare for the work on replicas, on a primary with this many standbys."""
        self._standbys, name = standbys, self.tables.counters.name
        with self._engine.connect() as connection:
            more = f"insert into {name} select n, 0 from generate_series(0, {USERS}) n"
            connection.exec_driver_sql(f"{more} on conflict do nothing")
            connection.exec_driver_sql(f"vacuum analyze {name}")
            self._wait_for_replay(connection)

    def _wait_for_replay(self, connection: sa.Connection) -> None:
        """So no turn pays for another's writes, and none gains from a standby that has stopped."""
        position = connection.scalar(sa.text("select pg_current_wal_flush_lsn()::text"))
        there = sa.text(
            "select count(*) from pg_stat_replication where replay_lsn >= cast(:lsn as pg_lsn)"
        )
        deadline = time.monotonic() + _REPLAYED_WITHIN
        while (found := connection.scalar(there, {"lsn": position})) != self._standbys:
            if time.monotonic() > deadline:
                expect("the standbys that have replayed everything", found, self._standbys)
            time.sleep(0.005)

    def _check_hits(self, writes: int) -> None:
        """The counters are never put back, as a stale read shows by being too low."""
        counters, before = self.tables.counters.c, self._hits
        with self._engine.connect() as connection:
            total = sa.select(sa.func.sum(counters.hits)).where(counters.id > 0)
            self._hits = connection.execute(total).scalar_one()
            expect("the updates", self._hits - before, writes)
            self._wait_for_replay(connection)

    def check_writes(self, work: str, requests: int, rows: int) -> None:
        """Check what a turn committed, and remove it so that the next turn starts alike."""
        if work == REPLICATED:
            self._check_hits(requests // WRITE_EVERY)
        if work not in ("write", "load"):
            return
        sink, counters = self.tables.sink, self.tables.counters
        with self._engine.connect() as connection:
            copies = connection.execute(sa.select(sink, sa.func.count()).group_by(*sink.c)).all()
            for *values, number in copies:
                expect("a written row", tuple(values), item(values[0]))
                if work == "load":
                    expect("the copies of a loaded row", number, requests)
            expect("the rows written", sum(row[-1] for row in copies), requests * rows)
            if work == "write":
                hits = connection.scalar(sa.select(sa.func.sum(counters.c.hits)))
                expect("the updates", hits, requests)
                connection.execute(counters.update().where(counters.c.hits > 0).values(hits=0))
            connection.exec_driver_sql(f"truncate table {sink.name}")


@contextmanager
def prepared(url: sa.URL, rows: int) -> Iterator[Database]:
    """New tables, with at least `rows` items, that are dropped at the end of the block."""
    driver = "psycopg" if url.get_backend_name() == "postgresql" else "oracledb"
    engine = sa.create_engine(
        url.set(drivername=f"{url.get_backend_name()}+{driver}"),
        isolation_level="AUTOCOMMIT",
        pool_pre_ping=True,
    )
    # Short enough for the 30 characters of an old Oracle server.
    tables = Tables(f"asyncdb_b{secrets.token_hex(5)}")
    engine.connect().close()  # With no server there is nothing to clean up.
    try:
        tables.metadata.create_all(engine, checkfirst=False)
        database = Database(engine, tables)
        database.fill(max(rows, KEYS))
        yield database
    finally:
        engine.dispose()  # A failure may have left its connection unusable.
        tables.metadata.drop_all(engine)
        engine.dispose()
