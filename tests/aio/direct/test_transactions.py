"""Transaction blocks, savepoints, and connections that several users share."""

import pytest
from sqlalchemy import exc, insert, select

from asyncdb import aio as db
from tests.support.twins import AsyncTasks, async_until

SETTINGS = "select " + ", ".join(
    f"current_setting('transaction_{name}')" for name in ("isolation", "read_only", "deferrable")
)


class Oops(Exception):
    pass


def add(items, number):
    return insert(items).values(id=number)


async def ids(source, items):
    return [row.id for row in await source.fetch_all(select(items).order_by(items.c.id))]


async def test_a_block_commits_at_its_end_and_rolls_back_on_an_error(pool, items):
    async with pool.transaction() as conn:
        await conn.execute(add(items, 1))
        assert await ids(pool, items) == []
    with pytest.raises(Oops):
        async with pool.transaction() as conn:
            await conn.execute(add(items, 2))
            raise Oops
    assert await ids(pool, items) == [1]
    assert pool.stats().in_use == 0


async def test_nested_blocks_are_savepoints(pool, items):
    async with pool.transaction() as conn:
        with pytest.raises(Oops):
            async with conn.transaction():
                async with conn.transaction():
                    await conn.execute(add(items, 1))
                raise Oops
        async with conn.transaction():
            await conn.execute(add(items, 2))
            with pytest.raises(db.UniqueViolation):
                async with conn.transaction() as inner:
                    await inner.execute(add(items, 3))
                    await inner.execute(add(items, 2))
            await inner.execute(add(items, 4))
    assert await ids(pool, items) == [2, 4]


async def test_statements_commit_by_themselves_again_after_a_block(pool, items):
    async with pool.acquire() as conn:
        with pytest.raises(Oops):
            async with conn.transaction():
                await conn.execute(add(items, 1))
                raise Oops
        await conn.execute(add(items, 2))
        async with conn.transaction():
            pass
        await conn.execute(add(items, 3))
        assert await ids(pool, items) == [2, 3]


async def test_options_hold_for_one_transaction(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1)
    async with pool.transaction(isolation="SERIALIZABLE", read_only=True, deferrable=True) as conn:
        assert await conn.fetch_one(SETTINGS) == ("serializable", "on", "on")
        with pytest.raises(exc.InvalidRequestError, match="cannot change isolation"):
            async with conn.transaction(read_only=False):
                pass
        async with conn.transaction(isolation="serializable"):
            assert await conn.fetch_one(SETTINGS) == ("serializable", "on", "on")
    async with pool.transaction(isolation="repeatable_read") as conn:
        assert await conn.fetch_one(SETTINGS) == ("repeatable read", "off", "off")
    async with pool.transaction() as conn:
        assert await conn.fetch_one(SETTINGS) == ("read committed", "off", "off")


async def test_options_that_the_database_lacks_are_refused(url, pool):
    for level in ("AUTOCOMMIT", "SERIALIZABLE; drop table x"):
        with pytest.raises(exc.ArgumentError, match="is no isolation level"):
            async with pool.transaction(isolation=level):
                pass
    if url.startswith("oracle"):
        with pytest.raises(exc.NotSupportedError, match="deferrable"):
            async with pool.transaction(deferrable=True):
                pass
    assert pool.stats().in_use == 0


async def test_an_aborted_block_never_looks_like_a_commit(pg_url, make_pool, make_items):
    pool, items = make_pool(pg_url), await make_items(pg_url)

    async def swallow_an_error(conn, number):
        with pytest.raises(exc.InternalError, match="rolled back, not committed"):
            async with conn.transaction():
                await conn.execute(add(items, number))
                with pytest.raises(db.UniqueViolation):
                    await conn.execute(add(items, number))

    async with pool.acquire() as conn:
        await swallow_an_error(conn, 1)
        async with conn.transaction():
            await swallow_an_error(conn, 2)
            await conn.execute(add(items, 3))
    assert await ids(pool, items) == [3]


async def test_users_of_one_connection_are_served_in_turn(pool, items):
    async def work(conn, number):
        await conn.execute(add(items, number))
        try:
            async with conn.transaction():
                await conn.execute(add(items, 100 + number))
                if number % 2:
                    raise Oops
        except Oops:
            pass
        return await conn.fetch_value(select(items.c.id).where(items.c.id == number))

    for first, block in ((0, pool.acquire), (10, pool.transaction)):
        numbers = list(range(first, first + 6))
        async with block() as conn, AsyncTasks() as tasks:
            started = [tasks.start(work, conn, number) for number in numbers]
        assert [task.result() for task in started] == numbers
    assert [n for n in await ids(pool, items) if n >= 100] == [100, 102, 104, 110, 112, 114]


async def test_an_outsider_waits_for_the_block_and_is_not_rolled_back_with_it(pool, items):
    steps = []

    async def outsider():
        await async_until(lambda: steps)
        steps.append("asked")
        await conn.execute(add(items, 2))

    async with pool.acquire() as conn, AsyncTasks() as tasks:
        tasks.start(outsider)
        with pytest.raises(Oops):
            async with conn.transaction():
                steps.append("begun")
                await async_until(lambda: "asked" in steps)
                await conn.execute(add(items, 1))
                raise Oops
    assert await ids(pool, items) == [2]


async def test_an_outsider_that_the_block_waits_for_gets_an_error(pg_url, make_pool):
    pool, steps = make_pool(pg_url), []

    async def outsider():
        await async_until(lambda: steps)
        with pytest.raises(exc.InvalidRequestError, match="another task's transaction"):
            await conn.execute("select 1")
        steps.append("refused")

    async with pool.acquire() as conn, AsyncTasks() as tasks:
        conn._scope.checkout.timeout = 0.05  # as a `timeout`, it would be too short to connect in
        tasks.start(outsider)
        async with conn.transaction():
            steps.append("begun")
            await async_until(lambda: "refused" in steps)


async def test_a_helper_that_outlives_a_rollback_cannot_commit_by_itself(pool, items):
    steps = []

    async def helper():
        await async_until(lambda: steps)
        with pytest.raises(exc.InvalidRequestError, match="has been rolled back"):
            await inside.execute(add(items, 1))

    async with pool.acquire() as conn, AsyncTasks() as tasks:
        tasks.start(helper)
        with pytest.raises(Oops):
            async with conn.transaction() as inside:
                raise Oops
        steps.append("over")
    assert await ids(pool, items) == []


async def test_a_rollback_takes_along_all_that_busy_helpers_did(pg_url, make_pool, make_items):
    pool, items = make_pool(pg_url), await make_items(pg_url)
    numbers, done = iter(range(10**9)), []

    async def helper(inside):
        with pytest.raises(exc.SQLAlchemyError):
            while True:
                done.append(await inside.execute(add(items, next(numbers))))

    async def helper_with_helpers(inside):
        with pytest.raises(exc.SQLAlchemyError):
            async with inside.transaction() as nested, AsyncTasks() as tasks:
                for _ in range(3):
                    tasks.start(helper, nested)

    async with pool.acquire() as conn:
        for work in (helper, helper_with_helpers) * 3:
            done.clear()
            async with AsyncTasks() as tasks:
                with pytest.raises(Oops):
                    async with conn.transaction() as inside:
                        tasks.start(work, inside)
                        await async_until(lambda: len(done) > 5)
                        raise Oops
            assert await ids(conn, items) == []


async def test_a_released_connection_is_refused(url, make_pool, items):
    pool = make_pool(url, max_size=1)
    async with pool.transaction() as old:
        pass
    async with pool.transaction() as new:
        await new.execute(add(items, 1))
        with pytest.raises(exc.ResourceClosedError, match="closed or given back"):
            await old.execute(add(items, 2))
        await old.close()
        assert pool.stats().in_use == 1
    assert await ids(pool, items) == [1]


async def test_closing_inside_a_block_commits_nothing_and_says_so(pool, items):
    with pytest.raises(exc.ResourceClosedError, match="Nothing was committed"):
        async with pool.transaction() as conn:
            await conn.execute(add(items, 1))
            await conn.close()
    assert await ids(pool, items) == []


async def test_a_generator_that_is_closed_in_a_savepoint_undoes_only_that(pool, items):
    async def steps(conn):
        async with conn.transaction():
            yield await conn.execute(add(items, 2))

    async with pool.transaction() as conn:
        await conn.execute(add(items, 1))
        generator = steps(conn)
        await anext(generator)
        await close(generator)
    assert await ids(pool, items) == [1]

    with pytest.raises(exc.InvalidRequestError, match="an inner block is still open"):
        async with pool.transaction() as conn:
            generator = steps(conn)
            await anext(generator)
    await close(generator)
    assert await ids(pool, items) == [1]


def close(generator):
    return generator.aclose() if hasattr(generator, "aclose") else generator.close()


async def test_a_savepoint_that_cannot_be_rolled_back_keeps_the_session(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1)
    await pool.execute("set work_mem = '7MB'")
    with pytest.raises(Oops):
        async with pool.transaction() as conn:
            await conn.execute("savepoint mine")
            async with conn.transaction():
                await conn.execute("rollback to mine")
                raise Oops
    assert await pool.fetch_value("show work_mem") == "7MB"
