"""What a reader is, what it costs, and how it closes."""

import pytest
from sqlalchemy import NullPool, StaticPool, event, exc, select, text

from asyncdb import aio as db
from asyncdb.aio.pool import loop_pool, probe
from asyncdb.replication import standby
from tests.aio.engine_kit import native_of, run_on
from tests.aio.replica_kit import started, until_on, until_states
from tests.support.asyncpg_release import by_public_api
from tests.support.twins import async_until


async def lone(engine, notes):
    await db.reader_of(db.pool_of(engine)).execute(notes.add)


async def in_a_procedure(engine, notes):
    await db.pool_of(db.reader_of(engine)).execute(f"do $$ begin {notes.add_sql}; end $$")


async def many(engine, notes):
    await db.pool_of(db.reader_of(engine)).execute_many(notes.table.insert(), [{"id": 1}] * 2)


async def block(engine, notes):
    async with db.pool_of(db.reader_of(engine)).transaction() as connection:
        await connection.execute(notes.add)


async def batch(engine, notes):
    async with db.pool_of(db.reader_of(engine)).batch() as together:
        together.fetch_all(notes.look)
        together.execute(notes.add)


async def copy(engine, notes):
    async with db.pool_of(db.reader_of(engine)).acquire() as connection:
        await connection.copy_in(notes.table.name, [(1,)])


async def begun_as_sql(engine, notes):
    async with db.pool_of(db.reader_of(engine)).acquire() as connection:
        await connection.execute("begin")
        await connection.execute(notes.add)


async def after_a_commit(engine, notes):
    async with db.reader_of(engine).connect() as connection:
        await connection.execute(notes.look)
        await connection.exec_driver_sql("commit")
        await connection.execute(notes.add)


async def transaction(engine, notes):
    async with db.reader_of(engine).execution_options(logging_token="a").begin() as connection:
        await connection.execute(notes.look)
        await connection.execute(notes.add)


async def autocommit(engine, notes):
    reader = db.reader_of(engine.execution_options(isolation_level="AUTOCOMMIT"))
    async with reader.connect() as connection:
        await connection.execute(notes.add)


async def with_settings(engine, notes):
    reader = db.reader_of(engine.execution_options(transaction_settings={"app.a": "b"}))
    async with reader.begin() as connection:
        await connection.execute(notes.add)


async def on_the_driver(engine, notes):
    async with db.reader_of(engine).begin() as connection:
        await connection.execute(notes.look)
        await run_on(await native_of(connection), notes.add_sql)


WRITES = [lone, in_a_procedure, many, block, batch, copy, begun_as_sql, after_a_commit]
WRITES += [transaction, autocommit, with_settings, on_the_driver]


@pytest.mark.parametrize("where", ["replica", "laptop", "lazy laptop"])
async def test_a_stray_write_fails_wherever_it_runs(replicated, make_engine, cluster, notes, where):
    options = {} if where == "replica" else {"replicas": [], "lazy_begin": "lazy" in where}
    engine = replicated(make_engine, pool_size=1, max_overflow=0, **options)
    pool = await started(engine)
    for write in WRITES:
        with pytest.raises(Exception, match=r"cannot execute .* (read-only|during recovery)"):
            await write(engine, notes)
    assert set(pool.stats().reads) == {"replica" if where == "replica" else "no replicas"}
    # The connection is kept, and the next borrower can write.
    assert pool.stats().closed == {}
    async with engine.begin() as connection:
        await connection.execute(notes.add)
    await pool.execute(notes.add)
    assert await pool.fetch_one(notes.look) == (2, cluster.primary.port)


async def test_asking_to_write_is_refused(replicated, make_pool, notes):
    with pytest.raises(exc.InvalidRequestError, match="read-only"):
        async with db.reader_of(replicated(make_pool)).transaction(read_only=False) as connection:
            await connection.execute(notes.look)


async def test_under_sqlalchemys_pools(replicated, make_engine, notes):
    engine = replicated(make_engine, replicas=None, poolclass=NullPool)
    with pytest.raises(exc.DBAPIError, match="read-only transaction"):
        await transaction(engine, notes)
    with pytest.raises(exc.ArgumentError, match="StaticPool"):
        db.reader_of(replicated(make_engine, replicas=None, poolclass=StaticPool))


async def test_a_reader_is_one_object(replicated, make_engine):
    engine = replicated(make_engine)
    reader = db.reader_of(engine)
    assert reader is db.reader_of(engine) is db.reader_of(reader)
    assert isinstance(reader, type(engine)) and reader != engine


async def test_round_trips(pg_url, replicated, make_pool, cluster, notes, proxy_to, monkeypatch):
    monkeypatch.setattr(loop_pool, "_TRUSTED_FOR", 1000)
    monkeypatch.setattr(standby, "TRUSTED_FOR", 1000)
    monkeypatch.setattr(probe.Probe, "hurry", lambda *_: None)
    proxies = [proxy_to(server.url) for server in cluster.servers[:2]]
    primary, replica = (
        proxy.url(s.url) for proxy, s in zip(proxies, cluster.servers, strict=False)
    )
    pool = await started(replicated(make_pool, primary, replicas=[replica]))
    plain = replicated(make_pool, primary, replicas=[])
    for each in pool._shared_pool.replicas._watch.stop():
        await each.stopped()
    monkeypatch.setattr(pool._shared_pool.replicas._watch, "start", list)
    monkeypatch.setattr(pool._shared_pool, "on_connected", None)

    async def cost(target, statement):
        for _ in range(8):
            for proxy in proxies:
                proxy.reset_counts()
            await target.execute(statement)
        return [proxy.round_trips for proxy in proxies]

    assert await cost(db.reader_of(pool), notes.look) == [0, 1]
    assert await cost(db.reader_of(plain), notes.look) == [4 if by_public_api(pg_url) else 1, 0]
    assert await cost(pool, notes.add) == [1, 0]
    with db.consistency():
        assert await cost(pool, notes.look) == [1, 0]
        assert await cost(plain, notes.add) == [1, 0]
        assert await cost(pool, notes.add) == [2, 0]


@pytest.mark.parametrize("ending", ["dispose", "close"])
async def test_all_connections_close(replicated, make_engine, cluster, notes, ending):
    engine = replicated(make_engine, connect_args={"application_name": notes.table.name})
    pool = await started(engine)
    count = f"select count(*) from pg_stat_activity where application_name = '{notes.table.name}'"
    for _ in range(2):
        await until_on(pool, notes, cluster.standbys, 0)
        assert all(server.sql(count) != [(0,)] for server in cluster.servers)
        await (engine.dispose() if ending == "dispose" else db.reader_of(pool).close())
        await async_until(lambda: all(server.sql(count) == [(0,)] for server in cluster.servers))
        if ending == "close":
            with pytest.raises(db.PoolClosed):
                await db.reader_of(pool).execute(select(1))
            await pool.open()
        await started(engine)


@pytest.mark.parametrize("min_size", [0, 1])
async def test_the_primary_connects_first_after_dispose(
    replicated, make_engine, cluster, notes, min_size
):
    asked = []

    engine = replicated(make_engine, pool_min_size=min_size)
    pool = await started(engine)
    await until_on(pool, notes, cluster.standbys, 0)

    @event.listens_for(getattr(engine, "sync_engine", engine), "do_connect")
    def note(dialect, record, args, parameters):
        is_primary = parameters["port"] == cluster.primary.port
        asked.append("primary" if is_primary else "replica")

    event.listen(engine.pool, "first_connect", lambda *_: asked.append("first_connect"))
    await engine.dispose()
    await db.reader_of(pool).execute(notes.look)
    await until_states(pool, "ready", "ready")
    assert asked.index("first_connect") < asked.index("replica")


async def test_serializable_under_a_checkout_listener(replicated, make_engine, cluster, notes):
    engine = replicated(make_engine)
    event.listen(engine.pool, "checkout", lambda *_: None)
    await started(engine)
    reader = db.pool_of(db.reader_of(engine).execution_options(isolation_level="SERIALIZABLE"))
    async with reader.acquire() as connection, connection.transaction():
        assert await connection.fetch_one(notes.look) == (0, cluster.primary.port)


async def test_streams_and_several_statements(pg_url, replicated, make_engine, cluster, notes):
    pool = await started(replicated(make_engine))
    async with db.reader_of(pool).stream(notes.look) as rows:
        assert [port != cluster.primary.port async for _, port in rows] == [True]
    if "psycopg" in pg_url:
        laptop = db.reader_of(replicated(make_engine, replicas=[]))
        with pytest.raises(exc.InvalidRequestError, match="several statements"):
            await db.pool_of(laptop).execute(text(f"commit; {notes.add_sql}"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"replicas": "postgresql://a/b"}, "a list of URLs"),
        ({"replicas": ["postgresql://a,b/c"]}, "several hosts"),
        ({"replicas": ["oracle://u:secret@a/b"]}, "no PostgreSQL server"),
        ({"replicas": [None]}, "must be a string"),
        ({"replicas": ["postgresql://a"], "poolclass": NullPool}, "poolclass"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(exc.ArgumentError, match=words) as caught:
        db.create_async_engine("postgresql://u:secret@primary/db", **options)
    assert "secret" not in str(caught.value)


def test_oracle_is_refused():
    url = "oracle://scott:tiger@primary/?service_name=a"
    for make in (db.Pool, db.create_async_engine):
        with pytest.raises(exc.ArgumentError, match="needs PostgreSQL"):
            make(url, replicas=[url])
        with pytest.raises(exc.ArgumentError, match="needs PostgreSQL"):
            db.reader_of(make(url))


def test_a_replica_inherits_what_its_url_leaves_out():
    primary = "postgresql://app:secret@a,b/shop?sslmode=require&target_session_attrs=primary"
    pool = db.Pool(primary, replicas=["postgresql://c:6432", "postgres://other@d?sslmode=disable"])
    names = [replica.name.partition("://")[2] for replica in pool.stats().replicas]
    assert names == ["app:***@c:6432/shop?sslmode=require", "other@d/shop?sslmode=disable"]


def test_a_certificate_of_its_own_keeps_the_primarys_verification():
    primary = "postgresql+psycopg://a/shop?sslmode=verify-full&sslrootcert=a.pem"
    [replica] = db.Pool(primary, replicas=["postgresql://b?sslrootcert=b.pem"]).stats().replicas
    assert replica.name.endswith("b/shop?sslmode=verify-full&sslrootcert=b.pem")


@pytest.mark.parametrize("between", [" ", ",", ", ", ",\n  "])
def test_replicas_in_a_configuration_file(between):
    urls = f"postgresql://b/shop{between}postgresql://c/shop{between}"
    # This is how SQLAlchemy's `engine_from_config` passes options on.
    engine = db.create_async_engine("postgresql://a/shop", replicas=urls, _coerce_config=True)
    names = [replica.name.partition("://")[2] for replica in db.pool_of(engine).stats().replicas]
    assert names == ["b/shop", "c/shop"]


@pytest.mark.parametrize("is_option", [True, False])
async def test_a_replicas_own_login_comes_first(replicated, make_engine, cluster, is_option):
    login = {"password": "shared"}
    options = login if is_option else {"connect_args": {"user": "postgres", **login}}
    own, usual = cluster.standbys
    urls = [own.url.replace("postgres@", "nobody:own@"), usual.url]
    engine = replicated(make_engine, replicas=urls, **options)
    logins = {}

    @event.listens_for(getattr(engine, "sync_engine", engine), "do_connect")
    def note(dialect, record, args, parameters):
        password = dialect._password() or parameters["password"]
        logins[parameters["port"]] = parameters["user"], password

    await db.pool_of(engine).execute("select 1")
    await until_states(db.pool_of(engine), "down", "ready")
    assert (logins[own.port], logins[usual.port]) == (("nobody", "own"), ("postgres", "shared"))
