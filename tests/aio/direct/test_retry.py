"""Running a transaction again after real conflicts."""

import pytest
from sqlalchemy import exc, func, insert, select, update
from sqlalchemy.ext.asyncio import async_sessionmaker

from asyncdb import aio as db
from tests.support.twins import AsyncTasks, async_until


@pytest.fixture(params=["pool", "sessions"])
def make_runner(request, make_engine):
    """`run(fn, ...)` is run_transaction. `fn` is given a function that fetches a value."""

    def make(url):
        engine = make_engine(url)
        if request.param == "pool":
            pool = db.pool_of(engine)
            return lambda fn, **kw: pool.run_transaction(lambda conn: fn(conn.fetch_value), **kw)
        sessions = async_sessionmaker(engine)
        return lambda fn, **kw: db.run_transaction(sessions, lambda s: fn(s.scalar), **kw)

    return make


@pytest.fixture
def other(pg_url, make_pool):
    return make_pool(pg_url)


@pytest.fixture
async def items(pg_url, make_items, other):
    table = await make_items(pg_url)
    await other.execute_many(insert(table), [{"id": 1, "name": ""}, {"id": 2, "name": ""}])
    return table


def append(items, number, letter):
    changed = update(items).where(items.c.id == number).values(name=items.c.name + letter)
    return changed.returning(items.c.name)


async def test_a_serialization_failure_is_retried_up_to_the_limit(
    pg_url, make_runner, items, other
):
    run, calls = make_runner(pg_url), []

    async def work(fetch):
        calls.append(await fetch(select(items.c.name).where(items.c.id == 1)))
        if len(calls) < 5:
            await other.execute(append(items, 1, "o"))
        return await fetch(append(items, 1, "w"))

    with pytest.raises(db.SerializationFailure) as caught:
        await run(work, isolation="REPEATABLE READ", attempts=2)
    assert (caught.value.orig.sqlstate, len(calls)) == ("40001", 2)
    assert await run(work, isolation="REPEATABLE READ") == "oooow"
    assert await other.fetch_value(select(items.c.name).where(items.c.id == 1)) == "oooow"


async def test_a_conflict_that_shows_at_commit_is_retried(pg_url, make_runner, items, other):
    count, finished = select(func.count()).select_from(items), []

    async def work(fetch):
        add = insert(items).returning(items.c.id)
        if finished:
            return await fetch(add.values(id=await fetch(count) + 20))
        async with other.transaction(isolation="SERIALIZABLE") as rival:
            await rival.execute(add.values(id=await rival.fetch_value(count) + 10))
            finished.append(await fetch(add.values(id=await fetch(count) + 20)))

    assert await make_runner(pg_url)(work, isolation="SERIALIZABLE") == 23
    assert finished == [22]


async def test_a_deadlock_is_retried(pg_url, make_runner, items, other):
    run, holding, deadlocks = make_runner(pg_url), set(), []

    async def cross(first, second):
        async def work(fetch):
            await fetch(select(func.set_config("deadlock_timeout", "20ms", True)))
            try:
                await fetch(append(items, first, "x"))
                holding.add(first)
                await async_until(lambda: len(holding) == 2)
                await fetch(append(items, second, "x"))
            except db.Deadlock as error:
                deadlocks.append(error.orig.sqlstate)
                raise

        await run(work)

    async with AsyncTasks() as tasks:
        tasks.start(cross, 1, 2)
        tasks.start(cross, 2, 1)
    assert set(deadlocks) == {"40P01"}
    assert await other.fetch_all(select(items.c.name)) == [("xx",), ("xx",)]


async def test_an_unknown_outcome_is_never_retried(pg_url, make_runner, items, other, proxy_to):
    proxy, calls = proxy_to(pg_url), []

    async def work(fetch):
        calls.append(await fetch(append(items, 1, "x")))
        proxy.cut_after(b"COMMIT")

    with pytest.raises(db.CommitOutcomeUnknown):
        await make_runner(proxy.url(pg_url))(work)
    assert calls == ["x"]


async def test_other_errors_are_not_retried(pg_url, make_runner, items, other):
    run, calls = make_runner(pg_url), []

    async def work(fetch):
        calls.append(await fetch(append(items, 1, "x")))
        await fetch(insert(items).values(id=1))

    with pytest.raises(db.UniqueViolation):
        await run(work)
    with pytest.raises(exc.ArgumentError, match="attempts"):
        await run(work, attempts=0)
    with pytest.raises(exc.ArgumentError, match="AUTOCOMMIT"):
        await run(work, isolation="AUTOCOMMIT")
    assert calls == ["x"]
    assert await other.fetch_all(select(items.c.name)) == [("",), ("",)]


async def test_on_oracle_it_commits_and_returns(oracle_url, make_runner, make_items, make_pool):
    table = await make_items(oracle_url)
    statement = insert(table).values(id=7).returning(table.c.id)
    assert await make_runner(oracle_url)(lambda fetch: fetch(statement)) == 7
    assert await make_pool(oracle_url).fetch_all(select(table.c.id)) == [(7,)]
