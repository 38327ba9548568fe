"""IN lists beyond what a database takes as separate parameters."""

import enum
import io
import uuid
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import psycopg
import pytest
import sqlalchemy as sa
from sqlalchemy import Column, bindparam, exc, func, insert, select, text, tuple_
from sqlalchemy.dialects import postgresql

from asyncdb import aio as db
from asyncdb.runtime import on_asyncio as runtime
from tests.support import with_driver

MANY = 70_000
# Enough for the rewriting, where the type is what is tested.
SOME = 1500


class Mood(enum.Enum):
    glad = 1
    sad = 2


class Backwards(sa.TypeDecorator):
    impl = sa.String(20)
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value and value[::-1]


class Shouted(sa.TypeDecorator):
    impl = sa.String(20)
    cache_ok = True

    def bind_expression(self, value):
        return func.replace(func.upper(value), "-", "+")


class Defaulted(sa.TypeDecorator):
    impl = sa.String(20)
    cache_ok = True

    def bind_expression(self, value):
        return func.coalesce(value, "none")


@pytest.fixture
def make_rows(make_tables, make_pool):
    async def make(url, **columns):
        """Each column is a type and two values."""
        table = sa.Table(
            f"t_{uuid.uuid4().hex[:8]}",
            sa.MetaData(),
            Column("id", sa.Integer),
            *(Column(name, case[0]) for name, case in columns.items()),
        )
        await make_tables(url, table.metadata)
        rows = [{"id": n, **{name: case[n] for name, case in columns.items()}} for n in (1, 2)]
        await make_pool(url).execute_many(insert(table), rows)
        return table

    return make


def matching(table, *conditions):
    """The sum of the ids: 0 for no row, 1 or 2 for that row, and 3 for both."""
    return select(func.coalesce(func.sum(table.c.id), 0)).where(*conditions)


async def test_70_000_values(pg_url, make_way, make_rows):
    way, table = make_way(pg_url), await make_rows(pg_url, word=(Shouted, "a-1", "b-2"))
    ids, words = list(range(2, MANY)), [f"b-{n}" for n in range(2, MANY)]
    twice = bindparam("ids", expanding=True)
    for expected, *conditions in (
        (2, table.c.id.in_(ids)),
        (1, table.c.id.not_in(ids)),
        (2, table.c.id.in_([None, *ids])),
        (0, table.c.id.not_in([*ids, None])),
        (2, table.c.id > 0, table.c.id.in_(ids), table.c.id.in_([1, 2]), table.c.id.not_in([9])),
        (2, table.c.word.in_(words), table.c.id.in_(ids)),
        (1, table.c.word.not_in(words)),
        (2, tuple_(table.c.id, table.c.id + 1).in_([(n, n + 1) for n in ids])),
    ):
        assert await way.run(matching(table, *conditions)) == expected
    statement = matching(table, table.c.id.in_(twice), (table.c.id + 1).in_(twice))
    for values, expected in ((ids, 2), ([1, 2], 1), ([], 0), (tuple(ids), 2)):
        assert await way.run(statement, {"ids": values}) == expected
    by_text = text(f"select sum(id) from {table.name} where id not in :ids").bindparams(twice)
    assert await way.run(by_text, {"ids": ids}) == 1
    assert await way.run(sa.delete(table).where(table.c.id.in_(ids)).returning(table.c.id)) == 2


async def test_each_type_matches_as_in_a_short_list(pg_url, make_way, make_rows):
    moment = datetime(2024, 1, 1, tzinfo=UTC)
    cases = {
        "mood": (sa.Enum(Mood, name=f"Mood {uuid.uuid4().hex[:8]}"), Mood.glad, Mood.sad),
        "uuid": (sa.Uuid, uuid.UUID(int=1), uuid.UUID(int=2)),
        "uuid_text": (sa.Uuid(as_uuid=False), str(uuid.UUID(int=1)), str(uuid.UUID(int=2))),
        "backwards": (Backwards, "ab", "ba"),
        "collated": (sa.String(5, collation="C"), "a", "{b,\"'"),
        "padded": (sa.CHAR(4), "ab", "ac"),
        "price": (sa.Numeric(6, 2), Decimal("1.25"), Decimal("2.50")),
        "ratio": (sa.Double, 0.1, 0.2),
        "big": (sa.BigInteger, 1, 2**40),
        "flag": (sa.Boolean, False, True),
        "day": (sa.Date, date(2024, 1, 1), date(2024, 1, 2)),
        "moment": (sa.DateTime(timezone=True), moment, moment + timedelta(hours=1)),
        "span": (sa.Interval, timedelta(1), timedelta(2)),
        "raw": (sa.LargeBinary, b"\0", b"\1"),
        "100% (odd)": (sa.Integer, 1, 2),
    }
    way, table = make_way(pg_url), await make_rows(pg_url, **cases)
    sent = []
    for name, (_, _, second) in cases.items():
        column, pair = table.c[name], tuple_(table.c.id, table.c[name])
        for condition, expected in (
            (column.in_([second] * SOME + [None]), 2),
            (column.not_in([second] * SOME), 1),
            (pair.in_([(n, second) for n in range(SOME)]), 2),
            (pair.not_in([(n, second) for n in range(SOME)]), 1),
        ):
            statement = matching(table, condition)
            assert await way.run(statement) == expected, name
            sent.append(statement.compile(way.engine).construct_expanded_state().parameters)
    assert max(map(len, sent)) <= 3


async def test_values_are_not_cut_to_fit_the_column(pg_url, make_way, make_rows):
    cases = {"code": (sa.String(2), "ab", "cd"), "padded": (sa.CHAR(2), "ab", "cd")}
    way, table = make_way(pg_url), await make_rows(pg_url, **cases)
    for column in (table.c.code, table.c.padded):
        assert await way.run(matching(table, column.in_(["abc"] * SOME))) == 0
        pairs = tuple_(table.c.id, column).in_([(1, "abc")] * SOME)
        assert await way.run(matching(table, pairs)) == 0


async def test_mixed_values(pg_url, make_way, make_rows):
    moment = datetime(2024, 1, 1, tzinfo=UTC)
    table = await make_rows(
        pg_url,
        price=(sa.Numeric(8, 2), 1, Decimal("2.5")),
        moment=(sa.DateTime(timezone=True), moment, moment + timedelta(hours=1)),
    )
    way = make_way(pg_url)
    prices = [Decimal(9), 2.5, *range(3, MANY)]
    assert await way.run(matching(table, table.c.price.in_(prices))) == 2
    elsewhere = moment.astimezone(timezone(timedelta(hours=1)))
    for naive in ([], [datetime(1999, 1, 1)]):
        moments = [*naive, *[elsewhere] * SOME, *naive]
        assert await way.run(matching(table, table.c.moment.in_(moments))) == 1


async def test_what_cannot_be_an_array_is_expanded_as_usual(pg_url, make_way, make_rows):
    table = await make_rows(
        pg_url, word=(Defaulted, "a", None), numbers=(sa.ARRAY(sa.Integer), [1], [2, 3])
    )
    way = make_way(pg_url)
    assert await way.run(matching(table, table.c.word.in_(["b"] * SOME + [None]))) == 2
    assert await way.run(matching(table, table.c.numbers.in_([[2, 3]] * SOME))) == 2


async def test_oracle_gets_lists_of_at_most_1000(oracle_url, make_way, make_rows):
    way, table = make_way(oracle_url), await make_rows(oracle_url)
    ids = list(range(1010, 1, -1))
    for condition, expected in ((table.c.id.in_(ids), 2), (table.c.id.not_in(ids), 1)):
        statement = matching(table, condition, table.c.id < 3)
        assert await way.run(statement) == expected
        # The Mirror has no such limit, so only the SQL shows it.
        sql = statement.compile(way.engine).construct_expanded_state().statement
        lists = [part.partition(")")[0].count(":") for part in sql.split(" IN (")[1:]]
        assert lists == [1000, 9]


async def test_oracle_splits_between_bind_expressions(oracle_url, make_engine, make_rows):
    class Rounded(sa.TypeDecorator):
        impl = sa.Integer
        cache_ok = True

        def bind_expression(self, value):
            return func.round(func.abs(value), sa.literal_column("0"))

    engine, table = make_engine(oracle_url), await make_rows(oracle_url, n=(Rounded, 1, 2))
    statement = matching(table, table.c.n.in_(range(-1002, -1)))
    assert await db.pool_of(engine).fetch_value(statement) == 2
    sql = statement.compile(engine).construct_expanded_state().statement
    assert [part.count("round(abs(") for part in sql.split(" IN (")[1:]] == [1000, 1]


def declared(table, **types):
    """The same table as an application might declare it, with other types than it has."""
    return sa.table(table.name, *(sa.column(c.name, types.get(c.name, c.type)) for c in table.c))


@pytest.mark.parametrize("length", [1000, 1001])
async def test_values_take_the_type_of_the_real_column(pg_url, make_way, make_rows, length):
    real = await make_rows(
        pg_url,
        price=(sa.REAL, 0.1, 2.0**24),
        day=(sa.Date, date(2025, 1, 1), date(2025, 1, 2)),
        span=(postgresql.INT4RANGE, postgresql.Range(1, 3), postgresql.Range(5, 7)),
    )
    way, table = make_way(pg_url), declared(real, price=sa.Numeric)
    # asyncpg drops the time of day, and psycopg sends it.
    by_day = 1 if "asyncpg" in pg_url else 0
    for condition, expected in (
        (table.c.price.in_([Decimal("0.1")] * length), 1),
        (table.c.price.not_in([Decimal("0.1")] * length), 2),
        (sa.column("price", sa.Integer).in_([2**24 + 1] * length), 2),
        (tuple_(table.c.id, table.c.day).in_([(1, datetime(2025, 1, 1, 9))] * length), by_day),
        (tuple_(table.c.id, table.c.span).in_([(1, postgresql.Range(1, 3))] * length), 1),
    ):
        assert await way.run(matching(table, condition)) == expected


async def test_a_tuple_ignores_case_in_a_citext_column(pg_url, system_postgres, make_way):
    way = make_way(with_driver(system_postgres.url, sa.make_url(pg_url).get_driver_name()))
    await way.run("create extension if not exists citext")
    row = text("(select 1 as id, 'Ada'::citext as email) t")
    pair = tuple_(sa.column("id", sa.Integer), sa.column("email", sa.String))
    pairs = [(n, "ada") for n in range(MANY)]
    assert await way.run(select(func.count()).select_from(row).where(pair.in_(pairs))) == 1


async def test_a_rewritten_list_can_use_an_index(pg_url, make_pool):
    table = sa.table("t", sa.column("id", sa.BigInteger), sa.column("name", sa.String))
    ids = range(2**40, 2**40 + SOME)
    async with make_pool(pg_url).transaction() as conn:
        await conn.execute("create temp table t (id bigint primary key, name text)")
        for method in ("seqscan", "hashjoin", "mergejoin"):
            await conn.execute(f"set local enable_{method} = off")
        for left, items in (("id", list(ids)), ("(id, name)", [(n, "a") for n in ids])):
            type_ = tuple_(*table.c).type if "," in left else sa.BigInteger
            explain = text(f"explain select * from t where {left} in :items").bindparams(
                bindparam("items", items, expanding=True, type_=type_)
            )
            plan = "".join(row[0] for row in await conn.fetch_all(explain))
            assert "Index Cond" in plan
            assert "CASE" not in plan


async def test_short_lists_that_pass_the_limit_together(pg_url, make_way, make_rows):
    way, table = make_way(pg_url), await make_rows(pg_url)
    lists = (table.c.id.in_(range(start, start + 1000)) for start in range(2, MANY, 1000))
    assert await way.run(matching(table, sa.or_(*lists))) == 2


async def test_70_000_values_wrapped_in_coalesce(pg_url, make_way, make_rows):
    table = await make_rows(pg_url, word=(Defaulted, "a", None))
    condition = table.c.word.in_(["b"] * MANY + [None])
    assert await make_way(pg_url).run(matching(table, condition)) == 2


async def test_an_export_takes_long_lists(pg_url, make_pool, make_rows):
    table, output = await make_rows(pg_url, word=(sa.String, "a", "b")), io.StringIO()
    pairs = tuple_(table.c.id, table.c.word).in_([(n, "b") for n in range(MANY)])
    async with make_pool(pg_url).acquire() as conn:
        await conn.copy_out(select(table).where(pairs), output)
    assert output.getvalue() == "2,b\n"


async def test_a_list_with_no_safe_form_is_refused_past_the_limit(url, make_way):
    limit = 32_767 if "asyncpg" in url else 65_535
    type_ = sa.Integer if "oracle" in url else sa.ARRAY(sa.Integer)
    value = 1 if "oracle" in url else [1]
    # The table does not exist, so a statement that was sent would fail in other words.
    table = sa.table("nowhere", sa.column("v", type_))
    with pytest.raises(exc.StatementError, match=f"{limit + 1:,} parameters.*{limit:,}.*copy_in"):
        await make_way(url).run(select(table).where(table.c.v.in_([value] * (limit + 1))))


def sent_to_oracle(condition, version):
    dialect = sa.make_url("oracle+asyncdb://").get_dialect()(paramstyle="named")
    dialect.server_version_info = (version, 0)
    return select(1).where(condition).compile(dialect=dialect).construct_expanded_state().statement


def lists_sent(condition, version=19):
    """The length of each IN list in what Oracle would get."""
    sql = sent_to_oracle(condition, version)
    return [part.partition(")")[0].count(":") for part in sql.split(" IN (")[1:]]


def test_oracle_repeats_only_a_left_side_that_is_safe_to_repeat():
    n, ids = sa.column("n", sa.Integer), range(1001)
    for left in (
        n + 5,
        func.nvl(n, 0),
        sa.case((n.in_([1]), 1), else_=2),
        sa.cast(n, sa.Float),
        func.count(),
    ):
        assert max(lists_sent(left.in_(ids))) == 1000
    for left in (
        func.dbms_random.value(n),
        func.next_ticket(),
        sa.literal_column("next_ticket"),
        sa.Sequence("s").next_value(),
        select(n).scalar_subquery(),
    ):
        assert lists_sent(left.in_(ids), version=23) == [1001]
        sql = sent_to_oracle(left.not_in(ids), version=19)
        assert (sql.count(", 0) NOT IN (("), sql.count(", 0)")) == (1, 1002)


def test_oracle_does_not_split_a_list_over_the_limit_on_binds():
    n = sa.column("n", sa.Integer)
    assert len(lists_sent(n.in_(range(65_535)))) == 66
    assert lists_sent((n + 5).in_(range(65_534))) == [65_534]


async def test_a_cursor_that_binds_on_the_client_gets_the_plain_list(
    postgres_url, make_engine, make_rows
):
    url = with_driver(postgres_url, "psycopg")
    table = await make_rows(url, word=(sa.String(5), "a", "b"))
    factory = psycopg.AsyncClientCursor if runtime.IS_ASYNC else psycopg.ClientCursor
    async with make_engine(url, connect_args={"cursor_factory": factory}).connect() as connection:
        pairs = tuple_(table.c.id, table.c.word).in_([(n, "b") for n in range(SOME)])
        assert await connection.scalar(matching(table, pairs)) == 2
        assert await connection.scalar(matching(table, table.c.id.in_(range(2, MANY)))) == 2


async def test_past_the_limit_a_left_side_may_filter_or_hold_a_short_list(
    pg_url, make_way, make_rows
):
    way, table = make_way(pg_url), await make_rows(pg_url, price=(sa.Numeric, 1, 2))
    prices = [Decimal(n) for n in range(2, MANY)]
    chosen = sa.case((table.c.id.in_([2, 3]), table.c.price), else_=Decimal(0))
    assert await way.run(matching(table, chosen.in_(prices))) == 2
    total = func.sum(table.c.price).filter(table.c.id > 0)
    assert await way.run(select(total.in_(prices))) is True


async def test_a_long_list_keeps_the_plan_of_a_short_one(pg_url, make_engine, make_rows):
    real = await make_rows(pg_url, big=(sa.BigInteger, 1, 2))
    table = declared(real, big=sa.Integer)
    pairs = tuple_(table.c.id, table.c.big).in_([(n, n) for n in range(SOME)])
    async with make_engine(pg_url).connect() as connection:

        async def plan(condition):
            compiled = select(table.c.id).where(condition).compile(connection)
            state = compiled.construct_expanded_state()
            values = state.positional_parameters if state.positiontup else state.parameters
            rows = await connection.exec_driver_sql(f"explain {state.statement}", values)
            return " ".join(rows.scalars())

        # The server hashes only an array of the column's own type.
        assert "::bigint[]" in await plan(table.c.big.in_(range(SOME)))
        assert "SubPlan" not in await plan(pairs | (table.c.id == 7))


async def test_a_numbered_parameter_in_a_subscript_is_no_slice(pg_url, make_pool):
    pool = make_pool(pg_url)
    assert await pool.fetch_value("select (array[5, 6])[:1]", {"1": 2}) == 6
    assert await pool.fetch_value("select (array[5, 6])[:1]") == [5]
