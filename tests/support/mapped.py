"""Mapped classes that use most of what the ORM can do in loading, on any of the databases."""

import enum
import json
import uuid
from dataclasses import dataclass
from types import SimpleNamespace

import sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.ext.mutable import MutableDict
from sqlalchemy.orm import Mapped, mapped_column


class Mood(enum.Enum):
    glad = 1
    sad = 2


@dataclass
class Point:
    x: int | None
    y: int | None


class JsonText(sa.TypeDecorator):
    impl = sa.String(200)
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return None if value is None else json.dumps(value)

    def process_result_value(self, value, dialect):
        return None if value is None else json.loads(value)


def key():
    return mapped_column(sa.Integer, primary_key=True, autoincrement=False)


def new_models():
    """New classes on new tables. Their mappers are not configured yet."""
    tag = uuid.uuid4().hex[:8]

    class Base(orm.DeclarativeBase):
        type_annotation_map = {str: sa.String(50)}  # noqa: RUF012

    class User(Base):
        __tablename__ = f"users_{tag}"
        id: Mapped[int] = key()
        name: Mapped[str] = mapped_column("user_name")
        mood: Mapped[Mood | None] = mapped_column(sa.Enum(Mood, native_enum=False))
        prefs = mapped_column(MutableDict.as_mutable(JsonText()))
        bio: Mapped[str | None] = mapped_column(deferred=True)
        secret: Mapped[str | None] = mapped_column(deferred=True, deferred_raiseload=True)
        x: Mapped[int | None]
        y: Mapped[int | None]
        version: Mapped[int] = mapped_column(default=1)
        place = orm.composite(Point, "x", "y")
        twice = orm.column_property(id + id)
        rank = orm.query_expression()
        score = orm.query_expression(sa.literal_column("5", sa.Integer))
        login = orm.synonym("name")
        posts = orm.relationship("Post", back_populates="author", order_by="Post.id")
        guarded = orm.relationship("Post", lazy="raise", viewonly=True)
        __mapper_args__ = {"version_id_col": version}  # noqa: RUF012

        @orm.reconstructor
        def loaded(self):
            self.times_loaded = getattr(self, "times_loaded", 0) + 1

    class Post(Base):
        __tablename__ = f"posts_{tag}"
        id: Mapped[int] = key()
        user_id = mapped_column(sa.ForeignKey(User.id))
        title: Mapped[str | None]
        author = orm.relationship(User, back_populates="posts")

    class Vote(orm.MappedAsDataclass, Base):
        __tablename__ = f"votes_{tag}"
        post_id: Mapped[int] = key()
        user_id: Mapped[int] = key()
        weight: Mapped[int] = mapped_column(default=1)

    class Animal(Base):
        __tablename__ = f"animals_{tag}"
        id: Mapped[int] = key()
        kind: Mapped[str]
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "animal"}  # noqa: RUF012

    class Cat(Animal):
        lives: Mapped[int | None]
        __mapper_args__ = {"polymorphic_identity": "cat"}  # noqa: RUF012

    class Dog(Animal):
        __tablename__ = f"dogs_{tag}"
        id = mapped_column(sa.ForeignKey(Animal.id), primary_key=True)
        tricks: Mapped[int | None]
        __mapper_args__ = {"polymorphic_identity": "dog"}  # noqa: RUF012

    class Tool(Base):
        __tablename__ = f"tools_{tag}"
        id: Mapped[int] = key()

    class Saw(Tool):
        __tablename__ = f"saws_{tag}"
        id: Mapped[int] = key()
        teeth: Mapped[int]
        __mapper_args__ = {"concrete": True}  # noqa: RUF012

    classes = (Base, User, Post, Vote, Animal, Cat, Dog, Tool, Saw)
    return SimpleNamespace(**{each.__name__: each for each in classes})


def contents(m):
    """Statements that fill the tables, and configure no mapper."""
    user = {"mood": None, "prefs": None, "bio": None, "secret": None, "x": None, "y": None}
    ada = {"mood": Mood.glad, "prefs": {"a": 1}, "bio": "b", "secret": "s", "x": 1, "y": 2}
    rows = {
        m.User: [
            dict(id=1, user_name="ada", **ada),
            dict(id=2, user_name="bo", **user),
            dict(id=3, user_name="cy", **user | {"mood": Mood.sad}),
        ],
        m.Post: [
            {"id": n, "user_id": by, "title": f"p{n}"} for n, by in enumerate((1, 1, 2, None), 1)
        ],
        m.Vote: [
            {"post_id": 1, "user_id": 2, "weight": 3},
            {"post_id": 2, "user_id": 1, "weight": 4},
        ],
        m.Animal: [
            {"id": n, "kind": kind, "lives": 9 if kind == "cat" else None}
            for n, kind in enumerate(("animal", "cat", "dog"), 1)
        ],
        m.Dog: [{"id": 3, "tricks": 2}],
        m.Tool: [{"id": 1}],
        m.Saw: [{"id": 1, "teeth": 40}],
    }
    return [(sa.insert(kind.__table__), values) for kind, values in rows.items()]
