"""Values that the server casts in an INSERT come out the same from copy_in."""

import uuid

import pytest
from sqlalchemy import select


@pytest.mark.parametrize("row", [(1, uuid.UUID(int=7)), (1, True), (5.0, "a")])
async def test_psycopg_stores_what_an_insert_would(postgres_url, make_pool, make_items, row):
    url = postgres_url.replace("://", "+psycopg://")
    copied, inserted = await make_items(url), await make_items(url)
    async with make_pool(url).acquire() as connection:
        await connection.copy_in(copied, [row])
        await connection.execute(inserted.insert().values(row))
        assert await connection.fetch_all(select(copied)) == await connection.fetch_all(
            select(inserted)
        )
