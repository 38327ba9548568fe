"""pgvector's column types, and its adapters registered as its documentation says."""

import pytest
from pgvector import HalfVector, SparseVector, Vector
from pgvector.psycopg import register_vector, register_vector_async
from pgvector.sqlalchemy import HALFVEC, SPARSEVEC, VECTOR
from sqlalchemy import Column, Index, Integer, MetaData, Table, event, insert, inspect, select, text

import asyncdb
from tests.support import with_driver

points = Table(
    "points",
    MetaData(),
    Column("id", Integer, primary_key=True),
    Column("dense", VECTOR(3)),
    Column("half", HALFVEC(3)),
    Column("sparse", SPARSEVEC(3)),
    Index("near", "dense", postgresql_using="hnsw", postgresql_ops={"dense": "vector_l2_ops"}),
)
ROWS = [{"dense": v, "half": v, "sparse": SparseVector(v)} for v in ([1, 2, 3], [9, 0, 0.5])]
NEAREST = select(points).order_by(points.c.dense.l2_distance([8, 0, 0])).limit(1)


@pytest.fixture(autouse=True)
def extension(postgres, empty_url):
    postgres.sql("create extension vector", database=empty_url.rpartition("/")[2])


def as_list(vector):
    return vector.to_list() if isinstance(vector, HalfVector | SparseVector) else list(vector)


def check_columns(connection):
    points.create(connection)
    connection.execute(insert(points), ROWS)
    assert list(map(as_list, connection.execute(NEAREST).one()[1:])) == [[9, 0, 0.5]] * 3
    assert inspect(connection).get_columns("points")[1]["type"].dim == 3


async def test_the_column_types_on_an_async_engine_and_directly(empty_pg_url, make_engine):
    engine = make_engine(empty_pg_url)
    async with engine.begin() as connection:
        await connection.run_sync(check_columns)
    assert as_list((await asyncdb.pool_of(engine).fetch_one(NEAREST)).dense) == [9, 0, 0.5]


def test_the_column_types_on_a_blocking_engine(blocking_engine):
    with blocking_engine.begin() as connection:
        check_columns(connection)


def check_adapters(connection):
    vector = Vector([1, 2, 3])
    assert connection.scalar(text("select :v"), {"v": vector}) == vector
    check_columns(connection)


def test_register_vector_on_a_blocking_engine(blocking_engine):
    event.listen(blocking_engine, "connect", lambda connection, _: register_vector(connection))
    with blocking_engine.begin() as connection:
        check_adapters(connection)


async def test_register_vector_on_an_async_engine(empty_url, make_engine):
    engine = make_engine(with_driver(empty_url, "psycopg"))

    @event.listens_for(engine.sync_engine, "connect")
    def connect(dbapi_connection, record):
        dbapi_connection.run_async(register_vector_async)

    async with engine.begin() as connection:
        await connection.run_sync(check_adapters)
