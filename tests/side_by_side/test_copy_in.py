"""`copy_in` stores what stock's INSERT of the same rows stores, and refuses what that refuses."""

import itertools
from datetime import date, datetime

import pytest
import sqlalchemy as sa
from hypothesis import event, given
from hypothesis import strategies as st

from tests.side_by_side.values import PATIENCE, WAYS, Sides, cases, own_database, seeded

pytestmark = pytest.mark.timeout(PATIENCE)

FUNCTIONS = """
    create table log (entry text);
    create function note() returns trigger language plpgsql as $$ begin
        execute format('insert into log select count(*) from %I', tg_table_name); return new;
    end $$;
"""
TABLE = "create table {t} (n int, v {real});"
TRIGGER = TABLE + "create trigger noting %s insert on {t} for each %s execute function note()"
LAYOUTS = {
    "plain": TABLE,
    "generated": "create table {t} (n int, v {real}, g int generated always as (2 * n) stored)",
    "dropped": "create table {t} (n int, gone int, v {real}); alter table {t} drop gone",
    "view": "create table {t}_under (n int, v {real}); create view {t} as table {t}_under",
    "rule": TABLE + "create rule r as on insert to {t} do also insert into log values (new.n)",
    "before row": TRIGGER % ("before", "row"),
    "after row": TRIGGER % ("after", "row"),
    "statement": TRIGGER % ("before", "statement"),
    "partitioned": """
        create table {t} (n int, v {real}) partition by list (n);
        create table {t}_0 partition of {t} for values in (0);
        create table {t}_1 partition of {t} default;
        create trigger noting after insert on {t}_1 for each row execute function note()""",
}


class Tables:
    """One table for each layout and real type, made at its first use."""

    def __init__(self, admin):
        self.admin, self._names, self._numbers = admin, {}, itertools.count()
        admin.execute(FUNCTIONS)

    def name(self, layout, real):
        if (layout, real) not in self._names:
            name = self._names[layout, real] = f"t{next(self._numbers)}"
            self.admin.execute(LAYOUTS[layout].replace("{t}", name).replace("{real}", real))
        return self._names[layout, real]

    def emptied(self, name):
        """All that a load left, as the server prints it."""
        queries = (f"delete from {t} as r returning r::text" for t in (name, "log"))
        return [sorted(self.admin.execute(query)) for query in queries]


@pytest.fixture(scope="module")
def database(postgres):
    with own_database(postgres) as (url, admin):
        yield url, Tables(admin)


@pytest.fixture(scope="module", params=WAYS)
def sides(request, database):
    with Sides(database[0], request.param) as sides:
        yield sides


@seeded(200)
@given(
    case=st.integers(1, 3).flatmap(cases),
    layout=st.sampled_from(["plain"] * 24 + list(LAYOUTS)),
    as_mappings=st.booleans(),
)
def test_it_stores_what_stock_inserts(database, sides, case, layout, as_mappings):
    tables = database[1]
    target = name = tables.name(layout, case.real)
    insert = sa.text(f"insert into {name} values (:n, :v)")
    if case.declared is not None:
        columns = sa.Column("n", sa.Integer), sa.Column("v", case.declared)
        target = sa.Table(name, sa.MetaData(), *columns)
        insert = target.insert()
    mappings = [{"n": n, "v": value} for n, value in enumerate(case.values)]
    refusal = sides.outcome(sides.stock.execute, insert, mappings)
    expected = tables.emptied(name)
    rows = mappings if as_mappings else list(enumerate(case.values))
    connection = sides.wait(sides.direct.acquire)
    count = sides.outcome(connection.copy_in, target, rows)
    sides.wait(connection.close)
    actual = tables.emptied(name)
    if isinstance(refusal, Exception):
        event("stock refuses")
        assert isinstance(count, sa.exc.StatementError), refusal
        assert actual == [[], []]
    else:
        assert (count, actual) == (len(rows), expected)


ORACLE_COLUMNS = {
    "whole": (sa.Integer(), st.integers(-(2**31), 2**31 - 1)),
    "price": (sa.Numeric(8, 2), st.decimals(-999, 999, places=3)),
    "word": (sa.String(9), st.text("aé'%: ", max_size=3)),
    "raw_bytes": (sa.LargeBinary(), st.binary(max_size=3)),
    "born": (sa.Date(), st.dates(date(1900, 1, 1))),
    "seen": (sa.TIMESTAMP(), st.datetimes(datetime(1900, 1, 1))),
}


@pytest.fixture(scope="module")
def oracle(oracle_url):
    columns = (sa.Column(name, type_) for name, (type_, _) in ORACLE_COLUMNS.items())
    table = sa.Table("beside_loads", sa.MetaData(), sa.Column("id", sa.Integer), *columns)
    with Sides(oracle_url, "oracledb-blocking") as sides:
        table.create(sides.stock)
        yield sides, table
        table.drop(sides.stock)


@seeded(15)
@given(
    values=st.lists(
        st.tuples(*(st.none() | value for _, value in ORACLE_COLUMNS.values())),
        min_size=1,
        max_size=3,
    )
)
def test_oracle_stores_what_stock_inserts(oracle, values):
    sides, table = oracle
    rows = [(number, *row) for number, row in enumerate(values)]

    def emptied():
        found = sides.stock.execute(table.select().order_by(table.c.id)).all()
        sides.stock.execute(table.delete())
        return found

    sides.stock.execute(table.insert(), [dict(zip(table.c.keys(), r, strict=True)) for r in rows])
    expected = emptied()
    for target, names in ((table, None), (table.name, None), (table.name, table.c.keys())):
        with sides.direct.acquire() as connection:
            connection.copy_in(target, rows, names)
        assert emptied() == expected
