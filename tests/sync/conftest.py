# Generated from tests/aio/conftest.py by `make generate`. Do not edit.
"""Pools, engines and tables that clean up after themselves. tests/sync is generated from here."""

import uuid

import pytest
from sqlalchemy import Column, Integer, MetaData, String, Table

from asyncdb import sync as db
from tests.support.twins import sync_run
from tests.support.ways import SyncWay


@pytest.fixture
def make_pool():
    made = []

    def make(url, **options):
        made.append(db.Pool(url, **options))
        return made[-1]

    yield make
    for pool in made:
        pool.close()


@pytest.fixture
def make_engine():
    made = []

    def make(url, **options):
        made.append(db.create_engine(url, **options))
        return made[-1]

    yield make
    for engine in made:
        engine.dispose()


@pytest.fixture(params=["engine", "direct"])
def make_way(request):
    made = []

    def make(url, **options):
        made.append(SyncWay(request.param, url, **options))
        return made[-1]

    yield make
    for way in made:
        way.pool.close()


@pytest.fixture
def make_tables():
    """`await make_tables(url, metadata)` creates its tables, and drops them after the test."""
    made = []

    def make(url, metadata):
        engine = db.create_engine(url)
        made.append((engine, metadata))
        with engine.begin() as connection:
            sync_run(connection, metadata.create_all, None, False)
        engine.dispose()

    yield make
    for engine, metadata in reversed(made):
        with engine.begin() as connection:
            sync_run(connection, metadata.drop_all, None, False)
        engine.dispose()


@pytest.fixture
def make_items(make_tables):
    """`await make_items(url)` gives a new, empty table with the columns `id` and `name`."""

    def make(url):
        table = Table(
            f"items_{uuid.uuid4().hex[:12]}",
            MetaData(),
            Column("id", Integer, primary_key=True, autoincrement=False),
            Column("name", String(50)),
        )
        make_tables(url, table.metadata)
        return table

    return make


@pytest.fixture
def pool(url, make_pool):
    return make_pool(url)


@pytest.fixture
def engine(url, make_engine):
    return make_engine(url)


@pytest.fixture
def items(url, make_items):
    return make_items(url)
