"""What the tests of replicas share."""

from contextlib import contextmanager, suppress

import psycopg
from sqlalchemy import column, func, select, table

from asyncdb import aio as db
from tests.aio.engine_kit import unique
from tests.support.twins import async_until


class Notes:
    """A table of one test's own, on every server of the cluster."""

    def __init__(self, cluster):
        self.table = table(unique("notes"), column("id"))
        cluster.primary.sql(f"create table {self.table.name} (id int)")
        cluster.wait_for_replay()
        self.add = self.table.insert().values(id=1)
        self.add_sql = f"insert into {self.table.name} values (1)"
        # How many rows the server has, and its port.
        self.look = select(func.count(), func.inet_server_port()).select_from(self.table)


def states(pool):
    return [replica.state for replica in pool.stats().replicas]


async def until_states(pool, *wanted):
    await async_until(lambda: states(pool) == list(wanted))


async def started(primary):
    """The pool of this engine or pool, once all its replicas are ready."""
    pool = primary if isinstance(primary, db.Pool) else db.pool_of(primary)
    await pool.execute("select 1")
    await until_states(pool, *["ready"] * len(states(pool)))
    return pool


async def until_on(pool, notes, servers, count):
    """Read until one of the servers answers. Every answer on the way must have `count` rows."""

    async def is_there():
        found, port = await db.reader_of(pool).fetch_one(notes.look)
        assert found == count
        return port in [server.port for server in servers]

    await async_until(is_there)


@contextmanager
def paused(*standbys):
    for standby in standbys:
        standby.pause()
    try:
        yield
    finally:
        for standby in standbys:
            if standby.running:
                with suppress(psycopg.Error):  # it may have been promoted
                    standby.resume()
