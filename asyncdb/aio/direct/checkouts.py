"""A Pool's loans, and how each gives its connection back."""

import logging
from time import monotonic

from asyncdb.aio.direct.scope import Checkout
from asyncdb.aio.pool.base import CheckIn
from asyncdb.aio.pool.loop_pool import loan_of
from asyncdb.aio.pool.shared_pool import SharedPool

_log = logging.getLogger("asyncdb")


class PoolCheckout(Checkout):
    """A connection that goes back to its pool, or closes the pool that `connect` made for it."""

    closes_pool: SharedPool | None = None

    async def end(self) -> None:
        if self.ended:
            return
        self.ended = True
        self.physical.release("closed" if self.closes_pool else None)
        if self.closes_pool:
            await self.closes_pool.close(0)

    def __del__(self) -> None:
        if not (self.ended or self.physical.opened_in.ended):
            # A generator collected along with this may still run its clean-up, and must not use
            # the connection once another borrower has it.
            self.ended = True
            loan = loan_of(self.physical)
            held = "" if loan is None else f". It was {loan.describe(monotonic())}"
            _log.warning("a connection was dropped without close(); taking it back%s", held)
            self.physical.release("closed" if self.closes_pool else None)


class ListenedCheckout(Checkout):
    """A connection that is borrowed by way of SQLAlchemy's pool, for the sake of its events."""

    check_in: CheckIn

    async def end(self) -> None:
        if not self.ended:
            self.ended = True
            await self.check_in()
