"""Another process changes the schema under statements that the pool has prepared."""

import uuid
from datetime import date, datetime
from decimal import Decimal

import pytest
from sqlalchemy import exc

from tests.support.twins import AsyncTasks, async_until

# psycopg prepares a statement at its sixth run.
FAMILIAR = 7


@pytest.fixture
def table(postgres):
    name = f"t_{uuid.uuid4().hex[:12]}"
    postgres.sql(
        f"create type {name}_mood as enum ('sad', 'fine')",
        f"create table {name} (id int, note varchar(10), mood {name}_mood)",
        f"insert into {name} values (1, 'a', 'fine')",
    )
    yield name
    postgres.sql(f"drop table {name}", f"drop type {name}_mood")


RECREATE_ENUM = (
    "alter type {t}_mood rename to {t}_old; create type {t}_mood as enum ('fine', 'glad');"
    " alter table {t} alter mood type {t}_mood using mood::text::{t}_mood; drop type {t}_old"
)
CHANGES = {
    "wider text": ("alter table {t} alter note type varchar(20)", "select note from {t}", {}, "a"),
    "new column": ("alter table {t} add extra int", "select * from {t}", {}, 1),
    "other type": ("alter table {t} alter id type text", "select id from {t}", {}, "1"),
    "enum out": (RECREATE_ENUM, "select mood from {t}", {}, "fine"),
    "enum in": (RECREATE_ENUM, "select id from {t} where mood = :m", {"m": "fine"}, 1),
    "enum cast": (
        RECREATE_ENUM,
        "select id from {t} where mood = cast(:m as {t}_mood)",
        {"m": "fine"},
        1,
    ),
    "enum write": (RECREATE_ENUM, "update {t} set mood = :m returning id", {"m": "fine"}, 1),
}


@pytest.mark.parametrize("change", CHANGES)
async def test_a_familiar_query_still_works(pg_url, postgres, make_way, table, change):
    migration, query, parameters, expected = CHANGES[change]
    way = make_way(pg_url, size=1)
    for _ in range(FAMILIAR):
        await way.run(query.format(t=table), parameters)
    postgres.sql(migration.format(t=table))
    assert await way.run(query.format(t=table), parameters) == expected
    assert way.pool.stats().opened == {"demand": 1}


async def test_new_values_of_an_enum_and_of_a_wider_column_are_taken(
    pg_url, postgres, make_way, table
):
    way = make_way(pg_url, size=1)
    write = f"update {table} set mood = :mood, id = :id returning mood || ' ' || id"
    write = write.replace("mood || ", "cast(mood as text) || ")
    for _ in range(FAMILIAR):
        await way.run(write, {"mood": "sad", "id": 1})
    postgres.sql(
        f"alter type {table}_mood add value 'glad'", f"alter table {table} alter id type int8"
    )
    assert await way.run(write, {"mood": "glad", "id": 2**40}) == f"glad {2**40}"


async def test_a_retried_write_is_applied_once(pg_url, postgres, make_way, table):
    way = make_way(pg_url, size=1)
    write = f"update {table} set id = id + 1 returning note"
    for _ in range(FAMILIAR):
        await way.run(write)
    postgres.sql(f"alter table {table} alter note type varchar(20)")
    assert await way.run(write) == "a"
    assert postgres.sql(f"select id from {table}") == [(FAMILIAR + 2,)]


async def test_later_in_a_transaction_it_raises_once_for_the_whole_pool(
    pg_url, postgres, make_way, table
):
    way = make_way(pg_url, size=3)

    async def request(together=None):
        async with way.transaction() as run:
            await run("select 1")
            if together is not None:
                together.append(None)
                await async_until(lambda: len(together) == 3)
            return [await run(f"select note from {table}") for _ in range(FAMILIAR)][-1]

    async def on_every_connection():
        together = []
        async with AsyncTasks() as tasks:
            jobs = [tasks.start(request, together) for _ in range(3)]
        return [job.result() for job in jobs]

    await on_every_connection()
    postgres.sql(f"alter table {table} alter note type varchar(20)")
    with pytest.raises(exc.NotSupportedError, match="cached"):
        await request()
    assert await on_every_connection() == ["a"] * 3


async def test_the_statement_cache_is_bounded_on_the_server_too(pg_url, make_way):
    way = make_way(f"{pg_url}?prepared_statement_cache_size=5", size=1)
    for number in range(12):
        for _ in range(FAMILIAR):
            await way.run(f"select 'cached {number}'")
    count = "select count(*) from pg_prepared_statements where statement ~ '^select .cached'"
    assert 1 <= await way.run(count) <= 5


@pytest.mark.parametrize(
    ("old", "new", "usual", "wider"),
    [
        ("int", "numeric(10, 2)", 1, Decimal("19.99")),
        ("real", "float8", 1.5, 1234567.891),
        ("date", "timestamp", date(2020, 1, 1), datetime(2020, 1, 1, 13, 30)),
        ("information_schema.cardinal_number", "int", 1, -1),
    ],
)
async def test_a_widened_column_gets_the_whole_value(
    pg_url, postgres, make_way, table, old, new, usual, wider
):
    postgres.sql(f"alter table {table} add value {old}")
    way = make_way(pg_url, size=1)
    write = f"update {table} set value = :value"
    for _ in range(FAMILIAR):
        await way.run(write, {"value": usual})
    postgres.sql(f"alter table {table} alter value type {new}")
    await way.run(write, {"value": wider})
    assert postgres.sql(f"select value from {table}") == [(wider,)]
