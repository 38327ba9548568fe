"""Programs, and the steps that use SQLAlchemy's own API.

To add a step, write a class with `run`, which returns the answer to compare, and give it a weight
in programs.py. A step must behave alike each time, because stock's side can be run again.
"""

import asyncio
import copy
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import dataclass_transform

from sqlalchemy import orm, select, text, update
from sqlalchemy.ext.asyncio import AsyncSession

import asyncdb
from tests.side_by_side.side import done, enter, leave
from tests.side_by_side.statements import STATEMENTS, Item
from tests.support.servers.base import poll_until


@dataclass_transform(frozen_default=True)
class Data:
    """A frozen data class whose repr leaves out defaults, so that a program prints short."""

    def __init_subclass__(cls):
        dataclass(frozen=True, repr=False)(cls)

    def __repr__(self):
        shown = []
        for each in fields(self):
            value = getattr(self, each.name)
            default = each.default if each.default_factory is MISSING else each.default_factory()
            if default is MISSING:
                shown.append(repr(value))
            elif value != default:
                shown.append(f"{each.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


class Setup(Data):
    """The engine's arguments. `pool` names one of SQLAlchemy's classes, or is a pool of one."""

    options: dict = field(default_factory=dict)
    listeners: tuple = ()
    pool: str | None = None


class Program:
    def __init__(self, *steps, setup=None):
        self.steps = steps
        self.setup = setup or Setup()

    def __repr__(self):
        parts = [*map(repr, self.steps), *[f"setup={self.setup!r}"] * (self.setup != Setup())]
        return "Program(\n" + "".join(f"    {part},\n" for part in parts) + ")"


class Step(Data):
    def unrolled(self):
        return [self]

    async def run(self, side):
        raise NotImplementedError


class Repeat(Step):
    times: int
    steps: list

    def unrolled(self):
        return [each for step in self.steps for each in step.unrolled()] * self.times


@dataclass(frozen=True)
class Answer:
    keys: tuple | None = None
    # As text, because 1, 1.0 and Decimal(1) are equal.
    rows: str | None = None
    rowcount: int | None = None


def _streams(options):
    return bool(options.get("stream_results") or options.get("yield_per"))


async def execute(side, method, *args, options=None, run_sync=False):
    connection = await side.borrow()
    options = copy.deepcopy(options or {})

    inherited = getattr(connection, "sync_connection", connection).get_execution_options()
    merged = {**inherited, **options}

    def call(connection):
        return getattr(connection, method)(*args, execution_options=options)

    def answer(result):
        if not result.returns_rows:
            return Answer(rowcount=result.rowcount)
        # A query has no row count to rely on unless that is asked for. Read late, it can raise.
        is_counted = merged.get("preserve_rowcount") and not _streams(merged)
        rowcount = result.rowcount if is_counted else None
        return Answer(tuple(result.keys()), repr(result.all()), rowcount)

    # An AsyncConnection refuses to execute() with a server-side cursor.
    if run_sync or _streams(merged):
        return await side.blocking(lambda connection: answer(call(connection)))
    return answer(await done(call(connection)))


class Execute(Step):
    """Run one of statements.py's."""

    name: str
    options: dict = field(default_factory=dict)
    run_sync: bool = False

    async def run(self, side):
        statement = STATEMENTS[self.name]
        arguments = statement.clause, statement.parameters(side.key)
        answer = await execute(
            side, "execute", *arguments, options=self.options, run_sync=self.run_sync
        )
        if statement.afterwards:
            return replace(answer, rows=(await Sql(statement.afterwards).run(side)).rows)
        return answer


class Sql(Step):
    """Run SQL through `text()`, or `exec_driver_sql()`. `{key}` stands for a new key."""

    sql: str
    as_text: bool = True

    async def run(self, side):
        sql = self.sql.format(key=side.key)
        if self.as_text:
            return await execute(side, "execute", text(sql))
        return await execute(side, "exec_driver_sql", sql)


class Stream(Step):
    """Stream a statement, up to `limit` rows, and run `meanwhile` after the first."""

    name: str
    options: dict = field(default_factory=dict)
    limit: int | None = None
    meanwhile: Step | None = None

    async def run(self, side):
        connection, statement = await side.borrow(), STATEMENTS[self.name]
        arguments = statement.clause, statement.parameters(side.key)
        options = copy.deepcopy(self.options) | {"stream_results": True}
        method = connection.stream if side.target.is_async else connection.execute
        result = await done(method(*arguments, execution_options=options))
        rows, other = [], None
        try:
            keys = tuple(result.keys())
            while len(rows) != self.limit and (row := await _next(result)) is not None:
                rows.append(row)
                if self.meanwhile and len(rows) == 1:
                    other = await self.meanwhile.run(side)
        finally:
            await done(result.close())
        return Answer(keys, repr(rows)), other


async def _next(result):
    return await anext(result, None) if hasattr(result, "__anext__") else next(result, None)


class Begin(Step):
    async def run(self, side):
        await done((await side.borrow()).begin())


class Commit(Step):
    async def run(self, side):
        side.savepoints.clear()
        await done((await side.borrow()).commit())


class Rollback(Step):
    async def run(self, side):
        side.savepoints.clear()
        await done((await side.borrow()).rollback())


class Savepoint(Step):
    async def run(self, side):
        side.savepoints.append(await done((await side.borrow()).begin_nested()))


class EndSavepoint(Step):
    how: str

    async def run(self, side):
        if side.savepoints:
            await done(getattr(side.savepoints.pop(), self.how)())


class Options(Step):
    """Change the connection's execution options."""

    options: dict

    async def run(self, side):
        await done((await side.borrow()).execution_options(**copy.deepcopy(self.options)))


class AskLevel(Step):
    async def run(self, side):
        connection = await side.borrow()
        return await done(connection.get_isolation_level()), connection.in_transaction()


class GiveBack(Step):
    """Leave the connection's block, or close it. The next step that needs one borrows again."""

    by_close: bool = False

    async def run(self, side):
        await side.give_back(self.by_close)


class Borrow(Step):
    """Borrow from a copy of the engine that has these execution options, if nothing is borrowed."""

    options: dict

    async def run(self, side):
        await side.borrow(self.options)


class Invalidate(Step):
    async def run(self, side):
        side.driver_blocks.clear()
        await done((await side.borrow()).invalidate())
        await side.give_back()


class Block(Step):
    """Run steps in `engine.begin()`, after giving back what was borrowed."""

    steps: list
    fails: bool = False

    def unrolled(self):
        return [GiveBack(), self]

    async def run(self, side):
        block = side.engine.begin()
        side.connection = await enter(block)
        try:
            answers = [await step.run(side) for step in self.steps]
        except Exception as error:
            side.connection = None
            await leave(block, error)
            raise
        side.connection = None
        await leave(block, LookupError() if self.fails else None)
        return answers


class AsTenant(Step):
    """Run steps in a transaction with `transaction_settings`, which stock's side sets by hand."""

    settings: dict
    steps: list

    def unrolled(self):
        # Under AUTOCOMMIT, stock's would not last.
        level = Options({"isolation_level": "READ COMMITTED"})
        start = [GiveBack(), _BorrowWith(self.settings), level, _SetLocal(self.settings)]
        return [*start, *self.steps, Commit(), GiveBack()]


def _can_hold_settings(side):
    return side.setup.pool != "StaticPool"  # under which asyncdb refuses them


class _BorrowWith(Step):
    settings: dict

    async def run(self, side):
        is_given = not side.is_stock and _can_hold_settings(side)
        await side.borrow({"transaction_settings": self.settings} if is_given else {})


class _SetLocal(Step):
    settings: dict

    async def run(self, side):
        calls = [f"set_config('{name}', '{value}', true)" for name, value in self.settings.items()]
        # One statement on either side, so that both have begun and fired the same events.
        by_hand = side.is_stock and _can_hold_settings(side)
        await Sql(f"select {', '.join(calls) if by_hand else 1}").run(side)


class Session(Step):
    """An ORM session on the borrowed connection or, given `engine` options, on the engine.

    With `shared`, asyncdb's side has its own AsyncSession and lazy loading. What it then gathers or
    loads lazily, the other side does one by one, or in `run_sync`.
    """

    actions: list
    engine: dict | None = None
    shared: bool = False

    def unrolled(self):
        return [self] if self.engine is None else [GiveBack(), self]

    async def run(self, side):
        bind = await side.borrow() if self.engine is None else side.engine_with(self.engine)
        is_ours = self.shared and side.target.is_async and not side.is_stock
        usual = AsyncSession if side.target.is_async else orm.Session
        session = await enter((asyncdb.AsyncSession if is_ours else usual)(bind))

        async def act():
            return [
                await self._act(session, action, side.key + 10 * index)
                for index, action in enumerate(self.actions)
            ]

        try:
            return await (asyncdb.lazy_loading(act()) if is_ours else act())
        finally:
            await leave(session)

    async def _act(self, session, action, key):
        query = select(Item).order_by(Item.id)
        match action:
            case "add":
                session.add(Item(id=key, n=4))
            case "add many":
                session.add_all([Item(id=key + index, n=5) for index in range(3)])
            case "add a bad one":
                session.add(Item(id=key, n=-1))
            case "get":
                found = await done(session.get(Item, 1))
                return found and found.n
            case "get several":
                if not isinstance(session, asyncdb.AsyncSession):
                    found = [await done(session.get(Item, key)) for key in (1, 2, 3)]
                else:
                    found = await asyncio.gather(*(session.get(Item, key) for key in (1, 2, 3)))
                # `gather` keeps them in the identity map for a while, so both sides must.
                session.info["found"] = found
                return [each and each.id for each in found]
            case "read an expired one":
                if (found := await done(session.get(Item, 1))) is None:
                    return None
                session.expire(found, ["n"])
                if type(session) is AsyncSession:
                    return await session.run_sync(lambda _: found.n)
                return found.n
            case "change all":
                for each in await _loaded(session, query):
                    each.n += 1
            case "delete last":
                for each in (await _loaded(session, query))[3:][-1:]:
                    await done(session.delete(each))
            case "update":
                change = update(Item).where(Item.id == 2).values(n=Item.n + 1)
                return (await done(session.execute(change))).rowcount
            case "stream":
                query = query.execution_options(yield_per=2)
                if isinstance(session, AsyncSession):
                    return [(each.id, each.n) async for each in await session.stream_scalars(query)]
                return [(each.id, each.n) for each in session.scalars(query)]
            case "savepoint":
                await done(session.begin_nested())
            case _:
                await done(getattr(session, action)())
        return None


async def _loaded(session, query):
    if isinstance(session, AsyncSession):
        return await session.run_sync(lambda inner: inner.scalars(query).all())
    return session.scalars(query).all()


class Outside(Step):
    """SQL from another connection, which gives up if the program holds a lock in its way."""

    sql: str

    async def run(self, side):
        # asyncdb may finish a rollback in the background. Where stock held no lock, wait for that.
        patient = side.expected is not None and side.expected.error is None
        await asyncio.to_thread(side.database.interfere, self.sql.format(key=side.key), patient)


class Cancel(Step):
    """Cancel the task while its statement waits for a lock, and give the connection back."""

    async def run(self, side):
        database = side.database
        await side.borrow()
        database.rows("select pg_advisory_lock(1)")
        try:
            task = asyncio.create_task(Sql("select pg_advisory_xact_lock(1)").run(side))
            await asyncio.to_thread(
                poll_until, lambda: task.done() or database.someone_waits(), "the statement"
            )
            task.cancel()
            await asyncio.wait([task])
            await side.give_back()
            if task.cancelled():
                await asyncio.to_thread(database.wait_until_quiet)
        finally:
            database.rows("select pg_advisory_unlock(1)")
        return "cancelled" if task.cancelled() else task.result()
