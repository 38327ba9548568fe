# Generated from tests/aio/pool/test_pgbouncer.py by `make generate`. Do not edit.
"""PgBouncer in transaction mode, with no support for prepared statements."""

import pytest
from sqlalchemy import exc, make_url, select

from tests.support import with_driver
from tests.support.twins import SyncTasks


@pytest.fixture
def bounced(pg_url, pgbouncer_url):
    return with_driver(pgbouncer_url, make_url(pg_url).get_driver_name())


def test_a_plain_url_works_with_and_without_a_transaction(bounced, make_way, pg_url):
    way = make_way(bounced, size=6)

    def client(number):
        for turn in range(12):
            sql = f"select {number} + cast(:turn as int)"
            assert way.run(sql, {"turn": turn}) == number + turn
            assert way.alone(f"select 'client {number}'") == f"client {number}"
            with way.transaction() as run:
                assert run(sql, {"turn": 1}) == number + 1
                assert run("select array['a'::name]") == ["a"]

    with SyncTasks() as tasks:
        for number in range(8):
            tasks.start(client, number)
    assert way.run("select count(*) from pg_prepared_statements where statement ~ 'client'") == 0


def test_batches_streams_and_copies_work(bounced, make_pool, make_items, pg_url):
    items = make_items(bounced)
    pool = make_pool(bounced, max_size=4)

    def client(base):
        assert pool.execute_many(items.insert(), [{"id": base}, {"id": base + 1}]) == 2
        with pool.acquire() as connection:
            assert connection.copy_in(items, [(base + 2, "a"), (base + 3, "b")]) == 2
        mine = select(items.c.id).where(items.c.id.between(base, base + 3)).order_by("id")
        with pool.stream(mine, batch_size=3) as rows:
            assert [row.id for row in rows] == list(range(base, base + 4))

    with SyncTasks() as tasks:
        for base in range(0, 80, 4):
            tasks.start(client, base)


def test_with_detection_overruled_no_client_runs_anothers_statement(bounced, make_way, pg_url):
    # Each client has a pool of its own, and so would number its statements alike.
    ways = [make_way(f"{bounced}?pgbouncer=false", size=1) for _ in range(6)]

    def client(number):
        for _ in range(30):
            try:
                assert ways[number].run(f"select {number}") == number
            except exc.ProgrammingError as error:
                assert "does not exist" in str(error)
        assert ways[number].run(f"select {number}") == number

    with SyncTasks() as tasks:
        for number in range(len(ways)):
            tasks.start(client, number)


@pytest.mark.parametrize(("option", "prepares"), [("", True), ("?pgbouncer=true", False)])
def test_the_override_stops_statements_being_named(pg_url, make_way, option, prepares):
    way = make_way(pg_url + option, size=1)
    for _ in range(8):
        way.run("select 'familiar'")
    count = "select count(*) from pg_prepared_statements where statement ~ '^select .familiar'"
    assert way.run(count) == prepares
