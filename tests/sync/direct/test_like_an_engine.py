# Generated from tests/aio/direct/test_like_an_engine.py by `make generate`. Do not edit.
"""The same statements give the same values through an engine and directly, on every driver."""

import enum
import uuid
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from ipaddress import ip_address

import pytest
import sqlalchemy as sa
from sqlalchemy import Column, bindparam, delete, exc, func, insert, orm, select, text, update
from sqlalchemy.dialects import oracle, postgresql
from sqlalchemy.schema import CreateTable, DropTable

from asyncdb import sync as db


class Mood(enum.Enum):
    glad = 1
    sad = 2


class Tags(sa.TypeDecorator):
    impl = sa.String(50)
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value and ",".join(value)

    def process_result_value(self, value, dialect):
        return value and value.split(",")


class Shouted(sa.TypeDecorator):
    impl = sa.String(50)
    cache_ok = True

    def bind_expression(self, value):
        return func.upper(value)

    def column_expression(self, column):
        return func.lower(column)


def unique(name):
    return f"{name}_{uuid.uuid4().hex[:8]}"


def key():
    return Column("id", sa.Integer, primary_key=True, autoincrement=False)


def in_detail(rows):
    return [(row._fields, [(type(value), value) for value in row]) for row in rows]


@pytest.fixture
def make_both(make_engine):
    """`both(*steps)` runs the steps each way, rolls back, and gives the last step's outcome.

    A step is a statement, or a statement and its parameters. An outcome is rows or a row count.
    """

    def make(url, **options):
        engine = make_engine(url).execution_options(**options)

        def both(*steps):
            steps = [step if isinstance(step, tuple) else (step, None) for step in steps]
            expected = []
            with engine.connect() as connection:
                for step in steps:
                    result = connection.execute(*step)
                    expected.append(result.all() if result.returns_rows else result.rowcount)
            with db.pool_of(engine).acquire() as connection:
                with pytest.raises(ZeroDivisionError):
                    with connection.transaction():
                        for step, outcome in zip(steps, expected, strict=True):
                            compare(connection, *step, outcome)
                        raise ZeroDivisionError
            return expected[-1]

        return both

    def compare(connection, statement, parameters, outcome):
        if isinstance(parameters, list):
            assert connection.execute_many(statement, parameters) == len(parameters)
        elif isinstance(outcome, list):
            assert in_detail(connection.fetch_all(statement, parameters)) == in_detail(outcome)
        else:
            assert connection.execute(statement, parameters) == outcome

    return make


@pytest.fixture
def both(url, make_both):
    return make_both(url)


@pytest.fixture
def make_table(make_tables):
    def make(url, *columns):
        table = sa.Table(unique("t"), sa.MetaData(), *columns)
        make_tables(url, table.metadata)
        return table

    return make


def filled(items):
    return insert(items), [{"id": n, "name": f"n{n}"} for n in range(1, 6)]


def test_types(url, both, make_table):
    cases = [
        (sa.BigInteger, 2**40),
        (sa.Numeric(12, 4), Decimal("1234.5678")),
        (sa.Numeric(8, 2, asdecimal=False), 1.25),
        (sa.Double, 0.5),
        (sa.Boolean, True),
        (sa.Unicode(20), "żółć 100%"),
        (sa.Text, "long " * 2000),
        (sa.LargeBinary, bytes(range(256))),
        (sa.Date, date(2024, 2, 29)),
        (sa.DateTime, datetime(2024, 2, 29, 1, 2, 3)),
        (sa.Interval, timedelta(days=2, seconds=3)),
        (sa.Uuid, uuid.UUID(int=7)),
        (sa.Enum(Mood, name=unique("mood")), Mood.sad),
        (sa.PickleType, {1, 2}),
        (Tags, ["a", "b"]),
        (Shouted, "quiet"),
    ]
    if url.startswith("postgresql") or hasattr(oracle, "JSON"):  # since SQLAlchemy 2.1
        cases.append((sa.JSON, {"a": [1, None, "é"]}))
    round_trip(both, make_table(url, key(), *columns_for(cases)), cases)


def test_postgresql_types(pg_url, make_both, make_table):
    cases = [
        (postgresql.JSONB, {"a": {"b": 1.5}}),
        (sa.ARRAY(sa.Integer), [[1, 2], [3, None]]),
        (sa.ARRAY(sa.Enum(Mood, name=unique("mood"))), [Mood.glad, Mood.sad]),
        (sa.ARRAY(Tags, dimensions=1), [["a", "b"], ["c"]]),
        (postgresql.INT4RANGE, postgresql.Range(1, 5)),
        (postgresql.INET, ip_address("10.0.0.1")),
        (sa.DateTime(timezone=True), datetime(2024, 1, 1, tzinfo=UTC)),
    ]
    table = make_table(pg_url, key(), *columns_for(cases))
    round_trip(make_both(pg_url), table, cases)


def columns_for(cases):
    return [Column(f"c{n}", type_) for n, (type_, _) in enumerate(cases)]


def round_trip(both, table, cases):
    values = {f"c{n}": value for n, (_, value) in enumerate(cases)}
    rows = both(
        insert(table).values(id=1, **values),
        (insert(table), {"id": 2, **values}),
        (insert(table), [{"id": 3, **values}, {"id": 4, **dict.fromkeys(values)}]),
        select(table).order_by(table.c.id),
    )
    assert rows == [*((n, *values.values()) for n in (1, 2, 3)), (4, *[None] * len(values))]


def test_defaults_and_onupdate(url, both, make_table):
    def double(context):
        return 2 * context.get_current_parameters()["id"]

    table = make_table(
        url,
        key(),
        Column("fixed", Tags, default=["x", "y"], onupdate=lambda: ["changed"]),
        Column("derived", sa.Integer, default=double),
        Column("in_sql", sa.Integer, default=func.abs(-3), onupdate=func.abs(-4)),
        Column("on_server", sa.Integer, server_default="9"),
    )
    rows = both(
        insert(table).values(id=1),
        (insert(table), [{"id": 2}, {"id": 3}]),
        (insert(table), {"id": 4, "fixed": None}),
        update(table).where(table.c.id == 1).values(on_server=0),
        (update(table).where(table.c.id == bindparam("n")), [{"n": 3, "derived": 0}] * 2),
        select(table).order_by(table.c.id),
    )
    assert rows == [
        (1, ["changed"], 2, 4, 0),
        (2, ["x", "y"], 4, 3, 9),
        (3, ["changed"], 0, 4, 9),
        (4, None, 8, 3, 9),
    ]


def test_returning(url, both, make_table):
    table = make_table(url, key(), Column("tags", Tags), Column("price", sa.Numeric(6, 2)))
    first = insert(table).values(id=1, tags=["a"], price=Decimal("1.50"))
    assert both(first.returning(table)) == [(1, ["a"], Decimal("1.50"))]
    two = first, insert(table).values(id=2)
    changed = both(*two, update(table).values(tags=["b"]).returning(table.c.id, table.c.tags))
    assert sorted(changed) == [(1, ["b"]), (2, ["b"])]
    assert both(*two, delete(table).where(table.c.id == 9).returning(table.c.id)) == []


def test_sequences(url, engine, make_table):
    numbers = sa.Sequence(unique("s"), start=10)
    table = make_table(
        url, Column("id", sa.Integer, numbers, primary_key=True), Column("n", sa.Integer)
    )
    pool, statement = db.pool_of(engine), insert(table).values(n=0)
    with engine.begin() as connection:
        assert connection.scalar(statement.returning(table.c.id)) == 10
    assert pool.fetch_value(statement.returning(table.c.id)) == 11
    assert pool.fetch_all(statement) == []
    assert pool.execute_many(insert(table), [{"n": 1}, {"n": 2}]) == 2
    assert pool.fetch_value(select(numbers.next_value())) == 15
    with pytest.raises(exc.ArgumentError, match="next_value"):
        pool.fetch_value(numbers)


def test_expanding_in(both, items):
    ids = select(items.c.id).order_by(items.c.id)
    named = ids.where(items.c.id.in_(bindparam("ids")), items.c.name != "n2")
    for values in ([1, 2, 3], [4], [], [5, None]):
        expected = [(n,) for n in values if n not in (2, None)]
        assert both(filled(items), (named, {"ids": values})) == expected
    assert both(filled(items), ids.where(items.c.id.not_in([1, 2, 3]))) == [(4,), (5,)]
    pairs = sa.tuple_(items.c.id, items.c.name).in_([(1, "n1"), (2, "no")])
    assert both(filled(items), ids.where(pairs)) == [(1,)]


def test_a_cached_statement_never_keeps_old_values(both, items):
    name = select(items.c.name)
    kept = name.where(items.c.id == bindparam("n", 5))

    def by_lambda(n):
        return sa.lambda_stmt(lambda: name) + (lambda s: s.where(items.c.id == n))

    for n in (1, 2, 3):
        for step in (
            name.where(items.c.id == n),
            name.where(items.c.id.in_([n])),
            name.where(lambda: items.c.id == n),  # noqa: B023
            name.where(items.c.id == sa.literal(n, literal_execute=True)),
            name.where(items.c.id == bindparam("c", callable_=lambda n=n: n, type_=sa.Integer)),
            name.order_by(items.c.id).limit(1).offset(n - 1),
            select(kept.params(n=n).subquery()),
            kept.params(n=n),
            (kept, {"n": n}),
            (kept.params(n=4), {"n": n}),
            by_lambda(n),
            text(f"select name from {items.name} where id = :n").bindparams(n=n),
        ):
            assert both(filled(items), step, step, step) == [(f"n{n}",)], str(step)
        assert both(filled(items), kept) == [("n5",)]


def test_lambda_statements_that_write(both, items):
    def add(n):
        return sa.lambda_stmt(lambda: insert(items).values(id=n))

    assert both(add(1), add(2), select(items.c.id).order_by("id")) == [(1,), (2,)]


def test_text_with_types(both, items):
    write = text(f"insert into {items.name} values (1, :t)").bindparams(bindparam("t", type_=Tags))
    read = text(f"select id, name from {items.name}")
    step = write, {"t": ["a", "b"]}
    assert both(step, read) == [(1, "a,b")]
    assert both(step, read.columns(name=Tags)) == [(1, ["a", "b"])]
    by_place = read.columns(sa.column("first"), sa.column("second", Tags))
    assert both(step, by_place) == [(1, ["a", "b"])]


def test_compound_queries_and_functions(both, items):
    other, low = items.alias(), select(items.c.id).where(items.c.id < 3).cte()
    joined = select(items.c.id, other.c.id).join(other, other.c.id == items.c.id + 4)
    assert both(filled(items), joined) == [(1, 5)]
    union = sa.union_all(select(low), select(items.c.id).where(items.c.id == 5))
    assert sorted(both(filled(items), union)) == [(1,), (2,), (5,)]
    assert both(func.lower("A")) == [("a",)]


def test_odd_names(pg_url, make_both, make_table):
    names = ["select", "Mixed Case", "100%", "a(b)", "a:b"]
    table = make_table(pg_url, *(Column(name, Tags) for name in names))
    values = {name: [name] for name in names}
    found = select(table).where(*(table.c[name].in_([[name]]) for name in names))
    assert make_both(pg_url)((insert(table), values), found) == [tuple(values.values())]


def mapped(items):
    class Base(orm.DeclarativeBase):
        pass

    class Item(Base):
        __table__ = items
        title = items.c.name

    return Item


def test_orm_attributes_are_columns(both, items):
    item = mapped(items)
    rows = both(
        insert(item).values({item.id: 1, item.title: "a"}),
        insert(item).values(id=2, title="b"),
        update(item).where(item.id == 1).values(title="c"),
        delete(item).where(item.title == "b"),
        select(item.id, item.title),
    )
    assert rows == [(1, "c")]


def test_ddl(pool):
    table = sa.Table(
        unique("t"), sa.MetaData(), key(), Column("v", sa.String(9), server_default="5%")
    )
    pool.execute(CreateTable(table))
    pool.execute(insert(table).values(id=1))
    assert pool.fetch_all(select(table)) == [(1, "5%")]
    pool.execute(sa.DDL(f"alter table {table.name} add extra integer"))
    assert pool.fetch_all(f"select * from {table.name}") == [(1, "5%", None)]
    pool.execute(DropTable(table))
    with pytest.raises(exc.DBAPIError):
        pool.fetch_all(select(table))


@pytest.fixture
def tenants(postgres):
    names = [unique("tenant"), unique("Tenant")]
    for name in names:
        postgres.sql(
            f'create schema "{name}"', f"""create table "{name}".who as select '{name}' as name"""
        )
    yield names
    postgres.sql(*(f'drop schema "{name}" cascade' for name in names))


def test_schema_translate_map(pg_url, make_both, make_engine, tenants):
    who = sa.Table("who", sa.MetaData(), Column("name", sa.Text), schema="tenant")
    plain, engine, kept = make_both(pg_url), make_engine(pg_url), select(who)
    for tenant in tenants * 2:
        option = {"schema_translate_map": {"tenant": tenant}}
        assert db.pool_of(engine.execution_options(**option)).fetch_value(kept) == tenant
        assert plain(kept.execution_options(**option)) == [(tenant,)]
        other = kept.execution_options(schema_translate_map={"tenant": tenants[0]})
        assert make_both(pg_url, **option)(other) == [(tenant,)]
    with engine.connect() as connection:
        connection.execution_options(**option)
        direct = db.connection_of(connection)
        direct.copy_in(who, [("more",)])
        assert direct.fetch_all(kept) == [(tenant,), ("more",)]
        direct.execute(DropTable(who))


def test_awkward_text(url, pool):
    sql = """select 'it''s :a', '50% %s %(b)s', 'c\\:d' /* it's :e */ as "f:g" -- it's :h
        from (select 1 as n from dual) x where n = :n"""
    if url.startswith("postgresql"):
        sql = sql.replace(" from dual", "")
    assert pool.fetch_all(sql, {"n": 1}) == [("it's :a", "50% %s %(b)s", "c\\:d")]


def test_awkward_postgresql_text(pg_url, make_pool):
    pool = make_pool(pg_url)
    for sql, expected in (
        (r"select E'it\'s :a' || :v", "it's :av"),
        (r"select '\' || :v || '\'", "\\v\\"),
        ("select $x$ $$ :a $1 $x$ || :v", " $$ :a $1 v"),
        ("select /* a /* it's */ :b */ :v || ':c'", "v:c"),
        ("""select '{"a":1,"b":"c"}'::jsonb ->> 'b' || :v""", "cv"),
        ("select (array['a', 'b', 'c'])[2:3] || :v::text", ["b", "c", "v"]),
        ("select :v::text || :v::text || make_interval(days := 1);", "vv1 day"),
        ("""select '{"v": 1}'::jsonb ? :v and 7 % 4 = 3""", True),
        ("select '100%' like '%0\\%'", True),
    ):
        assert pool.fetch_value(sql, {"v": "v"}) == expected
    assert pool.fetch_value("select '%' || 7 % 4") == "%3"
