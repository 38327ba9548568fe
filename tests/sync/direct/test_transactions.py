# Generated from tests/aio/direct/test_transactions.py by `make generate`. Do not edit.
"""Transaction blocks, savepoints, and connections that several users share."""

import pytest
from sqlalchemy import exc, insert, select

from asyncdb import sync as db
from tests.support.twins import SyncTasks, sync_until

SETTINGS = "select " + ", ".join(
    f"current_setting('transaction_{name}')" for name in ("isolation", "read_only", "deferrable")
)


class Oops(Exception):
    pass


def add(items, number):
    return insert(items).values(id=number)


def ids(source, items):
    return [row.id for row in source.fetch_all(select(items).order_by(items.c.id))]


def test_a_block_commits_at_its_end_and_rolls_back_on_an_error(pool, items):
    with pool.transaction() as conn:
        conn.execute(add(items, 1))
        assert ids(pool, items) == []
    with pytest.raises(Oops):
        with pool.transaction() as conn:
            conn.execute(add(items, 2))
            raise Oops
    assert ids(pool, items) == [1]
    assert pool.stats().in_use == 0


def test_nested_blocks_are_savepoints(pool, items):
    with pool.transaction() as conn:
        with pytest.raises(Oops):
            with conn.transaction():
                with conn.transaction():
                    conn.execute(add(items, 1))
                raise Oops
        with conn.transaction():
            conn.execute(add(items, 2))
            with pytest.raises(db.UniqueViolation):
                with conn.transaction() as inner:
                    inner.execute(add(items, 3))
                    inner.execute(add(items, 2))
            inner.execute(add(items, 4))
    assert ids(pool, items) == [2, 4]


def test_statements_commit_by_themselves_again_after_a_block(pool, items):
    with pool.acquire() as conn:
        with pytest.raises(Oops):
            with conn.transaction():
                conn.execute(add(items, 1))
                raise Oops
        conn.execute(add(items, 2))
        with conn.transaction():
            pass
        conn.execute(add(items, 3))
        assert ids(pool, items) == [2, 3]


def test_options_hold_for_one_transaction(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1)
    with pool.transaction(isolation="SERIALIZABLE", read_only=True, deferrable=True) as conn:
        assert conn.fetch_one(SETTINGS) == ("serializable", "on", "on")
        with pytest.raises(exc.InvalidRequestError, match="cannot change isolation"):
            with conn.transaction(read_only=False):
                pass
        with conn.transaction(isolation="serializable"):
            assert conn.fetch_one(SETTINGS) == ("serializable", "on", "on")
    with pool.transaction(isolation="repeatable_read") as conn:
        assert conn.fetch_one(SETTINGS) == ("repeatable read", "off", "off")
    with pool.transaction() as conn:
        assert conn.fetch_one(SETTINGS) == ("read committed", "off", "off")


def test_options_that_the_database_lacks_are_refused(url, pool):
    for level in ("AUTOCOMMIT", "SERIALIZABLE; drop table x"):
        with pytest.raises(exc.ArgumentError, match="is no isolation level"):
            with pool.transaction(isolation=level):
                pass
    if url.startswith("oracle"):
        with pytest.raises(exc.NotSupportedError, match="deferrable"):
            with pool.transaction(deferrable=True):
                pass
    assert pool.stats().in_use == 0


def test_an_aborted_block_never_looks_like_a_commit(pg_url, make_pool, make_items):
    pool, items = make_pool(pg_url), make_items(pg_url)

    def swallow_an_error(conn, number):
        with pytest.raises(exc.InternalError, match="rolled back, not committed"):
            with conn.transaction():
                conn.execute(add(items, number))
                with pytest.raises(db.UniqueViolation):
                    conn.execute(add(items, number))

    with pool.acquire() as conn:
        swallow_an_error(conn, 1)
        with conn.transaction():
            swallow_an_error(conn, 2)
            conn.execute(add(items, 3))
    assert ids(pool, items) == [3]


def test_users_of_one_connection_are_served_in_turn(pool, items):
    def work(conn, number):
        conn.execute(add(items, number))
        try:
            with conn.transaction():
                conn.execute(add(items, 100 + number))
                if number % 2:
                    raise Oops
        except Oops:
            pass
        return conn.fetch_value(select(items.c.id).where(items.c.id == number))

    for first, block in ((0, pool.acquire), (10, pool.transaction)):
        numbers = list(range(first, first + 6))
        with block() as conn, SyncTasks() as tasks:
            started = [tasks.start(work, conn, number) for number in numbers]
        assert [task.result() for task in started] == numbers
    assert [n for n in ids(pool, items) if n >= 100] == [100, 102, 104, 110, 112, 114]


def test_an_outsider_waits_for_the_block_and_is_not_rolled_back_with_it(pool, items):
    steps = []

    def outsider():
        sync_until(lambda: steps)
        steps.append("asked")
        conn.execute(add(items, 2))

    with pool.acquire() as conn, SyncTasks() as tasks:
        tasks.start(outsider)
        with pytest.raises(Oops):
            with conn.transaction():
                steps.append("begun")
                sync_until(lambda: "asked" in steps)
                conn.execute(add(items, 1))
                raise Oops
    assert ids(pool, items) == [2]


def test_an_outsider_that_the_block_waits_for_gets_an_error(pg_url, make_pool):
    pool, steps = make_pool(pg_url), []

    def outsider():
        sync_until(lambda: steps)
        with pytest.raises(exc.InvalidRequestError, match="another task's transaction"):
            conn.execute("select 1")
        steps.append("refused")

    with pool.acquire() as conn, SyncTasks() as tasks:
        conn._scope.checkout.timeout = 0.05  # as a `timeout`, it would be too short to connect in
        tasks.start(outsider)
        with conn.transaction():
            steps.append("begun")
            sync_until(lambda: "refused" in steps)


def test_a_helper_that_outlives_a_rollback_cannot_commit_by_itself(pool, items):
    steps = []

    def helper():
        sync_until(lambda: steps)
        with pytest.raises(exc.InvalidRequestError, match="has been rolled back"):
            inside.execute(add(items, 1))

    with pool.acquire() as conn, SyncTasks() as tasks:
        tasks.start(helper)
        with pytest.raises(Oops):
            with conn.transaction() as inside:
                raise Oops
        steps.append("over")
    assert ids(pool, items) == []


def test_a_rollback_takes_along_all_that_busy_helpers_did(pg_url, make_pool, make_items):
    pool, items = make_pool(pg_url), make_items(pg_url)
    numbers, done = iter(range(10**9)), []

    def helper(inside):
        with pytest.raises(exc.SQLAlchemyError):
            while True:
                done.append(inside.execute(add(items, next(numbers))))

    def helper_with_helpers(inside):
        with pytest.raises(exc.SQLAlchemyError):
            with inside.transaction() as nested, SyncTasks() as tasks:
                for _ in range(3):
                    tasks.start(helper, nested)

    with pool.acquire() as conn:
        for work in (helper, helper_with_helpers) * 3:
            done.clear()
            with SyncTasks() as tasks:
                with pytest.raises(Oops):
                    with conn.transaction() as inside:
                        tasks.start(work, inside)
                        sync_until(lambda: len(done) > 5)
                        raise Oops
            assert ids(conn, items) == []


def test_a_released_connection_is_refused(url, make_pool, items):
    pool = make_pool(url, max_size=1)
    with pool.transaction() as old:
        pass
    with pool.transaction() as new:
        new.execute(add(items, 1))
        with pytest.raises(exc.ResourceClosedError, match="closed or given back"):
            old.execute(add(items, 2))
        old.close()
        assert pool.stats().in_use == 1
    assert ids(pool, items) == [1]


def test_closing_inside_a_block_commits_nothing_and_says_so(pool, items):
    with pytest.raises(exc.ResourceClosedError, match="Nothing was committed"):
        with pool.transaction() as conn:
            conn.execute(add(items, 1))
            conn.close()
    assert ids(pool, items) == []


def test_a_generator_that_is_closed_in_a_savepoint_undoes_only_that(pool, items):
    def steps(conn):
        with conn.transaction():
            yield conn.execute(add(items, 2))

    with pool.transaction() as conn:
        conn.execute(add(items, 1))
        generator = steps(conn)
        next(generator)
        close(generator)
    assert ids(pool, items) == [1]

    with pytest.raises(exc.InvalidRequestError, match="an inner block is still open"):
        with pool.transaction() as conn:
            generator = steps(conn)
            next(generator)
    close(generator)
    assert ids(pool, items) == [1]


def close(generator):
    return generator.aclose() if hasattr(generator, "aclose") else generator.close()


def test_a_savepoint_that_cannot_be_rolled_back_keeps_the_session(pg_url, make_pool):
    pool = make_pool(pg_url, max_size=1)
    pool.execute("set work_mem = '7MB'")
    with pytest.raises(Oops):
        with pool.transaction() as conn:
            conn.execute("savepoint mine")
            with conn.transaction():
                conn.execute("rollback to mine")
                raise Oops
    assert pool.fetch_value("show work_mem") == "7MB"
