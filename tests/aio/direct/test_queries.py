"""The query methods, on a pool and on a connection."""

import pytest
from sqlalchemy import Row, exc, func, insert, literal, select, update

from asyncdb import aio as db


@pytest.fixture(params=["pool", "acquired", "connected"])
async def target(request, url, items, pool):
    if request.param == "pool":
        yield pool
    else:
        async with pool.acquire() if request.param == "acquired" else db.connect(url) as conn:
            yield conn


async def test_each_method_gives_its_kind_of_result(target, items):
    assert await target.execute(insert(items).values(id=1, name="a")) == 1
    rows = [{"id": 2, "name": "b"}, {"id": 3, "name": None}]
    assert await target.execute_many(insert(items), rows) == 2
    assert await target.execute_many(insert(items), []) == 0

    everything = select(items).order_by(items.c.id)
    assert await target.fetch_all(everything) == [(1, "a"), (2, "b"), (3, None)]
    assert await target.fetch_one(everything) == (1, "a")
    assert await target.fetch_one(everything.where(items.c.id == 9)) is None
    assert await target.fetch_value(select(func.count()).select_from(items)) == 3
    assert await target.fetch_value(everything.where(items.c.id == 9)) is None
    async with target.stream(everything, batch_size=2) as stream:
        assert [row.id async for row in stream] == [1, 2, 3]
    assert await target.execute(update(items).where(items.c.id > 1).values(name="z")) == 2


async def test_a_statement_commits_by_itself(target, items, url):
    await target.execute(f"insert into {items.name} values (:id, :name)", {"id": 1, "name": "a"})
    async with db.connect(url) as other:
        assert await other.fetch_all(select(items)) == [(1, "a")]


async def test_rows_are_sqlalchemys(pool, items):
    await pool.execute(insert(items), {"id": 1, "name": "a"})
    for step in (1, 2):
        label = (items.c.id + step).label("next")
        row = await pool.fetch_one(select(items, label))
        assert isinstance(row, Row)
        assert (row.name, row[0], row._mapping[items.c.id]) == ("a", 1, 1)
        assert row._mapping[label] == 1 + step
        assert row._asdict() == {"id": 1, "name": "a", "next": 1 + step}


async def test_execute_many_is_all_or_nothing(pool, items):
    with pytest.raises(db.UniqueViolation):
        await pool.execute_many(insert(items), [{"id": 1}, {"id": 2}, {"id": 1}])
    assert await pool.fetch_all(select(items)) == []


async def test_execute_many_refuses_rows_with_different_keys(pool, items):
    with pytest.raises(exc.ArgumentError, match=r"Row 2 has the parameters \['id', 'name'\]"):
        await pool.execute_many(insert(items), [{"id": 1}, {"id": 2, "name": "lost"}])


async def test_colons_in_quotes_and_casts_are_not_parameters(pg_url, make_pool):
    sql = """select :id::int, 'a :b 12:30 ::c', $$ :d $$, 1 as " :e", 5 % 3 -- :f"""
    row = await make_pool(pg_url).fetch_one(sql, {"id": 7})
    assert row == (7, "a :b 12:30 ::c", " :d ", 1, 2)
    assert row._fields[3] == " :e"


async def test_wrong_arguments_are_named(pool):
    with pytest.raises(exc.StatementError, match="bind parameter 'id'"):
        await pool.fetch_one("select :id from dual")
    with pytest.raises(exc.ArgumentError, match=r"Parameters are a mapping .* not tuple"):
        await pool.fetch_one(select(literal(1)), (1,))
    with pytest.raises(exc.ArgumentError, match="not int"):
        await pool.execute(7)
    assert pool.stats().in_use == 0


async def test_no_oracle_cursor_is_left_to_the_garbage_collector(oracle_url, monkeypatch):
    cursors = []
    async with db.connect(oracle_url) as conn:
        make = conn.driver_connection.cursor
        monkeypatch.setattr(
            conn.driver_connection, "cursor", lambda: cursors.append(make()) or cursors[-1]
        )
        await conn.fetch_one(select(1))
        with pytest.raises(exc.DBAPIError):
            await conn.fetch_one("select * from nowhere")
        with pytest.raises(exc.DBAPIError):
            async with conn.stream("select * from nowhere"):
                pass
        assert len(cursors) == 3
        for cursor in cursors:
            with pytest.raises(Exception, match="cursor is not open"):
                cursor.close()


async def test_a_value_that_a_write_would_drop_is_refused(pool, items):
    with pytest.raises(exc.ArgumentError, match=r"no column or parameter 'nmae'.*id, name"):
        await pool.execute(insert(items), {"id": 1, "nmae": "lost"})


async def test_a_quoted_percent_placeholder_is_only_text(pg_url, make_pool):
    assert await make_pool(pg_url).fetch_value("select '%(a)s' where 1 = :a", {"a": 1}) == "%(a)s"


async def test_text_is_read_as_postgresql_reads_it(pg_url, make_pool):
    pool = make_pool(pg_url)
    for expression, expected in (
        (":n::text::int", 7),
        ("/* /* /* :a */ :b */ ' */ :n::text", "7"),
        ("$é$ :a ' $é$ || :n", " :a ' 7"),
        ("E'a'\n'\\' :a' || :n", "a' :a7"),
        ("'\\:a\\' || :n", "\\:a\\7"),
        ("-- '\r :n::text", "7"),
        ("(select 'x' as a$b$) || :n", "x7"),
        ("(array[1, 2, 3])[:2] || (array[4, 5])[(2):2] || :n::text::int", [1, 2, 5, 7]),
    ):
        assert await pool.fetch_value(f"select {expression}", {"n": "7"}) == expected
