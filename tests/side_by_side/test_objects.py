"""The direct API's objects are those that a stock Session loads and then expunges.

They are compared attribute by attribute, and then by what a second session makes of them.
"""

import asyncio
import inspect
import os
import random
from contextlib import closing

import pytest
import sqlalchemy as sa
from sqlalchemy import delete, func, insert, orm, select, text, update

import asyncdb
from tests.side_by_side.targets import TARGETS
from tests.side_by_side.values import PATIENCE
from tests.support import with_driver
from tests.support.mapped import Point, contents, new_models

pytestmark = pytest.mark.timeout(PATIENCE)

ROUNDS = 2 * int(os.environ.get("ASYNCDB_TEST_EFFORT", "1"))


def reads(m, n):
    """Built anew for each run, with `n` as a value, so that the second round finds them cached."""
    User, Post, other = m.User, m.Post, orm.aliased(m.User, name="other")
    users = select(User).where(User.id >= n).order_by(User.id)
    whole = orm.aliased(User, users.order_by(None).subquery())
    part = orm.aliased(User, select(User.id, User.name, User.version).subquery())
    both = sa.union_all(*(select(User).where(User.id == each) for each in (n, 3)))
    table = User.__table__.name
    posts = select(Post).where(Post.id >= n).order_by(Post.id)
    return {
        "plain": users,
        "nothing": users.where(User.id < 0),
        "list": users.where(User.id.in_(range(n + 2))),
        "limit": users.limit(n),
        "populate_existing": users.execution_options(populate_existing=True, autoflush=False),
        "alias": select(other).where(other.id >= n).order_by(other.id),
        "subquery": select(whole).order_by(whole.id),
        "some columns": select(part).order_by(part.id),
        "some, then all": select(part, User).join(User, User.id == part.id).order_by(User.id),
        "repeated": users.join(User.posts),
        "outer": select(User).select_from(Post).outerjoin(Post.author).order_by(Post.id),
        "two": select(User, Post).outerjoin(User.posts).order_by(User.id, Post.id),
        "twice": select(User, other).join(other, other.id >= User.id).order_by(User.id, other.id),
        "with columns": users.add_columns(User.mood, (User.id + n).label("more"), User.id * 3),
        "column first": select(func.lower(User.name), User.name, User).order_by(User.id),
        "with a table": users.join(User.posts).add_columns(Post.__table__).order_by(Post.id),
        "bundles": users.add_columns(User.place, orm.Bundle("b", User.name, User.mood)),
        "lambda": sa.lambda_stmt(lambda: select(Post).where(Post.id >= n).order_by(Post.id)),
        "linked": sa.lambda_stmt(lambda: select(Post)) + (lambda s: s.where(Post.id == n)),
        "from a select": select(Post).from_statement(posts),
        "from a union": select(User).from_statement(both),
        "from text": select(User).from_statement(
            text(f"select version, user_name, id from {table} order by id")
        ),
        "from typed text": select(User).from_statement(
            text(f"select mood, id, version from {table} order by id").columns(
                User.mood, User.id, User.version
            )
        ),
        "dataclass": select(m.Vote).order_by(m.Vote.post_id),
        "single table": select(m.Cat),
        "joined table": select(m.Dog),
        "joined alias": select(orm.aliased(m.Dog, flat=True)),
        "concrete": select(m.Tool, m.Saw).join(m.Saw, m.Saw.id == m.Tool.id),
    }


def writes(m, n):
    User, Post = m.User, m.Post
    new = insert(Post).values(id=10 + n, title="new")
    return {
        "insert": insert(User).values(id=10 + n, name="new", prefs={"n": n}).returning(User),
        "insert, with columns": new.returning(Post.title, Post),
        "from an insert": select(Post).from_statement(new.returning(Post)),
        "update": update(User).where(User.id == n).values(name="new").returning(User),
        "update, subclass": update(m.Cat).values(lives=n).returning(m.Cat),
        "lambda update": sa.lambda_stmt(
            lambda: update(Post).where(Post.id == n).values(title="new").returning(Post)
        ),
        "delete": delete(Post).where(Post.id == n).returning(Post),
    }


def picture(value, numbers):
    """All that can be seen of a result. Objects are numbered, to show which are the same."""
    if isinstance(value, list):
        return [picture(each, numbers) for each in value]
    if isinstance(value, sa.Row):
        return value._fields, picture(list(value), numbers)
    state = sa.inspect(value, raiseerr=False)
    if state is None:
        return value
    loaded = {k: (type(v), v) for k, v in vars(value).items() if k != "_sa_instance_state"}
    return (
        (numbers.setdefault(id(value), len(numbers)), type(value), state.key, loaded),
        (state.detached, state.modified, state.committed_state, state.load_options),
        (state.unloaded, state.expired_attributes, set(state.callables)),
    )


def objects_in(result):
    values = [each for row in result for each in (row if isinstance(row, sa.Row) else [row])]
    return [each for each in values if isinstance(each, orm.DeclarativeBase)]


def afterwards(engine, m, result, seed):
    """The SQL and the errors of a session that is given these objects, some of them changed."""
    choose, seen = random.Random(seed), []
    objects = objects_in(result)
    for each in objects:
        if isinstance(each, m.User):
            change = choose.randrange(4)
            if change == 0:
                each.login = "changed"
            elif change == 1 and vars(each).get("prefs"):
                each.prefs["b"] = 2
            elif change == 2 and "place" in vars(each):
                each.place = Point(7, 8)
    with engine.connect() as connection, orm.Session(connection) as session:
        sa.event.listen(connection, "before_cursor_execute", lambda *a: seen.append(a[2:4]))
        session.add_all(objects)
        seen.append((len(session.new), len(session.dirty)))
        session.flush()
        for each in objects[:1]:
            for name in sorted(sa.inspect(each).unloaded):
                try:
                    seen.append(picture(getattr(each, name), {}))
                except sa.exc.InvalidRequestError as error:
                    seen.append(str(error))
    return seen


def by_stock(engine, statement):
    with orm.Session(engine) as session:
        rows = session.execute(statement).all()
        session.expunge_all()
    return [row[0] if len(row) == 1 else row for row in rows]


class Direct:
    """Drives an async pool and a blocking one alike."""

    def __init__(self, url, is_async):
        self._runner = asyncio.Runner()
        self.pool = (asyncdb.Pool if is_async else asyncdb.sync.Pool)(url)
        self._is_async = is_async

    def wait(self, result):
        return self._runner.run(result) if inspect.iscoroutine(result) else result

    def stream(self, statement):
        async def read():
            async with block as rows:
                return [row async for row in rows]

        block = self.pool.stream(statement, batch_size=2)
        if self._is_async:
            return self.wait(read())
        with block as rows:
            return list(rows)

    def close(self):
        self.wait(self.pool.close())
        self._runner.close()


@pytest.mark.parametrize("target", [each for each in TARGETS if not each.lazy_begin], ids=str)
def test_objects_are_those_of_a_session(target, request):
    url = request.getfixturevalue("oracle_url" if target.is_oracle else "postgres_url")
    engine = sa.create_engine(with_driver(url, "oracledb" if target.is_oracle else "psycopg"))
    choose, m = random.Random(f"{os.environ.get('ASYNCDB_TEST_SEED')} {target}"), new_models()

    def fill():
        with engine.begin() as connection:
            for table in reversed(m.Base.metadata.sorted_tables):
                connection.execute(delete(table))
            for statement, rows in contents(m):
                connection.execute(statement, rows)

    m.Base.metadata.create_all(engine, checkfirst=False)
    try:
        with closing(Direct(with_driver(url, target.driver), target.is_async)) as direct:
            fill()
            for n in [choose.randint(1, 3) for _ in range(ROUNDS)]:
                for (name, ours), theirs in zip(
                    reads(m, n).items(), reads(m, n).values(), strict=True
                ):
                    way = choose.choice([direct.pool.fetch_all, direct.stream])
                    got, expected = direct.wait(way(ours)), by_stock(engine, theirs)
                    assert picture(got, {}) == picture(expected, {}), name
                    first = direct.wait(direct.pool.fetch_one(ours))
                    assert picture([first], {}) == picture(expected[:1] or [None], {}), name
                    if choose.random() < 0.5:
                        seed = choose.random()
                        later = afterwards(engine, m, got, seed)
                        assert later == afterwards(engine, m, expected, seed), name
            for n in choose.sample(range(1, 4), 2):
                for name, statement in writes(m, n).items():
                    with engine.begin() as connection:
                        connection.execute(delete(m.Post).where(m.Post.id.in_([n, 10 + n])))
                        connection.execute(insert(m.Post).values(id=n))
                    expected = by_stock(engine, statement)
                    got = direct.wait(direct.pool.fetch_all(writes(m, n)[name]))
                    assert got and picture(got, {}) == picture(expected, {}), name
    finally:
        m.Base.metadata.drop_all(engine, checkfirst=False)
        engine.dispose()
