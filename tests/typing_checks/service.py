"""A user's program, which is checked and never run. A line marked `# wrong` must be reported."""

from collections.abc import AsyncIterator
from typing import Any, Final, Literal, TypedDict, assert_type

from sqlalchemy import (
    Column,
    Engine,
    Executable,
    Integer,
    MetaData,
    NullPool,
    String,
    Table,
    column,
    delete,
    func,
    insert,
    lambda_stmt,
    make_url,
    select,
    text,
    union_all,
    update,
)
from sqlalchemy.engine.interfaces import IsolationLevel
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, async_sessionmaker
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, sessionmaker

import asyncdb
import asyncdb.sync
from asyncdb import Connection, Listener, Notification, Pool, PoolStats, Stream, create_async_engine
from asyncdb.sync import Pool as BlockingPool
from asyncdb.testing import embedded_postgres

URL = "postgresql://localhost/app"


class Base(DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    place: Mapped[tuple[float, float]]


users = Table("users", MetaData(), Column("id", Integer), Column("name", String))
USERS = select(User.id, User.name)


async def typed_rows(pool: Pool, conn: asyncdb.Connection) -> None:
    assert_type((await pool.fetch_all(USERS))[0]._tuple(), tuple[int, str])
    assert_type((await conn.fetch_all(USERS.limit(1), {"a": 1}))[0]._tuple(), tuple[int, str])
    assert_type((await pool.fetch_all(select(User.id)))[0]._tuple(), tuple[int])
    assert_type((await pool.fetch_all(union_all(USERS, USERS)))[0]._tuple(), tuple[int, str])
    assert_type((await pool.fetch_all(delete(User).returning(User.id)))[0]._tuple(), tuple[int])
    if row := await conn.fetch_one(update(User).returning(User.name, User.id)):
        assert_type(row._tuple(), tuple[str, int])
        print(row.name, row._asdict(), row._mapping["id"])
    assert_type(await pool.fetch_value(USERS), int | None)
    assert_type(await pool.fetch_value(select(func.count())), int | None)
    assert_type(await conn.fetch_value(insert(User).returning(User.name)), str | None)
    assert_type(await pool.fetch_value(select(User.place)), tuple[float, float] | None)
    async with pool.stream(USERS, batch_size=10) as rows, conn.stream(USERS) as more:
        assert_type((await anext(more))._tuple(), tuple[int, str])
        async for each in rows:
            assert_type(each._tuple(), tuple[int, str])
        names(rows)

    (await pool.fetch_one(USERS))._asdict()  # wrong
    (await pool.fetch_all(USERS))[0]._tuple()[0].upper()  # wrong
    await pool.fetch_all(7)  # wrong
    await pool.fetch_all(USERS, [1])  # wrong


async def names(rows: Stream) -> AsyncIterator[str]:
    async for row in rows:
        yield row.name


async def untyped_rows(pool: Pool, conn: Connection, some: str | Executable, unknown: Any) -> None:
    for a, b, c in await pool.fetch_all("select 1, 2, 3"):
        print(a.anything, b + 1, c[0])
    for a, b in await pool.fetch_all(text("select 1, 2")):
        print(a, b)
    for a, b in await pool.fetch_all(text("select 1, 2").columns(column("a"), b=Integer)):
        print(a, b)
    for a, b in await pool.fetch_all(select(users)):
        print(a, b)
    for a, b in await pool.fetch_all(select(users.c.id, users.c.name)):
        print(a, b)
    for a, b in await pool.fetch_all(select(*users.c)):
        print(a, b)
    for a, b in await pool.fetch_all(insert(users).returning(users)):
        print(a, b)
    for a, b in await pool.fetch_all(lambda_stmt(lambda: USERS)):
        print(a, b)
    for a, b in await pool.fetch_all(some):
        print(a, b)
    for a, b in await pool.fetch_all(unknown):
        print(a, b)
    if row := await conn.fetch_one("select 1"):
        first, *rest = row
        print(first, rest, row[5], row[1:], row.name, row._asdict(), len(row), row._tuple()[3])
    assert_type(await pool.fetch_value("select 1"), Any)
    if (value := await pool.fetch_value(select(users))) is not None:
        print(value.anything)
    async with pool.stream("select 1, 2") as rows:
        names(rows)
        async for a, b in rows:
            print(a, b)


async def pools(level: Literal["READ COMMITTED", "SERIALIZABLE"]) -> None:
    async def set_up(conn: Connection) -> int:
        return await conn.execute("set jit = off")

    async with Pool(URL, max_size=5, timeout=None, on_connect=set_up, password=str) as pool:
        assert_type(pool, asyncdb.Pool)
        assert_type(pool.stats(), PoolStats)
        assert_type(await pool.execute_many(insert(users), [{"id": 1}]), int)
        assert_type(await pool.run_transaction(set_up, isolation=level, attempts=3), int)
        assert_type(await pool.acquire(), Connection)
        async with pool.acquire() as conn, conn.transaction(isolation="repeatable_read") as inner:
            assert_type(await inner.copy_in(users, [(1, "a")], ["id", "name"]), int)
            assert_type(await inner.copy_out(USERS, "users.csv", header=True), int)
            print(inner.driver_connection.anything)
        async with pool.transaction(isolation="read committed", read_only=True) as conn:
            assert_type(conn, Connection)
        async with pool.listen("news", buffer_size=10) as listener:
            assert_type(listener, Listener)
            async for notification in listener:
                assert_type(notification, Notification)
                listener.stop()
    async with asyncdb.connect(make_url(URL), connect_args={"timeout": 1}) as conn:
        await conn.close()
    await pool.open()
    await pool.close(timeout=None)

    Pool(URL, pool_size=5)  # wrong
    Pool(URL, max_size="5")  # wrong
    pool.transaction(isolation="SERIALISABLE")  # wrong
    conn.transaction(isolation="AUTOCOMMIT")  # wrong
    await pool.run_transaction(set_up, isolation="SNAPSHOT")  # wrong
    await pool.transaction()  # wrong
    await pool.stream(USERS)  # wrong
    await pool.listen("news")  # wrong
    aiter(pool.stream(USERS))  # wrong


class Options(TypedDict):
    pool_size: int
    echo: bool


async def engines(level: IsolationLevel, anything: dict[str, Any], options: Options) -> None:
    engine = create_async_engine(
        URL,
        pool_size=5,
        pool_timeout=0.5,
        pool_max_idle=None,
        pool_on_connect=lambda conn: conn.execute("set jit = off"),
        lazy_begin=True,
        echo="debug",
        connect_args={"timeout": 1},
        execution_options={"schema_translate_map": {None: "acme"}},
        isolation_level="AUTOCOMMIT",
    )
    assert_type(engine, AsyncEngine)
    usual: Final = "repeatable read"
    create_async_engine(URL, isolation_level=usual, poolclass=NullPool)
    create_async_engine(URL, connect_args=anything or None)
    create_async_engine(URL, isolation_level=level, native_inet_types=False, arraysize=100)
    create_async_engine("mssql+aioodbc://", fast_executemany=True, isolation_level="SNAPSHOT")
    numbers, mixed = {"pool_size": 5}, {"pool_size": 5, "echo": "debug"}
    assert_type(create_async_engine(URL, **numbers), AsyncEngine)
    assert_type(create_async_engine(URL, pool_pre_ping=True, **mixed), AsyncEngine)
    assert_type(create_async_engine(URL, **anything), AsyncEngine)
    assert_type(create_async_engine(URL, **options), AsyncEngine)

    async def work(session: AsyncSession) -> str:
        assert_type(await asyncdb.connection_of(session), Connection)
        return "done"

    sessions = async_sessionmaker(engine)
    assert_type(await asyncdb.run_transaction(sessions, work, isolation="SERIALIZABLE"), str)
    assert_type(asyncdb.pool_of(engine), Pool)

    create_async_engine(URL, pool_size="5")  # wrong
    create_async_engine(URL, lazy_begin="yes")  # wrong
    create_async_engine(URL, arraysize=1.5)  # wrong
    create_async_engine(URL, isolation_level="READ COMITTED")  # wrong
    await asyncdb.run_transaction(engine, work)  # wrong
    await asyncdb.run_transaction(sessions, work, isolation="AUTOCOMMIT")  # wrong


def blocking() -> None:
    def count(conn: asyncdb.sync.Connection) -> int | None:
        return conn.fetch_value(select(func.count()))

    def work(session: Session) -> int | None:
        return count(asyncdb.sync.connection_of(session))

    def first_name(rows: asyncdb.sync.Stream) -> Any:
        return next(rows).name

    with embedded_postgres() as url, BlockingPool(url) as pool, pool.acquire() as conn:
        assert_type(pool.fetch_all(USERS)[0]._tuple(), tuple[int, str])
        if row := conn.fetch_one(USERS):
            assert_type(row._tuple(), tuple[int, str])
        assert_type(conn.fetch_value(USERS), int | None)
        assert_type(pool.run_transaction(count, isolation="serializable"), int | None)
        with pool.stream(USERS) as rows, conn.stream(USERS) as more:
            assert_type(next(more)._tuple(), tuple[int, str])
            for each in rows:
                assert_type(each._tuple(), tuple[int, str])
            first_name(rows)
        for a, b in pool.fetch_all("select 1, 2"):
            print(a, b)
        with pool.listen("news") as listener, asyncdb.sync.connect(url) as other:
            assert_type(next(listener), asyncdb.sync.Notification)
            assert_type(other, asyncdb.sync.Connection)
    mixed = {"pool_size": 5, "echo": "debug"}
    engine = asyncdb.create_engine(URL, pool_on_connect=count, thick_mode={"lib_dir": "lib"})
    assert_type(engine, Engine)
    assert_type(asyncdb.sync.create_engine(URL, **mixed), Engine)
    assert_type(asyncdb.sync.pool_of(engine), BlockingPool)
    assert_type(pool.with_settings({"statement_timeout": "2s"}), BlockingPool)
    assert_type(asyncdb.sync.run_transaction(sessionmaker(engine), work), int | None)

    asyncdb.create_engine(URL, pool_size="5")  # wrong
    asyncdb.create_engine(URL, isolation_level="SERIALISABLE")  # wrong
    asyncdb.pool_of(engine)  # wrong
    pool.transaction(isolation="SERIALISABLE")  # wrong
    iter(pool.stream(USERS))  # wrong


def the_rest() -> None:
    try:
        asyncdb.otel.instrument()
    except (
        asyncdb.CheckViolation,
        asyncdb.ForeignKeyViolation,
        asyncdb.NotNullViolation,
        asyncdb.UniqueViolation,
    ) as error:
        assert_type(error.constraint_name, str | None)
    except (
        asyncdb.CommitOutcomeUnknown,
        asyncdb.ConnectionLost,
        asyncdb.Deadlock,
        asyncdb.PoolClosed,
        asyncdb.PoolTimeout,
        asyncdb.QueryCanceled,
        asyncdb.SerializationFailure,
    ):
        asyncdb.otel.uninstrument()


async def batches(pool: Pool) -> None:
    async with pool.batch() as batch:
        assert_type(batch, asyncdb.Batch)
        count = batch.execute_many("delete from users where id = :id", [{"id": 1}])
        number = batch.fetch_value(select(column("id", Integer)))
        await batch.execute("select 1")  # wrong
    assert_type(count, asyncdb.BatchResult[int])
    assert_type(number.result(), int | None)
