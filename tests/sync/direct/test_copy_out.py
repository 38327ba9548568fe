# Generated from tests/aio/direct/test_copy_out.py by `make generate`. Do not edit.
"""Exporting as CSV."""

import io
import tempfile

import pytest
from sqlalchemy import ARRAY, Integer, exc, literal, make_url, select

from asyncdb import sync as db

CSV = b'1,"a,""\xc5\xbc""\n"\n2,""\n3,\n'


@pytest.fixture
def conn(pg_url):
    with db.connect(pg_url) as connection:
        yield connection


@pytest.fixture
def items(pg_url, make_items, conn):
    table = make_items(pg_url)
    conn.copy_in(table, [(1, 'a,"ż"\n'), (2, ""), (3, None)])
    return table


def exported(conn, source, parameters=None, **options):
    output = io.BytesIO()
    return conn.copy_out(source, output, parameters, **options), output.getvalue()


def test_each_kind_of_source(conn, items):
    sql = f"select * from {items.name}"
    for source in (items, items.name, select(items), f"{sql};\n", f"{sql} -- 100%"):
        assert exported(conn, source) == (3, CSV)
    assert exported(conn, items, header=True) == (3, b"id,name\n" + CSV)
    assert exported(conn, f"{sql} where false") == (0, b"")


def test_parameters_arrive_as_values(conn, items):
    hostile = "'); select 1; -- \\ %s $1"
    sql = "select :word::text, 7 % :n, :nothing::text, '$1'"
    parameters = {"word": hostile, "n": 4, "nothing": None}
    assert exported(conn, sql, parameters) == (1, f"{hostile},3,,$1\n".encode())
    chosen = select(items.c.id, literal([1, 2], ARRAY(Integer)))
    for ids in ([2], [2, *range(10, 2000)]):
        assert exported(conn, chosen.where(items.c.id.in_(ids))) == (1, b'2,"{1,2}"\n')


def test_parameters_work_through_pgbouncer(pg_url, pgbouncer_url, make_pool):
    url = make_url(pgbouncer_url).set(drivername=make_url(pg_url).drivername)
    with make_pool(url).acquire() as conn:
        assert exported(conn, "select :n + 1", {"n": -3}) == (1, b"-2\n")


def test_each_kind_of_output(conn, items, tmp_path):
    path, text, pieces = tmp_path / "out.csv", io.StringIO(), []

    def collect(data):
        pieces.append(data)

    for output in (path, str(path), text, collect):
        assert conn.copy_out(items, output) == 3
    assert path.read_bytes() == text.getvalue().encode() == b"".join(pieces) == CSV
    with tempfile.NamedTemporaryFile("w+", encoding="utf-8") as file:
        conn.copy_out(items, file)
        file.seek(0)
        assert file.read().encode() == CSV
    with pytest.raises(exc.ArgumentError, match="not int"):
        conn.copy_out(items, 7)


def test_a_large_export_comes_in_pieces(conn):
    sizes = []
    sql = "select repeat('x', 999) from generate_series(1, 5000)"
    assert conn.copy_out(sql, lambda data: sizes.append(len(data))) == 5000
    assert sum(sizes) == 5_000_000
    assert max(sizes) < 2_500_000


def test_failures_leave_the_connection_usable(conn, items):
    with pytest.raises(ZeroDivisionError):
        conn.copy_out(items, lambda data: 1 / 0)
    with pytest.raises(exc.DBAPIError, match="division by zero"):
        exported(conn, "select 1 / (3 - n) from generate_series(1, 5) n")
    assert exported(conn, items) == (3, CSV)


def test_it_runs_in_the_transaction(conn, items):
    with pytest.raises(ZeroDivisionError):
        with conn.transaction():
            assert exported(conn, items.delete().returning(items)) == (3, CSV)
            assert exported(conn, items) == (0, b"")
            raise ZeroDivisionError
    assert exported(conn, items) == (3, CSV)


def test_oracle_refuses(oracle_url):
    with db.connect(oracle_url) as conn:
        with pytest.raises(exc.NotSupportedError, match="Oracle has no COPY"):
            exported(conn, select(1))


def test_a_failed_query_leaves_an_earlier_export_alone(pg_url, make_pool, tmp_path):
    path = tmp_path / "export.csv"
    path.write_text("kept")
    with make_pool(pg_url).acquire() as connection:
        with pytest.raises(exc.ProgrammingError):
            connection.copy_out("select nope", path)
        assert path.read_text() == "kept"
        assert connection.copy_out("select 1 where false", path) == 0
    assert path.read_text() == ""
