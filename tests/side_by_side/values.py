"""Column types and values for the property tests, and the ways to run a statement on both sides.

A column is drawn as two types, the real one and the declared one, because applications often
declare something close to what the database has. Values come mostly from the same family.
"""

import asyncio
import enum
import inspect
import ipaddress
import os
import secrets
import uuid
from contextlib import contextmanager
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import NamedTuple

import hypothesis
import psycopg
import sqlalchemy as sa
from hypothesis import strategies as st
from sqlalchemy.dialects import postgresql as pg
from sqlalchemy.ext.asyncio import create_async_engine

import asyncdb
from tests.support import with_driver


def seeded(examples):
    """The same examples on each run, unless ASYNCDB_TEST_SEED picks others."""
    seed = os.environ.get("ASYNCDB_TEST_SEED")
    settings = hypothesis.settings(
        max_examples=examples * int(os.environ.get("ASYNCDB_TEST_EFFORT", "1")),
        derandomize=not seed,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    return lambda test: settings(hypothesis.seed(seed)(test) if seed else test)


# The seconds that a test may take, which grow with the number of examples.
PATIENCE = 120 * int(os.environ.get("ASYNCDB_TEST_EFFORT", "1"))


class Mood(enum.Enum):
    glad = 1
    sad = 2


class Backwards(sa.TypeDecorator):
    impl = sa.String
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value and value[::-1]


class Lowered(sa.TypeDecorator):
    impl = sa.String
    cache_ok = True

    def bind_expression(self, value):
        return sa.func.lower(sa.func.coalesce(value, sa.literal_column("'a'")))


class Absolute(sa.TypeDecorator):
    impl = sa.Integer
    cache_ok = True

    def bind_expression(self, value):
        return sa.func.abs(value)


TYPES = """
    create type mood as enum ('glad', 'sad');
    create domain positive as integer check (value > 0);
    create domain short as varchar(3);
    create domain ratio as real;
    create domain days as interval day;
    create domain shorter as short check (value <> 'a');
"""
_NOON = datetime(2025, 1, 1, 12)
_EAST = timezone(timedelta(hours=5, minutes=7))
_INTEGERS = [0, 1, 2, -1, 40_000, 2**24, 2**24 + 1, 2**31 - 1, 2**31, 2**53, 2**53 + 1, 2**64]
_FLOATS = [0.1, 1.0, -0.0, 2.5, 2.675, 0.145 * 3, 1 + 2**-24, 2.0**53, 1e-40, 1e39, float("nan")]
_DECIMALS = [*map(Decimal, ("0.1", "1", "1.00", "-0", "2.5", "2.675", "16777217", "1e20", "NaN"))]
_STRINGS = ["a", "A", "a ", "", "abc", "abcd", "abc  ", "NULL", "1", 'é{,"\\}\t\n', "\\N", "\\."]
_UUIDS = [uuid.UUID(int=5), uuid.UUID(int=2**127)]
_NAIVE = [_NOON, datetime(2025, 1, 1), _NOON.replace(microsecond=555_555), datetime(1, 1, 2)]
_AWARE = [_NOON.replace(tzinfo=zone) for zone in (UTC, _EAST, timezone(timedelta(hours=17)))]
_NO_NUL = st.characters(exclude_characters="\0", codec="utf-8")


class Family(NamedTuple):
    real: list[str]
    declared: list[sa.types.TypeEngine]
    # Each list has values of one Python type, chosen to lie on the edges of the real types.
    samples: list[list[object]]
    # Strategies for any value of such a type.
    wild: tuple[st.SearchStrategy, ...] = ()


FAMILIES = [
    Family(
        [
            *("integer", "smallint", "bigint", "real", "double precision", "numeric"),
            *("numeric(10,2)", "numeric(20,0)", "positive", "ratio", "oid", "money"),
        ],
        [
            *(sa.Integer(), sa.SmallInteger(), sa.BigInteger(), sa.REAL(), sa.Float(), Absolute()),
            *(sa.Float(24), sa.Double(), sa.Numeric(), sa.Numeric(10, 2), sa.Numeric(10, 1)),
        ],
        [_INTEGERS[:4], _INTEGERS, _FLOATS, _DECIMALS, ["1", " 2", "0.1"]],
        (st.integers(), st.floats(), st.floats(-99, 99), st.decimals(-999, 999, places=4)),
    ),
    Family(
        ["text", "varchar", "varchar(3)", "char(3)", "name", '"char"', "short", "shorter"],
        [
            *(sa.String(), sa.Text(), sa.String(3), sa.CHAR(3), sa.CHAR(), sa.TEXT()),
            *(sa.String(collation="C"), Backwards(), Lowered()),
        ],
        [_STRINGS[:5], [*_STRINGS, "n" * 63, "n" * 64], _INTEGERS[:3], _UUIDS],
        (st.text(_NO_NUL, max_size=4),),
    ),
    Family(
        ["timestamp", "timestamptz", "date", "timestamp(0)", "timestamptz(2)"],
        [sa.DateTime(), sa.DateTime(timezone=True), sa.Date(), pg.TIMESTAMP(precision=1)],
        [_NAIVE, _AWARE, [date(2025, 1, 1), date.max], ["2025-01-01", "2025-01-01 12:00+05"]],
        (st.datetimes(), st.datetimes(timezones=st.just(_EAST)), st.dates()),
    ),
    Family(
        ["time", "timetz", "time(0)"],
        [sa.Time(), sa.Time(timezone=True)],
        [[time(0), time(12), time(1, 2, 3, 555_555)], [time(12, tzinfo=_EAST)], ["12:00"]],
    ),
    Family(
        ["interval", "interval day", "interval minute to second", "interval(1)", "days"],
        [sa.Interval(), pg.INTERVAL(fields="day"), pg.INTERVAL(precision=0)],
        [[timedelta(0), timedelta(5), timedelta(-2, 3, 555_555), timedelta(0, 5)], ["5", "1:02"]],
        (st.timedeltas(timedelta(-999), timedelta(999)),),
    ),
    Family(["boolean"], [sa.Boolean()], [[True, False], [0, 1], ["t", "no"]]),
    Family(["uuid", "text"], [sa.Uuid(), sa.Uuid(as_uuid=False)], [_UUIDS, [*map(str, _UUIDS)]]),
    Family(["bytea"], [sa.LargeBinary()], [[b"", b"\0\\", b"a"], ["a", "\\x00"]], (st.binary(),)),
    Family(
        ["mood", "text"],
        [sa.Enum(Mood, name="mood"), sa.Enum(Mood, native_enum=False)],
        [["glad", "sad"], list(Mood)],
    ),
    Family(
        ["jsonb", "json", "text"],
        [pg.JSONB(), sa.JSON(), pg.JSONB(none_as_null=True)],
        [[{"b": 1, "a": "\\\n"}, {}], [[1], []], ['{"a":  1}', "1"], [1, 2]],
    ),
    Family(
        ["inet", "cidr", "text"],
        [pg.INET(), pg.CIDR()],
        [
            ["10.0.0.1", "10.0.0.0/8", "::1"],
            [ipaddress.ip_address("10.0.0.1"), ipaddress.ip_address("::1")],
            [ipaddress.ip_network("10.0.0.0/8")],
            [ipaddress.ip_interface("10.0.0.1/8")],
        ],
    ),
    Family(
        ["int4range", "int8range", "tsrange", "tstzrange"],
        [pg.INT4RANGE(), pg.INT8RANGE(), pg.TSRANGE(), pg.TSTZRANGE()],
        [
            [pg.Range(1, 3), pg.Range(1, 2, bounds="[]"), pg.Range(empty=True)],
            [pg.Range(_NOON, None), pg.Range(_AWARE[1], None), pg.Range(empty=True)],
            ["[1,3)", "empty"],
        ],
    ),
    Family(
        ["bit(3)", "varbit", "varbit(2)"],
        [pg.BIT(3), pg.BIT(varying=True), pg.BIT()],
        [["101", "1", "10", "1010"]],
    ),
    Family(["tsvector", "macaddr"], [pg.TSVECTOR(), pg.MACADDR()], [["a b", "08:00:2b:01:02:03"]]),
    Family(
        ["integer[]", "bigint[]", "real[]", "numeric(10,2)[]", "positive[]"],
        [sa.ARRAY(each) for each in (sa.Integer, sa.BigInteger, sa.Float, sa.Numeric(10, 2))],
        [[[], [1, None], [[1], [2]], [2**31], [None]], [[2.675], [1 + 2**-24]], ["{1}"]],
    ),
    Family(
        ["text[]", "varchar(3)[]", "char(3)[]", "uuid[]"],
        [sa.ARRAY(each) for each in (sa.Text, sa.String(3), sa.CHAR(3), sa.CHAR(1), sa.Uuid)],
        [[[], ["a", None], ["abcd"], ["a  "], _STRINGS], [_UUIDS]],
    ),
    Family(
        ["timestamp[]", "timestamptz[]", "date[]"],
        [sa.ARRAY(each) for each in (sa.DateTime, sa.DateTime(timezone=True), sa.Date)],
        [[_NAIVE, _AWARE[:2], [_AWARE[1], _NOON], [_NOON, _AWARE[1]]], [[date(2025, 1, 1)]]],
    ),
]


class Case(NamedTuple):
    real: str
    # None for a column that SQLAlchemy knows only by name.
    declared: sa.types.TypeEngine | None
    values: list[object]


@st.composite
def cases(draw, length):
    # The first three have the most conversions between their types.
    family = draw(st.sampled_from(FAMILIES[:3] * 4 + FAMILIES))

    def related():
        return draw(st.sampled_from(FAMILIES)) if draw(st.integers(0, 15)) == 7 else family

    real = draw(st.sampled_from(family.real))
    declared = draw(st.sampled_from(related().declared)) if draw(st.integers(0, 3)) else None
    source = related()
    kinds = st.sampled_from([*map(st.sampled_from, source.samples), *source.wild])
    value = st.one_of(draw(st.lists(kinds, min_size=1, max_size=draw(st.sampled_from([1, 1, 3])))))
    values = [draw(value) if draw(st.integers(0, 9)) != 5 else None for _ in range(length)]
    return Case(real, declared, values)


@contextmanager
def own_database(server):
    """The URL of a new database with TYPES, and a connection to it that commits by itself."""
    name = f"beside_{secrets.token_hex(4)}"
    server.sql(f"create database {name}")
    # A zone other than UTC, so that a dropped offset shows.
    server.sql(f"alter database {name} set timezone = 'Asia/Kolkata'")
    url = f"{server.url.rpartition('/')[0]}/{name}"
    try:
        with psycopg.connect(url, autocommit=True, prepare_threshold=None) as admin:
            admin.execute(TYPES)
            yield url, admin
    finally:
        server.sql(f"drop database {name} with (force)")


WAYS = ["asyncpg", "psycopg", "psycopg-blocking"]


class Sides:
    """An open connection of stock's, one of an asyncdb engine's, and that engine's pool.

    Each statement commits by itself. `wait` makes async and blocking calls look alike.
    """

    def __init__(self, url, way):
        self._runner = asyncio.Runner()
        driver, _, is_blocking = way.partition("-")
        url = with_driver(url, driver)
        if is_blocking:
            makers, pool_of = (sa.create_engine, asyncdb.create_engine), asyncdb.sync.pool_of
        else:
            makers, pool_of = (create_async_engine, asyncdb.create_async_engine), asyncdb.pool_of
        self._engines = [make(url, isolation_level="AUTOCOMMIT") for make in makers]
        self.stock, self.engine = (self.wait(engine.connect) for engine in self._engines)
        self.direct = pool_of(self._engines[1])

    def wait(self, function, *args):
        async def call():
            result = function(*args)
            return await result if inspect.isawaitable(result) else result

        return self._runner.run(call())

    def outcome(self, function, *args):
        """The result, or the error that was raised in its place."""
        try:
            return self.wait(function, *args)
        except Exception as error:
            return error

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for connection in (self.stock, self.engine):
            self.wait(connection.close)
        for engine in self._engines:
            self.wait(engine.dispose)
        self._runner.close()
