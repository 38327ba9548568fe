# Generated from tests/aio/engine/test_row_counts.py by `make generate`. Do not edit.
"""A batch's row count, which the ORM relies on to notice a lost update."""

import pytest
from sqlalchemy import bindparam, select
from sqlalchemy.orm import DeclarativeBase, Session
from sqlalchemy.orm.exc import StaleDataError


def test_a_batched_update_of_a_deleted_row_is_stale(engine, pool, items):
    class Base(DeclarativeBase):
        pass

    class Item(Base):
        __table__ = items

    pool.execute_many(items.insert(), [{"id": 1, "name": "a"}, {"id": 2, "name": "a"}])
    with Session(engine) as session:
        both = (session.scalars(select(Item))).all()
        pool.execute(items.delete().where(items.c.id == 2))
        for item in both:
            item.name = "b"
        with pytest.raises(StaleDataError, match=r"expected to update 2 row\(s\); 1 were matched"):
            session.commit()
    assert pool.fetch_all(select(items)) == [(1, "a")]


def test_a_batch_of_many_packets_counts_every_row(pg_url, make_engine, make_items):
    items = make_items(pg_url)
    with make_engine(pg_url).begin() as connection:
        connection.execute(items.insert(), [{"id": key} for key in range(0, 6000, 3)])
        change = items.update().where(items.c.id == bindparam("key")).values(name="x" * 50)
        result = connection.execute(change, [{"key": key} for key in range(6000)])
    assert result.rowcount == 2000
