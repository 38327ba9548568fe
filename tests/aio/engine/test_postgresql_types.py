"""PostgreSQL's types give what they give on SQLAlchemy's own dialect for the same driver."""

import enum
import json
import uuid
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from ipaddress import ip_interface, ip_network

import pytest
import sqlalchemy as sa
from sqlalchemy import Column, MetaData, Table, cast, func, insert, literal, select
from sqlalchemy.dialects import postgresql as pg
from sqlalchemy.dialects.postgresql import Range

from tests.aio.engine_kit import inside, sqlalchemys_engine, unique
from tests.support import with_driver


class Mood(enum.Enum):
    sad = 1
    glad = 2


DAY, LATER = datetime(2024, 2, 29, 12), datetime(2024, 3, 2, 8)
DOCUMENT = {"a": [1, {"b": None}], "é": "100%"}
SAMPLES = {
    "array": (pg.ARRAY(sa.Integer), [1, None, 3]),
    "empty array": (pg.ARRAY(sa.Text), []),
    "matrix": (pg.ARRAY(sa.Text, dimensions=2), [["a,", '"'], ["{", "\\"]]),
    "array as tuple": (pg.ARRAY(sa.Integer, as_tuple=True), (1, 2)),
    "array of enum": (pg.ARRAY(pg.ENUM(Mood)), [Mood.glad, Mood.sad]),
    "array of jsonb": (pg.ARRAY(pg.JSONB, dimensions=1), [DOCUMENT, {"c": 2}]),
    "json": (pg.JSON, DOCUMENT),
    "jsonb": (pg.JSONB, DOCUMENT),
    "json string": (pg.JSONB, "7"),
    "hstore": (pg.HSTORE, {"a": 'say "=>"', "b": None}),
    "citext": (pg.CITEXT, "MiXed"),
    "enum": (pg.ENUM(Mood), Mood.glad),
    "domain": (pg.DOMAIN("positive", sa.Integer, check="VALUE > 0"), 5),
    "int4range": (pg.INT4RANGE, Range(1, 5)),
    "int8range": (pg.INT8RANGE, Range(2**40, None)),
    "empty range": (pg.INT4RANGE, Range(empty=True)),
    "numrange": (pg.NUMRANGE, Range(Decimal("1.5"), Decimal("2.5"), bounds="(]")),
    "daterange": (pg.DATERANGE, Range(DAY.date(), LATER.date())),
    "tsrange": (pg.TSRANGE, Range(DAY, LATER)),
    "tstzrange": (pg.TSTZRANGE, Range(DAY.replace(tzinfo=UTC), LATER.replace(tzinfo=UTC))),
    "int4multirange": (pg.INT4MULTIRANGE, [Range(1, 3), Range(7, 9)]),
    "int8multirange": (pg.INT8MULTIRANGE, [Range(2**40, 2**41)]),
    "nummultirange": (pg.NUMMULTIRANGE, [Range(Decimal(1), Decimal("2.5"))]),
    "datemultirange": (pg.DATEMULTIRANGE, [Range(DAY.date(), LATER.date())]),
    "tsmultirange": (pg.TSMULTIRANGE, [Range(DAY, LATER)]),
    "tstzmultirange": (pg.TSTZMULTIRANGE, [Range(DAY.replace(tzinfo=UTC), None)]),
    "inet": (pg.INET, ip_interface("192.0.2.7/24")),
    "cidr": (pg.CIDR, ip_network("2001:db8::/32")),
    "macaddr": (pg.MACADDR, "08:00:2b:01:02:03"),
    "macaddr8": (pg.MACADDR8, "08:00:2b:01:02:03:04:05"),
    "uuid": (pg.UUID, uuid.UUID(int=7)),
    "uuid as text": (pg.UUID(as_uuid=False), str(uuid.UUID(int=7))),
    "bytea": (pg.BYTEA, b"\0\xff\\"),
    "interval": (pg.INTERVAL, timedelta(days=-3, microseconds=5)),
    "date": (sa.Date, date(1, 1, 1)),
    "time": (pg.TIME(timezone=True), time(1, 2, 3, 4, UTC)),
    "timestamp": (pg.TIMESTAMP(timezone=True), DAY.replace(tzinfo=UTC)),
    "numeric": (sa.Numeric(30, 10), Decimal("12345678901234567890.0123456789")),
    "numeric as float": (sa.Numeric(asdecimal=False), 1.25),
    "double": (pg.DOUBLE_PRECISION, 0.1),
    "oid": (pg.OID, 12345),
    "tsvector": (pg.TSVECTOR, "'cat' 'fat'"),
    "tsquery": (pg.TSQUERY, "'cat' & 'fat'"),
}


@pytest.fixture
def postgres_url(system_postgres):
    """hstore and citext come only with the system's server."""
    return system_postgres.url


def table_of(connection, type_):
    table = Table(unique("typed"), MetaData(), Column("v", type_))
    table.create(connection, checkfirst=True)
    return table


def round_trip(connection, type_, sample):
    table = table_of(connection, type_)
    found = [connection.scalar(insert(table).values(v=sample).returning(table.c.v))]
    connection.execute(insert(table), [{"v": sample}, {"v": sample}])
    # Often enough for psycopg to prepare the statement.
    for _ in range(7):
        found += connection.scalars(select(table))
    return found + list(connection.scalars(select(table).execution_options(yield_per=2)))


async def test_each_type_comes_back_as_it_went_in(pg_url, make_engine):
    engine = make_engine(pg_url)
    async with sqlalchemys_engine(pg_url) as stock:
        for name, (type_, sample) in SAMPLES.items():
            found = await inside(engine, round_trip, type_, sample)
            assert found == [sample] * 25, name
            expected = await inside(stock, round_trip, type_, sample)
            assert list(map(type, found)) == list(map(type, expected)), name


async def test_untyped_results_and_their_description_are_sqlalchemys(pg_url, make_engine):
    sql = (
        "select 1.5::numeric(4, 2), 'a'::varchar(7), '{\"a\": 1}'::jsonb, row(1, 'a'), B'101',"
        " '1.5'::money, 'pg_class'::regclass, 'a=>1'::hstore, point(1, 2), '[1,3)'::int4range"
    )

    def read(connection):
        result = connection.exec_driver_sql(sql)
        return [tuple(column) for column in result.cursor.description], result.one()

    async with sqlalchemys_engine(pg_url) as stock:
        assert await inside(make_engine(pg_url), read) == await inside(stock, read)


@pytest.mark.parametrize(
    ("options", "type_", "sample"),
    [
        ({"native_inet_types": False}, pg.INET, "192.0.2.7/24"),
        ({"native_inet_types": False}, pg.CIDR, "192.0.2.0/24"),
        ({"use_native_hstore": False}, pg.HSTORE, {"a": "1", "b": None}),
    ],
)
async def test_native_types_can_be_turned_off(pg_url, make_engine, options, type_, sample):
    assert await inside(make_engine(pg_url, **options), round_trip, type_, sample) == [sample] * 25


async def test_json_goes_through_the_engines_own_functions(pg_url, make_engine):
    engine = make_engine(
        pg_url,
        json_serializer=partial(json.dumps, default=float),
        json_deserializer=partial(json.loads, parse_float=Decimal),
    )
    sample = {"price": Decimal("0.1")}
    for type_ in (pg.JSON, pg.JSONB):
        assert await inside(engine, round_trip, type_, sample) == [sample] * 25


async def test_operators(pg_url, make_engine):
    row = select(
        literal(DOCUMENT, pg.JSONB).label("document"), cast({"a": "1"}, pg.HSTORE).label("pairs")
    ).subquery()
    document, numbers = row.c.document, pg.array([1, 2, 3])
    pairs = row.c.pairs
    span = cast(Range(1, 5), pg.INT4RANGE)
    cases = [
        (numbers[2], 2),
        (numbers[2:3], [2, 3]),
        (numbers.contains([3, 1]), True),
        (numbers.overlap([9]), False),
        (sa.any_(numbers) == 2, True),
        (document["a"], [1, {"b": None}]),
        (document["é"].astext, "100%"),
        (document[("a", 0)].as_integer(), 1),
        (document.contains({"a": [1]}), True),
        (document.has_key("b"), False),
        (document.path_exists(cast("$.a[*] ? (@ == 1)", pg.JSONPATH)), True),
        (document.path_match(cast("$.a[0] > 1", pg.JSONPATH)), False),
        (func.jsonb_path_query_first(document, cast("$.a[0]", pg.JSONPATH), type_=pg.JSONB), 1),
        (literal(pg.JSONB.NULL, pg.JSONB).is_(None), False),
        (pairs["a"], "1"),
        (pairs.keys(), ["a"]),
        (pairs + pg.hstore("b", "2"), {"a": "1", "b": "2"}),
        (cast("ABC", pg.CITEXT) == "abc", True),
        (span.contains(4), True),
        (span.overlaps(Range(5, 7)), False),
        (span * Range(3, 9), Range(3, 5)),
        (literal(pg.MultiRange([Range(2, 4)])), [Range(2, 4)]),
        (cast("192.0.2.7", pg.INET).op("<<")(cast("192.0.2.0/24", pg.CIDR)), True),
    ]
    async with make_engine(pg_url).connect() as connection:
        for expression, expected in cases:
            assert await connection.scalar(select(expression)) == expected, str(expression)


async def test_a_domain_checks_its_values(pg_url, make_engine):
    with pytest.raises(sa.exc.IntegrityError, match="positive"):
        await inside(make_engine(pg_url), round_trip, SAMPLES["domain"][0], -1)


async def test_hstore_works_on_every_connection(postgres_url, make_engine):
    engine = make_engine(with_driver(postgres_url, "psycopg"))
    async with engine.connect() as first, engine.connect() as second:
        for connection in (first, second):
            assert await connection.scalar(sa.text("select 'a=>1'::hstore")) == {"a": "1"}
