# Generated from tests/aio/direct/test_streams.py by `make generate`. Do not edit.
"""Reading rows a batch at a time."""

import pytest
from sqlalchemy import exc, insert, select, update

from asyncdb import sync as db

CURSORS = "select count(*) from pg_cursors where name <> ''"
# In the select list, the server makes the rows only as they are asked for.
ENDLESS = "select generate_series(1, 1000000000000)"


@pytest.fixture
def numbers(pool, items):
    pool.execute_many(insert(items), [{"id": n} for n in range(6)])
    return select(items.c.id).order_by(items.c.id)


def test_every_row_comes_once_whatever_the_batch_size(pool, numbers):
    for size in (1, 3, 4, 6, 7):
        with pool.stream(numbers, batch_size=size) as rows:
            assert [row.id for row in rows] == list(range(6))
            assert [row for row in rows] == []
    with pool.stream(numbers.where(numbers.selected_columns.id > 9)) as rows:
        assert [row for row in rows] == []


def test_streams_and_statements_interleave(pool, items, numbers):
    with pool.acquire() as conn, conn.stream(numbers, batch_size=2) as outer:
        for row in outer:
            with conn.stream(numbers, batch_size=2) as inner:
                assert next(inner) == (0,)
            conn.execute(update(items).where(items.c.id == row.id).values(name="seen"))
    assert pool.fetch_all(select(items.c.name)) == [("seen",)] * 6


def test_an_error_in_the_block_rolls_back_its_statements(pool, items, numbers):
    with pool.acquire() as conn:
        with pytest.raises(ZeroDivisionError):
            with conn.stream(numbers):
                conn.execute(insert(items).values(id=9))
                raise ZeroDivisionError
        assert len(conn.fetch_all(numbers)) == 6


def test_leaving_early_frees_the_cursor(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1)
    for block in (pool.acquire, pool.transaction):
        with block() as conn:
            with conn.stream(ENDLESS, batch_size=10) as rows:
                assert next(rows) == (1,)
                assert conn.fetch_value(CURSORS) == 1
            assert conn.fetch_value(CURSORS) == 0
            with pytest.raises(exc.ResourceClosedError, match="block has ended"):
                next(rows)
    assert pool.stats().closed == {}


def test_a_generator_that_is_dropped_gives_its_connection_back(url, make_pool, numbers):
    pool = make_pool(url, max_size=1)

    def generate():
        with pool.stream(numbers, batch_size=1) as rows:
            for row in rows:
                yield row

    for _ in generate():
        break
    assert pool.fetch_value(numbers) == 0


def test_dropping_a_generator_loses_none_of_its_consumers_writes(pool, items, numbers):
    def generate(conn):
        with conn.stream(numbers, batch_size=1) as rows:
            for row in rows:
                yield row

    with pool.acquire() as conn:
        for _ in generate(conn):
            conn.execute(insert(items).values(id=7))
            break
        conn.execute(insert(items).values(id=8))
        for _ in generate(conn):
            conn.execute(insert(items).values(id=9))
            break
    assert pool.fetch_all(numbers.where(items.c.id > 5)) == [(7,), (8,), (9,)]


def test_an_error_among_the_rows_is_raised_there(pg_url, make_pool):
    pool, seen = make_pool(pg_url, max_size=1), []
    sql = "select 6 / (3 - n) from generate_series(1, :last) n"
    with pytest.raises(exc.DBAPIError, match="division by zero"):
        with pool.stream(sql, {"last": 5}, batch_size=2) as rows:
            for row in rows:
                seen.append(row[0])
    assert seen == [3, 6]
    assert pool.fetch_value("select 1") == 1


def test_a_stream_in_a_sessions_transaction_ends_with_it(pg_url, make_engine):
    with make_engine(pg_url).connect() as owner:
        conn = db.connection_of(owner)
        with conn.stream(ENDLESS, batch_size=1) as rows:
            owner.commit()
            with pytest.raises(exc.ResourceClosedError, match="its transaction ended"):
                next(rows)


def test_only_queries_stream(pool, items, numbers):
    for block in (pool.acquire, pool.transaction):
        for statement in (update(items).values(name="x"), f"update {items.name} set name = 'x'"):
            with pytest.raises(exc.SQLAlchemyError):
                with block() as conn, conn.stream(statement):
                    pass
    with pytest.raises(exc.ArgumentError, match="takes a query"):
        with pool.stream(items.delete().returning(items.c.id)):
            pass
    with pytest.raises(exc.ArgumentError, match="batch_size"):
        with pool.stream(numbers, batch_size=0):
            pass
    assert pool.fetch_all(select(items.c.name).distinct()) == [(None,)]
