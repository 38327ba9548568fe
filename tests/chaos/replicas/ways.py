"""Every way to store an id, and every way to look for some."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from functools import partial
from typing import TypeVar

from sqlalchemy import Boolean, func, insert, text
from sqlalchemy.ext import asyncio as stock
from sqlalchemy.ext.asyncio import AsyncEngine
from sqlalchemy.orm import DeclarativeBase, Mapped, column_property, mapped_column

import asyncdb
from tests.chaos.replicas.checker import Answer

T = TypeVar("T")

SCHEMA = (
    "create table notes (id int primary key)",
    "create function note(int) returns void language sql as 'insert into notes values ($1)'",
)


class Base(DeclarativeBase):
    pass


class Note(Base):
    __tablename__ = "notes"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    on_replica: Mapped[bool] = column_property(func.pg_is_in_recovery(type_=Boolean))


_ADD = insert(Note.__table__)
_FIND = "select array_agg(id), pg_is_in_recovery() from notes where id = any(:ids)"
_LOOK = text(_FIND)
# Long enough for faults to meet it in flight. The sleep also ties it to its connection's server.
_SLOW_LOOK = text(f"{_FIND} and (select pg_sleep(0.03)) is not null")


async def _add_in_a_session(kind: type[stock.AsyncSession], engine: AsyncEngine, key: int) -> None:
    async with kind(engine) as session:
        session.add(Note(id=key))
        await session.commit()


async def _add_on_the_engine(engine: AsyncEngine, key: int) -> None:
    async with engine.begin() as connection:
        await connection.execute(_ADD, {"id": key})


async def _add_in_autocommit(engine: AsyncEngine, key: int) -> None:
    async with engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        await connection.execute(_ADD, {"id": key})


async def _add_in_a_transaction(engine: AsyncEngine, key: int) -> None:
    async with asyncdb.pool_of(engine).transaction() as connection:
        await connection.execute(_ADD, {"id": key})


async def _add_without_waiting_for_the_disk(engine: AsyncEngine, key: int) -> None:
    pool = asyncdb.pool_of(engine).with_settings({"synchronous_commit": "off"})
    await pool.execute(_ADD, {"id": key})


async def _add_alone(engine: AsyncEngine, key: int) -> None:
    await asyncdb.pool_of(engine).execute(_ADD, {"id": key})


async def _add_by_a_select(engine: AsyncEngine, key: int) -> None:
    await asyncdb.pool_of(engine).execute("select note(:id)", {"id": key})


async def _add_in_a_batch(engine: AsyncEngine, key: int) -> None:
    async with asyncdb.pool_of(engine).batch() as batch:
        batch.execute(_ADD, {"id": key})
        batch.fetch_value("select 1")


async def _add_by_copy(engine: AsyncEngine, key: int) -> None:
    async with asyncdb.pool_of(engine).acquire() as connection:
        await connection.copy_in(Note.__table__, [(key,)])


WRITERS: tuple[Callable[[AsyncEngine, int], Awaitable[None]], ...] = (
    partial(_add_in_a_session, asyncdb.AsyncSession),
    partial(_add_in_a_session, stock.AsyncSession),
    _add_on_the_engine,
    _add_in_autocommit,
    _add_in_a_transaction,
    _add_without_waiting_for_the_disk,
    _add_alone,
    _add_by_a_select,
    _add_in_a_batch,
    _add_by_copy,
)

# A reader is a block, in which it can look any number of times.
Look = Callable[[list[int]], Awaitable[Answer]]
Reader = Callable[[AsyncEngine], AbstractAsyncContextManager[Look]]
Direct = asyncdb.Pool | asyncdb.Connection


async def _execute(on: stock.AsyncSession | stock.AsyncConnection, ids: list[int]) -> Answer:
    return Answer(*(await on.execute(_LOOK, {"ids": ids})).one())


async def _get(session: stock.AsyncSession, ids: list[int]) -> Answer:
    # The identity map would answer for an id that this session has met.
    session.expunge_all()
    note = await session.get(Note, ids[-1] if ids else 0)
    # It asks for the last alone, so the others must not count against it.
    return Answer(ids[:-1], None) if note is None else Answer(ids, note.on_replica)


async def _fetch(on: Direct, ids: list[int]) -> Answer:
    return Answer(*await on.fetch_one(_LOOK, {"ids": ids}))


async def _fetch_slowly(on: Direct, ids: list[int]) -> Answer:
    return Answer(*await on.fetch_one(_SLOW_LOOK, {"ids": ids}))


async def _batch(on: Direct, ids: list[int]) -> Answer:
    async with on.batch() as batch:
        row = batch.fetch_one(_LOOK, {"ids": ids})
        batch.fetch_value("select 1")
    return Answer(*row.result())


async def _stream(on: Direct, ids: list[int]) -> Answer:
    async with on.stream(_LOOK, {"ids": ids}) as rows:
        [row] = [row async for row in rows]
    return Answer(*row)


def _reader(
    opening: Callable[[AsyncEngine], AbstractAsyncContextManager[T]],
    look: Callable[[T, list[int]], Awaitable[Answer]],
) -> Reader:
    @asynccontextmanager
    async def reader(engine: AsyncEngine) -> AsyncIterator[Look]:
        async with opening(engine) as opened:
            yield partial(look, opened)

    return reader


def _pool(engine: AsyncEngine) -> asyncdb.Pool:
    return asyncdb.reader_of(asyncdb.pool_of(engine))


def _session(engine: AsyncEngine) -> stock.AsyncSession:
    return asyncdb.AsyncSession(asyncdb.reader_of(engine))


# Those that the library runs again when a replica fails them.
LONE_READERS = {
    "lone": _reader(lambda engine: nullcontext(_pool(engine)), _fetch),
    "lone and slow": _reader(lambda engine: nullcontext(_pool(engine)), _fetch_slowly),
}
READERS = {
    **LONE_READERS,
    "batch": _reader(lambda engine: nullcontext(_pool(engine)), _batch),
    "stream": _reader(lambda engine: nullcontext(_pool(engine)), _stream),
    "connection": _reader(lambda engine: _pool(engine).acquire(), _fetch),
    "transaction": _reader(lambda engine: _pool(engine).transaction(), _fetch),
    "batch in a transaction": _reader(lambda engine: _pool(engine).transaction(), _batch),
    "engine": _reader(lambda engine: asyncdb.reader_of(engine).connect(), _execute),
    "stock session": _reader(
        lambda engine: stock.AsyncSession(asyncdb.reader_of(engine)), _execute
    ),
    "session": _reader(_session, _execute),
    "get": _reader(_session, _get),
}
