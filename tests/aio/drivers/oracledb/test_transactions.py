"""Isolation, read-only and two-phase commit. The Mirror enforces none, so calls are checked."""

import pytest
from sqlalchemy import NullPool, StaticPool, event, exc, text

import asyncdb
from asyncdb import aio as db
from asyncdb.runtime import sqlalchemy_on_asyncio as sqlalchemy_side
from tests.aio.oracle_kit import DUAL, TWO_PHASE, Recorder, server_error
from tests.support.twins import async_inner, async_run, async_until

SERIALIZABLE = "ALTER SESSION SET ISOLATION_LEVEL=SERIALIZABLE"
READ_COMMITTED = "ALTER SESSION SET ISOLATION_LEVEL=READ COMMITTED"
READ_ONLY = "SET TRANSACTION READ ONLY"


@pytest.fixture
def recorder():
    return Recorder(**{**dict.fromkeys(TWO_PHASE), "tpc_prepare": True})


@pytest.fixture
def recorded(url, make_engine, recorder):
    """An engine of one connection, which has been set up already."""

    async def make(**options):
        if "poolclass" not in options:
            options.update(pool_size=1, max_overflow=0)
        engine = make_engine(url, connect_args=recorder.connect_args, **options)
        async with engine.connect():
            recorder.take()
        return engine

    return make


async def read(engine, **options):
    async with engine.connect() as connection:
        if options:
            await connection.execution_options(**options)
        assert await connection.scalar(text(DUAL)) == 1
        await connection.commit()


@pytest.mark.parametrize("options", [{}, {"poolclass": StaticPool}])
async def test_a_connections_level_ends_with_its_loan(recorded, recorder, options):
    engine = await recorded(**options)
    await read(engine, isolation_level="SERIALIZABLE")
    await read(engine)
    assert recorder.take() == [SERIALIZABLE, DUAL, "commit", READ_COMMITTED, DUAL, "commit"]


async def test_an_engines_level_is_set_once_and_comes_back(recorded, recorder):
    engine = await recorded(isolation_level="SERIALIZABLE")
    await read(engine)
    assert recorder.take() == [DUAL, "commit"]
    await read(engine, isolation_level="READ COMMITTED")
    await read(engine)
    assert recorder.take() == [READ_COMMITTED, DUAL, "commit", SERIALIZABLE, DUAL, "commit"]


async def test_a_level_that_a_borrower_sets_in_sql_is_undone(recorded, recorder):
    engine = await recorded()
    own = "alter session set isolation_level = serializable"
    async with db.pool_of(engine).acquire() as connection:
        await connection.execute(own)
        await connection.execute(DUAL)
    await read(engine)
    assert recorder.take() == [own, DUAL, READ_COMMITTED, DUAL, "commit"]


async def test_a_level_that_a_connect_listener_sets_is_the_one_to_go_back_to(
    url, make_engine, recorder
):
    engine = make_engine(url, connect_args=recorder.connect_args, pool_size=1, max_overflow=0)
    event.listen(async_inner(engine), "connect", lambda c, _: c.cursor().execute(SERIALIZABLE))
    await read(engine)
    recorder.take()
    await read(engine, isolation_level="READ COMMITTED")
    await read(engine)
    assert recorder.take() == [READ_COMMITTED, DUAL, "commit", SERIALIZABLE, DUAL, "commit"]


async def test_a_direct_transactions_settings_end_with_it(recorded, recorder):
    async with db.pool_of(await recorded()).acquire() as connection:
        async with connection.transaction(isolation="SERIALIZABLE", read_only=True):
            await connection.execute(DUAL)
            await connection.execute(DUAL)
        assert recorder.take() == [SERIALIZABLE, READ_ONLY, DUAL, DUAL, "commit", READ_COMMITTED]
        await connection.execute(DUAL)
        assert recorder.take() == [DUAL]


async def test_nothing_runs_in_a_transaction_that_could_not_be_made_read_only(recorded, recorder):
    pool = db.pool_of(await recorded())
    recorder.answers[READ_ONLY] = server_error("ORA-01453: SET TRANSACTION must be first")
    async with pool.acquire() as connection:
        for _ in range(2):
            with pytest.raises(exc.DatabaseError, match="ORA-01453"):
                async with connection.transaction(read_only=True):
                    await connection.execute(DUAL)
    assert recorder.take() == [READ_ONLY, READ_ONLY]


async def test_asking_for_the_level_keeps_an_open_transaction_and_leaves_no_other(
    recorded, recorder
):
    engine = await recorded()
    recorder.answers["begin :trans_id"] = lambda _, sql, out: out["trans_id"].setvalue(0, "1.2.3")
    recorder.answers["SELECT CASE"] = lambda execute, *_: execute("select 'SERIALIZABLE' from dual")
    async with engine.connect() as connection:
        assert await connection.get_isolation_level() == "SERIALIZABLE"
        await connection.execute(text(DUAL))
        assert recorder.take()[-2:] == ["rollback", DUAL]
        await connection.get_isolation_level()
        await connection.commit()
        assert recorder.take()[2:] == ["commit"]


async def test_lazy_begin_needs_no_commit_for_a_plain_read(recorded, recorder, items):
    async with (await recorded(lazy_begin=True)).begin() as connection:
        assert (await connection.execute(items.select())).all() == []
    assert [call.split()[0] for call in recorder.take()] == ["SELECT"]


async def test_what_oracle_lacks_is_refused(engine, pool):
    with pytest.raises(exc.ArgumentError, match="REPEATABLE READ"):
        await read(engine, isolation_level="REPEATABLE READ")
    with pytest.raises(exc.ArgumentError, match="READ COMMITTED, SERIALIZABLE"):
        async with pool.transaction(isolation="REPEATABLE READ"):
            pass
    with pytest.raises(exc.NotSupportedError, match="deferrable"):
        async with pool.transaction(deferrable=True):
            pass


async def test_autocommit_commits_and_ends_with_its_loan(recorded, pool, items):
    engine = await recorded()
    async with engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        await connection.execute(items.insert().values(id=1))
    async with engine.connect() as connection:
        await connection.execute(items.insert().values(id=2))
    assert await pool.fetch_all(items.select()) == [(1, None)]


async def test_a_failed_lone_statement_leaves_no_transaction_for_the_next(
    recorded, recorder, pool, items
):
    async def fail_after_writing(execute, *args):
        execute.__self__.connection.autocommit = False
        await execute(f"insert into {items.name} (id) values (1)")
        raise server_error("ORA-20000: no")

    async with db.pool_of(await recorded()).acquire() as connection:
        recorder.answers["begin"] = fail_after_writing
        with pytest.raises(exc.DatabaseError, match="ORA-20000"):
            await connection.execute("begin null; end;")
        await connection.execute(items.insert().values(id=2))
        assert await pool.fetch_all(items.select()) == [(2, None)]


async def test_execute_many_of_plsql_is_all_or_nothing(pool, items):
    block = f"begin insert into {items.name} (id) values (:n); end;"
    with pytest.raises(asyncdb.UniqueViolation):
        await pool.execute_many(block, [{"n": 1}, {"n": 1}])
    await pool.execute_many(block, [{"n": 2}, {"n": 3}])
    assert await pool.fetch_all(items.select().order_by("id")) == [(2, None), (3, None)]


# Two-phase commit


@pytest.mark.parametrize(
    ("steps", "calls"),
    [
        (["prepare", "commit"], ["tpc_prepare", "tpc_commit"]),
        (["commit"], ["tpc_prepare", "tpc_commit"]),
        (["prepare", "rollback"], ["tpc_prepare", "tpc_rollback"]),
        (["rollback"], ["tpc_rollback"]),
    ],
)
async def test_two_phase_calls(recorded, recorder, steps, calls):
    def work(connection):
        transaction = connection.begin_twophase((7, "global", "branch"))
        assert recorder.arguments[-1] == ((7, "global", "branch"),)
        connection.execute(text(DUAL))
        for step in steps:
            getattr(transaction, step)()

    engine = await recorded()
    async with engine.connect() as connection:
        await async_run(connection, work)
    await read(engine)
    assert recorder.take() == ["tpc_begin", DUAL, *calls, DUAL, "commit"]


@pytest.mark.parametrize("ending", ["commit", "rollback"])
async def test_a_branch_that_only_read_is_over_once_prepared(recorded, recorder, ending):
    def work(connection):
        transaction = connection.begin_twophase()
        transaction.prepare()
        getattr(transaction, ending)()

    recorder.answers["tpc_prepare"] = False
    async with (await recorded()).connect() as connection:
        await async_run(connection, work)
    assert recorder.take() == ["tpc_begin", "tpc_prepare"]


async def test_a_session_commits_in_two_phases(recorded, recorder):
    async with sqlalchemy_side.Session(await recorded(), twophase=True) as session, session.begin():
        await session.execute(text(DUAL))
    assert recorder.take() == ["tpc_begin", DUAL, "tpc_prepare", "tpc_commit"]


async def test_prepared_transactions_are_found_and_decided(recorded, recorder):
    def work(connection):
        first, second = connection.recover_twophase()
        connection.commit_prepared(first, recover=True)
        connection.rollback_prepared(second, recover=True)

    recorder.answers["tpc_recover"] = [(7, b"a", b"b"), (7, b"c", b"d")]
    async with (await recorded()).connect() as connection:
        await async_run(connection, work)
    assert recorder.arguments[-2:] == [((7, "a", "b"),), ((7, "c", "d"),)]
    assert recorder.take() == ["tpc_recover", "tpc_commit", "tpc_rollback"]


@pytest.mark.parametrize("options", [{}, {"poolclass": NullPool}])
@pytest.mark.parametrize(
    ("message", "raised"),
    [
        ("ORA-03113: end-of-file on communication channel", asyncdb.CommitOutcomeUnknown),
        ("ORA-02054: transaction 1.2.3 in-doubt", exc.DatabaseError),
    ],
)
async def test_a_prepared_branch_is_never_rolled_back_unasked(
    recorded, recorder, options, message, raised
):
    engine = await recorded(**options)
    recorder.answers["tpc_commit"] = server_error(message)
    async with engine.connect() as connection:
        native = await async_run(connection, lambda inner: inner.connection.driver_connection)
        with pytest.raises(raised):
            await async_run(connection, lambda inner: inner.begin_twophase().commit())
    await async_until(lambda: not native.is_healthy())
    assert recorder.take()[-3:] == ["tpc_begin", "tpc_prepare", "tpc_commit"]
