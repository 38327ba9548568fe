"""Objects and `into=` on the direct API. A line marked `# wrong` must be reported."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict, assert_type

import msgspec
import pydantic
import sqlmodel
from sqlalchemy import MetaData, insert, select
from sqlalchemy.orm import DeclarativeBase, Mapped, MappedAsDataclass, aliased, mapped_column

import asyncdb
import asyncdb.sync


class Base(DeclarativeBase):
    metadata = MetaData(schema="app")


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True)


class Post(MappedAsDataclass, Base):
    __tablename__ = "posts"
    id: Mapped[int] = mapped_column(primary_key=True)


class Hero(sqlmodel.SQLModel, table=True):
    id: int = sqlmodel.Field(primary_key=True)


@dataclass
class Data:
    id: int


class Named(NamedTuple):
    id: int


class Typed(TypedDict):
    id: int


class Model(pydantic.BaseModel):
    id: int


class Struct(msgspec.Struct):
    id: int


async def objects(pool: asyncdb.Pool, conn: asyncdb.Connection) -> None:
    assert_type(await pool.fetch_all(select(User)), list[User])
    assert_type(await pool.fetch_all(select(Post)), list[Post])
    assert_type(await pool.fetch_all(select(Hero)), list[Hero])
    assert_type(await conn.fetch_one(select(aliased(User)).limit(1)), User | None)
    assert_type(await conn.fetch_one(insert(User).returning(User), {"id": 1}), User | None)
    assert_type(await pool.fetch_value(select(User, Post)), User | None)
    assert_type((await pool.fetch_all(select(User, Post.id)))[0]._tuple(), tuple[User, int])
    async with pool.stream(select(User)) as users:
        assert_type(users, asyncdb.Stream[User])
    async with pool.batch() as batch:
        assert_type(batch.fetch_all(select(User)).result(), list[User])
        assert_type(batch.fetch_one(select(User)).result(), User | None)

    print((await pool.fetch_all(select(User)))[0].nmae)  # wrong


async def into(pool: asyncdb.Pool, conn: asyncdb.Connection) -> None:
    assert_type(await pool.fetch_all(select(User.id), into=Data), list[Data])
    assert_type(await pool.fetch_all(select(User), into=Model), list[Model])
    assert_type(await conn.fetch_one("select :id", {"id": 1}, into=Named), Named | None)
    assert_type(await conn.fetch_one("select 1", into=Typed), Typed | None)
    assert_type(await conn.fetch_all("select 1", into=dict[str, Any]), list[dict[str, Any]])
    async with conn.stream("select 1", into=Struct, batch_size=5) as rows:
        assert_type(await anext(rows), Struct)

    await pool.fetch_all("select 1", into=Data(1))  # wrong
    await pool.fetch_value("select 1", into=Data)  # wrong


def blocking(pool: asyncdb.sync.Pool) -> None:
    assert_type(pool.fetch_one(select(User)), User | None)
    with pool.stream(select(User), into=Data) as rows:
        assert_type(next(rows), Data)
