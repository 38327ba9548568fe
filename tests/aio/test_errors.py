"""The portable errors, both ways in. tests/aio/direct/test_retry.py has the conflicts."""

import pickle
import re
import uuid

import pytest
import sqlalchemy as sa
from sqlalchemy import Column, exc, insert, text
from sqlalchemy.ext import asyncio as ext

import asyncdb
from asyncdb import aio as db
from tests.support.watch import kill, named

stock_engine = (sa if db is asyncdb.sync else ext).create_async_engine


@pytest.fixture
async def family(url, make_tables, pool):
    name = f"f_{uuid.uuid4().hex[:8]}"
    table = sa.Table(
        name,
        sa.MetaData(),
        Column("id", sa.Integer, autoincrement=False),
        Column("parent", sa.ForeignKey(f"{name}.id", name=f"{name}_parent")),
        Column("age", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("id", name=f"{name}_key"),
        sa.CheckConstraint("age >= 0", name=f"{name}_age"),
    )
    await make_tables(url, table.metadata)
    await pool.execute(insert(table).values(id=1, age=30))
    await pool.execute(insert(table).values(id=2, age=3, parent=1))
    return table


def origin(error):
    orig = error.orig
    code = getattr(orig.args[0], "full_code", None)
    fields = getattr(orig, "sqlstate", None), getattr(orig, "pgcode", None), code
    return type(orig), type(orig.__cause__), str(orig), fields


@pytest.fixture
async def stock_error(url):
    """What SQLAlchemy's own dialect raises for a statement."""
    engine = stock_engine(url)

    async def provoke(statement):
        with pytest.raises(exc.DBAPIError) as caught:
            async with engine.begin() as connection:
                await connection.execute(statement)
        return caught.value

    yield provoke
    await engine.dispose()


async def test_violations(url, make_way, family, stock_error):
    way, new = make_way(url), insert(family).values(id=3, age=1)
    for statement, kind, constraint in (
        (new.values(id=1), db.UniqueViolation, f"{family.name}_key"),
        (new.values(parent=9), db.ForeignKeyViolation, f"{family.name}_parent"),
        (family.delete().where(family.c.id == 1), db.ForeignKeyViolation, f"{family.name}_parent"),
        (new.values(age=None), db.NotNullViolation, None),
        (family.update().values(age=None), db.NotNullViolation, None),
        (new.values(age=-1), db.CheckViolation, f"{family.name}_age"),
    ):
        with pytest.raises(exc.IntegrityError) as caught:
            await way.run(statement)
        error = caught.value
        if re.search(r"ORA-0229.*violates", str(error)):
            constraint = None  # the Mirror passes on PostgreSQL's words, not Oracle's
        assert (type(error), error.constraint_name) == (kind, constraint)
        assert family.name in error.statement
        assert origin(error) == origin(await stock_error(statement))
    assert way.pool.stats().closed == {}


async def test_other_errors_are_those_of_sqlalchemys_dialect(url, make_way, stock_error):
    way = make_way(url)
    for sql in ("select * from nowhere", "selct 1", "select 1 / 0 from (select 1 n) x"):
        expected = await stock_error(text(sql))
        with pytest.raises(exc.DBAPIError) as caught:
            await way.run(sql)
        assert type(caught.value) is type(expected)
        assert origin(caught.value) == origin(expected)


async def test_an_error_survives_pickling(url, make_way, family):
    with pytest.raises(db.UniqueViolation) as caught:
        await make_way(url).run(insert(family).values(id=1, age=1))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.constraint_name) == (db.UniqueViolation, f"{family.name}_key")


async def test_a_deferred_constraint_fails_the_commit(pg_url, make_way):
    with pytest.raises(db.UniqueViolation) as caught:
        async with make_way(pg_url).transaction() as run:
            await run("create temp table t (n int constraint once unique initially deferred)")
            assert await run("insert into t values (1), (1) returning n") == 1
    assert caught.value.constraint_name == "once"


async def test_the_servers_time_out_is_query_canceled(pg_url, make_way):
    way = make_way(pg_url)
    with pytest.raises(db.QueryCanceled) as caught:
        async with way.transaction() as run:
            await run("set local statement_timeout = 50")
            await run("select pg_sleep(60)")
    assert caught.value.orig.sqlstate == "57014"
    assert way.pool.stats().closed == {}


async def test_a_killed_session_is_connection_lost(pg_url, postgres, make_way):
    url, name = named(pg_url)
    with pytest.raises(exc.OperationalError) as caught:
        async with make_way(url).transaction() as run:
            await run("select 1")
            kill(postgres, name)
            await run("select 2")
    assert type(caught.value) is db.ConnectionLost
    assert caught.value.connection_invalidated


async def test_a_failure_to_connect_is_an_operational_error(url, make_way, proxy_to):
    proxy = proxy_to(url)
    proxy.refuse()
    with pytest.raises(exc.OperationalError):
        await make_way(proxy.url(url)).run(sa.select(1))
    with pytest.raises(exc.OperationalError):
        await db.connect(proxy.url(url))


async def test_hide_parameters_holds_for_the_direct_api(url, make_engine):
    pool = db.pool_of(make_engine(url, hide_parameters=True))
    with pytest.raises(exc.DBAPIError) as caught:
        await pool.fetch_all("select :word from nowhere", {"word": "private"})
    assert "private" not in str(caught.value)
