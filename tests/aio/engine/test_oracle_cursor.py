"""The DB-API cursor offers what python-oracledb's own does."""

import gc
from decimal import Decimal

import oracledb
import pytest
from sqlalchemy import exc, text

from asyncdb import aio as db
from tests.aio.oracle_kit import DUAL, Recorder, unique, with_dbapi

COUNT = "select level n from dual connect by level <= 10"


@pytest.fixture
def url(oracle_url):
    return oracle_url


@pytest.fixture
async def create(engine):
    """`await create("procedure", "(...) as ...")` gives the name of a new object of that kind."""
    made = []

    async def create(kind, definition):
        name = unique(kind)
        await with_dbapi(engine, lambda c: c.cursor().execute(f"create {kind} {name} {definition}"))
        made.append(f"drop {kind} {name}")
        return name

    yield create
    async with engine.begin() as connection:
        for sql in reversed(made):
            await connection.execute(text(sql))


async def test_each_fetch_method_goes_on_where_the_last_stopped(engine):
    def work(connection):
        with connection.cursor() as cursor:
            cursor.arraysize = 2
            assert cursor.execute(COUNT) is cursor
            assert [column.name for column in cursor.description] == ["N"]
            assert cursor.fetchone() == (1,)
            assert cursor.fetchmany() == [(2,), (3,)]
            assert cursor.fetchmany(numRows=1) == [(4,)]
            assert next(iter(cursor)) == (5,)
            assert cursor.fetchall() == [(n,) for n in range(6, 11)]
            assert (cursor.fetchone(), cursor.rowcount) == (None, 10)
        with pytest.raises(oracledb.InterfaceError, match="DPY-1006"):
            cursor.execute(DUAL)

    await with_dbapi(engine, work)


async def test_values_bind_by_position_name_and_keyword(engine):
    def work(connection):
        cursor, sql = connection.cursor(), "select :sql from dual"
        assert connection.cursor().execute(sql, ["a"]).fetchall() == [("a",)]
        assert cursor.execute(sql, {"sql": "b"}).fetchall() == [("b",)]
        assert cursor.execute(sql, sql="c").fetchall() == [("c",)]
        cursor.prepare("select :method from dual")
        assert cursor.bindnames() == ["METHOD"]
        assert cursor.execute(None, method="d").fetchall() == [("d",)]

    await with_dbapi(engine, work)


async def test_fetching_from_what_is_no_query_is_an_error(engine, items):
    def work(connection):
        cursor = connection.cursor()
        assert cursor.execute(f"delete from {items.name}") is None
        with pytest.raises(oracledb.InterfaceError, match="DPY-1003"):
            cursor.fetchall()

    await with_dbapi(engine, work)


async def test_parse_describes_a_query(engine, items):
    def work(connection):
        cursor = connection.cursor()
        cursor.parse(f"select id, name from {items.name}")
        return [column.name for column in cursor.description]

    assert await with_dbapi(engine, work) == ["ID", "NAME"]


async def test_callproc_and_callfunc(engine, create):
    procedure = await create("procedure", "(a in number, b out number) as begin b := a * 2; end;")
    function = await create("function", "(a in number) return number as begin return a + 1; end;")

    def work(connection):
        cursor = connection.cursor()
        out = cursor.var(int)
        assert cursor.callproc(procedure, [21, out]) == [21, 42]
        cursor.callproc(procedure, keyword_parameters={"a": 2, "b": out})
        assert out.getvalue() == 4
        assert cursor.callfunc(function, int, [41]) == 42

    await with_dbapi(engine, work)


async def test_a_procedure_runs_inside_the_transaction(engine, pool, items, create):
    body = f"(n in number) as begin insert into {items.name} (id) values (n); end;"
    procedure = await create("procedure", body)

    def fail(connection):
        connection.cursor().callproc(procedure, [1])
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        await with_dbapi(engine, fail)
    await with_dbapi(engine, lambda connection: connection.cursor().callproc(procedure, [2]))
    assert await pool.fetch_all(items.select()) == [(2, None)]


async def test_ref_cursors_are_read_like_any_other(engine, create):
    procedure = await create(
        "procedure", f"(c out sys_refcursor) as begin open c for {COUNT}; end;"
    )
    function = await create(
        "function",
        f"return sys_refcursor as c sys_refcursor; begin open c for {DUAL}; return c; end;",
    )

    def work(connection):
        cursor, given = connection.cursor(), connection.cursor()
        cursor.callproc(procedure, [given])
        assert given.description[0].name == "N"
        assert list(given) == [(n,) for n in range(1, 11)]

        named = connection.cursor()
        cursor.execute(f"begin {procedure}(:c); end;", {"c": named})
        assert (named.description[0].name, named.fetchone()) == ("N", (1,))

        (made,) = cursor.callproc(procedure, [cursor.var(oracledb.DB_TYPE_CURSOR)])
        assert made.fetchmany(2) == [(1,), (2,)]
        assert cursor.callfunc(function, oracledb.DB_TYPE_CURSOR).fetchall() == [(1,)]

    await with_dbapi(engine, work)


async def test_implicit_results_are_read_like_any_other(engine):
    block = f"declare c sys_refcursor; begin open c for {DUAL}; dbms_sql.return_result(c); end;"

    def work(connection):
        cursor = connection.cursor()
        cursor.execute(block)
        return [result.fetchall() for result in cursor.getimplicitresults()]

    assert await with_dbapi(engine, work) == [[(1,)]]


async def test_output_type_handlers_and_converters(engine):
    def handler(cursor, column):
        if column.type_code is oracledb.DB_TYPE_NUMBER:
            return cursor.var(Decimal, arraysize=cursor.arraysize)
        if column.name == "RAW_TEXT":
            return cursor.var(str, arraysize=cursor.arraysize, bypass_decode=True)
        return cursor.var(
            str, arraysize=cursor.arraysize, outconverter=lambda v: v or "-", convert_nulls=True
        )

    sql = "select 7.1, 'é' raw_text, cast(null as varchar2(5)) from dual"

    def work(connection):
        cursor = connection.cursor()
        cursor.outputtypehandler = handler
        first = cursor.execute(sql).fetchone()
        connection.dbapi_connection.outputtypehandler = handler
        return first, connection.cursor().execute(sql).fetchone()

    assert await with_dbapi(engine, work) == ((Decimal("7.1"), "é".encode(), "-"),) * 2


async def test_input_type_handlers_and_converters(engine):
    def handler(cursor, value, count):
        return cursor.var(str, arraysize=count, inconverter=lambda z: f"{z.real:g}/{z.imag:g}")

    def work(connection):
        cursor = connection.cursor()
        cursor.inputtypehandler = handler
        return cursor.execute("select :z from dual", [1 + 2j]).fetchone()

    assert await with_dbapi(engine, work) == ("1/2",)


async def test_a_row_factory_is_applied_once_and_lasts_as_long_as_its_statement(engine):
    def work(connection):
        cursor = connection.cursor()
        for _ in range(2):
            cursor.execute(COUNT)
            cursor.rowfactory = lambda n: {"n": n}
            assert cursor.fetchone() == {"n": 1}
            assert cursor.fetchmany(1) == [{"n": 2}]
        cursor.rowfactory = None
        assert cursor.fetchone() == (3,)
        cursor.rowfactory = str
        assert cursor.execute(COUNT).fetchall()[-1] == "10"
        assert cursor.execute(DUAL).fetchall() == [(1,)]
        assert cursor.execute(COUNT).fetchone() == (1,)

    await with_dbapi(engine, work)


async def test_prefetchrows_and_arraysize_decide_the_round_trips(url, make_engine, proxy_to):
    proxy = proxy_to(url)

    def trips(connection, rows):
        cursor = connection.cursor()
        cursor.prefetchrows = cursor.arraysize = rows
        proxy.reset_counts()
        assert len(cursor.execute(COUNT).fetchall()) == 10
        return proxy.round_trips

    engine = make_engine(proxy.url(url))
    assert await with_dbapi(engine, lambda c: (trips(c, 11), trips(c, 4))) == (1, 3)


async def test_a_scrollable_cursor_moves_both_ways(engine):
    def work(connection):
        cursor = connection.cursor(scrollable=True)
        cursor.execute(COUNT)
        seen = []
        for move in ({"mode": "last"}, {"mode": "first"}, {"value": 8, "mode": "absolute"}):
            cursor.scroll(**move)
            seen += cursor.fetchone()
        cursor.scroll(-4)
        return seen, cursor.rowcount, cursor.fetchone()

    assert await with_dbapi(engine, work) == ([10, 1, 8], 3, (4,))


async def test_batch_errors_and_counts_for_each_row(engine, pool, items):
    def work(connection):
        cursor = connection.cursor()
        rows = [(1,), (2,), (1,), (3,)]
        cursor.executemany(f"insert into {items.name} (id) values (:1)", rows, batcherrors=True)
        assert [(error.offset, error.code) for error in cursor.getbatcherrors()] == [(2, 1)]
        update = f"update {items.name} set name = 'x' where id >= :1"
        cursor.executemany(update, [(1,), (3,), (9,)], arraydmlrowcounts=True)
        assert (cursor.getarraydmlrowcounts(), cursor.rowcount) == ([3, 1, 0], 4)

    await with_dbapi(engine, work)
    assert await pool.fetch_value(f"select count(*) from {items.name} where name = 'x'") == 3


async def test_object_types_bind_and_fetch(engine, create):
    point = await create("type", "as object (x number, y number)")
    table = await create("table", f"(id integer, place {point})")

    def work(connection):
        kind, cursor = connection.gettype(point.upper()), connection.cursor()
        value = kind.newobject()
        value.X, value.Y = 3, 4
        variable = cursor.var(oracledb.DB_TYPE_OBJECT, typename=point.upper())
        variable.setvalue(0, value)
        cursor.execute(f"insert into {table} values (1, :1)", [variable])
        cursor.setinputsizes(kind)
        cursor.execute(f"insert into {table} values (2, :1)", [None])
        (found,), (nothing,) = cursor.execute(f"select place from {table} order by id")
        return found.X, found.Y, nothing

    assert await with_dbapi(engine, work) == (3, 4, None)


async def test_no_open_cursor_is_left_to_the_garbage_collector(engine, monkeypatch):
    # Its finaliser deadlocks if the collection starts inside the driver's statement cache.
    made, left = [], []
    start = oracledb.AsyncCursor.__init__

    def note(cursor, *args, **kw):
        start(cursor, *args, **kw)
        made.append(id(cursor))

    def finalise(cursor):
        if id(cursor) in made and cursor.statement:
            left.append(cursor.statement)

    def abandon(connection):
        cycle = [connection.cursor().execute(COUNT)]
        cycle.append(cycle)

    monkeypatch.setattr(oracledb.AsyncCursor, "__init__", note)
    monkeypatch.setattr(oracledb.AsyncCursor, "__del__", finalise)
    await with_dbapi(engine, abandon)
    gc.collect()
    async with db.pool_of(engine).transaction(read_only=True) as connection:
        await connection.fetch_all(COUNT)
        async with connection.stream(COUNT, batch_size=2) as rows:
            await anext(rows)
        with pytest.raises(exc.DatabaseError):
            await connection.execute_many("delete from nowhere where n = :n", [{"n": 1}])
    gc.collect()
    assert made
    assert left == []


async def test_ping_is_the_drivers_own(url, make_engine):
    recorder = Recorder()
    engine = make_engine(url, connect_args=recorder.connect_args)

    def work(connection):
        recorder.take()
        connection.ping()
        return list(recorder.calls)

    assert await with_dbapi(engine, work) == ["ping"]
