"""Oxyde: Pydantic models over a driver and pool written in Rust."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from datetime import datetime
from typing import Any

from oxyde import AsyncDatabase, Field, Model, PoolSettings

from benchmarks.contenders.base import PATIENCE, Contender, Values, libpq_string, values_of


class Rival(Contender):
    async def open(self, stack: AsyncExitStack) -> None:
        class Item(Model):
            id: int = Field(db_pk=True)
            name: str
            quantity: int
            added: datetime

            class Meta:
                is_table = True
                table_name = self.tables.items.name

        self.model = Item
        settings = PoolSettings(
            min_connections=self.in_use,
            max_connections=self.case.connections,
            acquire_timeout=PATIENCE,
            test_before_acquire=False,
        )
        await stack.enter_async_context(AsyncDatabase(libpq_string(self.url), settings=settings))

    async def get(self, key: int) -> Values:
        return values_of(await self.model.objects.get(id=key))

    read = get

    async def objects(self, last: int) -> Sequence[Any]:
        return await self.model.objects.filter(id__lte=last).order_by("id").all()
