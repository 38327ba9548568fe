# Generated from tests/aio/engine/test_oracle_dialect.py by `make generate`. Do not edit.
"""What SQLAlchemy documents for its Oracle dialects."""

import array
import datetime
from decimal import Decimal

import oracledb
import pytest
import sqlalchemy as sa
from sqlalchemy import Column, Integer, MetaData, String, Table, event, select, text
from sqlalchemy.dialects import oracle
from sqlalchemy.schema import CreateIndex, CreateTable

from asyncdb import sync as db
from tests.support.twins import sync_inner, sync_run
from tests.sync.oracle_kit import Recorder, unique, with_dbapi


@pytest.fixture
def url(oracle_url):
    return oracle_url


@pytest.fixture
def make_table(url, make_tables):
    def make(*columns, name=None):
        table = Table(name or unique("t"), MetaData(), *columns)
        make_tables(url, table.metadata)
        return table

    return make


def both_ways(engine, statement):
    """The rows, which must be the same through the engine and directly."""
    with engine.connect() as connection:
        rows = (connection.execute(statement)).all()
    direct = db.pool_of(engine).fetch_all(statement)
    assert repr(direct) == repr(rows)
    return rows


def types_of(row):
    return [type(value) for value in row]


@pytest.mark.parametrize("source", [sa.Identity, lambda start: sa.Sequence(unique("s"), start)])
def test_keys_come_from_an_identity_or_a_sequence(engine, make_table, source):
    key = Column("id", Integer, source(start=3), primary_key=True)
    table = make_table(key, Column("n", Integer))
    with engine.begin() as connection:
        assert (connection.execute(table.insert().values(n=0))).inserted_primary_key == (3,)
        insert = table.insert().returning(key, table.c.n, sort_by_parameter_order=True)
        assert (connection.execute(insert, [{"n": 1}, {"n": 2}])).all() == [(4, 1), (5, 2)]
    assert db.pool_of(engine).fetch_value(table.insert().values(n=0).returning(key)) == 6


def test_returning_gives_every_row(engine, items):
    pool = db.pool_of(engine)
    pool.execute_many(items.insert(), [{"id": 1}, {"id": 2}])
    with engine.begin() as connection:
        result = connection.execute(items.update().values(name="é").returning(*items.c))
        assert sorted(result) == [(1, "é"), (2, "é")]
    assert sorted(pool.fetch_all(items.delete().returning(items.c.id))) == [(1,), (2,)]
    assert pool.fetch_one(items.delete().returning(items.c.id)) is None


def test_out_parameters(engine):
    block = text("begin :y := :x || 'b'; end;").bindparams(sa.outparam("y", String), x="a")
    with engine.connect() as connection:
        assert (connection.execute(block)).out_parameters == {"y": "ab"}


def test_upper_case_names_are_shown_in_lower_case(engine):
    (row,) = both_ways(engine, text('select 1 as SomeName, 2 as "Mixed" from dual'))
    assert row._fields == ("somename", "Mixed")


def test_the_identifier_length_is_the_servers_unless_given(url, engine, make_engine):
    assert with_dbapi(engine, lambda c: c.max_identifier_length) == (
        engine.dialect.max_identifier_length
    )
    short = make_engine(url, max_identifier_length=20)
    inner = select(sa.literal_column("1").label("a_name_of_nineteen_")).subquery("inner_query")
    labelled = select(inner).set_label_style(sa.LABEL_STYLE_TABLENAME_PLUS_COL)
    assert both_ways(short, labelled) == [(1,)]
    assert " AS inner_query_a__1 " in str(labelled.compile(dialect=short.dialect))
    assert short.dialect.max_identifier_length == 20


def test_limit_and_offset_become_fetch(engine, items):
    db.pool_of(engine).execute_many(items.insert(), [{"id": n} for n in range(9)])
    page = select(items.c.id).order_by(items.c.id).limit(2).offset(3)
    assert both_ways(engine, page) == [(3,), (4,)]
    assert "FETCH FIRST" in str(page.compile(dialect=engine.dialect))


def test_the_rownum_form_is_sent_when_fetch_is_turned_off(url, make_engine):
    # The Mirror cannot run it.
    recorder = Recorder(**{"SELECT anon_1.n": lambda execute, *_: execute("select 1 n from dual")})
    engine = make_engine(url, enable_offset_fetch=False, connect_args=recorder.connect_args)
    both_ways(engine, select(sa.table("t", sa.column("n"))).limit(2).offset(3))
    assert recorder.take()[-1].endswith("WHERE ROWNUM <= 2 + 3) anon_1 WHERE ora_rn > 3")


def test_constraints_indexes_and_synonyms_are_reflected_as_by_sqlalchemy(url, engine, make_table):
    name, synonym = unique("t"), unique("syn")
    make_table(
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("parent", sa.ForeignKey(f"{name}.id", name=f"{name}_fk"), index=True),
        Column("code", String(9), nullable=False),
        sa.UniqueConstraint("code", name=f"{name}_uq"),
        sa.CheckConstraint("id > 0", name=f"{name}_ck"),
        name=name,
    )

    def reflect(connection):
        inspector = sa.inspect(connection)
        alias = Table(synonym, MetaData(), autoload_with=connection, oracle_resolve_synonyms=True)
        return {
            "fk": inspector.get_foreign_keys(name),
            "uq": inspector.get_unique_constraints(name),
            "ck": inspector.get_check_constraints(name),
            "all": inspector.get_check_constraints(name, include_all=True),
            "indexes": inspector.get_indexes(name),
            "synonym": alias.c.keys(),
            "listed": name in inspector.get_table_names(),
        }

    pool = db.pool_of(engine)
    pool.execute(f"create synonym {synonym} for {name}")
    try:
        with engine.connect() as connection:
            found = sync_run(connection, reflect)
        with sa.create_engine(url, poolclass=sa.NullPool).connect() as stock:
            assert found == reflect(stock)
    finally:
        pool.execute(f"drop synonym {synonym}")
    assert (found["synonym"], found["listed"]) == (["id", "parent", "code"], True)
    for kind in ("fk", "uq"):  # the Mirror lists no check constraints
        assert [constraint["name"] for constraint in found[kind]] == [f"{name}_{kind}"]


def test_table_index_and_vector_options_reach_the_sql(url):
    dialect = db.create_engine(url).dialect
    vector = oracle.VECTOR(3, oracle.VectorStorageFormat.FLOAT32, oracle.VectorStorageType.SPARSE)
    options = {"oracle_on_commit": "PRESERVE ROWS", "oracle_compress": 6, "oracle_tablespace": "ts"}
    table = Table(
        "t", MetaData(), Column("n", Integer, sa.Identity(3)), Column("v", vector), **options
    )
    config = oracle.VectorIndexConfig(distance=oracle.VectorDistanceType.COSINE, accuracy=90)
    nearest = select(table).order_by(table.c.v.l2_distance([1, 2, 3]))
    for element, parts in [
        (CreateTable(table), ["ON COMMIT PRESERVE ROWS", "COMPRESS FOR 6", "TABLESPACE ts"]),
        (CreateTable(table), ["AS IDENTITY", "VECTOR(3,FLOAT32,SPARSE)"]),
        (CreateIndex(sa.Index("a", table.c.n, oracle_bitmap=True)), ["BITMAP INDEX"]),
        (CreateIndex(sa.Index("b", table.c.n, oracle_compress=1)), ["COMPRESS 1"]),
        (CreateIndex(sa.Index("c", table.c.v, oracle_vector=config)), ["ACCURACY 90", "COSINE"]),
        (nearest.fetch(3, oracle_fetch_approximate=True), ["<->", "FETCH APPROX FIRST"]),
    ]:
        sql = str(element.compile(dialect=dialect))
        assert sql == str(element.compile(dialect=sa.create_engine(url).dialect))
        assert [part for part in parts if part not in sql] == []


VALUES = [
    (sa.Numeric(38, 18), Decimal("12345678901234567890.123456789012345678")),
    (sa.Numeric(5, 2, asdecimal=False), 1.25),
    (oracle.NUMBER(30, asdecimal=True), Decimal(10**29 + 1)),
    (oracle.BINARY_DOUBLE(), 0.1),
    (oracle.BINARY_FLOAT(), 0.5),
    (oracle.FLOAT(binary_precision=53), 2.5),
    (oracle.DATE(), datetime.datetime(2024, 2, 29, 23, 59, 58)),
    (sa.Date(), datetime.date(2024, 2, 29)),
    (oracle.TIMESTAMP(), datetime.datetime(2024, 2, 29, 23, 59, 58, 123456)),
    (oracle.INTERVAL(), datetime.timedelta(days=2, microseconds=5)),
    (oracle.RAW(4), b"\x00\xff"),
    (oracle.NVARCHAR2(9), "日本語"),
    (sa.Boolean(), True),
    (sa.Text(), "é" * 40_000),
    (oracle.NCLOB(), "語" * 40_000),
    (sa.LargeBinary(), bytes(range(256)) * 200),
]


def test_each_type_comes_back_as_it_went_in(engine, make_table):
    table = make_table(*(Column(f"c{n}", type_) for n, (type_, _) in enumerate(VALUES)))
    values = [value for _, value in VALUES]
    row = dict(zip(table.c.keys(), values, strict=True))
    with engine.begin() as connection:
        connection.execute(table.insert(), row)
    db.pool_of(engine).execute(table.insert(), row)
    for found in both_ways(engine, select(table)):
        assert (list(found), types_of(found)) == (values, types_of(values))


def test_vectors_go_in_as_lists_or_arrays(engine, make_table):
    vector = oracle.VECTOR(3, oracle.VectorStorageFormat.FLOAT32, oracle.VectorStorageType.DENSE)
    table = make_table(Column("v", vector))
    with engine.begin() as connection:
        connection.execute(table.insert(), {"v": [1, 2.5, 3]})
    db.pool_of(engine).execute(table.insert(), {"v": array.array("f", [1, 2.5, 3])})
    assert both_ways(engine, select(table)) == [([1.0, 2.5, 3.0],)] * 2


def test_lobs_are_returned_whole(engine, make_table):
    table = make_table(Column("words", sa.Text), Column("data", sa.LargeBinary))
    insert = table.insert().values(words="é" * 9000, data=b"\x00" * 9000).returning(*table.c)
    with engine.begin() as connection:
        assert (connection.execute(insert)).one() == ("é" * 9000, b"\x00" * 9000)
    assert db.pool_of(engine).fetch_one(insert) == ("é" * 9000, b"\x00" * 9000)


def test_auto_convert_lobs_off_gives_the_drivers_lobs(url, make_engine, make_table):
    table = make_table(Column("words", sa.Text))
    with make_engine(url, auto_convert_lobs=False).begin() as connection:
        connection.execute(table.insert().values(words="abcdef"))
        lob = connection.scalar(text(f"select words from {table.name}"))
        assert (lob.size(), lob.read(2, 3)) == (6, "bcd")


@pytest.mark.parametrize(("coerce", "expected"), [(True, Decimal("7.1")), (False, 7.1)])
def test_coerce_to_decimal(url, make_engine, coerce, expected):
    engine = make_engine(url, coerce_to_decimal=coerce)
    (row,) = both_ways(engine, text("select cast(7.1 as number(5, 1)) from dual"))
    assert (row[0], type(row[0])) == (expected, type(expected))


def test_arraysize_sets_the_rows_of_each_round_trip(url, make_engine, proxy_to):
    proxy = proxy_to(url)
    engine = make_engine(proxy.url(url), arraysize=500)
    sql = "select level from dual connect by level <= 900"
    with engine.connect() as connection:
        proxy.reset_counts()
        assert len((connection.execute(text(sql))).all()) == 900
        assert len((db.connection_of(connection)).fetch_all(sql)) == 900
        assert proxy.round_trips == 2 * 3  # the statement, and two fetches


def test_encoding_errors_reaches_the_drivers_variable(url, make_engine, monkeypatch):
    asked = []
    real = oracledb.Cursor.var

    def var(self, *args, **kw):
        asked.append(kw.get("encodingErrors"))
        return real(self, *args, **kw)

    engine = make_engine(url, encoding_errors="replace")
    with engine.connect():
        monkeypatch.setattr(oracledb.Cursor, "var", var)
    assert both_ways(engine, text("select cast('é' as varchar2(5)) from dual")) == [("é",)]
    assert set(asked) == {"replace"}


def test_use_nchar_for_unicode(url, make_engine):
    engine = make_engine(url, use_nchar_for_unicode=True)
    table = Table("t", MetaData(), Column("a", sa.Unicode(5)), Column("b", sa.UnicodeText))
    sql = " ".join(str(CreateTable(table).compile(dialect=engine.dialect)).split())
    assert sql == "CREATE TABLE t ( a NVARCHAR2(5), b NCLOB )"
    assert both_ways(engine, select(sa.literal("語", sa.Unicode))) == [("語",)]


def test_the_setinputsizes_event_decides_the_bound_types(url, make_engine, monkeypatch):
    given = []
    real = oracledb.Cursor.setinputsizes

    def setinputsizes(self, **sizes):
        given.append(sizes)
        return real(self, **sizes)

    def drop_timestamps(sizes, *_):
        for bind in [bind for bind, kind in sizes.items() if kind is oracledb.DB_TYPE_TIMESTAMP]:
            del sizes[bind]

    engine = make_engine(url)
    when = datetime.datetime(2024, 1, 2, 3, 4, 5)
    query = select(sa.bindparam("n", 1, Integer), sa.bindparam("w", when, sa.TIMESTAMP))
    monkeypatch.setattr(oracledb.Cursor, "setinputsizes", setinputsizes)
    assert both_ways(engine, query) == [(1, when)]
    assert given[-2:] == [{"n": int, "w": oracledb.DB_TYPE_TIMESTAMP}] * 2
    event.listen(sync_inner(engine), "do_setinputsizes", drop_timestamps)
    assert both_ways(engine, query) == [(1, when)]
    assert given[-2:] == [{"n": int}] * 2


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (lambda c, many: c.in_(many), [1, 1100]),
        (lambda c, many: c.not_in(many), [5000]),
        (lambda c, many: sa.and_((c + 1).in_(many), c > 1), [1100]),
        (lambda c, many: sa.not_(sa.or_(c.in_(many), c.in_([5000]))), []),
    ],
)
def test_no_in_list_has_over_a_thousand_values(url, make_engine, items, condition, expected):
    recorder = Recorder()
    engine = make_engine(url, connect_args=recorder.connect_args)
    db.pool_of(engine).execute_many(items.insert(), [{"id": n} for n in (1, 1100, 5000)])
    query = select(items.c.id).where(condition(items.c.id, range(1200))).order_by(items.c.id)
    assert [row.id for row in both_ways(engine, query)] == expected
    sizes = [part.count(",") + 1 for part in recorder.take()[-1].split(" IN (")[1:]]
    assert sizes[:2] == [1000, 200]
