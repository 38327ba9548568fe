"""Programs that were written for psycopg2, which asyncdb runs on psycopg 3.

The tests that take `engine` or `raw` also run on psycopg2 itself, and expect the same of it.
"""

import csv
import io
import subprocess
import sys
from contextlib import closing
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import pandas
import pgvector.psycopg2
import psycopg
import psycopg2
import pytest
import sqlalchemy
from psycopg2 import extensions, extras, sql
from sqlalchemy import NullPool, event, exc, text
from sqlalchemy.dialects.postgresql import DATERANGE, Range

import asyncdb
import asyncdb.sync
from asyncdb.sqlalchemy_private.common import IS_2_0
from tests.support import with_driver

LOAD, DUMP = "copy notes from stdin", "copy notes to stdout"
CANCELED = (psycopg.errors.QueryCanceled, psycopg2.errors.QueryCanceled)


@pytest.fixture
def make(postgres_url):
    engines = []

    def make(home=asyncdb, driver="psycopg2", **options):
        engines.append(home.create_engine(with_driver(postgres_url, driver), **options))
        return engines[-1]

    yield make
    for engine in engines:
        engine.dispose()


@pytest.fixture(params=[asyncdb, sqlalchemy], ids=["asyncdb", "sqlalchemy"])
def engine(request, make):
    engine = make(request.param, pool_size=1, max_overflow=0)
    with engine.begin() as connection:
        connection.exec_driver_sql('create temp table notes (n int, "Say" text)')
    return engine


@pytest.fixture
def raw(engine):
    with closing(engine.raw_connection()) as raw:
        yield raw


def rows(raw, query="select * from notes order by n", values=None):
    with raw.cursor() as cursor:
        cursor.execute(query, values)
        return cursor.fetchall()


def said(error):
    return " ".join([str(error), *getattr(error, "__notes__", ())])


class File:
    """Gives its pieces in turn, or takes what is written. A piece that is a function is called."""

    def __init__(self, *pieces):
        self.pieces, self.sizes = list(pieces), []

    def read(self, size):
        self.sizes.append(size)
        piece = self.pieces.pop(0) if self.pieces else ""
        return piece() if callable(piece) else piece

    def write(self, data):
        self.pieces.append(data)


def fail(*args):
    raise OSError("the disk is gone")


# COPY


@pytest.mark.parametrize("ending", ["commit", "rollback"])
@pytest.mark.parametrize("content", ["1\té%\n2\t\\N\n", "1\té%\n2\t\\N\n".encode()])
def test_copy_expert_both_ways(raw, content, ending):
    kind = io.StringIO if isinstance(content, str) else io.BytesIO
    cursor, out = raw.cursor(), kind()
    assert cursor.copy_expert(LOAD, kind(content), size=3) is None
    assert (cursor.rowcount, cursor.description) == (2, None)
    cursor.copy_expert(sql="copy (select * from notes where '%' = '%') to stdout", file=out)
    assert (cursor.rowcount, out.getvalue()) == (2, content)
    getattr(raw, ending)()
    assert rows(raw) == ([(1, "é%"), (2, None)] if ending == "commit" else [])


def test_the_binary_format(raw):
    cursor, file = raw.cursor(), io.BytesIO()
    cursor.copy_expert("copy (select 1, 'a') to stdout (format binary)", file)
    file.seek(0)
    cursor.copy_expert(f"{LOAD} (format binary)", file)
    assert rows(raw) == [(1, "a")]


def test_a_file_is_read_by_size_and_written_by_row(raw):
    source, target = File("1\ta", "\n2\tb\n"), File()
    raw.cursor().copy_expert(LOAD, source, 5)
    raw.cursor().copy_expert(DUMP, target)
    assert (source.sizes, target.pieces) == ([5, 5, 5], [b"1\ta\n", b"2\tb\n"])


def test_text_follows_the_connections_encoding(make):
    for home in (asyncdb, sqlalchemy):
        with closing(make(home, client_encoding="latin1").raw_connection()) as raw:
            cursor, as_text, as_bytes = raw.cursor(), io.StringIO(), io.BytesIO()
            cursor.execute("create temp table notes (say text)")
            cursor.copy_expert(LOAD, io.StringIO("é\n"))
            extras.execute_values(cursor, "insert into notes values %s -- é", [("è",)])
            cursor.copy_expert(DUMP, as_text)
            cursor.copy_expert(DUMP, as_bytes)
            assert (as_text.getvalue(), as_bytes.getvalue()) == ("é\nè\n", b"\xe9\n\xe8\n")


@pytest.mark.parametrize("level", ["READ COMMITTED", "AUTOCOMMIT"])
@pytest.mark.parametrize("piece", [fail, None])
def test_a_file_that_fails_half_way_loads_nothing(engine, level, piece):
    with engine.connect().execution_options(isolation_level=level) as connection:
        raw = connection.connection
        cursor = raw.cursor()
        with pytest.raises(CANCELED, match=r"error in \.read\(\) call"):
            cursor.copy_expert(LOAD, File("1\ta\n", piece))
        assert cursor.rowcount == -1
        raw.commit()
        cursor.copy_expert(LOAD, File("2\tb\n"))
        assert rows(raw) == [(2, "b")]


@pytest.mark.parametrize("piece", [fail, "two\tb\n"])
def test_a_savepoint_outlives_a_failed_copy(engine, piece):
    with engine.begin() as connection:
        connection.execute(text("insert into notes values (0, 'kept')"))
        with pytest.raises((psycopg.Error, psycopg2.Error)), connection.begin_nested():
            connection.connection.cursor().copy_expert(LOAD, File("1\ta\n", piece))
    with engine.connect() as connection:
        assert rows(connection.connection) == [(0, "kept")]


def test_a_file_that_cannot_be_written_leaves_the_transaction_alone(raw):
    cursor, file = raw.cursor(), File()
    cursor.copy_expert(LOAD, File("1\ta\n2\tb\n"))
    file.write = fail
    with pytest.raises(OSError, match="disk"):
        cursor.copy_expert(DUMP, file)
    raw.commit()
    assert len(rows(raw)) == 2


def test_an_interrupted_copy_loads_nothing(make):
    def interrupt():
        raise KeyboardInterrupt

    with closing(make().raw_connection()) as raw:
        raw.cursor().execute("create temp table notes (n int)")
        raw.commit()
        with pytest.raises(KeyboardInterrupt):
            raw.cursor().copy_expert(LOAD, File("1\n", interrupt))
        raw.rollback()
        assert rows(raw) == []


@pytest.mark.parametrize("use", ["execute", "fetch", "commit", "rollback"])
def test_a_file_cannot_use_the_connection_during_its_copy(make, use):
    with make().connect() as connection:
        raw = connection.connection
        raw.cursor().execute("create temp table notes (n int)")
        many = text("select generate_series(1, 999)").execution_options(yield_per=10)
        uses = {"execute": lambda: rows(raw), "fetch": connection.execute(many).all}
        with pytest.raises(CANCELED, match="middle of a COPY") as caught:
            raw.cursor().copy_expert(LOAD, File(uses.get(use) or getattr(raw, use)))
        assert "middle of a COPY" in str(caught.value.__cause__)


def test_bad_arguments_to_copy(raw):
    cursor = raw.cursor()
    with pytest.raises(TypeError):
        cursor.copy_expert(LOAD, "notes.csv")
    with pytest.raises(TypeError):
        cursor.copy_from("notes.csv", "notes")
    with pytest.raises(TypeError):
        cursor.copy_to("notes.csv", "notes")
    with pytest.raises((psycopg.ProgrammingError, psycopg2.ProgrammingError), match="empty"):
        cursor.copy_expert("", File())
    with pytest.raises((psycopg.errors.UndefinedTable, psycopg2.errors.UndefinedTable)):
        cursor.copy_to(File(), 'notes" to stdout; --')


def test_copy_from_and_copy_to(raw):
    cursor, plain, chosen = raw.cursor(), io.StringIO(), io.StringIO()
    cursor.copy_from(io.StringIO("1\t\\N\n"), "notes")
    cursor.copy_from(io.StringIO("b'2\n'3\n"), "notes", sep="'", null="", columns=("Say", "n"))
    assert cursor.rowcount == 2
    cursor.copy_to(plain, "notes")
    cursor.copy_to(chosen, "notes", "|", "none", iter(["Say"]))
    assert (plain.getvalue(), chosen.getvalue()) == ("1\t\\N\n2\tb\n3\t\\N\n", "none\nb\nnone\n")


def insert_by_copy(table, connection, keys, data):
    """The `method` for `to_sql` that pandas' manual describes."""
    file = io.StringIO()
    csv.writer(file).writerows(data)
    file.seek(0)
    columns = ", ".join(f'"{key}"' for key in keys)
    with connection.connection.cursor() as cursor:
        cursor.copy_expert(sql=f"COPY {table.name} ({columns}) FROM STDIN WITH CSV", file=file)
        return cursor.rowcount


FRAME = pandas.DataFrame({"n": [1, 2, 3], "Say": ['a,"b"\n', None, "é"]})
APPEND = {"if_exists": "append", "index": False, "method": insert_by_copy}


def test_pandas_copy_recipe(engine):
    assert FRAME.to_sql("notes", engine, chunksize=2, **APPEND) == 3
    with engine.connect() as connection, connection.begin() as transaction:
        FRAME.to_sql("notes", connection, **APPEND)
        transaction.rollback()
    pandas.testing.assert_frame_equal(pandas.read_sql("select * from notes", engine), FRAME)


# mogrify, and the helpers that work


VALUES = [
    *(None, True, -1, 2**70, -1.5, Decimal("1.10"), "it's \\ 100% é", "%s", UUID(int=7)),
    *(date(2020, 1, 2), datetime(2020, 1, 2, 3, tzinfo=UTC), time(1, 2), timedelta(-1, 2, 3)),
    *([1, None], ["a'b"], [[1.5], [None]], [], [None], b"\0'\\", bytearray(b"a")),
    *(extras.Json({"é": "'"}), psycopg2.Binary(b"\0\\"), extensions.AsIs("1 + 1")),
]


def test_mogrify_writes_values_that_mean_what_psycopg2s_do(make):
    def meanings(home):
        with closing(make(home).raw_connection()) as raw:
            query = "select v::text, pg_typeof(v)::text from (values (%s)) as given (v)"
            return [rows(raw, raw.cursor().mogrify(query, [value])) for value in VALUES]

    assert meanings(asyncdb) == meanings(sqlalchemy)


def test_mogrifys_placeholders(raw):
    mogrify = raw.cursor().mogrify
    assert mogrify("%% in %s", [(1, "a")]) == b"% in (1, 'a')"
    assert mogrify(b"%(a)s %(a)s", vars={"a": None, "unused": object()}) == b"NULL NULL"
    assert mogrify("%s %%") == b"%s %%"
    for error, query, values in [
        (TypeError, "%s", (1, 2)),
        (TypeError, "%s", {"a": 1}),
        (TypeError, "%(a)s", (1,)),
        (IndexError, "%s %s", (1,)),
        (KeyError, "%(a)s", {"b": 1}),
        (ValueError, "%s %y", (1, 2)),
    ]:
        with pytest.raises(error):
            mogrify(query, values)


def test_execute_values_and_execute_batch(raw):
    cursor, values = raw.cursor(), [(1, "100%"), (2, None), (3, "it's; %s")]
    insert = "insert into notes values %s returning n"
    assert extras.execute_values(cursor, insert, values, page_size=2, fetch=True) == [
        (n,) for n, _ in values
    ]
    extras.execute_batch(cursor, "update notes set n = n + 10 where n <= %s", [(1,), (3,)])
    assert cursor.rowcount == 2
    assert rows(raw) == [(n + 10, say) for n, say in values]


def test_of_several_statements_the_last_gives_the_result(engine):
    with engine.connect() as connection:
        assert connection.scalar(text("select 1; select 2")) == 2


def test_composed_sql(raw):
    table, cursor = sql.Identifier("pg_temp", "notes"), raw.cursor(None, cursor_factory=None)
    cursor.copy_expert(sql.SQL("copy {} from stdin").format(table), File("1\tit's\n"))
    query = sql.SQL("select n as {}, {} from {} where {} in {}").format(
        sql.Identifier('a"b'),
        sql.Placeholder("x"),
        table,
        sql.Identifier("Say"),
        sql.Literal(("it's", "other")),
    )
    cursor.execute(query, {"x": 5})
    assert (cursor.description[0].name, cursor.fetchall()) == ('a"b', [(1, 5)])


def test_mogrify_readies_composed_sql_for_execute_values(raw):
    cursor, query = raw.cursor(), sql.SQL("insert into {} values %s")
    extras.execute_values(cursor, cursor.mogrify(query.format(sql.Identifier("notes"))), [(1, "a")])
    assert rows(raw) == [(1, "a")]


def test_json_and_binary_values(engine):
    class Upper(extras.Json):
        def dumps(self, obj):
            return super().dumps(obj).upper()

    values = {"a": extras.Json({"é": None}), "b": Upper(["x"]), "c": psycopg2.Binary(b"\0\\")}
    with engine.connect() as connection:
        found = connection.execute(text("select cast(:a as jsonb), cast(:b as json), :c"), values)
        a, b, c = found.one()
        assert (a, b, bytes(c)) == ({"é": None}, ["X"], b"\0\\")


def test_psycopg_3s_copy_still_writes_bytes_by_their_type(make):
    with closing(make().raw_connection()) as raw:
        cursor = raw.cursor()
        cursor.execute("create temp table blobs (data bytea)")
        with cursor.copy("copy blobs from stdin") as copy:
            copy.set_types(["bytea"])
            copy.write_row([b"\0a"])
        assert rows(raw, "select data from blobs") == [(b"\0a",)]


@pytest.mark.parametrize(
    "name", ["READ_UNCOMMITTED", "READ_COMMITTED", "REPEATABLE_READ", "SERIALIZABLE"]
)
def test_isolation_levels_are_numbered_as_in_psycopg2(raw, name):
    number, connection = getattr(extensions, f"ISOLATION_LEVEL_{name}"), raw.dbapi_connection
    shown = [(name.lower().replace("_", " "),)]
    raw.cursor().execute("insert into notes values (1)")
    connection.set_isolation_level(extensions.ISOLATION_LEVEL_AUTOCOMMIT)
    raw.cursor().execute("vacuum notes")
    connection.set_isolation_level(number)
    assert (connection.isolation_level, connection.autocommit, rows(raw)) == (number, False, [])
    assert rows(raw, "show transaction_isolation") == shown
    connection.set_isolation_level(None)
    assert connection.isolation_level is None
    connection.isolation_level = number
    assert rows(raw, "show transaction_isolation") == shown
    with pytest.raises(ValueError, match="level"):
        connection.set_isolation_level(5)


# Infinities

INFINITIES = text(
    "select 'infinity'::date, '-infinity'::date, 'infinity'::timestamp, '-infinity'::timestamp,"
    " 'infinity'::timestamptz, '-infinity'::timestamptz,"
    " '24:00'::time, '24:00+00'::timetz, '[2020-01-02,infinity)'::daterange as span"
).columns(*map(sqlalchemy.column, "abcdefgh"), sqlalchemy.column("span", DATERANGE))
LATEST, EARLIEST = datetime.max.replace(tzinfo=UTC), datetime.min.replace(tzinfo=UTC)
LIMITS = (
    *(date.max, date.min, datetime.max, datetime.min, LATEST, EARLIEST),
    *(
        time(0),
        time(0, tzinfo=UTC),
        Range(date(2020, 1, 2), date.max),
    ),
)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Lima"])
def test_infinities(engine, zone):
    with engine.connect() as connection:
        connection.execute(text(f"set timezone = '{zone}'"))
        assert connection.execute(INFINITIES).one() == LIMITS
        assert connection.execute(INFINITIES.execution_options(yield_per=1)).one() == LIMITS
        span = connection.scalar(text("select '[-infinity,infinity]'::tstzrange"))
        assert (span.lower, span.upper) == (EARLIEST, LATEST)
        with pytest.raises((exc.DataError, ValueError)):
            connection.scalar(text("select '10000-01-01'::date"))


def test_infinities_in_an_array_which_psycopg2_refuses(make):
    with closing(make().raw_connection()) as raw:
        found = rows(raw, "select '{-infinity,2020-01-02}'::date[], '{infinity}'::timestamptz[]")
        assert found == [([date.min, date(2020, 1, 2)], [LATEST])]


def test_infinities_through_the_pool_and_a_creator(make, postgres_url):
    assert asyncdb.sync.pool_of(make(driver="psycopg2cffi")).fetch_one(INFINITIES) == LIMITS
    with make(creator=lambda: psycopg.connect(postgres_url)).connect() as connection:
        assert connection.execute(INFINITIES).one() == LIMITS


async def test_an_async_engine(postgres_url):
    engine = asyncdb.create_async_engine(with_driver(postgres_url, "psycopg2"))
    assert await asyncdb.pool_of(engine).fetch_one(INFINITIES) == LIMITS
    async with engine.connect() as connection:
        assert (await connection.execute(INFINITIES)).one() == LIMITS
        await connection.execute(text('create temp table notes (n int, "Say" text)'))
        await connection.run_sync(lambda inner: FRAME.to_sql("notes", inner, **APPEND))
        assert await connection.scalar(text("select count(*) from notes")) == 3
    await engine.dispose()


# Which URLs get all this


@pytest.mark.parametrize(
    ("home", "driver", "is_psycopg2"),
    [
        (asyncdb, "psycopg", False),
        (asyncdb, "asyncdb", False),
        (asyncdb, None, IS_2_0),
        (asyncdb, "asyncdb_psycopg2", True),
        (sqlalchemy, "asyncdb_psycopg2", True),
    ],
)
def test_only_psycopg2s_urls_change(postgres_url, home, driver, is_psycopg2):
    engine = home.create_engine(with_driver(postgres_url, driver) if driver else postgres_url)
    assert engine.dialect.driver == "psycopg"
    with closing(engine.raw_connection()) as raw:
        for name in ("copy_expert", "copy_from", "copy_to", "mogrify"):
            assert hasattr(raw.cursor(), name) == is_psycopg2
        if is_psycopg2:
            assert rows(raw, "select 'infinity'::date") == [(date.max,)]
        else:
            with pytest.raises(psycopg.DataError):
                rows(raw, "select 'infinity'::date")
    engine.dispose()


def test_a_pool_on_a_plain_url_never_meant_psycopg2(postgres_url, monkeypatch):
    monkeypatch.setattr("asyncdb.settings.url.IS_2_0", True)
    with asyncdb.sync.Pool(postgres_url) as pool, pytest.raises(exc.DataError):
        pool.fetch_one(INFINITIES)
    with asyncdb.sync.Pool(with_driver(postgres_url, "psycopg2")) as pool:
        assert pool.fetch_one(INFINITIES) == LIMITS


def test_psycopg2_is_never_imported(postgres_url):
    script = """
import io, sys, asyncdb
with asyncdb.create_engine(sys.argv[1]).connect() as connection:
    cursor = connection.connection.cursor()
    cursor.copy_expert(cursor.mogrify("copy (select %s) to stdout", [1]), sys.stdout)
print("psycopg2" in sys.modules)
"""
    command = [sys.executable, "-c", script, with_driver(postgres_url, "psycopg2")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (done.stdout, done.stderr) == ("1\nFalse\n", "")


# What cannot work


def execute(query, *values):
    return lambda c: c.cursor().execute(query, values)


HELPERS = {
    "register_composite": lambda c: extras.register_composite("pg_catalog.pg_am", c),
    "register_hstore": extras.register_hstore,
    "register_vector": pgvector.psycopg2.register_vector,
    "register_uuid": lambda c: extras.register_uuid(None, c),
    "register_type": lambda c: extensions.register_type(extensions.UNICODE, c),
    "register_default_jsonb": lambda c: extras.register_default_jsonb(c.cursor()),
    "cursor_factory": lambda c: c.cursor(cursor_factory=extras.RealDictCursor),
    "cursor_factory by position": lambda c: c.cursor("named", extras.DictCursor),
    "cursor_factory as attribute": lambda c: setattr(c, "cursor_factory", extras.DictCursor),
    "as_string": lambda c: sql.Identifier("a").as_string(c),
    "prepare": lambda c: extensions.adapt("a").prepare(c),
    "set_session": lambda c: c.set_session(readonly=True),
    "callproc": lambda c: c.cursor().callproc("now"),
    "range": execute("select %s", extras.NumericRange(1, 2)),
    "list of ranges": execute("select %s", [extras.NumericRange(1, 2)]),
    "tuple": execute("select 1 in %s", (1, 2)),
    "driver's cursor": lambda c: c.driver_connection.cursor().copy_expert,
    "driver's factory": lambda c: c.driver_connection.cursor(cursor_factory=extras.DictCursor),
}


@pytest.mark.parametrize("helper", HELPERS.values(), ids=HELPERS)
def test_a_helper_that_cannot_work_names_psycopg_3(make, helper):
    def in_a_block():
        with make().connect() as connection:
            helper(connection.connection.dbapi_connection)

    def in_a_listener(name, **options):
        engine = make(**options)
        event.listen(engine, name, lambda connection, *rest: helper(connection))
        engine.connect()

    for place in (
        in_a_block,
        lambda: in_a_listener("connect"),
        lambda: in_a_listener("checkout"),
        lambda: in_a_listener("connect", poolclass=NullPool),
    ):
        with pytest.raises((TypeError, AttributeError, psycopg.Error, exc.DBAPIError)) as caught:
            place()
        error = getattr(caught.value, "orig", caught.value)
        assert said(error).count("asyncdb runs psycopg 3") == 1


def test_other_errors_get_no_note_and_hasattr_works(make):
    with pytest.raises(TypeError) as caught, make().connect() as connection:
        raw = connection.connection
        assert not (hasattr(raw, "set_session") or hasattr(raw.cursor(), "callproc"))
        len(raw)
    assert "psycopg 3" not in said(caught.value)


def test_pgcode_names_sqlstate(make):
    with pytest.raises(AttributeError) as caught, make().connect() as connection:
        try:
            connection.execute(text("select 1 / 0"))
        except exc.DataError as error:
            print(error.orig.pgcode)
    assert "sqlstate" in said(caught.value)


def test_psycopg2s_factories_are_refused_in_connect_args(make):
    with pytest.raises(exc.ArgumentError, match="psycopg 3"):
        make(connect_args={"connection_factory": extras.DictConnection})
    arguments = {"cursor_factory": extras.DictCursor}
    with pytest.raises(exc.ArgumentError, match="row_factory"):
        make(sqlalchemy, "asyncdb_psycopg2", connect_args=arguments).connect()


def test_registering_for_the_whole_process_draws_a_warning(make, monkeypatch, recwarn):
    extras.register_uuid()
    make().connect().close()
    assert not [warning for warning in recwarn if "psycopg 3" in str(warning.message)]
    as_float = extensions.new_type((1700,), "AS_FLOAT", lambda value, cursor: float(value))
    monkeypatch.setitem(extensions.string_types, 1700, as_float)
    monkeypatch.setitem(extensions.adapters, (list, extensions.ISQLQuote), extras.Json)
    with pytest.warns(RuntimeWarning, match="psycopg 3.*AS_FLOAT, list"):
        make().connect().close()
