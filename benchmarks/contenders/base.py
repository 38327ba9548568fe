"""What every contender does. Each request takes a connection and gives it back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from urllib.parse import quote, urlencode

from sqlalchemy import URL, bindparam, select
from sqlalchemy.orm import registry

from benchmarks.data import Item, Tables
from benchmarks.plan import WORKS, Case

Values = Sequence[Any]
# How long a request may wait for a connection. Under heavy work the usual 30 s is too short.
PATIENCE = 3600


@dataclass
class PlainItem:
    id: int
    name: str
    quantity: int
    added: datetime


class Contender(ABC):
    """Has a method for each work that the plan lists it as able to do."""

    def __init__(
        self, name: str, case: Case, url: URL, tables: Tables, replicas: Sequence[URL] = ()
    ) -> None:
        self.name, self.case, self.url, self.tables = name, case, url, tables
        self.replicas = replicas
        self.in_use = min(case.tasks, case.connections)

    @abstractmethod
    async def open(self, stack: AsyncExitStack) -> None:
        """Make the pool and the statements, and leave the closing to `stack`."""

    @abstractmethod
    async def read(self, key: int) -> Values:
        """One item, by its key."""

    async def wake(self) -> None:
        """An untimed request. `in_use` of them at once use every connection."""
        await self.read(1)

    async def get(self, key: int) -> Values:
        """The same, by way of an object. No statement is kept from call to call."""
        raise NotImplementedError

    async def objects(self, last: int) -> Sequence[Any]:
        """The items up to `last`, in order, as objects. The statement is built anew."""
        raise NotImplementedError

    async def read_each(self, keys: Sequence[int]) -> Sequence[Values]:
        """An item for each key, each by a different statement, on one connection."""
        raise NotImplementedError

    async def write(self, row: Item) -> None:
        """In one transaction, add one to the row's counter and insert the row."""
        raise NotImplementedError

    async def fetch(self, last: int) -> Sequence[Values]:
        """The items up to `last`, in order."""
        raise NotImplementedError

    async def stream(self, last: int) -> int:
        """Visit the same items one by one, from a cursor on the server, and add up their keys."""
        raise NotImplementedError

    def loadable(self, rows: list[Item]) -> Any:
        """The rows as `load` takes them. This is not timed."""
        return rows

    async def load(self, rows: Any) -> None:
        """Insert the rows, all or nothing, the fastest way that this API has."""
        raise NotImplementedError

    def app_state(self) -> dict[str, Any]:
        """What the FastAPI example's lifespan would give its routes."""
        raise NotImplementedError


class CoreStatements:
    """Built once, for engines and the direct API alike."""

    def __init__(self, tables: Tables) -> None:
        items, counters = tables.items, tables.counters
        self.one = select(items).where(items.c.id == bindparam("item"))
        self.many = select(items).where(items.c.id <= bindparam("item")).order_by(items.c.id)
        # Aliases make each statement's SQL different, as it would be in a real batch.
        aliases = [items.alias(f"i{number}") for number in range(WORKS["batch"].rows)]
        self.each = [select(alias).where(alias.c.id == bindparam("item")) for alias in aliases]
        hit = counters.update().where(counters.c.id == bindparam("item"))
        self.count = hit.values(hits=counters.c.hits + 1)
        self.insert = tables.sink.insert()


def orm_class(tables: Tables) -> Any:
    model = type("Item", (), {})
    registry().map_imperatively(model, tables.items)
    return model


def values_of(found: Any) -> Item:
    return found.id, found.name, found.quantity, found.added


def as_mapping(row: Item) -> dict[str, Any]:
    return {"id": row[0], "name": row[1], "quantity": row[2], "added": row[3]}


def libpq_string(url: URL) -> str:
    # SQLAlchemy writes a space as itself or as "+", and libpq reads neither.
    head = url.set(drivername="postgresql", query={}).render_as_string(hide_password=False)
    query = urlencode(url.query, doseq=True, quote_via=quote)
    return head.replace(" ", "%20") + (query and f"?{query}")
