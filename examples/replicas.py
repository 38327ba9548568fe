"""A FastAPI service whose users read from replicas, and still see the orders that they have placed.

`python -m examples.replicas` shows it on an embedded primary, with a standby that is kept behind.
"""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Annotated

import httpx
from fastapi import Body, FastAPI, Request, Response
from pydantic import BaseModel
from sqlalchemy import func, select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

import asyncdb
from asyncdb.testing import embedded_cluster

COOKIE = "consistency"
NO_COMMITS = asyncdb.consistency().token
ON_A_REPLICA = select(func.pg_is_in_recovery())


class Base(DeclarativeBase):
    pass


class Order(Base):
    __tablename__ = "asyncdb_example_orders"

    id: Mapped[int] = mapped_column(primary_key=True)
    item: Mapped[str]


class Page(BaseModel):
    items: list[str]
    server: str


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    replicas = os.environ.get("REPLICA_URLS", "").split()  # With none, the primary serves all.
    engine = asyncdb.create_async_engine(os.environ["DATABASE_URL"], replicas=replicas)
    app.state.writing = asyncdb.async_sessionmaker(engine)
    app.state.reading = asyncdb.async_sessionmaker(asyncdb.reader_of(engine))
    yield
    await engine.dispose()


app = FastAPI(lifespan=lifespan)


@app.middleware("http")
async def carry_the_token(
    request: Request, call_next: Callable[[Request], Awaitable[Response]]
) -> Response:
    received = request.cookies.get(COOKIE, NO_COMMITS)
    with asyncdb.consistency(received) as mine:
        response = await call_next(request)
    # Only if it has changed. Otherwise a slow read would put its old token back, over that of an
    # order which the same browser has placed meanwhile.
    if (token := mine.token) != received:
        response.set_cookie(COOKIE, token, httponly=True, secure=request.url.scheme == "https")
    return response


@app.post("/orders", status_code=204)
async def place_order(
    item: Annotated[str, Body(embed=True, pattern=r"^[^\x00]{1,200}$")], request: Request
) -> None:
    # Commit here. A dependency's clean-up would run after the cookie has been sent.
    async with request.app.state.writing.begin() as session:
        session.add(Order(item=item))


@app.get("/orders")
async def latest_orders(request: Request) -> Page:
    async with request.app.state.reading() as session:
        items = await session.scalars(select(Order.item).order_by(Order.id.desc()).limit(20))
        server = "replica" if await session.scalar(ON_A_REPLICA) else "primary"
        return Page(items=items.all(), server=server)


# The rest is the demonstration.


def browser() -> httpx.AsyncClient:
    """Each has its own cookies."""
    return httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://shop.test")


async def create_table() -> None:
    async with app.state.writing.begin() as session:
        await (await session.connection()).run_sync(Base.metadata.create_all)
    # A user with no token may be sent to a replica that lacks the table. Outside consistency(),
    # a reader gets there only once it has all that this engine has committed.
    while True:
        async with app.state.reading() as session:
            if await session.scalar(ON_A_REPLICA):
                return
        await asyncio.sleep(0.05)


async def demonstrate() -> None:
    async with lifespan(app), browser() as ada, browser() as bob:
        await create_table()
        (await ada.post("/orders", json={"item": "kettle"})).raise_for_status()
        print(f"Ada orders a kettle, and gets the cookie {ada.cookies[COOKIE]}")
        for name, user in (("Ada", ada), ("Bob", bob)):
            page = (await user.get("/orders")).json()
            print(f"{name} sees {page['items']} on the {page['server']}")
        while (page := (await ada.get("/orders")).json())["server"] != "replica":
            await asyncio.sleep(0.05)
        print(f"Once it has caught up, Ada sees {page['items']} on the replica")


if __name__ == "__main__":
    print("Starting a primary, and a standby that shows each commit 2 s late")
    with embedded_cluster(standbys=1, replay_delay=2) as (primary, standby):
        os.environ.update(DATABASE_URL=primary, REPLICA_URLS=standby)
        asyncio.run(demonstrate())
