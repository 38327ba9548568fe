"""asyncdb commits only what it began or was handed, and hides none of it from the driver."""

import psycopg
import pytest
from sqlalchemy import exc, insert, select, text

from asyncdb import aio as db
from asyncdb.runtime import on_asyncio as runtime
from tests.aio.engine_kit import ids_in, inside, native_of, run_on, unique
from tests.support.twins import AsyncTasks, async_run

MODES = (
    "select current_setting('transaction_isolation') || ' '"
    " || current_setting('transaction_read_only')"
)


def adding(items, key):
    return f"insert into {items.name} (id) values ({key})"


@pytest.mark.parametrize("taken", ["before", "inside"])
@pytest.mark.parametrize("commits", [True, False])
async def test_a_call_on_the_driver_is_part_of_the_block(pool, items, taken, commits):
    async with pool.acquire() as connection:
        native = connection.driver_connection if taken == "before" else None
        with pytest.raises(KeyError):
            async with connection.transaction():
                await run_on(native or connection.driver_connection, adding(items, 1))
                await connection.execute(adding(items, 2))
                if not commits:
                    raise KeyError
            raise KeyError
    assert await ids_in(pool, items) == ([1, 2] if commits else [])


async def test_a_block_holds_the_drivers_calls_on_an_autocommit_engine(url, make_engine, items):
    pool = db.pool_of(make_engine(url, isolation_level="AUTOCOMMIT"))
    async with pool.acquire() as connection:
        with pytest.raises(KeyError):
            async with connection.transaction():
                await run_on(connection.driver_connection, adding(items, 1))
                raise KeyError
        await run_on(connection.driver_connection, adding(items, 2))
    assert await ids_in(pool, items) == [2]


async def test_a_block_holds_the_engines_statements_under_autocommit(url, make_engine, pool, items):
    async with make_engine(url, isolation_level="AUTOCOMMIT").connect() as connection:
        with pytest.raises(KeyError):
            async with (await db.connection_of(connection)).transaction():
                await connection.execute(insert(items).values(id=1))
                raise KeyError
        await connection.execute(insert(items).values(id=2))
    assert await ids_in(pool, items) == [2]


async def test_the_driver_sees_a_blocks_level_and_mode(pg_url, make_pool):
    async with make_pool(pg_url).transaction(isolation="SERIALIZABLE", read_only=True) as block:
        assert await run_on(block.driver_connection, MODES) == "serializable on"


async def test_the_drivers_own_block_is_a_savepoint_in_ours(pg_url, make_pool, make_items):
    pool, items = make_pool(pg_url), await make_items(pg_url)
    with pytest.raises(KeyError):
        async with pool.transaction() as block:
            async with block.driver_connection.transaction():
                await block.execute(adding(items, 1))
            raise KeyError
    assert await ids_in(pool, items) == []


async def test_our_block_is_a_savepoint_in_the_drivers(pg_url, make_pool, make_items):
    pool, items = make_pool(pg_url), await make_items(pg_url)
    async with pool.acquire() as connection:
        with pytest.raises(KeyError):
            async with connection.driver_connection.transaction():
                await connection.execute(adding(items, 1))
                async with connection.transaction():
                    await connection.execute(adding(items, 2))
                raise KeyError
        with pytest.raises(KeyError):
            async with connection.transaction():
                await connection.execute(adding(items, 3))
                raise KeyError
    assert await ids_in(pool, items) == []
    assert pool.stats().closed == {}


@pytest.mark.parametrize("ending", ["commit", "rollback"])
async def test_psycopg_refuses_to_end_its_own_block(
    psycopg_url, make_engine, make_pool, make_items, ending
):
    items = await make_items(psycopg_url)
    async with make_engine(psycopg_url).connect() as connection:
        with pytest.raises(exc.ProgrammingError, match="own transaction"):
            async with (await native_of(connection)).transaction():
                await connection.execute(insert(items).values(id=1))
                await getattr(connection, ending)()
    assert await ids_in(make_pool(psycopg_url), items) == []


@pytest.mark.parametrize(
    "option",
    [
        {"isolation_level": "SERIALIZABLE"},
        {"isolation_level": "AUTOCOMMIT"},
        {"postgresql_readonly": True},
        {"postgresql_deferrable": True},
    ],
)
async def test_psycopg_refuses_a_change_of_option_and_keeps_the_work(
    psycopg_url, make_engine, make_pool, make_items, option
):
    items = await make_items(psycopg_url)

    def work(connection):
        connection.connection.cursor().execute(adding(items, 1))
        with pytest.raises(connection.dialect.dbapi.ProgrammingError, match="transaction is open"):
            connection.execution_options(**option)
        connection.connection.commit()

    await inside(make_engine(psycopg_url), work)
    assert await ids_in(make_pool(psycopg_url), items) == [1]


@pytest.mark.parametrize("in_block", [False, True])
@pytest.mark.parametrize("committed", [False, True])
async def test_writes_that_joined_a_transaction_of_the_drivers_are_not_lost_silently(
    pg_url, make_pool, make_items, in_block, committed
):
    pool, items = make_pool(pg_url), await make_items(pg_url)
    connection = await pool.acquire()
    native = connection.driver_connection
    opening = "begin" if "asyncpg" in pg_url else "select 1"
    await run_on(native, opening)
    if in_block:
        async with connection.transaction():
            await connection.execute(adding(items, 1))
    else:
        await connection.execute(adding(items, 1))
    if committed:
        await run_on(native, "commit")
        await run_on(native, opening)
        await connection.close()
    else:
        with pytest.raises(exc.InvalidRequestError, match="were rolled back"):
            await connection.close()
    assert await ids_in(pool, items) == ([1] if committed else [])
    assert pool.stats().in_use == 0


async def test_commit_prepared_does_not_drop_other_work(pg_url, make_engine, make_pool, make_items):
    items, engine, xid = await make_items(pg_url), make_engine(pg_url), unique("xid")

    def prepare(connection):
        transaction = connection.begin_twophase(xid)
        connection.execute(insert(items).values(id=1))
        transaction.prepare()
        connection.invalidate()

    def finish(connection):
        connection.execute(insert(items).values(id=2))
        for method in (connection.commit_prepared, connection.rollback_prepared):
            with pytest.raises(exc.InvalidRequestError, match="another transaction open"):
                method(xid)
        connection.commit()
        connection.commit_prepared(xid)
        with pytest.raises(exc.DBAPIError, match="does not exist"):
            connection.commit_prepared(xid)

    await inside(engine, prepare)
    await inside(engine, finish)
    assert await ids_in(make_pool(pg_url), items) == [1, 2]


@pytest.mark.parametrize("earlier", [[], [-1]])
@pytest.mark.parametrize("good_rows", [3, 12_000])
async def test_a_refused_value_leaves_no_row_of_its_batch_in_a_block(
    pg_url, make_pool, make_items, earlier, good_rows
):
    pool, items = make_pool(pg_url), await make_items(pg_url)
    add = f"insert into {items.name} (id) values (:id)"
    async with pool.transaction() as block:
        for key in earlier:
            await block.execute(add, {"id": key})
        with pytest.raises(exc.StatementError):
            await block.execute_many(add, [{"id": n} for n in [*range(good_rows), object()]])
        assert await block.execute_many(add, [{"id": 1}, {"id": 2}]) == 2
    assert await ids_in(pool, items) == [*earlier, 1, 2]


async def test_a_failed_row_leaves_no_row_of_its_batch_in_a_block_on_oracle(
    oracle_url, make_pool, make_items
):
    pool, items = make_pool(oracle_url), await make_items(oracle_url)
    async with pool.transaction() as block:
        await block.execute(insert(items).values(id=9))
        with pytest.raises(db.UniqueViolation):
            await block.execute_many(insert(items), [{"id": n} for n in (1, 2, 9)])
    assert await ids_in(pool, items) == [9]


async def test_the_driver_is_in_the_block_after_its_first_batch_was_refused(
    pg_url, make_pool, make_items
):
    pool, items = make_pool(pg_url), await make_items(pg_url)
    add = f"insert into {items.name} (id) values (:id)"
    with pytest.raises(KeyError):
        async with pool.transaction() as block:
            with pytest.raises(exc.StatementError):
                await block.execute_many(add, [{"id": n} for n in [*range(12_000), object()]])
            await run_on(block.driver_connection, adding(items, -1))
            raise KeyError
    assert await ids_in(pool, items) == []


async def test_a_cursor_factorys_batch_is_all_or_nothing(psycopg_url, make_pool, make_items):
    factory = psycopg.AsyncClientCursor if runtime.IS_ASYNC else psycopg.ClientCursor
    pool = make_pool(psycopg_url, connect_args={"cursor_factory": factory})
    items = await make_items(psycopg_url)
    with pytest.raises(exc.StatementError):
        await pool.execute_many(
            f"insert into {items.name} (id) values (:id)", [{"id": 1}, {"id": object()}]
        )
    assert await ids_in(pool, items) == []


async def test_several_users_of_a_block_may_take_the_driver(psycopg_url, make_pool, make_items):
    pool, items = make_pool(psycopg_url), await make_items(psycopg_url)

    async def add(block, key):
        await run_on(block.driver_connection, adding(items, key))
        await block.execute(adding(items, key + 1))

    for start in range(0, 120, 6):
        async with pool.transaction() as block, AsyncTasks() as tasks:
            for key in range(start, start + 6, 2):
                tasks.start(add, block, key)
    assert await ids_in(pool, items) == list(range(120))


async def test_oracle_commits_the_drivers_pending_work_only_along_with_a_write(
    oracle_url, make_pool, make_items
):
    pool, items = make_pool(oracle_url), await make_items(oracle_url)
    async with pool.acquire() as connection:
        await run_on(connection.driver_connection, adding(items, 1))
        with pytest.raises(KeyError):
            async with connection.transaction():
                await connection.execute(adding(items, 2))
                raise KeyError
        assert await ids_in(connection, items) == [1]
        assert await ids_in(pool, items) == []
        async with connection.transaction():
            await connection.execute(adding(items, 3))
    assert await ids_in(pool, items) == [1, 3]


# lazy_begin


@pytest.mark.parametrize("awaited", [True, False], ids=["in the greenlet", "outside"])
@pytest.mark.parametrize("in_block", [False, True])
async def test_after_a_lazy_read_the_driver_is_in_the_transaction(
    pg_url, make_engine, make_pool, make_items, awaited, in_block
):
    items = await make_items(pg_url)
    async with make_engine(pg_url, lazy_begin=True).connect() as connection:
        await connection.execute(select(items))
        proxy = await async_run(connection, lambda inner: inner.connection)
        native = await native_of(connection) if awaited else proxy.driver_connection
        if hasattr(native, "is_in_transaction"):
            assert native.is_in_transaction()
        if in_block:
            async with native.transaction():
                await run_on(native, adding(items, 1))
        else:
            await run_on(native, adding(items, 1))
        assert await connection.scalar(select(items.c.id)) == 1
        await connection.rollback()
    assert await ids_in(make_pool(pg_url), items) == []


SERIALIZABLE = {
    "set": "set default_transaction_isolation = serializable",
    "characteristics": "set session characteristics as transaction isolation level serializable",
    "set_config": "select set_config('default_transaction_isolation', 'serializable', false)",
    "function": "select pg_temp.be_strict()",
    "do": "do $$ begin perform pg_temp.be_strict(); end $$",
}
BE_STRICT = (
    "create function pg_temp.be_strict() returns void language plpgsql as"
    " $$ begin set default_transaction_isolation = serializable; end $$"
)


@pytest.mark.parametrize("how", SERIALIZABLE)
@pytest.mark.parametrize("on_driver", [False, True])
async def test_lazy_reads_keep_their_snapshot_however_the_level_was_set(
    pg_url, make_engine, make_pool, make_items, how, on_driver
):
    items = await make_items(pg_url)
    async with make_engine(pg_url, lazy_begin=True).connect() as connection:
        await connection.execute(text(BE_STRICT))
        await connection.commit()
        await connection.execute(select(items))
        await connection.execute(text("select 1"))
        if on_driver:
            await run_on(await native_of(connection), SERIALIZABLE[how])
        else:
            await connection.execute(text(SERIALIZABLE[how]))
        await connection.commit()
        assert (await connection.execute(select(items))).all() == []
        await make_pool(pg_url).execute(insert(items).values(id=1))
        assert (await connection.execute(select(items))).all() == []


async def test_lazy_reads_keep_their_snapshot_under_a_level_from_set_up(
    pg_url, make_engine, make_pool, make_items
):
    items = await make_items(pg_url)
    engine = make_engine(
        pg_url, lazy_begin=True, pool_on_connect=lambda new: new.execute(SERIALIZABLE["set"])
    )
    async with engine.connect() as connection:
        assert (await connection.execute(select(items))).all() == []
        await make_pool(pg_url).execute(insert(items).values(id=1))
        assert (await connection.execute(select(items))).all() == []
