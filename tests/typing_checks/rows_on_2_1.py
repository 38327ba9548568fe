"""From SQLAlchemy 2.1 on, checkers see a row as a tuple, so it needs no `_tuple()`."""

from typing import assert_type

from sqlalchemy import Integer, Row, String, column, select

import asyncdb

USERS = select(column("id", Integer), column("name", String))


async def rows(pool: asyncdb.Pool) -> None:
    assert_type(await pool.fetch_all(USERS), list[Row[int, str]])
    assert_type(await pool.fetch_one(USERS), Row[int, str] | None)
    async with pool.stream(USERS) as stream:
        assert_type(stream, asyncdb.Stream[Row[int, str]])
        async for number, name in stream:
            assert_type(number, int)
            assert_type(name, str)
    async with pool.batch() as batch:
        assert_type(batch, asyncdb.Batch)
        assert_type(batch.fetch_all(USERS), asyncdb.BatchResult[list[Row[int, str]]])
        assert_type(batch.fetch_one(USERS).result(), Row[int, str] | None)
        assert_type(batch.fetch_value(USERS).result(), int | None)
        assert_type(batch.execute(USERS).result(), int)

    row = (await pool.fetch_all(USERS))[0]
    row[0].upper()  # wrong
    print(row[2])  # wrong
    _a, _b, _c = row  # wrong
