"""Reading an unloaded attribute inside `lazy_loading`, or behind its middleware."""

import asyncio
import contextvars
import gc
import logging
import threading
import traceback
import weakref
from contextlib import asynccontextmanager, suppress
from typing import Annotated

import anyio
import httpx
import pytest
import uvloop
from fastapi import Depends, FastAPI, WebSocket
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import StreamingResponse
from pydantic import BaseModel
from sqlalchemy import exc, select, text
from sqlalchemy.ext import asyncio as stock
from starlette.testclient import TestClient

import asyncdb
from asyncdb.sqlalchemy_private.common import await_only
from tests.support.twins import sync_until

on_postgresql = pytest.mark.parametrize("url", ["asyncpg", "psycopg"], indirect=True)
on_one = pytest.mark.parametrize("url", ["asyncpg"], indirect=True)
on_each_loop = pytest.mark.parametrize("run", [asyncio.run, uvloop.run])


@pytest.mark.parametrize("session_class", [asyncdb.AsyncSession, stock.AsyncSession])
async def test_attributes_load(engine, models, session_class):
    async def request():
        async with session_class(engine) as session:
            user = await session.get(models.User, 1)
            await session.commit()
            return user.name, user.bio, [order.id for order in user.orders]

    assert await asyncdb.lazy_loading(asyncdb.lazy_loading(request())) == (
        "user 1",
        "bio",
        [11, 12],
    )


async def test_tasks_load_on_one_session(sessions, models):
    async def first_order(user):
        return user.orders[0].id

    async with sessions() as session:
        users = await session.scalars(select(models.User).where(models.User.id < 4).order_by("id"))
        loads = (asyncdb.lazy_loading(first_order(user)) for user in users)
        assert await asyncio.gather(*loads) == [11, 21, 31]


@on_postgresql
@pytest.mark.parametrize("limit", [asyncio.timeout, anyio.fail_after])
async def test_a_load_waits_while_the_loop_runs_and_can_time_out(sessions, engine, models, limit):
    async def request():
        async with sessions() as session:
            user = await session.get(models.User, 1)
            if limit is asyncio.timeout:
                async with limit(0.05):
                    return user.orders
            with limit(0.05):
                return user.orders

    async with sessions() as other:
        await other.execute(text(f"lock table {models.Order.__tablename__}"))
        with pytest.raises(TimeoutError):
            await asyncdb.lazy_loading(request())
        assert engine.pool.checkedout() == 1


@on_each_loop
def test_cancellation_and_context_are_the_tasks(run):
    variable, seen = contextvars.ContextVar("variable"), []

    async def inner(task):
        seen.append((variable.get(), asyncio.current_task() is task))
        variable.set("inner")
        with anyio.move_on_after(0) as scope:
            await anyio.sleep_forever()
        seen.append(scope.cancelled_caught)
        task.cancel("why")
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            seen.append("finally")

    async def main():
        variable.set("outer")
        with pytest.raises(asyncio.CancelledError, match="why"):
            await asyncdb.lazy_loading(inner(asyncio.current_task()))
        seen.append((variable.get(), asyncio.current_task().uncancel()))

    run(main())
    assert seen == [("outer", True), True, "finally", ("inner", 0)]


@on_each_loop
def test_an_error_keeps_its_traceback_and_gains_no_context(run):
    async def deepest():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(asyncio.Event().wait(), 0)
        raise LookupError

    async def middle():
        await deepest()

    with pytest.raises(LookupError) as caught:
        run(asyncdb.lazy_loading(middle()))
    names = [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert (names[-2:], caught.value.__context__) == (["middle", "deepest"], None)


async def test_an_error_keeps_its_context_while_the_caller_handles_another():
    async def inner():
        try:
            raise KeyError
        except KeyError:
            int("no number")

    try:
        raise OSError
    except OSError:
        with pytest.raises(ValueError, match="no number") as caught:
            await asyncdb.lazy_loading(inner())
    assert type(caught.value.__context__) is KeyError


async def test_blocking_code_that_waits_for_none_gets_a_type_error():
    async def inner():
        await_only(None)

    with pytest.raises(TypeError, match="NoneType"):
        await asyncdb.lazy_loading(inner())


async def test_closing_it_closes_the_coroutine():
    closed = []

    async def inner():
        try:
            await asyncio.sleep(0)
        finally:
            closed.append(True)

    running = asyncdb.lazy_loading(inner())
    running.send(None)
    running.close()
    assert closed == [True]


@on_one
@pytest.mark.parametrize("session_class", [asyncdb.AsyncSession, stock.AsyncSession])
async def test_a_new_task_or_thread_is_told_that_it_is_out_of_reach(engine, models, session_class):
    async def read(user):
        return user.orders

    async def request():
        async with session_class(engine) as session:
            user = await session.get(models.User, 1)
            for elsewhere in (asyncio.create_task(read(user)), asyncio.to_thread(lambda: user.bio)):
                with pytest.raises(exc.MissingGreenlet, match="does not reach a new task or a thr"):
                    await elsewhere
        return user

    await asyncdb.lazy_loading(request())
    assert not asyncdb.errors.lazy_loadings_reach()


@on_one
@pytest.mark.parametrize(("count", "warnings"), [(4, 0), (6, 1)])
async def test_an_n_plus_one_is_logged_once(sessions, models, caplog, count, warnings):
    async def request():
        async with sessions() as session:
            for user in await session.scalars(select(models.User).limit(count)):
                assert user.orders[0].user is user

    await asyncdb.lazy_loading(request())
    logged = [each.message for each in caplog.records if each.levelno == logging.WARNING]
    assert len(logged) == warnings
    for message in logged:
        assert "selectinload(User.orders)" in message
        assert f"{__file__}:" in message and "in request" in message


class OrderOut(BaseModel):
    id: int


class UserOut(BaseModel):
    name: str
    orders: list[OrderOut]


def make_app(url, models, *, task_middleware="in front"):
    engine = asyncdb.create_async_engine(url)
    sessions, User = asyncdb.async_sessionmaker(engine), models.User

    @asynccontextmanager
    async def lifespan(app):
        yield
        await engine.dispose()

    async def new_session():
        async with sessions() as session:
            yield session

    Session = Annotated[asyncdb.AsyncSession, Depends(new_session)]
    app = FastAPI(lifespan=lifespan)

    @app.post("/users/{key}", response_model=UserOut)
    async def rename(key: int, session: Session):
        user = await session.get(User, key)
        user.name = f"new {key}"
        await session.commit()
        return user

    @app.get("/users", response_model=list[UserOut])
    async def everyone(session: Session):
        return (await session.scalars(select(User))).all()

    @app.get("/stream")
    async def stream():
        async def first_order(user):
            return f"{user.orders[0].id},"

        async def lines():
            async with sessions() as session:
                for user in await session.scalars(select(User).order_by(User.id).limit(2)):
                    # Starlette may run this in a task of its own.
                    yield await asyncdb.lazy_loading(first_order(user))

        return StreamingResponse(lines())

    @app.websocket("/socket")
    async def socket(websocket: WebSocket, session: Session):
        await websocket.accept()
        async for key in websocket.iter_text():
            await websocket.send_json(len((await session.get(User, int(key))).orders))

    async def in_a_new_task(request, call_next):
        return await call_next(request)

    # The one that is added last runs first.
    app.add_middleware(GZipMiddleware, minimum_size=1)
    if task_middleware == "behind":
        app.middleware("http")(in_a_new_task)
    app.add_middleware(asyncdb.LazyLoadingMiddleware)
    if task_middleware == "in front":
        app.middleware("http")(in_a_new_task)
    return app


@on_postgresql
@on_each_loop
def test_many_responses_are_built_after_the_commit(url, models, run):
    app, keys = make_app(url, models), [1, 2, 3, 4, 5, 6] * 10

    async def main():
        transport = httpx.ASGITransport(app)
        async with httpx.AsyncClient(transport=transport, base_url="http://test") as client:
            replies = await asyncio.gather(*(client.post(f"/users/{key}") for key in keys))
        return [reply.json() for reply in replies]

    assert run(main()) == [
        {"name": f"new {key}", "orders": [{"id": 10 * key + 1}, {"id": 10 * key + 2}]}
        for key in keys
    ]


@on_one
def test_streams_sockets_and_the_warning_behind_the_middleware(url, models, caplog):
    with TestClient(make_app(url, models)) as client:
        assert client.get("/stream").text == "11,21,"
        with client.websocket_connect("/socket") as socket:
            for key in "12":
                socket.send_text(key)
                assert socket.receive_json() == 2
        assert len(client.get("/users").json()) == 6
    assert f"the response of {__file__}:" in caplog.text and "in everyone" in caplog.text


@on_one
def test_middleware_that_starts_a_task_behind_it_is_explained(url, models):
    app = make_app(url, models, task_middleware="behind")
    with TestClient(app) as client, pytest.raises(Exception, match="before any other middleware"):
        client.post("/users/1")


def test_a_loop_that_starts_tasks_eagerly_is_refused(monkeypatch):
    def stand_in(loop, coroutine, **options):
        return asyncio.Task(coroutine, loop=loop, **options)

    if not hasattr(asyncio, "eager_task_factory"):  # Python 3.11
        monkeypatch.setattr(asyncio, "eager_task_factory", stand_in, raising=False)

    async def main():
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        await asyncdb.lazy_loading(asyncio.sleep(0))

    with pytest.raises(exc.InvalidRequestError, match="eager task factory"):
        asyncio.run(main())


@pytest.mark.parametrize("fails", [False, True])
async def test_a_finished_request_leaves_nothing_for_the_next(fails):
    class Secret(Exception):
        pass

    variable, kept = contextvars.ContextVar("variable", default=None), weakref.WeakSet()

    async def first():
        variable.set(secret := Secret())
        kept.add(secret)
        await asyncio.sleep(0)
        if fails:
            raise secret
        return secret

    async def second():
        return variable.get()

    async def request():
        with suppress(Secret):
            await asyncdb.lazy_loading(first())

    await asyncio.create_task(request())
    await asyncio.sleep(0)
    gc.collect()
    assert not kept
    assert await asyncdb.lazy_loading(second()) is None


def test_a_thread_that_ends_leaves_no_greenlets():
    def steppers():
        gc.collect()
        return sum(type(each).__name__ == "_Stepper" for each in gc.get_objects())

    before = steppers()
    thread = threading.Thread(target=asyncio.run, args=[asyncdb.lazy_loading(asyncio.sleep(0))])
    thread.start()
    thread.join()
    sync_until(lambda: steppers() <= before)
