"""Reading rows a batch at a time."""

import pytest
from sqlalchemy import exc, insert, select, update

from asyncdb import aio as db

CURSORS = "select count(*) from pg_cursors where name <> ''"
# In the select list, the server makes the rows only as they are asked for.
ENDLESS = "select generate_series(1, 1000000000000)"


@pytest.fixture
async def numbers(pool, items):
    await pool.execute_many(insert(items), [{"id": n} for n in range(6)])
    return select(items.c.id).order_by(items.c.id)


async def test_every_row_comes_once_whatever_the_batch_size(pool, numbers):
    for size in (1, 3, 4, 6, 7):
        async with pool.stream(numbers, batch_size=size) as rows:
            assert [row.id async for row in rows] == list(range(6))
            assert [row async for row in rows] == []
    async with pool.stream(numbers.where(numbers.selected_columns.id > 9)) as rows:
        assert [row async for row in rows] == []


async def test_streams_and_statements_interleave(pool, items, numbers):
    async with pool.acquire() as conn, conn.stream(numbers, batch_size=2) as outer:
        async for row in outer:
            async with conn.stream(numbers, batch_size=2) as inner:
                assert await anext(inner) == (0,)
            await conn.execute(update(items).where(items.c.id == row.id).values(name="seen"))
    assert await pool.fetch_all(select(items.c.name)) == [("seen",)] * 6


async def test_an_error_in_the_block_rolls_back_its_statements(pool, items, numbers):
    async with pool.acquire() as conn:
        with pytest.raises(ZeroDivisionError):
            async with conn.stream(numbers):
                await conn.execute(insert(items).values(id=9))
                raise ZeroDivisionError
        assert len(await conn.fetch_all(numbers)) == 6


async def test_leaving_early_frees_the_cursor(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1)
    for block in (pool.acquire, pool.transaction):
        async with block() as conn:
            async with conn.stream(ENDLESS, batch_size=10) as rows:
                assert await anext(rows) == (1,)
                assert await conn.fetch_value(CURSORS) == 1
            assert await conn.fetch_value(CURSORS) == 0
            with pytest.raises(exc.ResourceClosedError, match="block has ended"):
                await anext(rows)
    assert pool.stats().closed == {}


async def test_a_generator_that_is_dropped_gives_its_connection_back(url, make_pool, numbers):
    pool = make_pool(url, max_size=1)

    async def generate():
        async with pool.stream(numbers, batch_size=1) as rows:
            async for row in rows:
                yield row

    async for _ in generate():
        break
    assert await pool.fetch_value(numbers) == 0


async def test_dropping_a_generator_loses_none_of_its_consumers_writes(pool, items, numbers):
    async def generate(conn):
        async with conn.stream(numbers, batch_size=1) as rows:
            async for row in rows:
                yield row

    async with pool.acquire() as conn:
        async for _ in generate(conn):
            await conn.execute(insert(items).values(id=7))
            break
        await conn.execute(insert(items).values(id=8))
        async for _ in generate(conn):
            await conn.execute(insert(items).values(id=9))
            break
    assert await pool.fetch_all(numbers.where(items.c.id > 5)) == [(7,), (8,), (9,)]


async def test_an_error_among_the_rows_is_raised_there(pg_url, make_pool):
    pool, seen = make_pool(pg_url, max_size=1), []
    sql = "select 6 / (3 - n) from generate_series(1, :last) n"
    with pytest.raises(exc.DBAPIError, match="division by zero"):
        async with pool.stream(sql, {"last": 5}, batch_size=2) as rows:
            async for row in rows:
                seen.append(row[0])
    assert seen == [3, 6]
    assert await pool.fetch_value("select 1") == 1


async def test_a_stream_in_a_sessions_transaction_ends_with_it(pg_url, make_engine):
    async with make_engine(pg_url).connect() as owner:
        conn = await db.connection_of(owner)
        async with conn.stream(ENDLESS, batch_size=1) as rows:
            await owner.commit()
            with pytest.raises(exc.ResourceClosedError, match="its transaction ended"):
                await anext(rows)


async def test_only_queries_stream(pool, items, numbers):
    for block in (pool.acquire, pool.transaction):
        for statement in (update(items).values(name="x"), f"update {items.name} set name = 'x'"):
            with pytest.raises(exc.SQLAlchemyError):
                async with block() as conn, conn.stream(statement):
                    pass
    with pytest.raises(exc.ArgumentError, match="takes a query"):
        async with pool.stream(items.delete().returning(items.c.id)):
            pass
    with pytest.raises(exc.ArgumentError, match="batch_size"):
        async with pool.stream(numbers, batch_size=0):
            pass
    assert await pool.fetch_all(select(items.c.name).distinct()) == [(None,)]
