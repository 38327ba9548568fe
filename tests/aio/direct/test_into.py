"""`into=`: rows as the caller's own class."""

import subprocess
import sys
from collections import namedtuple
from dataclasses import InitVar, dataclass, field
from typing import Any, Generic, NamedTuple, NotRequired, Required, TypedDict, TypeVar

import msgspec
import pydantic
import pytest
import sqlalchemy as sa
from pydantic.alias_generators import to_camel
from sqlalchemy import exc, func, insert, select, text, update
from sqlalchemy.schema import DropTable

from tests.support.mapped import Mood, Point, contents, new_models

T = TypeVar("T")

on_one_driver = pytest.mark.parametrize("url", ["psycopg"], indirect=True)


@dataclass
class Plain:
    id: int
    name: str


@dataclass(kw_only=True, slots=True, frozen=True)
class Keywords:
    name: str
    note: str = "none"
    id: int


@dataclass
class Boxed(Generic[T]):
    name: T
    note: str = "none"
    id: int = 0


class Pair(NamedTuple):
    name: str
    id: int
    note: str = "none"


class Model(pydantic.BaseModel, extra="forbid"):
    id: int
    name: str
    note: str = "none"


@pydantic.dataclasses.dataclass
class Validated:
    id: int
    name: str


class Struct(msgspec.Struct, rename="upper"):
    name: str
    id: int
    notes: list[str] = msgspec.field(default_factory=list)


class KeywordStruct(msgspec.Struct, kw_only=True):
    note: str = "none"
    id: int
    name: str


class Typed(TypedDict):
    id: int
    name: NotRequired[str]
    note: "NotRequired[str]"


class Partial(TypedDict, total=False):
    id: "Required[int]"
    name: str
    note: str


KINDS = [Plain, Keywords, Boxed[str], Pair, namedtuple("Old", "id name"), Model, Validated]
KINDS += [Struct, KeywordStruct, Typed, Partial]


@pytest.fixture
async def m(url, make_tables, pool):
    models = new_models()
    await make_tables(url, models.Base.metadata)
    for statement, rows in contents(models):
        await pool.execute_many(statement, rows)
    return models


async def test_each_kind_is_filled_by_name(m, pool):
    User = m.User
    columns = select(User.mood, User.name, User.id).where(User.id < 3)
    for statement in (
        columns.order_by(User.id),
        select(User).where(User.id < 3).order_by(User.id),
        sa.union(columns, columns).order_by("id"),
        f"select user_name as NAME, x, id from {User.__tablename__} where id < 3 order by id",
    ):
        for kind in KINDS:
            expected = [kind(id=1, name="ada"), kind(id=2, name="bo")]
            found = await pool.fetch_all(statement, into=kind)
            assert found == expected and type(found[0]) is type(expected[0]), kind
        assert await pool.fetch_one(statement, into=Plain) == Plain(1, "ada")
        async with pool.stream(statement, into=Plain, batch_size=1) as rows:
            assert [row async for row in rows] == [Plain(1, "ada"), Plain(2, "bo")]


async def test_a_dict_has_every_column_converted_under_its_attribute_name(m, pool):
    User = m.User
    is_ada = User.id == 1
    for statement, expected in [
        (select(User.name, User.mood).where(is_ada), {"name": "ada", "mood": Mood.glad}),
        (select(User.__table__.c.user_name).where(User.__table__.c.id == 1), {"user_name": "ada"}),
        (select(User.login, User.place).where(is_ada), {"login": "ada", "place": Point(1, 2)}),
        (select(func.count(User.id)), {"count": 3}),
        (select(User.x + 1, User.y + 1).where(is_ada), {"anon_1": 2, "anon_2": 3}),
        (select(User.id, text("x, y")).where(is_ada), {"id": 1, "x": 1, "y": 2}),
        (select(m.Cat, (m.Cat.id * 2).label("n")), {"id": 2, "kind": "cat", "lives": 9, "n": 4}),
        (insert(User).values(id=7, name="di").returning(User.name), {"name": "di"}),
        (update(User).where(is_ada).values(x=5).returning(User.name), {"name": "ada"}),
        (insert(m.Tool).values(id=7).returning(m.Tool), {"id": 7}),
    ]:
        found = await pool.fetch_one(statement, into=dict[str, Any])
        assert found == expected and set(map(type, found)) == {str}


async def test_a_missing_field_is_named_with_or_without_rows(items, pool):
    await pool.execute(insert(items).values(id=1, name="a"))
    sql = f"select name from {items.name}"
    async with pool.transaction() as conn:
        for statement in (select(items.c.name), sql, f"{sql} where id = 0"):
            missing = pytest.raises(exc.NoSuchColumnError, match=r"field 'id'.* are: name$")
            for kind in (Plain, Keywords, Pair, Model, Struct, KeywordStruct, Typed, Partial):
                with missing:
                    await conn.fetch_all(statement, into=kind)
            with missing:
                await conn.fetch_one(statement, into=Plain)
            with missing:
                async with conn.stream(statement, into=Plain):
                    pass
        assert await conn.fetch_all(f"{sql} where id = 0", into=Boxed) == []
        assert await conn.fetch_one(f"{sql} where id = 0", into=Boxed) is None


async def test_a_write_that_cannot_fit_is_not_run(items, pool):
    new = insert(items).values(id=1)
    for statement in (new.returning(items.c.id), new, DropTable(items)):
        with pytest.raises(exc.NoSuchColumnError, match="'name'"):
            await pool.fetch_one(statement, into=Plain)
    for into in (int, Plain(1, "a"), Plain | None, list[Plain], new_models().Vote):
        with pytest.raises(exc.ArgumentError, match="into="):
            await pool.fetch_one(f"insert into {items.name} (id) values (1)", into=into)
    assert await pool.fetch_all(select(items)) == []


@on_one_driver
async def test_only_a_repeated_name_that_is_wanted_is_an_error(m, pool):
    assert await pool.fetch_one("select 1 id, 'a' as name, 2 x, 3 x", into=Plain) == Plain(1, "a")
    for statement, into in [
        ("select 1 id, 'a' as name, 2 id", Plain),
        ("select 1 id, 2 id where false", dict),
        (select(m.User, m.Post).join(m.User.posts), Plain),
    ]:
        with pytest.raises(exc.InvalidRequestError, match="several columns named 'id'"):
            await pool.fetch_all(statement, into=into)


@on_one_driver
async def test_a_default_does_not_hide_what_was_left_unloaded(m, pool):
    @dataclass
    class Placed:
        place: Point
        twice: int

    @dataclass
    class Described:
        id: int = 0
        bio: str | None = None

    ada = select(m.User).where(m.User.id == 1)
    assert await pool.fetch_one(ada, into=Placed) == Placed(Point(1, 2), 2)
    with pytest.raises(exc.NoSuchColumnError, match="field 'bio'"):
        await pool.fetch_one(ada, into=Described)
    assert await pool.fetch_one(ada.add_columns(m.User.bio), into=Described) == Described(1, "b")
    with pytest.raises(exc.NoSuchColumnError, match="fields 'id', 'bio'"):
        await pool.fetch_one("select 1 as other", into=Described)


@on_one_driver
async def test_a_dataclass_is_made_by_its_own_constructor(pool):
    @dataclass
    class Priced:
        cents: InitVar[int]
        price: float = field(init=False)
        tags: list[str] = field(default_factory=list)

        def __post_init__(self, cents):
            self.price = next(iter([cents / 100] * bool(cents)))

    @dataclass(init=False)
    class Loose:
        id: int

        def __init__(self, **values):
            vars(self).update(values)

    found = await pool.fetch_one("select 250 cents, 1 price", into=Priced)
    assert (found.price, found.tags) == (2.5, [])
    assert vars(await pool.fetch_one("select 1 id, 2 other", into=Loose)) == {"id": 1}
    with pytest.raises(RuntimeError, match="StopIteration"):
        await pool.fetch_all("select generate_series(-1, 1) cents", into=Priced)


@on_one_driver
async def test_pydantic_validates_and_takes_names_or_aliases(pool):
    class Camel(pydantic.BaseModel, alias_generator=to_camel):
        user_id: int

    class Aliased(pydantic.BaseModel, extra="allow"):
        n: int = pydantic.Field(validation_alias=pydantic.AliasChoices("a", "b"))
        first: int = pydantic.Field(0, validation_alias=pydantic.AliasPath("numbers", 0))

    for sql in ("select '7' user_id", 'select 7 "userId"', 'select 1 user_id, 7 "userId"'):
        assert (await pool.fetch_one(sql, into=Camel)).user_id == 7
    found = await pool.fetch_one("select 1 b, array[2, 3] numbers, 4 other", into=Aliased)
    assert found.model_dump() == {"n": 1, "first": 2, "other": 4}
    with pytest.raises(pydantic.ValidationError):
        await pool.fetch_one("select 'seven' user_id", into=Camel)


@on_one_driver
async def test_a_pydantic_dataclass_takes_names_or_aliases(pool):
    @pydantic.dataclasses.dataclass(config={"alias_generator": to_camel})
    class Camel:
        user_id: int = 0
        n: int = pydantic.Field(0, validation_alias=pydantic.AliasChoices("a", "b"))
        fixed: int = field(default=5, init=False)

    @dataclass
    class Derived(Camel):
        more: int = 0

    for sql in ("select '7' user_id, 2 b, 9 fixed", 'select 7 "userId", 2 n'):
        found = await pool.fetch_one(sql, into=Camel)
        assert (found.user_id, found.n, found.fixed) == (7, 2, 5)
    assert (await pool.fetch_one("select 3 more", into=Derived)).more == 3


@on_one_driver
async def test_a_class_that_would_take_nothing_is_refused(pool):
    @dataclass(init=False)
    class Bare:
        id: int = 0

    class Wrapped(namedtuple("Wrapped", "id", defaults=[0])):
        def __new__(cls, *args, **values):
            return super().__new__(cls, *args, **values)

    for kind in (Bare, Wrapped):
        with pytest.raises(exc.ArgumentError, match="its constructor names no field"):
            await pool.fetch_one("select 1 id", into=kind)


def test_no_library_is_imported_for_it():
    program = (
        "import sys, dataclasses, asyncdb.sql.fields as fields;"
        " fields.target_of(dataclasses.make_dataclass('A', ['a']));"
        " print({'pydantic', 'msgspec'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
