"""Bulk loading."""

import enum
import itertools
import uuid
import weakref
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import pytest
import sqlalchemy as sa
from pgvector.sqlalchemy import VECTOR
from sqlalchemy import Column, exc, func, insert, orm, select
from sqlalchemy.dialects import postgresql
from sqlalchemy.ext.asyncio import AsyncSession

from asyncdb import aio as db


class Mood(enum.Enum):
    glad = 1
    sad = 2


class Tags(sa.TypeDecorator):
    impl = sa.String(50)
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value and ",".join(value)


class Shouted(sa.TypeDecorator):
    impl = sa.String(50)
    cache_ok = True

    def bind_expression(self, value):
        return func.upper(value)


def unique(name):
    return f"{name}_{uuid.uuid4().hex[:8]}"


@pytest.fixture
async def conn(pool):
    async with pool.acquire() as connection:
        yield connection


@pytest.fixture
async def pg(pg_url):
    async with db.connect(pg_url) as connection:
        yield connection


@pytest.fixture
def make_table(make_tables):
    async def make(url, *columns, name="t"):
        key = Column("id", sa.Integer, primary_key=True, autoincrement=False)
        table = sa.Table(unique(name), sa.MetaData(), key, *columns)
        await make_tables(url, table.metadata)
        return table

    return make


def everything(table):
    return select(table).order_by(table.c.id)


async def test_each_kind_of_target_takes_each_kind_of_source(conn, items):
    class Item:
        pass

    orm.registry().map_imperatively(Item, items, properties={"title": items.c.name})

    async def generate():
        yield 1, "a"
        yield 2, None

    for target in (items, Item, items.name):
        for rows, columns in (
            ([(1, "a"), [2, None]], None),
            (generate(), None),
            (iter([{"name": "a", "id": 1}, {"id": 2, "name": None}]), None),
            ([("a", 1), {"id": 2, "name": None, "unused": 0}], ["name", "id"]),
        ):
            assert await conn.copy_in(target, rows, columns) == 2
            assert await conn.fetch_all(everything(items)) == [(1, "a"), (2, None)]
            await conn.execute(items.delete())
        assert await conn.copy_in(target, []) == 0
    assert await conn.copy_in(Item, [{"id": 1, "title": "a"}]) == 1
    async with conn.stream(select(items.c.id + 1, items.c.name)) as rows:
        assert await conn.copy_in(items, rows) == 1
    assert await conn.fetch_all(everything(items)) == [(1, "a"), (2, "a")]


async def same_as_insert(conn, table, values):
    rows = [(1, *values), (2, *[None] * len(values))]
    await conn.execute_many(
        insert(table), [dict(zip(table.c.keys(), r, strict=True)) for r in rows]
    )
    expected = await conn.fetch_all(everything(table))
    await conn.execute(table.delete())
    assert await conn.copy_in(table, rows) == 2
    assert await conn.fetch_all(everything(table)) == expected


def columns_for(cases):
    return [Column(f"c{n}", type_) for n, (type_, _) in enumerate(cases)]


async def test_types_convert_as_in_an_insert(url, conn, make_table):
    cases = [
        (sa.Numeric(12, 4), Decimal("1234.5678")),
        (sa.Numeric(8, 2), 1.5),
        (sa.Double, 0.1),
        (sa.Boolean, True),
        (sa.Unicode(30), "ż\t\n\r\\N\\.,\"'"),
        (sa.LargeBinary, bytes(range(256))),
        (sa.Date, date(2024, 2, 29)),
        (sa.DateTime, datetime(2024, 2, 29, 1, 2, 3)),
        (sa.Interval, timedelta(days=-2, seconds=3)),
        (sa.Uuid, uuid.UUID(int=7)),
        (sa.Enum(Mood, name=unique("mood")), Mood.sad),
        (Tags, ["a", "b"]),
    ]
    table = await make_table(url, *columns_for(cases))
    await same_as_insert(conn, table, [value for _, value in cases])


async def test_postgresql_types_convert_as_in_an_insert(pg_url, pg, make_table):
    await pg.execute("create extension if not exists vector")
    by_copy = [
        (sa.Text, ""),
        (sa.JSON, {"a": [1, None, "é\n\\"]}),
        (postgresql.JSONB(none_as_null=True), "text"),
        (sa.ARRAY(sa.Integer), [[1, 2], [3, None]]),
        (sa.ARRAY(sa.Text), ["", "NULL", 'a,"b}\\', None]),
        (sa.ARRAY(sa.Enum(Mood, name=unique("mood"))), [Mood.glad, Mood.sad]),
        (sa.ARRAY(postgresql.JSONB), [{"a": 1}]),
        (postgresql.INT4RANGE, postgresql.Range(1, 5)),
        (postgresql.DATERANGE, postgresql.Range(empty=True)),
        (postgresql.INT4MULTIRANGE, [postgresql.Range(1, 2), postgresql.Range(5, None)]),
        (postgresql.INET, "10.0.0.1"),
        (sa.DateTime(timezone=True), datetime(2024, 1, 1, tzinfo=UTC)),
    ]
    alone = [(VECTOR(2), [1.0, 2.5]), (postgresql.TSVECTOR, "a b"), (Shouted, "quiet")]
    for cases in (by_copy, *([case] for case in alone)):
        table = await make_table(pg_url, *columns_for(cases))
        await same_as_insert(pg, table, [value for _, value in cases])


async def test_an_offset_is_not_dropped_on_the_way_to_a_plain_timestamp(postgres_url, make_table):
    url = postgres_url.replace("postgresql", "postgresql+psycopg", 1)
    table = await make_table(url, Column("at", sa.DateTime))
    moment = datetime(2024, 1, 1, tzinfo=timezone(timedelta(hours=5, minutes=7)))
    async with db.connect(url) as conn:
        await same_as_insert(conn, table, [moment])


async def test_defaults_apply(url, conn, make_table):
    counter = itertools.count(7)
    in_python = await make_table(
        url,
        Column("fixed", Tags, default=["x", "y"]),
        Column("counted", sa.Integer, default=lambda: next(counter)),
        Column("derived", sa.Integer, default=lambda c: 2 * c.get_current_parameters()["id"]),
        Column("on_server", sa.Integer, server_default="9"),
    )
    in_sql = await make_table(
        url,
        Column("numbered", sa.Integer, sa.Sequence(unique("s"), start=5)),
        Column("computed", sa.Integer, default=func.abs(-3)),
    )
    for table, expected in (
        (in_python, [(1, "x,y", 7, 2, 9), (2, "x,y", 8, 4, 9)]),
        (in_sql, [(1, 5, 3), (2, 6, 3)]),
    ):
        assert await conn.copy_in(table, [{"id": 1}, {"id": 2}]) == 2
        assert await conn.fetch_all(everything(table)) == expected


async def test_a_subclass_gets_its_discriminator(conn, items):
    class Base(orm.DeclarativeBase):
        pass

    class Animal(Base):
        __table__ = items
        __mapper_args__ = {"polymorphic_on": items.c.name}  # noqa: RUF012

    class Cat(Animal):
        __mapper_args__ = {"polymorphic_identity": "cat"}  # noqa: RUF012

    await conn.copy_in(Cat, [{"id": 1}])
    assert await conn.fetch_all(select(items)) == [(1, "cat")]


async def test_odd_names_are_quoted(pg_url, pg, make_table):
    names = ["select", "Mixed Case", "100%", 'a"b', "a:b", "é"]
    table = await make_table(pg_url, *(Column(n, sa.Text) for n in names), name='A "%s :b;')
    await pg.copy_in(table, [(1, *names)])
    await pg.copy_in(f"public.{table.name}", [(2, *names)])
    await pg.copy_in(table.name, [{"id": 3, **{name: name for name in names}}])
    assert await pg.fetch_all(everything(table)) == [(n, *names) for n in (1, 2, 3)]


async def test_a_bad_row_is_named_and_nothing_is_loaded(url, conn, make_table):
    table = await make_table(url, Column("tags", Tags))
    await conn.copy_in(table, [(0, None)])
    for bad, kind, words in (
        ((3,), exc.ArgumentError, "row 3 has 1 values for 2 columns"),
        ({"id": 3}, exc.ArgumentError, "row 3 has no value for column 'tags'"),
        ("ab", exc.ArgumentError, "row 3 is a str"),
        ((3, 7), exc.StatementError, "row 3, column 'tags'"),
        ((0, None), db.UniqueViolation, "row 3 is at fault"),
        ((None, None), db.NotNullViolation, "row 3 is at fault"),
        ((3, ["x" * 51]), exc.DBAPIError, "row 3 is at fault"),
        (("three", None), exc.StatementError, "row 3"),
        ((object(), None), exc.StatementError, "row 3"),
    ):
        with pytest.raises(kind, match=words):
            await conn.copy_in(table, [(1, ["a\nb"]), (2, None), bad, (4, None)])
        assert await conn.fetch_all(select(table.c.id)) == [(0,)]


async def test_a_late_fault_undoes_earlier_batches_but_not_the_transaction(pg_url, pg, make_items):
    items = await make_items(pg_url)

    def failing():
        yield from ((n, "x") for n in range(12_000))
        raise ZeroDivisionError

    async with pg.transaction():
        await pg.copy_in(items, [(11_999, "kept")])
        with pytest.raises(db.UniqueViolation, match="row 12000 is at fault"):
            await pg.copy_in(items, ((n, "x") for n in range(13_000)))
        await pg.execute(items.update().values(id=-1))
        with pytest.raises(ZeroDivisionError):
            await pg.copy_in(items, failing())
    assert await pg.fetch_all(select(items)) == [(-1, "kept")]


async def test_wrong_arguments_are_named(url, conn, items):
    for arguments, words in (
        ((7, []), "not int"),
        ((items, 7), "'rows' must give tuples or mappings"),
        ((items, [(1,)], "id"), "not one string"),
        ((items, [(1, 1)], ["id", "id"]), "each column once"),
        ((items, [(1,)], ["nmae"]), "no column 'nmae'. It has id, name"),
        ((items, [{"id": 1}, {"id": 2, "name": "lost"}]), r"row 2 has \['name'\]"),
    ):
        with pytest.raises(exc.ArgumentError, match=words):
            await conn.copy_in(*arguments)
    with pytest.raises(exc.DBAPIError, match="does not exist") as caught:
        await conn.copy_in("nowhere", [(1,)])
    assert "at fault" not in str(caught.value)


async def test_memory_does_not_grow_with_the_rows(pg):
    class Text(str):
        __hash__ = object.__hash__

    alive = weakref.WeakSet()

    def rows(count, width):
        for _ in range(count):
            alive.add(value := Text("x" * width))
            sizes.append(len(alive))
            yield (value,)

    await pg.execute("create temp table t (body text)")
    for count, width, most in ((45_000, 1, 11_000), (120, 250_000, 40)):
        sizes = []
        assert await pg.copy_in("t", rows(count, width)) == count
        assert max(sizes) <= most


async def test_it_commits_and_rolls_back_with_a_session(engine, pool, items):
    async with AsyncSession(engine) as session:
        for number, end in enumerate((session.rollback, session.commit)):
            conn = await db.connection_of(session)
            await conn.copy_in(items, [(number, "a")])
            assert await pool.fetch_all(select(items)) == []
            await end()
    assert await pool.fetch_all(select(items)) == [(1, "a")]
