"""Pools, engines and tables that clean up after themselves. tests/sync is generated from here."""

import uuid

import pytest
from sqlalchemy import Column, Integer, MetaData, String, Table

from asyncdb import aio as db
from tests.support.twins import async_run
from tests.support.ways import AsyncWay


@pytest.fixture
async def make_pool():
    made = []

    def make(url, **options):
        made.append(db.Pool(url, **options))
        return made[-1]

    yield make
    for pool in made:
        await pool.close()


@pytest.fixture
async def make_engine():
    made = []

    def make(url, **options):
        made.append(db.create_async_engine(url, **options))
        return made[-1]

    yield make
    for engine in made:
        await engine.dispose()


@pytest.fixture(params=["engine", "direct"])
async def make_way(request):
    made = []

    def make(url, **options):
        made.append(AsyncWay(request.param, url, **options))
        return made[-1]

    yield make
    for way in made:
        await way.pool.close()


@pytest.fixture
async def make_tables():
    """`await make_tables(url, metadata)` creates its tables, and drops them after the test."""
    made = []

    async def make(url, metadata):
        engine = db.create_async_engine(url)
        made.append((engine, metadata))
        async with engine.begin() as connection:
            await async_run(connection, metadata.create_all, None, False)
        await engine.dispose()

    yield make
    for engine, metadata in reversed(made):
        async with engine.begin() as connection:
            await async_run(connection, metadata.drop_all, None, False)
        await engine.dispose()


@pytest.fixture
def make_items(make_tables):
    """`await make_items(url)` gives a new, empty table with the columns `id` and `name`."""

    async def make(url):
        table = Table(
            f"items_{uuid.uuid4().hex[:12]}",
            MetaData(),
            Column("id", Integer, primary_key=True, autoincrement=False),
            Column("name", String(50)),
        )
        await make_tables(url, table.metadata)
        return table

    return make


@pytest.fixture
def pool(url, make_pool):
    return make_pool(url)


@pytest.fixture
def engine(url, make_engine):
    return make_engine(url)


@pytest.fixture
async def items(url, make_items):
    return await make_items(url)
