"""Push PostgreSQL's notifications to HTTP clients, as server-sent events.

DATABASE_URL=postgresql://app@localhost/shop python -m examples.aiohttp_service
curl -N localhost:8080/events
curl -d hello localhost:8080/messages

A `NOTIFY news, 'hello'` from any other program reaches the clients too.
"""

import asyncio
import json
import os
from collections.abc import AsyncIterator

from aiohttp import web
from sqlalchemy import func, select

import asyncdb

CHANNEL = "news"
BACKLOG = 100

POOL = web.AppKey("pool", asyncdb.Pool)
# A queue of events for each client. None ends that client's stream.
CLIENTS = web.AppKey("clients", set[asyncio.Queue[str | None]])


async def database(app: web.Application) -> AsyncIterator[None]:
    """One listening connection serves every client."""
    async with asyncdb.Pool(os.environ["DATABASE_URL"]) as pool, pool.listen(CHANNEL) as listener:
        app[POOL] = pool
        task = asyncio.create_task(fan_out(listener, app))
        yield
    await task  # It ends with the listener's block.


async def fan_out(listener: asyncdb.Listener, app: web.Application) -> None:
    async for note in listener:
        # After a reconnect, "missed" tells clients to read afresh whatever they keep.
        kind = "missed" if note.missed else "message"
        for queue in list(app[CLIENTS]):
            if queue.qsize() < BACKLOG:
                queue.put_nowait(f"event: {kind}\ndata: {json.dumps(note.payload)}\n\n")
            else:  # Too slow: let it go, rather than buffer without end.
                app[CLIENTS].remove(queue)
                queue.put_nowait(None)
        await asyncio.sleep(0)  # In a burst, lets the clients keep up.


async def events(request: web.Request) -> web.StreamResponse:
    queue: asyncio.Queue[str | None] = asyncio.Queue()
    request.app[CLIENTS].add(queue)
    try:
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        while event := await queue.get():
            await response.write(event.encode())
        return response
    finally:
        request.app[CLIENTS].discard(queue)


async def publish(request: web.Request) -> web.Response:
    text = (await request.read()).decode(errors="replace")
    if len(text.encode()) >= 8000 or "\0" in text:
        raise web.HTTPBadRequest(text="A message is text of under 8000 bytes")
    await request.app[POOL].execute(select(func.pg_notify(CHANNEL, text)))
    return web.Response(status=204)


async def end_streams(app: web.Application) -> None:
    for queue in app[CLIENTS]:
        queue.put_nowait(None)


def create_app() -> web.Application:
    app = web.Application()
    app[CLIENTS] = set()
    app.cleanup_ctx.append(database)
    app.on_shutdown.append(end_streams)
    app.add_routes([web.get("/events", events), web.post("/messages", publish)])
    return app


if __name__ == "__main__":
    port = int(os.environ.get("PORT", "8080"))
    web.run_app(create_app(), host="127.0.0.1", port=port, handler_cancellation=True)
