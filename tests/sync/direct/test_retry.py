# Generated from tests/aio/direct/test_retry.py by `make generate`. Do not edit.
"""Running a transaction again after real conflicts."""

import pytest
from sqlalchemy import exc, func, insert, select, update
from sqlalchemy.orm import sessionmaker

from asyncdb import sync as db
from tests.support.twins import SyncTasks, sync_until


@pytest.fixture(params=["pool", "sessions"])
def make_runner(request, make_engine):
    """`run(fn, ...)` is run_transaction. `fn` is given a function that fetches a value."""

    def make(url):
        engine = make_engine(url)
        if request.param == "pool":
            pool = db.pool_of(engine)
            return lambda fn, **kw: pool.run_transaction(lambda conn: fn(conn.fetch_value), **kw)
        sessions = sessionmaker(engine)
        return lambda fn, **kw: db.run_transaction(sessions, lambda s: fn(s.scalar), **kw)

    return make


@pytest.fixture
def other(pg_url, make_pool):
    return make_pool(pg_url)


@pytest.fixture
def items(pg_url, make_items, other):
    table = make_items(pg_url)
    other.execute_many(insert(table), [{"id": 1, "name": ""}, {"id": 2, "name": ""}])
    return table


def append(items, number, letter):
    changed = update(items).where(items.c.id == number).values(name=items.c.name + letter)
    return changed.returning(items.c.name)


def test_a_serialization_failure_is_retried_up_to_the_limit(pg_url, make_runner, items, other):
    run, calls = make_runner(pg_url), []

    def work(fetch):
        calls.append(fetch(select(items.c.name).where(items.c.id == 1)))
        if len(calls) < 5:
            other.execute(append(items, 1, "o"))
        return fetch(append(items, 1, "w"))

    with pytest.raises(db.SerializationFailure) as caught:
        run(work, isolation="REPEATABLE READ", attempts=2)
    assert (caught.value.orig.sqlstate, len(calls)) == ("40001", 2)
    assert run(work, isolation="REPEATABLE READ") == "oooow"
    assert other.fetch_value(select(items.c.name).where(items.c.id == 1)) == "oooow"


def test_a_conflict_that_shows_at_commit_is_retried(pg_url, make_runner, items, other):
    count, finished = select(func.count()).select_from(items), []

    def work(fetch):
        add = insert(items).returning(items.c.id)
        if finished:
            return fetch(add.values(id=fetch(count) + 20))
        with other.transaction(isolation="SERIALIZABLE") as rival:
            rival.execute(add.values(id=rival.fetch_value(count) + 10))
            finished.append(fetch(add.values(id=fetch(count) + 20)))

    assert make_runner(pg_url)(work, isolation="SERIALIZABLE") == 23
    assert finished == [22]


def test_a_deadlock_is_retried(pg_url, make_runner, items, other):
    run, holding, deadlocks = make_runner(pg_url), set(), []

    def cross(first, second):
        def work(fetch):
            fetch(select(func.set_config("deadlock_timeout", "20ms", True)))
            try:
                fetch(append(items, first, "x"))
                holding.add(first)
                sync_until(lambda: len(holding) == 2)
                fetch(append(items, second, "x"))
            except db.Deadlock as error:
                deadlocks.append(error.orig.sqlstate)
                raise

        run(work)

    with SyncTasks() as tasks:
        tasks.start(cross, 1, 2)
        tasks.start(cross, 2, 1)
    assert set(deadlocks) == {"40P01"}
    assert other.fetch_all(select(items.c.name)) == [("xx",), ("xx",)]


def test_an_unknown_outcome_is_never_retried(pg_url, make_runner, items, other, proxy_to):
    proxy, calls = proxy_to(pg_url), []

    def work(fetch):
        calls.append(fetch(append(items, 1, "x")))
        proxy.cut_after(b"COMMIT")

    with pytest.raises(db.CommitOutcomeUnknown):
        make_runner(proxy.url(pg_url))(work)
    assert calls == ["x"]


def test_other_errors_are_not_retried(pg_url, make_runner, items, other):
    run, calls = make_runner(pg_url), []

    def work(fetch):
        calls.append(fetch(append(items, 1, "x")))
        fetch(insert(items).values(id=1))

    with pytest.raises(db.UniqueViolation):
        run(work)
    with pytest.raises(exc.ArgumentError, match="attempts"):
        run(work, attempts=0)
    with pytest.raises(exc.ArgumentError, match="AUTOCOMMIT"):
        run(work, isolation="AUTOCOMMIT")
    assert calls == ["x"]
    assert other.fetch_all(select(items.c.name)) == [("",), ("",)]


def test_on_oracle_it_commits_and_returns(oracle_url, make_runner, make_items, make_pool):
    table = make_items(oracle_url)
    statement = insert(table).values(id=7).returning(table.c.id)
    assert make_runner(oracle_url)(lambda fetch: fetch(statement)) == 7
    assert make_pool(oracle_url).fetch_all(select(table.c.id)) == [(7,)]
