"""What every contender does. Each request takes a connection and gives it back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any
from urllib.parse import quote, urlencode

from sqlalchemy import URL, bindparam, select

from benchmarks.data import Item, Tables
from benchmarks.plan import Case

Values = Sequence[Any]
# How long a request may wait for a connection. Under heavy work the usual 30 s is too short.
PATIENCE = 3600


class Contender(ABC):
    def __init__(self, name: str, case: Case, url: URL, tables: Tables) -> None:
        self.name, self.case, self.url, self.tables = name, case, url, tables
        self.in_use = min(case.tasks, case.connections)

    @abstractmethod
    async def open(self, stack: AsyncExitStack) -> None:
        """Make the pool and the statements, and leave the closing to `stack`."""

    @abstractmethod
    async def read(self, key: int) -> Values:
        """One item, by its key."""

    async def get(self, key: int) -> Values:
        """The same, as an ORM object in a new session."""
        raise NotImplementedError

    @abstractmethod
    async def write(self, row: Item) -> None:
        """In one transaction, add one to the row's counter and insert the row."""

    @abstractmethod
    async def fetch(self, last: int) -> Sequence[Values]:
        """The items up to `last`, in order."""

    @abstractmethod
    async def stream(self, last: int) -> int:
        """Visit the same items one by one, from a cursor on the server, and add up their keys."""

    def loadable(self, rows: list[Item]) -> Any:
        """The rows as `load` takes them. This is not timed."""
        return rows

    @abstractmethod
    async def load(self, rows: Any) -> None:
        """Insert the rows, all or nothing, the fastest way that this API has."""

    def app_state(self) -> dict[str, Any]:
        """What the FastAPI example's lifespan would give its routes."""
        raise NotImplementedError


class CoreStatements:
    """Built once, for engines and the direct API alike."""

    def __init__(self, tables: Tables) -> None:
        items, counters = tables.items, tables.counters
        self.one = select(items).where(items.c.id == bindparam("item"))
        self.many = select(items).where(items.c.id <= bindparam("item")).order_by(items.c.id)
        hit = counters.update().where(counters.c.id == bindparam("item"))
        self.count = hit.values(hits=counters.c.hits + 1)
        self.insert = tables.sink.insert()


def as_mapping(row: Item) -> dict[str, Any]:
    return {"id": row[0], "name": row[1], "quantity": row[2], "added": row[3]}


def libpq_string(url: URL) -> str:
    # SQLAlchemy writes a space as itself or as "+", and libpq reads neither.
    head = url.set(drivername="postgresql", query={}).render_as_string(hide_password=False)
    query = urlencode(url.query, doseq=True, quote_via=quote)
    return head.replace(" ", "%20") + (query and f"?{query}")
