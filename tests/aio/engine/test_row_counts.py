"""A batch's row count, which the ORM relies on to notice a lost update."""

import pytest
from sqlalchemy import bindparam, select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase
from sqlalchemy.orm.exc import StaleDataError


async def test_a_batched_update_of_a_deleted_row_is_stale(engine, pool, items):
    class Base(DeclarativeBase):
        pass

    class Item(Base):
        __table__ = items

    await pool.execute_many(items.insert(), [{"id": 1, "name": "a"}, {"id": 2, "name": "a"}])
    async with AsyncSession(engine) as session:
        both = (await session.scalars(select(Item))).all()
        await pool.execute(items.delete().where(items.c.id == 2))
        for item in both:
            item.name = "b"
        with pytest.raises(StaleDataError, match=r"expected to update 2 row\(s\); 1 were matched"):
            await session.commit()
    assert await pool.fetch_all(select(items)) == [(1, "a")]


async def test_a_batch_of_many_packets_counts_every_row(pg_url, make_engine, make_items):
    items = await make_items(pg_url)
    async with make_engine(pg_url).begin() as connection:
        await connection.execute(items.insert(), [{"id": key} for key in range(0, 6000, 3)])
        change = items.update().where(items.c.id == bindparam("key")).values(name="x" * 50)
        result = await connection.execute(change, [{"key": key} for key in range(6000)])
    assert result.rowcount == 2000
