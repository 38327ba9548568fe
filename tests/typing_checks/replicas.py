"""A user's program that reads from replicas. It is checked and never run."""

from typing import assert_type

from sqlalchemy import URL, Engine, Integer, column, make_url, select
from sqlalchemy.orm import Session, sessionmaker

import asyncdb
import asyncdb.sync
from asyncdb import (
    AsyncEngine,
    AsyncSession,
    Consistency,
    Pool,
    ReplicaStats,
    consistency,
    reader_of,
)
from asyncdb.testing import embedded_cluster

PRIMARY = "postgresql://primary/app"
TEXTS: list[str] = ["postgresql://one", "postgresql://two"]
URLS: tuple[URL, ...] = tuple(map(make_url, TEXTS))
NUMBER = select(column("id", Integer))


async def readers(maybe: list[str] | None) -> None:
    pool = Pool(PRIMARY, replicas=TEXTS)
    engine = asyncdb.create_async_engine(PRIMARY, replicas=URLS)
    Pool(PRIMARY, replicas=[*TEXTS, *URLS])
    Pool(PRIMARY, replicas=maybe)
    asyncdb.create_async_engine(PRIMARY, replicas=maybe, pool_size=5)

    assert_type(reader_of(pool), Pool)
    assert_type(reader_of(engine), AsyncEngine)
    assert_type(asyncdb.pool_of(reader_of(engine)), Pool)
    assert_type(await reader_of(pool).fetch_value(NUMBER), int | None)
    async with asyncdb.async_sessionmaker(reader_of(engine))() as session:
        assert_type(session, AsyncSession)

    Pool(PRIMARY, replicas=[5432])  # wrong
    asyncdb.create_async_engine(PRIMARY, replicas=2)  # wrong
    reader_of(PRIMARY)  # wrong
    reader_of(session)  # wrong
    reader_of(engine.sync_engine)  # wrong
    asyncdb.sync.reader_of(pool)  # wrong


def blocking_readers(maybe: list[str] | None) -> None:
    pool = asyncdb.sync.Pool(PRIMARY, replicas=URLS)
    engine = asyncdb.create_engine(PRIMARY, replicas=TEXTS)
    asyncdb.sync.create_engine(PRIMARY, replicas=maybe)

    assert_type(asyncdb.sync.reader_of(pool), asyncdb.sync.Pool)
    assert_type(asyncdb.sync.reader_of(engine), Engine)
    assert_type(sessionmaker(asyncdb.sync.reader_of(engine))(), Session)
    with asyncdb.sync.consistency() as mine:
        assert_type(mine, asyncdb.sync.Consistency)
        assert_type(asyncdb.sync.reader_of(pool).fetch_value(NUMBER), int | None)
    assert_type(mine.token, str)
    assert_type(pool.stats().replicas, tuple[asyncdb.sync.ReplicaStats, ...])

    asyncdb.sync.Pool(PRIMARY, replicas=[5432])  # wrong
    asyncdb.create_engine(PRIMARY, replicas=2)  # wrong
    reader_of(pool)  # wrong


async def tokens(cookies: dict[str, str]) -> str:
    with consistency(cookies.get("token")) as mine:
        assert_type(mine, Consistency)
        assert_type(mine.token, str)

    consistency(mine)  # wrong
    consistency(b"token")  # wrong
    mine.token = "another"  # wrong
    await consistency()  # wrong
    # The block swallows no error, so a function that returns inside it needs no other return.
    with consistency(token=mine.token) as later:
        return later.token


def health(pool: Pool) -> None:
    stats = pool.stats()
    assert_type(stats.reads, dict[str, int])
    assert_type(stats.reads_retried, int)
    for replica in stats.replicas:
        assert_type(replica, ReplicaStats)
        assert_type(replica.name, str)
        assert_type(replica.lag_seconds, float | None)
        assert_type(replica.lag_bytes, int | None)
        assert_type(replica.reads + replica.size + replica.in_use + replica.waiting, int)
        print(replica.state == "far behind")
        print(replica.state == "healthy")  # wrong


def trying_it_out() -> None:
    with embedded_cluster(standbys=2, replay_delay=0.5) as (primary, *standbys):
        assert_type(primary, str)
        Pool(primary, replicas=standbys)
