# Generated from tests/aio/test_copy_in_casts.py by `make generate`. Do not edit.
"""Values that the server casts in an INSERT come out the same from copy_in."""

import uuid

import pytest
from sqlalchemy import select


@pytest.mark.parametrize("row", [(1, uuid.UUID(int=7)), (1, True), (5.0, "a")])
def test_psycopg_stores_what_an_insert_would(postgres_url, make_pool, make_items, row):
    url = postgres_url.replace("://", "+psycopg://")
    copied, inserted = make_items(url), make_items(url)
    with make_pool(url).acquire() as connection:
        connection.copy_in(copied, [row])
        connection.execute(inserted.insert().values(row))
        assert connection.fetch_all(select(copied)) == connection.fetch_all(select(inserted))
