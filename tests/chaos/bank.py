"""The work: transfers by every way in, cancelled in every way, and what became of each."""

import asyncio
import enum
import random
from collections import Counter
from collections.abc import Callable

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession

import asyncdb
from tests.chaos.cancels import CANCELS

ACCOUNTS = 100
OPENING_BALANCE = 1000
SCHEMA = (
    "create table accounts (id int primary key, balance int not null)",
    f"insert into accounts select generate_series(1, {ACCOUNTS}), {OPENING_BALANCE}",
    # No key: a transfer that ran twice must show, rather than fail.
    "create table transfers (id int, source int, target int, amount int)",
    """create procedure transfer(id int, source int, target int, amount int) language sql as $$
        update accounts set balance = balance - amount where accounts.id = source;
        update accounts set balance = balance + amount where accounts.id = target;
        insert into transfers values (id, source, target, amount)
    $$""",
)
_STEPS = (
    text("update accounts set balance = balance - :amount where id = :source"),
    text("update accounts set balance = balance + :amount where id = :target"),
    text("insert into transfers values (:id, :source, :target, :amount)"),
)


class Outcome(enum.IntEnum):
    FAILED = 0
    UNKNOWN = 1
    ACKNOWLEDGED = 2


class Bank:
    def __init__(self, engine: AsyncEngine, seed: int) -> None:
        self.engine = engine
        self.pool = asyncdb.pool_of(engine)
        # One byte for each transfer, so that the record itself does not look like a leak.
        self.outcomes = bytearray()
        self.endings: Counter[str] = Counter()
        self._random = random.Random(seed)

    async def work(self, until: asyncio.Event) -> None:
        while not until.is_set():
            cancel = self._random.choice(CANCELS)
            # From before the first await to well past the usual end, evenly on a log scale.
            await cancel(self._transfer, 10 ** self._random.uniform(-2.5, 1))

    async def _transfer(self) -> None:
        key = len(self.outcomes)
        self.outcomes.append(Outcome.FAILED)
        # Accounts are locked in order, so a deadlock would be a fault of the library's.
        source, target = sorted(self._random.sample(range(1, ACCOUNTS + 1), 2))
        amount = self._random.randint(-20, 20)
        values = {"id": key, "source": source, "target": target, "amount": amount}

        def committing() -> None:
            self.outcomes[key] = Outcome.UNKNOWN

        way = self._random.choice([self._in_a_session, self._directly, self._in_one_statement])
        try:
            await way(values, committing)
        except asyncio.CancelledError:
            self.endings["cancelled"] += 1
            raise
        except (asyncdb.ConnectionLost, asyncdb.PoolTimeout) as error:
            self.endings[type(error).__name__] += 1
            if not isinstance(error, asyncdb.CommitOutcomeUnknown):
                self.outcomes[key] = Outcome.FAILED
        else:
            self.endings["acknowledged"] += 1
            self.outcomes[key] = Outcome.ACKNOWLEDGED

    async def _in_a_session(self, values: dict[str, int], committing: Callable[[], None]) -> None:
        async with AsyncSession(self.engine) as session:
            for step in _STEPS:
                await session.execute(step, values)
            committing()
            await session.commit()

    async def _directly(self, values: dict[str, int], committing: Callable[[], None]) -> None:
        async with self.pool.transaction() as connection:
            for step in _STEPS[:-1]:
                await connection.execute(step, values)
            async with connection.transaction():
                await connection.execute(_STEPS[-1], values)
            committing()

    async def _in_one_statement(
        self, values: dict[str, int], committing: Callable[[], None]
    ) -> None:
        async with self.pool.acquire() as connection:
            committing()
            await connection.execute("call transfer(:id, :source, :target, :amount)", values)
