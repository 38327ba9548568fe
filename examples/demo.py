"""Serve the FastAPI example, send it a few requests and stop: python -m examples.demo

It uses DATABASE_URL if that is set, and leaves that database as it found it. Otherwise it starts
a PostgreSQL server of its own.
"""

import os
import secrets
import signal
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import httpx
from alembic import command
from sqlalchemy import MetaData, Table, delete, exc, inspect

import asyncdb
from asyncdb.testing import embedded_postgres
from examples.fastapi_service.local import migrations, serving
from examples.fastapi_service.models import VERSION_TABLE, Product


@contextmanager
def migrated(url: str, sku: str) -> Iterator[None]:
    """Make the example's tables. If they were there before, only the demo's row goes at the end."""
    with ExitStack() as undo:
        engine = asyncdb.create_engine(url)
        undo.callback(engine.dispose)
        if not inspect(engine).has_table(VERSION_TABLE):
            undo.callback(Table(VERSION_TABLE, MetaData()).drop, engine, checkfirst=True)
            undo.callback(command.downgrade, migrations(), "base")
        command.upgrade(migrations(), "head")
        print(f"Migrated {engine.url.set(drivername=engine.name, query={})}\n")
        try:
            yield
        finally:
            with engine.begin() as connection:
                connection.execute(delete(Product).where(Product.sku == sku))


def show(why: str, response: httpx.Response, expected: int) -> Any:
    request = response.request
    print(f"{why}\n  {request.method} {request.url.path} -> {response.status_code} {response.text}")
    if response.status_code != expected:
        sys.exit(f"The demo failed: that should have been {expected}")
    return response.json()


def tour(client: httpx.Client, sku: str) -> None:
    new = {"sku": sku, "name": "Kettle", "cents": 2450}
    added = show("An insert through an AsyncSession", client.post("/products", json=new), 201)
    show("The same again: a UniqueViolation", client.post("/products", json=new), 409)
    show("A read through an AsyncSession", client.get(f"/products/{added['id']}"), 200)
    show("A direct read, on the same pool", client.get(f"/skus/{sku}"), 200)

    paths = [f"/products/{added['id']}", f"/skus/{sku}"] * 100
    with ThreadPoolExecutor(20) as threads:
        statuses = Counter(response.status_code for response in threads.map(client.get, paths))
    print(f"Both reads from 20 clients at once\n  {statuses[200]} of {len(paths)} answered 200")
    if statuses[200] != len(paths):
        sys.exit(f"The demo failed: the statuses were {dict(statuses)}")

    print("\nThe pool, from GET /health")
    for name, value in client.get("/health").raise_for_status().json().items():
        print(f"  {name:<17}{round(value, 3) if isinstance(value, float) else value}")


def main() -> None:
    sku = f"demo-{secrets.token_hex(4)}"
    with ExitStack() as stack:
        if not os.environ.get("DATABASE_URL"):
            print("Starting an embedded PostgreSQL server")
            os.environ["DATABASE_URL"] = stack.enter_context(embedded_postgres())
        stack.enter_context(migrated(os.environ["DATABASE_URL"], sku))
        tour(stack.enter_context(serving()), sku)
    print("\nDone. Nothing is left running.")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        sys.exit(130)
    except exc.SQLAlchemyError as error:
        sys.exit(f"The demo failed: {error}")
