"""Tortoise ORM, on asyncpg."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any

import asyncpg
from tortoise import fields
from tortoise.context import TortoiseContext
from tortoise.models import Model

from benchmarks.contenders.base import Contender, Values, libpq_string, values_of
from benchmarks.contenders.raw import no_reset

# Tortoise looks here for a module's models. The table's name is known only once a run has begun.
__models__: list[type[Model]] = []


class Rival(Contender):
    async def open(self, stack: AsyncExitStack) -> None:
        class Item(Model):
            id = fields.IntField(primary_key=True, generated=False)
            name = fields.CharField(40)
            quantity = fields.IntField()
            added = fields.DatetimeField()

            class Meta:
                table = self.tables.items.name

        async def connect(*arguments: object, **options: object) -> object:
            # Tortoise gives asyncpg keyword arguments, which cannot say all that a URL can.
            return await asyncpg.connect(libpq_string(self.url))

        self.model = Item
        __models__[:] = [Item]
        pool = {
            "minsize": self.in_use,
            "maxsize": self.case.connections,
            "connect": connect,
            "reset": no_reset,
        }
        config = {
            "connections": {
                "default": {"engine": "tortoise.backends.asyncpg", "credentials": pool}
            },
            "apps": {"benchmark": {"models": [__name__]}},
        }
        context = await stack.enter_async_context(TortoiseContext())
        await context.init(config, use_tz=False)  # The column has no time zone.

    async def get(self, key: int) -> Values:
        return values_of(await self.model.get(id=key))

    read = get

    async def objects(self, last: int) -> Sequence[Any]:
        return await self.model.filter(id__lte=last).order_by("id")
