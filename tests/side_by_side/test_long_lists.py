"""A rewritten IN list gives the answers that stock's plain one gives.

Stock cannot run a list beyond the limits, so most examples lower them and keep the lists short.
"""

import itertools
import re
from contextlib import suppress
from unittest import mock

import psycopg
import pytest
import sqlalchemy as sa
from hypothesis import event, given
from hypothesis import strategies as st

from asyncdb.sql import long_lists
from tests.side_by_side.values import FAMILIES, PATIENCE, WAYS, Sides, cases, own_database, seeded

pytestmark = pytest.mark.timeout(PATIENCE)

# Past the limit, where stock fails too. All but the first are the server's, and are in the manual.
REFUSAL = re.compile(
    r'No array is known|types "char" and .* cannot be matched'
    r"|could not find array type for|operator does not exist: .*\[\] (=|<>) "
)
NUMBERS = itertools.count()
REAL_TYPES = sorted({real for family in FAMILIES for real in family.real})


def table_name(real):
    return f"of_type_{REAL_TYPES.index(real)}"


@pytest.fixture(scope="module")
def database(postgres):
    """A table for each real type, with each sample that the type can hold, and a NULL."""
    with own_database(postgres) as (url, admin):
        for real in REAL_TYPES:
            admin.execute(f"create table {table_name(real)} (id serial, n int, v {real})")
            samples = [each for f in FAMILIES if real in f.real for s in f.samples for each in s]
            insert = f"insert into {table_name(real)} (n, v) values (%s, %s::{real})"
            for number, value in enumerate([None, *samples]):
                with suppress(psycopg.Error):
                    admin.execute(insert, (number % 3 or None, value))
        yield url


@pytest.fixture(scope="module", params=WAYS)
def sides(request, database):
    with Sides(database, request.param) as sides:
        yield sides


def selected(table, condition):
    """True, false or NULL for each row, where a WHERE would not tell the last two apart."""
    return sa.select(table.c.id, condition).order_by(table.c.id)


def in_text(table, left, items):
    sql = f"select id, 'in (:x)', {left} /* , */ not in :items from {table.name} order by id"
    items = sa.bindparam(
        "items", items, expanding=True, type_=table.c.v.type if left == "v" else None
    )
    return sa.text(sql.replace(":x", r"\:x")).bindparams(items)


def used_twice(table, values):
    items = sa.bindparam("items", values, expanding=True, type_=table.c.v.type)
    return selected(table, sa.or_(table.c.v.in_(items) & (table.c.n > 1), table.c.v.not_in(items)))


def pairs(values):
    return [([1, 2, None, 1][index % 4], value) for index, value in enumerate(values)]


SHAPES = {
    "in": lambda t, values: selected(t, t.c.v.in_(values)),
    "not in": lambda t, values: selected(t, t.c.v.not_in(values)),
    "where": lambda t, values: selected(t, t.c.n).where(t.c.n.in_([1, 2]), t.c.v.in_(values)),
    "twice": used_twice,
    "call": lambda t, values: selected(t, sa.func.coalesce(t.c.v, t.c.v).in_(values)),
    "case": lambda t, values: selected(t, sa.case((t.c.n > 1, t.c.v)).in_(values)),
    "nested": lambda t, values: selected(t, t.c.v.in_(values).in_([True, True])),
    "tuple": lambda t, values: selected(t, sa.tuple_(t.c.n, t.c.v).in_(pairs(values))),
    "not tuple": lambda t, values: selected(t, sa.tuple_(t.c.n + 0, t.c.v).not_in(pairs(values))),
    "tuple of one": lambda t, values: selected(t, sa.tuple_(t.c.v).in_([(v,) for v in values])),
    "text": lambda t, values: in_text(t, "v", values),
    "text tuple": lambda t, values: in_text(t, "(n, v)", pairs(values)),
}


def limits(mode):
    if mode == "past the limit":
        return mock.patch.dict(long_lists.MOST_PARAMETERS, asyncpg=5, psycopg=5)
    return mock.patch.object(long_lists, "LONGEST", 2 if mode == "long" else long_lists.LONGEST)


@seeded(200)
@given(
    case=st.integers(2, 4).flatmap(cases),
    shape=st.sampled_from(list(SHAPES)),
    mode=st.sampled_from(["long", "past the limit"] * 10 + ["really long"]),
)
def test_postgresql_finds_what_stock_finds(sides, case, shape, mode):
    columns = sa.column("id"), sa.column("n", sa.Integer), sa.column("v", case.declared)
    values = case.values * (501 // len(case.values) * 2 + 2 if mode == "really long" else 3)
    statement = SHAPES[shape](sa.table(table_name(case.real), *columns), values)
    if isinstance(statement, sa.Select):
        # SQLAlchemy's cache would give an untyped tuple the types of an earlier example's values.
        statement = statement.suffix_with(f"/* {next(NUMBERS)} */")
    expected = sides.outcome(sides.stock.execute, statement)
    if isinstance(expected, Exception):
        event("stock refuses")
        return
    expected = expected.all()
    with limits(mode):
        for run in (sides.engine.execute, sides.direct.fetch_all):
            actual = sides.outcome(run, statement)
            if mode == "past the limit" and REFUSAL.search(str(actual)):
                event("refused")
            elif isinstance(actual, Exception):
                raise actual
            else:
                assert list(actual) == expected


@pytest.fixture(scope="module")
def oracle(oracle_url):
    metadata = sa.MetaData()
    table = sa.Table(
        "beside_lists", metadata, *(sa.Column(n, sa.Integer) for n in ("id", "a", "b"))
    )
    rows = [(a, b) for a in (1, 2, 3, None) for b in (1, 2, None)]
    with Sides(oracle_url, "oracledb-blocking") as sides:
        metadata.create_all(sides.stock, checkfirst=False)
        sides.stock.execute(
            table.insert(), [{"id": n, "a": a, "b": b} for n, (a, b) in enumerate(rows)]
        )
        yield sides, table
        metadata.drop_all(sides.stock, checkfirst=False)


@st.composite
def oracle_conditions(draw, table, depth=2):
    a, b = table.c.a, table.c.b
    if depth and draw(st.booleans()):
        first, second = (draw(oracle_conditions(table, depth - 1)) for _ in range(2))
        nested = sa.case((first, 1), else_=2).in_([1, 3, 4, 5])
        return draw(st.sampled_from([first & second, first | second, ~(first & second), nested]))
    number = st.sampled_from([1, 2, 3, 4, None])
    lefts = [a, b, 4 - a, -a + b, a * (b + 1), sa.func.coalesce(a, 2), sa.case((a > 1, b))]
    left = draw(
        st.sampled_from([*lefts, sa.literal_column("a = 1 or b").label("x"), sa.tuple_(a, b)])
    )
    item = st.tuples(number, number) if isinstance(left, sa.Tuple) else number
    items = draw(st.lists(item, min_size=1, max_size=5))
    return left.not_in(items) if draw(st.booleans()) else left.in_(items)


@seeded(40)
@given(data=st.data())
def test_oracle_finds_what_stock_finds(oracle, data):
    sides, table = oracle
    statement = sa.select(table.c.id).where(data.draw(oracle_conditions(table))).order_by("id")
    expected = sides.stock.execute(statement).all()
    with limits("long"):
        assert sides.engine.execute(statement).all() == expected
        assert sides.direct.fetch_all(statement) == expected
