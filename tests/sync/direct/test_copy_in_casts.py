# Generated from tests/aio/direct/test_copy_in_casts.py by `make generate`. Do not edit.
"""copy_in stores what an INSERT would, and uses COPY wherever that is known to do so."""

import uuid
from datetime import datetime, timedelta, timezone
from decimal import Decimal

import pytest
import sqlalchemy as sa
from sqlalchemy import exc, select
from sqlalchemy.dialects.postgresql import JSONB

from asyncdb import sync as db


@pytest.mark.parametrize("row", [(1, uuid.UUID(int=7)), (1, True), (5.0, "a")])
def test_psycopg_stores_what_an_insert_would(postgres_url, make_pool, make_items, row):
    url = postgres_url.replace("://", "+psycopg://")
    copied, inserted = make_items(url), make_items(url)
    with make_pool(url).acquire() as connection:
        connection.copy_in(copied, [row])
        connection.execute(inserted.insert().values(row))
        assert connection.fetch_all(select(copied)) == connection.fetch_all(select(inserted))


AWARE = datetime(2025, 1, 1, 12, tzinfo=timezone(timedelta(hours=5)))
ID = uuid.UUID(int=5)


@pytest.fixture
def conn(pg_url):
    with db.connect(pg_url) as connection:
        connection.execute("set timezone = 'UTC'")
        yield connection


@pytest.fixture
def copies(conn):
    """`await copies(table, rows)` loads them, and tells whether it was by COPY."""

    def load(table, rows):
        conn.copy_in(table, rows)
        return conn.fetch_value("select bool_and(road ilike '%copy %') from t")

    return load


ROAD = "road text default current_query()"


def declared(type_):
    return "t" if type_ is None else sa.Table("t", sa.MetaData(), sa.Column("v", type_))


@pytest.mark.parametrize(
    ("pg_url", "real", "type_", "value", "stored"),
    [
        ("psycopg", "timestamp", None, AWARE, "2025-01-01 07:00:00"),
        ("psycopg", "text", None, ID, str(ID)),
        ("psycopg", "timestamp[]", sa.ARRAY(sa.DateTime), [AWARE], '{"2025-01-01 07:00:00"}'),
        ("psycopg", "text[]", sa.ARRAY(sa.Text), [ID], f"{{{ID}}}"),
        ("psycopg", "numeric(10,2)", sa.Numeric(10, 2), 0.145 * 3, "0.44"),
        ("psycopg", "real", sa.REAL, 1 + 2**-24, "1"),
        ("psycopg", "interval day", None, "5", "00:00:00"),
        ("asyncpg", "numeric(10,2)", sa.Float, 2.675, "2.68"),
        ("asyncpg", "numeric", sa.Numeric(10, 1), Decimal("2.66"), "2.7"),
        ("asyncpg", "int", sa.Numeric, 2.6, "3"),
        ("asyncpg", "varchar(2)[]", sa.ARRAY(sa.String(2)), ["abc"], "{ab}"),
    ],
    indirect=["pg_url"],
)
def test_a_value_is_converted_as_in_an_insert(conn, real, type_, value, stored):
    conn.execute(f"create temp table t (v {real})")
    conn.copy_in(declared(type_), [(value,)])
    assert conn.fetch_value("select v::text from t") == stored


def test_ordinary_loads_use_copy(conn, copies):
    conn.execute("create type pg_temp.mood as enum ('glad')")
    conn.execute("create domain pg_temp.code as varchar(5)")
    for real, type_, value in (
        ("int", sa.Integer, 1),
        ("bigint", sa.Integer, 1),
        ("text", sa.String(9), "a"),
        ("char(2)", sa.CHAR(2), "a"),
        ("code", sa.String(5), "a"),
        ("mood", sa.Enum("glad", name="mood"), "glad"),
        ("numeric(8,2)", sa.Numeric(8, 2), Decimal("1.25")),
        ("numeric(8,2)", sa.Numeric(8, 2), 1.25),
        ("real", sa.REAL, 0.1),
        ("float8", sa.Float, 0.1),
        ("bool", sa.Boolean, True),
        ("bytea", sa.LargeBinary, b"a"),
        ("uuid", sa.Uuid, ID),
        ("date", sa.Date, AWARE.date()),
        ("time", sa.Time, AWARE.time()),
        ("timestamp", sa.DateTime, datetime(2025, 1, 1)),
        ("timestamptz", sa.DateTime(timezone=True), AWARE),
        ("interval", sa.Interval, timedelta(1)),
        ("json", sa.JSON, {"a": 1}),
        ("jsonb", JSONB, {"a": 1}),
        ("int[]", sa.ARRAY(sa.Integer), [[1], [None]]),
        ("varchar(2)[]", sa.ARRAY(sa.String(2)), ["ab"]),
    ):
        conn.execute(f"create temp table t (v {real}, {ROAD})")
        assert copies(declared(type_), [(value,), (None,)]), real
        if "json" not in real:
            assert copies("t", [{"v": value}]), real
        conn.execute("drop table t")


NOTE = """create function pg_temp.note() returns trigger language plpgsql
    as $$ begin insert into log select count(*) from t; return new; end $$"""
TRIGGER = "create trigger n %s on t for each %s execute function pg_temp.note()"


@pytest.mark.parametrize(
    ("ddl", "by_copy", "logged"),
    [
        ("create rule r as on insert to t do also insert into log values (new.v)", False, [7, 8]),
        (TRIGGER % ("after insert", "row"), False, [1, 2]),
        (TRIGGER % ("before insert", "statement"), False, [0, 1]),
        (TRIGGER % ("before insert", "row"), True, [0, 1]),
        (TRIGGER % ("after update", "row"), True, []),
    ],
)
def test_rules_and_triggers_see_each_row(conn, copies, ddl, by_copy, logged):
    for sql in (f"create temp table t (v int, {ROAD})", "create temp table log (n int)", NOTE, ddl):
        conn.execute(sql)
    assert copies("t", [{"v": 7}, {"v": 8}]) == by_copy
    assert [row.n for row in conn.fetch_all("select n from log order by n")] == logged


def test_partitions_and_generated_columns_allow_copy(conn, copies):
    columns = f"v int, twice int generated always as (2 * v) stored, w int, {ROAD}"
    conn.execute(f"create temp table t ({columns}) partition by list (v)")
    conn.execute("create temp table part partition of t default")
    assert copies("t", [{"v": 1, "w": 5}])
    conn.copy_in("t", [(2, 6, "")])
    assert conn.fetch_all("select v, twice, w from t order by v") == [(1, 2, 5), (2, 4, 6)]
    with pytest.raises(exc.ArgumentError, match="row 1 has 2 values for 3 columns"):
        conn.copy_in("t", [(3, 7)])


def test_a_policy_applies(conn):
    with conn.transaction():
        conn.execute("create temp table t (v int) on commit drop")
        conn.execute("alter table t enable row level security")
        conn.execute("create policy small on t using (v < 5)")
        conn.execute("grant all on t to public")
        conn.execute("set local role pg_monitor")
        assert conn.copy_in("t", [(1,)]) == 1
        with pytest.raises(exc.DBAPIError, match="violates row-level security"):
            conn.copy_in("t", [(9,)])


def test_an_identity_column_takes_values_by_either_road(conn):
    conn.execute("create temp table t (v int generated always as identity)")
    conn.execute("create temp view seen as table t")
    conn.copy_in("t", [(7,)])
    conn.copy_in("seen", [(8,)])
    conn.copy_in(declared(sa.Numeric), [(9,)])
    assert conn.fetch_all("select v from t order by v") == [(7,), (8,), (9,)]


def test_a_column_that_is_left_out_is_filled_as_in_an_insert(conn):
    conn.execute("create domain pg_temp.required as int not null")
    conn.execute("create temp table t (v int, other required)")
    with pytest.raises(exc.IntegrityError):
        conn.copy_in("t", [{"v": 1}])
    conn.execute(
        "create function pg_temp.seen() returns int stable return (select count(*) from t)"
    )
    conn.execute("alter table t alter other set default pg_temp.seen()")
    conn.copy_in("t", [{"v": 1}, {"v": 2}])
    assert conn.fetch_all("select * from t order by v") == [(1, 0), (2, 1)]


def test_oracle_keeps_microseconds(oracle_url, make_tables, make_pool):
    columns = sa.Column("id", sa.Integer), sa.Column("seen", sa.TIMESTAMP)
    table = sa.Table(f"t_{uuid.uuid4().hex[:8]}", sa.MetaData(), *columns)
    make_tables(oracle_url, table.metadata)
    moment = datetime(2020, 1, 2, 3, 4, 5, 678901)
    with make_pool(oracle_url).acquire() as conn:
        for first in (None, moment.replace(microsecond=0), moment):
            for names in (None, ["id", "seen"]):
                conn.copy_in(table.name, [(1, first), (2, moment)], names)
                assert conn.fetch_all(select(table).order_by("id")) == [
                    (1, first),
                    (2, moment),
                ]
                conn.execute(table.delete())


def test_a_column_may_have_a_name_that_only_the_server_reserves(pg_url, make_pool):
    with make_pool(pg_url).acquire() as connection:
        connection.execute('create temp table reserved ("collation" text, "lateral" int)')
        assert connection.copy_in("reserved", [("a", 1)]) == 1
        assert connection.fetch_all("table reserved") == [("a", 1)]


def test_a_check_sees_the_rows_that_went_before(pg_url, make_pool):
    with make_pool(pg_url).acquire() as connection:
        connection.execute("create temp table quota (n int)")
        connection.execute(
            "create function pg_temp.used() returns int8 language sql"
            " as 'select count(*) from quota'"
        )
        connection.execute("alter table quota add check (pg_temp.used() < 2)")
        with pytest.raises(db.CheckViolation):
            connection.copy_in("quota", [(1,), (2,), (3,)])
