# Generated from tests/aio/direct/test_objects.py by `make generate`. Do not edit.
"""ORM objects from the direct API. tests/side_by_side compares them with a session's."""

import pickle
import uuid
import weakref
from contextlib import contextmanager
from typing import ClassVar

import pytest
import sqlalchemy as sa
import sqlmodel
from sqlalchemy import event, exc, func, insert, orm, select, text, update
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.orm import Session

from asyncdb import sync as db
from asyncdb.sqlalchemy_private.entities import Selection
from tests.support.mapped import Point, contents, new_models
from tests.support.twins import sync_run

on_one_driver = pytest.mark.parametrize("url", ["psycopg"], indirect=True)


class Pickled:
    pass


class Explain(sa.Executable, sa.ClauseElement):
    inherit_cache = False

    def __init__(self, query):
        self.query = query


@compiles(Explain)
def compile_explain(explain, compiler, **options):
    return f"explain {compiler.process(explain.query, **options)}"


@pytest.fixture
def m(url, make_tables, make_pool):
    models, pool = new_models(), make_pool(url)
    make_tables(url, models.Base.metadata)
    for statement, rows in contents(models):
        pool.execute_many(statement, rows)
    return models


@contextmanager
def listening(target, name, listener=lambda *args: None):
    event.listen(target, name, listener)
    try:
        yield
    finally:
        event.remove(target, name, listener)


def refused(cause):
    return pytest.raises(exc.NotSupportedError, match=f"cannot load .*{cause}")


def test_changes_made_while_detached_are_flushed(m, pool, engine):
    assert not sa.inspect(m.User).configured
    ada, bo, _ = pool.fetch_all(select(m.User).order_by(m.User.id))
    assert sa.inspect(ada).detached and (ada.login, ada.place) == ("ada", Point(1, 2))
    with pytest.raises(orm.exc.DetachedInstanceError):
        _ = ada.bio
    ada.prefs["b"] = 2
    with Session(engine) as session:
        session.add_all([ada, bo])
        assert (list(session.new), list(session.dirty)) == ([], [ada])
        assert sync_run(session, lambda _: (ada.bio, len(ada.posts))) == ("b", 2)
        session.commit()
    rows = pool.fetch_all(select(m.User.prefs, m.User.version).order_by(m.User.id))
    assert rows[:2] == [({"a": 1, "b": 2}, 2), (None, 1)]


@on_one_driver
def test_a_stale_version_is_noticed(m, pool, engine):
    user = pool.fetch_one(select(m.User).where(m.User.id == 1))
    pool.execute(update(m.User).values(version=2))
    user.name = "late"
    with Session(engine) as session:
        session.add(user)
        with pytest.raises(orm.exc.StaleDataError):
            session.flush()


def test_each_method_gives_objects(m, pool, monkeypatch):
    def ada(*more):
        return select(m.User, *more).where(m.User.id == 1)

    with pool.acquire() as conn:
        assert (conn.fetch_one(ada())).name == "ada"
        assert (conn.fetch_value(ada(m.User.x))).name == "ada"
        assert conn.fetch_value(select(m.User.x, m.User).where(m.User.id == 1)) == 1
        assert conn.fetch_one(ada().where(m.User.x == 0)) is None
        new = insert(m.Post).returning(m.Post)
        assert (conn.fetch_one(new, {"id": 7, "title": "t"})).title == "t"
        assert conn.execute(new, {"id": 8}) == 1
        for _ in range(2):
            label = (m.User.x + 1).label("more")
            row = conn.fetch_one(ada(label))
            assert row._mapping[label] == row.more == 2 and row._mapping[m.User] is row.User
        tool = m.Tool
        for n in (5, 6):
            made = sa.lambda_stmt(lambda: insert(tool).values(id=n).returning(tool))  # noqa: B023
            assert sa.inspect(conn.fetch_one(made)).identity == (n,)
        monkeypatch.delattr(Selection, "items")  # a shape's columns are worked out only once
        assert conn.fetch_one(ada()) is not conn.fetch_one(ada())
        assert (conn.fetch_one(new, {"id": 9, "title": "u"})).title == "u"


def test_a_batch_gives_objects(m, pool):
    with pool.batch() as batch:
        new = batch.fetch_one(insert(m.Tool).values(id=2).returning(m.Tool))
        cat = batch.fetch_value(select(m.Cat))
        names = batch.fetch_all(select(m.User.name).where(m.User.id == 1), into=dict)
    assert sa.inspect(new.result()).identity == (2,) and cat.result().lives == 9
    assert names.result() == [{"name": "ada"}]


@on_one_driver
def test_a_stream_yields_none_and_keeps_no_object_alive(m, pool):
    authors = select(m.User).select_from(m.Post).outerjoin(m.Post.author)
    with pool.stream(authors.order_by(m.Post.id.desc()), batch_size=1) as users:
        assert next(users) is None
        bo = weakref.ref(next(users))
        assert next(users) is next(users)
        assert bo() is None


@on_one_driver
def test_a_load_listener_runs_from_when_it_is_added(m, pool):
    posts = select(m.Post).where(m.Post.id == 1)
    assert (pool.fetch_one(posts)).title == "p1"
    with listening(m.Post, "load", lambda post, context: setattr(post, "title", str(context))):
        post = pool.fetch_one(posts)
    assert post.title == "None" and not sa.inspect(post).modified
    with (
        listening(m.Post, "load", lambda post, context: context.session),
        pytest.raises(AttributeError, match="gives a load listener None as its context"),
    ):
        pool.fetch_one(posts)


@on_one_driver
def test_a_construct_around_a_query_gives_its_own_rows(m, pool):
    for query in (select(m.Post), select(m.Animal), select(m.Post.id, m.Post.title)):
        plan = pool.fetch_value(Explain(query))
        assert plan.startswith("Seq Scan")
        assert pool.fetch_all(Explain(query), into=dict) == [{"QUERY PLAN": plan}]


@on_one_driver
def test_an_insert_needs_its_discriminator_and_version(url, make_tables, pool):
    class Base(orm.DeclarativeBase):
        pass

    class Pet(Base):
        __tablename__ = f"pets_{uuid.uuid4().hex[:8]}"
        id = orm.mapped_column(sa.Integer, primary_key=True)
        kind = orm.mapped_column("pet_kind", sa.Text, default="pet")
        version = orm.mapped_column(sa.Integer)
        __mapper_args__: ClassVar = {
            "polymorphic_on": kind,
            "polymorphic_identity": "pet",
            "version_id_col": version,
        }

    class Cat(Pet):
        __mapper_args__: ClassVar = {"polymorphic_identity": "cat"}

    make_tables(url, Base.metadata)
    new = insert(Cat).returning(Cat)
    for cause, statement, parameters in [
        ("discriminator", new, {"version": 1}),
        ("discriminator", new.values([{"version": 1}, {"version": 1}]), None),
        ("discriminator", select(Cat).from_statement(new.values(version=1)), None),
        ("version counter", new, {"pet_kind": "cat"}),
        ("version counter", new.values(kind="cat"), None),
    ]:
        with refused(cause):
            pool.fetch_all(statement, parameters)
    assert pool.fetch_all(select(Pet.id)) == []
    for statement, parameters in [
        (new, {"pet_kind": "cat", "version": 1}),
        (new.values(kind="cat"), {"version": 1}),
        (new.values([{"kind": "cat", "version": 1}]), None),
        (new.from_select([Cat.kind, Cat.version], select(sa.literal("cat"), 1)), None),
        (select(Cat).from_statement(new.values(kind="cat", version=1)), None),
    ]:
        cat = pool.fetch_one(statement, parameters)
        assert (type(cat), cat.kind, cat.version) == (Cat, "cat", 1)


@on_one_driver
def test_what_needs_a_session_is_refused(m, pool):
    users = select(m.User)
    pool.fetch_all(users)
    for cause, statement in [
        ("options", users.options(orm.selectinload(m.User.posts))),
        ("options", users.options(orm.joinedload(m.User.posts))),
        ("options", users.options(orm.undefer(m.User.bio))),
        ("options", users.options(orm.with_loader_criteria(m.User, m.User.id == 1))),
        ("options", users.options(orm.UserDefinedOption())),
        ("options", sa.lambda_stmt(lambda: users) + (lambda s: s.options(orm.raiseload("*")))),
        ("identity_token", users.execution_options(identity_token="east")),
        ("polymorphic", select(m.Animal)),
        ("polymorphic", select(orm.with_polymorphic(m.Animal, "*", flat=True))),
        ("polymorphic", insert(m.Animal).values(id=9, kind="cat").returning(m.Animal)),
        ("a Table", insert(m.Tool.__table__).values(id=9).returning(m.Tool)),
        ("a Table", update(m.Tool.__table__).values(id=9).returning(m.Tool)),
        (
            "dml_strategy",
            insert(m.Tool).values(id=9).returning(m.Tool).execution_options(dml_strategy="raw"),
        ),
    ]:
        for _ in range(2):
            with refused(cause):
                pool.fetch_all(statement)
    with pytest.raises(exc.NoSuchColumnError, match="id"):
        no_key = update(m.Post).values(title="lost").returning(m.Post.title)
        pool.fetch_all(select(m.Post).from_statement(no_key))
    assert pool.fetch_value(select(func.count(m.Animal.id))) == 3
    assert pool.fetch_all(select(m.Tool.id)) == [(1,)]
    assert pool.fetch_all(select(m.Post.id).where(m.Post.title == "lost")) == []


@on_one_driver
def test_columns_and_unions_stay_rows(m, pool):
    one = select(m.Tool)
    assert pool.fetch_all(sa.union_all(one, one)) == [(1,), (1,)]
    assert pool.fetch_one(select(m.User.place).where(m.User.id == 1)) == (1, 2)
    new = insert(m.Tool).values(id=2).returning(m.Tool)
    assert pool.fetch_all(select(m.Tool.id).from_statement(new)) == [(2,)]
    only = select(m.User.id).options(orm.with_loader_criteria(m.User, m.User.id == 1))
    with listening(orm.Session, "do_orm_execute"):
        assert pool.fetch_all(only) == [(1,)]


@on_one_driver
@pytest.mark.parametrize("name", ["do_orm_execute", "loaded_as_persistent"])
def test_session_listeners_are_never_skipped(m, pool, engine, name):
    new = insert(m.Tool).returning(m.Tool)
    pool.fetch_one(new, {"id": 2})
    for target in (orm.Session, orm.sessionmaker(), type("Own", (orm.Session,), {})):
        with listening(target, name):
            with refused(name):
                pool.fetch_one(new, {"id": 3})
            with refused(name):
                pool.execute_many(new, [{"id": 3}])
            with refused(name):
                pool.fetch_all(select(m.Tool), into=dict)
    with Session(engine) as session:
        conn = db.connection_of(session)
        assert len(conn.fetch_all(select(m.Tool))) == 2
        with listening(sync_run(session, lambda inner: inner), name):
            with refused("this connection's session"):
                conn.fetch_all(select(m.Tool))
            with refused("this connection's session"):
                with conn.stream(select(m.Tool)):
                    pass
            with refused("this connection's session"):
                with conn.batch() as batch:
                    batch.fetch_all(select(m.Tool))
            assert len(db.pool_of(engine).fetch_all(select(m.Tool))) == 2


@on_one_driver
def test_mappers_that_change_after_the_first_run(m, pool):
    votes, dogs, posts = select(m.Vote), select(m.Dog), select(m.Post).order_by(m.Post.id)
    for statement in (votes, dogs, posts) * 2:
        assert pool.fetch_all(statement)

    m.Post.thrice = orm.column_property(m.Post.id * 3)
    assert (pool.fetch_one(posts)).thrice == 3

    class Puppy(m.Dog):
        __mapper_args__ = {"polymorphic_identity": "puppy"}  # noqa: RUF012

    with refused("polymorphic"):
        pool.fetch_all(dogs)

    class Note(m.Base):
        __table__ = sa.Table(
            "notes", sa.MetaData(), sa.Column("id", sa.ForeignKey(m.Post.id), primary_key=True)
        )
        post = orm.relationship(m.Post, backref=orm.backref("notes", lazy="selectin"))

    with refused("Post.notes is eager"):
        pool.fetch_all(posts)


@on_one_driver
def test_text_that_gives_another_class_or_other_columns(m, pool):
    table = m.Cat.__table__.name
    with pytest.raises(exc.InvalidRequestError, match="is no Cat: its discriminator is 'dog'"):
        pool.fetch_all(select(m.Cat).from_statement(text(f"select * from {table} where id = 3")))
    table = m.Post.__table__.name
    posts = select(m.Post, m.Post.title).from_statement(text(f"select * from {table} order by id"))
    assert (pool.fetch_one(posts)).title == "p1"
    pool.execute(f"alter table {table} rename column title to earlier")
    pool.execute(f"alter table {table} add title text default 'later'")
    post, title = pool.fetch_one(posts)
    assert post.title == title == "later"


@on_one_driver
def test_sqlmodel_and_imperative_classes(pool, engine, items):
    class Base(sqlmodel.SQLModel, registry=orm.registry()):
        metadata = sa.MetaData()

    class Item(Base, table=True):
        __tablename__ = items.name
        id: int = sqlmodel.Field(primary_key=True)
        name: str

    pool.execute(insert(items).values(id=1, name="a"))
    item = pool.fetch_one(sqlmodel.select(Item))
    assert item.model_dump() == {"id": 1, "name": "a"}
    item.name = "b"
    with Session(engine) as session:
        session.add(item)
        session.commit()
    registry = orm.registry()
    registry.map_imperatively(Pickled, items)
    try:
        copy = pickle.loads(pickle.dumps(pool.fetch_one(select(Pickled))))
        assert copy.name == "b" and sa.inspect(copy).detached
    finally:
        registry.dispose()
