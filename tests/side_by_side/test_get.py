"""`get` and closing in asyncdb's AsyncSession, against SQLAlchemy's on its own dialect."""

import asyncio
import dataclasses
import random
import warnings
from unittest import mock

import greenlet
import pytest
from sqlalchemy import (
    Column,
    ForeignKey,
    Integer,
    String,
    TypeDecorator,
    event,
    exc,
    func,
    inspect,
    orm,
    select,
)
from sqlalchemy.ext import asyncio as ext

import asyncdb
from tests.aio.conftest import make_engine, make_tables  # noqa: F401
from tests.aio.engine_kit import sqlalchemys_engine, unique


@dataclasses.dataclass
class Place:
    x: int
    y: int


class Shouting(TypeDecorator):
    impl, cache_ok = String, True

    def process_result_value(self, value, dialect):
        return value and value.upper()


def key_column(*args):
    return Column(Integer, *args, primary_key=True, autoincrement=False)


@pytest.fixture
async def models(pg_url, make_tables, make_engine):  # noqa: F811
    class Base(orm.DeclarativeBase):
        pass

    class Person(Base):
        __tablename__ = unique("person")
        id = key_column()
        kind = Column(String)
        name = Column("full_name", String)
        bio = orm.deferred(Column(String))
        pets = orm.relationship("Pet", lazy="joined", order_by="Pet.id")
        __mapper_args__ = {"polymorphic_on": kind, "polymorphic_identity": "person"}  # noqa: RUF012

    class Boss(Person):
        __tablename__ = unique("boss")
        id = key_column(ForeignKey(Person.id))
        __mapper_args__ = {"polymorphic_identity": "boss"}  # noqa: RUF012

    class Pet(Base):
        __tablename__ = unique("pet")
        id = key_column()
        name = Column(String)
        owner_id = Column(ForeignKey(Person.id))
        owner = orm.relationship(Person, lazy="selectin", viewonly=True)

    class Cell(Base):
        __tablename__ = unique("cell")
        x, y = key_column(), key_column()
        name = Column(String)
        place = orm.composite(Place, x, y)
        __mapper_args__ = {"primary_key": [y, x]}  # noqa: RUF012

    class Fresh(Base):
        __table__ = Pet.__table__
        __mapper_args__ = {"always_refresh": True}  # noqa: RUF012

    class Plain(Base):
        """Nothing about it needs a session to be loaded."""

        __tablename__ = unique("plain")
        id = key_column()
        name = Column("label", Shouting)
        bio = orm.deferred(Column(String))
        version = Column(Integer)
        pet_id = Column(ForeignKey(Pet.id))
        pet = orm.relationship(Pet)
        __mapper_args__ = {"version_id_col": version}  # noqa: RUF012

    await make_tables(pg_url, Base.metadata)
    async with ext.AsyncSession(make_engine(pg_url)) as session, session.begin():
        session.add(Person(id=1, name="a", pets=[Pet(id=1, name="b"), Pet(id=2, name="c")]))
        session.add_all([Boss(id=2, name="d"), Cell(x=1, y=2, name="e"), Cell(x=2, y=1, name="f")])
        session.add_all([Plain(id=1, name="g", bio="h", pet_id=1), Plain(id=2)])
    return [Person, Boss, Pet, Cell, Fresh, Plain]


KEYS = [1, 1, 1, 2, 2, 3, (1,), (1, 2), (2, 1), (1, None), [2], {"id": 1}, Place(1, 2), None, True]
KEYS += ["one", 2**40]
OPTIONS = [{}] * 6 + [{"populate_existing": True}, {"with_for_update": True}]
ACTIONS = ["get"] * 6 + ["get_one", "add", "change", "delete", "expire", "rollback", "close"]
ACTIONS += ["commit", "savepoint", "query", "lazy load", "connection", "invalidate"]
SESSION_EVENTS = ["after_begin", "loaded_as_persistent", "before_flush", "after_transaction_end"]
SESSION_EVENTS += ["persistent_to_detached", "pending_to_transient", "after_rollback"]
POOL_EVENTS = ["checkout", "checkin", "reset"]
ENGINE_EVENTS = ["begin", "rollback", *POOL_EVENTS]


def shown(found):
    if found is None:
        return None
    state = inspect(found)
    columns = {k: v for k, v in state.dict.items() if isinstance(v, int | str)}
    return type(found).__name__, state.key[1], columns, sorted(state.unloaded), state.persistent


async def play(seed, engine, session_class, models, is_watched):
    """All that a program can see of one random session."""
    pick, log, seen = random.Random(seed), [], []
    pet, has_changed = models[2], False

    def record(name):
        # In a greenlet a listener may wait for the server.
        return lambda *_: log.append((name, greenlet.getcurrent().parent is not None))

    def hide_b(state):
        if state.is_select:
            criteria = orm.with_loader_criteria(pet, pet.name != "b")
            state.statement = state.statement.options(criteria)

    session = session_class(engine, autoflush=pick.random() < 0.8)
    inner, listeners = engine.sync_engine, []
    if is_watched:
        listeners.append((inner, "before_cursor_execute", lambda c, u, sql, *_: log.append(sql)))
    else:
        models = models + models[-1:] * 10
    names = SESSION_EVENTS + (ENGINE_EVENTS if is_watched else POOL_EVENTS)
    for name in pick.sample(names, pick.choice([0, 0, 0, 1, 2])):
        target = session.sync_session if name in SESSION_EVENTS else inner
        listeners.append((target, name, record(name)))
    if pick.random() < 0.2:
        listeners.append((session.sync_session, "do_orm_execute", hide_b))
    for listener in listeners:
        event.listen(*listener)

    async def act(action):
        if action.startswith("get"):
            model, key, options = pick.choice(models), pick.choice(KEYS), pick.choice(OPTIONS)
            found = await getattr(session, action)(model, key, **options)
            log.append((shown(found), [each is found for each in seen]))
            seen.extend(filter(None, [found]))
        elif action == "add":
            session.add(pet(id=3, name="new"))
        elif action in ("rollback", "close", "connection", "invalidate"):
            await getattr(session, action)()
        elif action == "commit":
            if not has_changed:  # the other side must find the same rows
                await session.commit()
        elif action == "savepoint":
            await (await session.begin_nested()).rollback()
        elif action == "query":
            log.append(await session.scalar(select(func.count()).select_from(pet)))
        elif seen and action == "lazy load":
            log.append(await session.run_sync(lambda _: getattr(seen[-1], "bio", None)))
        elif seen and action == "change":
            seen[-1].name = "changed"
        elif seen and action == "expire":
            session.expire(seen[-1])
        elif seen:
            await session.delete(seen[-1])

    async with session:
        for action in pick.choices(ACTIONS, k=pick.randint(1, 8)):
            has_changed = has_changed or action in ("add", "change", "delete")
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    await act(action)
                except exc.DBAPIError as error:
                    log.append((getattr(error.orig, "sqlstate", None), error.statement))
                    await session.rollback()
                except exc.SQLAlchemyError as error:
                    log.append(type(error))
            log.append((len(caught), session.in_transaction(), engine.pool.checkedout()))
    for listener in listeners:
        event.remove(*listener)
    return log, list(map(shown, seen)), session.in_transaction(), engine.pool.checkedout()


@pytest.mark.parametrize("lazy_begin", [False, True])
@pytest.mark.parametrize("is_watched", [False, True])
async def test_random_sessions(pg_url, make_engine, models, lazy_begin, is_watched):  # noqa: F811
    ours, loaded = make_engine(pg_url, lazy_begin=lazy_begin), 0
    async with sqlalchemys_engine(pg_url) as stock:
        for engine in (stock, ours):
            await (await engine.connect()).close()
        for seed in range(200):
            expected = await play(seed, stock, ext.AsyncSession, models, is_watched)
            found = await play(seed, ours, asyncdb.AsyncSession, models, is_watched)
            assert found == expected, seed
            loaded += len(expected[1])
    assert loaded > 70


async def test_a_get_reuses_its_statement_and_starts_no_task(
    pg_url,
    make_engine,  # noqa: F811
    models,
):
    engine, statements = make_engine(pg_url, lazy_begin=True), []
    async with engine.connect() as connection:
        await connection.execute(select(1))
    event.listen(engine.sync_engine, "before_execute", lambda _, sql, *a: statements.append(sql))
    for key in [(1, 2), (2, 1), (3, 3)]:
        async with asyncdb.AsyncSession(engine) as session:
            await session.get(models[3], key)
            spawned = mock.patch.object(ext.session, "greenlet_spawn", side_effect=AssertionError)
            spawned.start()
            tasks = asyncio.all_tasks()
        spawned.stop()
        assert len(asyncio.all_tasks() - tasks) <= 1  # the pool's, on asyncpg's public API
    assert len(statements) == 3
    assert len(set(map(id, statements))) == 1


async def test_a_mapper_that_changes_gets_a_new_statement(pg_url, make_engine, models):  # noqa: F811
    sessions, cell = asyncdb.async_sessionmaker(make_engine(pg_url)), models[3]
    async with sessions() as session:
        await session.get(cell, (1, 2))
    cell.total = orm.column_property(cell.x + cell.y)
    async with asyncdb.async_sessionmaker(make_engine(pg_url))() as session:
        assert vars(await session.get(cell, (1, 2)))["total"] == 3


@pytest.mark.parametrize("owner", [orm.Session, ext.AsyncSession])
@pytest.mark.parametrize("name", ["get", "get_one", "close"])
async def test_a_replaced_method_is_called(pg_url, make_engine, models, owner, name):  # noqa: F811
    usual = getattr(owner, name)
    with mock.patch.object(owner, name, autospec=True, side_effect=usual) as method:
        async with asyncdb.AsyncSession(make_engine(pg_url)) as session:
            found = await getattr(session, name.replace("close", "get"))(models[3], (1, 2))
    assert found.name == "f"
    method.assert_called_once()
