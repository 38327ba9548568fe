# Generated from asyncdb/aio/pool/shared_pool.py by `make generate`. Do not edit.
"""The one pool that an engine and its direct API share."""

import weakref
from collections.abc import Callable, Sequence
from functools import partial
from time import monotonic
from typing import Protocol

from asyncdb import observing
from asyncdb.runtime import on_threads as runtime
from asyncdb.settings.pool import UNLIMITED, PoolOptions
from asyncdb.stats import PoolStats
from asyncdb.sync.pool.base import ConnectionFactory, PoolCommon
from asyncdb.sync.pool.cleanup import CLEANUP_TIMEOUT
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.sync.pool.loop_pool import LoopPool
from asyncdb.values import EngineState


class Stoppable(Protocol):
    def stop(self) -> None: ...


class ReplicaSet(Protocol):
    """What a primary's pool needs of its `Replicas`."""

    @property
    def pools(self) -> "Sequence[SharedPool]": ...

    def add_to(self, stats: PoolStats) -> PoolStats: ...

    def stop(self) -> None: ...

    def stopped(self) -> None: ...


class SharedPool(PoolCommon):
    """Keeps a LoopPool for each event loop that uses it, as a connection serves only one."""

    def __init__(
        self, options: PoolOptions, engine_state: EngineState, factory: ConnectionFactory
    ) -> None:
        super().__init__(options, engine_state, factory)
        # The `listen()` blocks, which hold connections outside the pool and end when it closes.
        self.listeners: weakref.WeakSet[Stoppable] = weakref.WeakSet()
        # What an engine has acquired ahead of SQLAlchemy's asking for it, by thread.
        self.reserved: dict[int, PhysicalConnection | Exception] = {}
        # What each of SQLAlchemy's records was lent as. SQLAlchemy may replace or drop a record's
        # connection by itself, and the slot must come back even so.
        # The key is the record's id, as the record itself would keep its connection alive.
        self.by_record = weakref.WeakValueDictionary[int, PhysicalConnection]()
        self._loop_pools: dict[runtime.LoopContext, LoopPool] = {}
        self._latest: LoopPool | None = None
        self.replicas: ReplicaSet | None = None
        observing.pools.add(self)

    def loop_pool(self) -> LoopPool:
        loop_pool = self._latest
        if loop_pool is not None and loop_pool.loop_context.is_here() and not loop_pool.ended:
            return loop_pool
        for loop_context, other in list(self._loop_pools.items()):
            if loop_context.ended:
                self._loop_pools.pop(loop_context, None)
                if not loop_context.forked:
                    other.end()
        loop_context = runtime.current_loop_context()
        loop_pool = self._loop_pools.get(loop_context) or self._loop_pools.setdefault(
            loop_context, LoopPool(self, loop_context)
        )
        self._latest = loop_pool
        return loop_pool

    def acquire(self) -> PhysicalConnection:
        loop_pool = self.loop_pool()
        request = loop_pool.request()
        return request.item or loop_pool.wait(request)

    def stats(self) -> PoolStats:
        all_slots = [loop_pool.slots for loop_pool in self._living()]
        idle = sum(len(slots.idle) + len(slots.checking) for slots in all_slots)
        in_use = sum(len(slots.lent) for slots in all_slots)
        counts = self.counts
        stats = PoolStats(
            size=idle + in_use,
            idle=idle,
            in_use=in_use,
            waiting=sum(len(slots.waiting) for slots in all_slots),
            max_size=None if self.options.max_size == UNLIMITED else self.options.max_size,
            acquired=counts.acquired,
            waits=counts.waits,
            wait_time_total=counts.wait_time_total,
            wait_time_max=counts.wait_time_max,
            timeouts=counts.timeouts,
            connect_failures=counts.connect_failures,
            opened=dict(counts.opened),
            closed=dict(counts.closed),
        )
        return stats if self.replicas is None else self.replicas.add_to(stats)

    @property
    def all_pools(self) -> "list[SharedPool]":
        """This one, and those of its replicas."""
        return [self, *(self.replicas.pools if self.replicas else ())]

    def reopen(self) -> None:
        for pool in self.all_pools:
            pool.closed = False

    def retire(self, reason: str) -> None:
        """Close the idle connections now, and the lent ones when they come back."""
        for pool in self.all_pools:
            pool.engine_state.retire(reason)
            pool._everywhere(LoopPool.sweep)

    def dispose(self) -> None:
        self.reopen()
        if self.replicas is not None:
            self.replicas.stop()
        self.retire("disposed")
        for pool in self.all_pools:
            pool._until_closed_ones_are_gone()
        if self.replicas is not None:
            self.replicas.stopped()

    def _until_closed_ones_are_gone(self) -> None:
        loop_pool = self.loop_pool()
        loop_pool.until(
            lambda: not (loop_pool.slots.closing or loop_pool.slots.checking), CLEANUP_TIMEOUT
        )

    def close(self, timeout: float | None) -> None:
        pools, started = self.all_pools, monotonic()
        for pool in pools:
            pool.closed = True
        for listener in list(self.listeners):
            listener.stop()
        for pool in pools:
            pool._everywhere(LoopPool.sweep)
        loop_pools = [pool.loop_pool() for pool in pools]
        try:
            for loop_pool in loop_pools:
                left = None if timeout is None else max(0.0, started + timeout - monotonic())
                loop_pool.until(partial(_has_no_loans, loop_pool), left)
        finally:
            if self.replicas is not None:
                self.replicas.stop()
            for loop_pool in loop_pools:
                loop_pool.connector.stop()
                loop_pool.recall()
        for loop_pool in loop_pools:
            loop_pool.until(partial(_is_empty, loop_pool), CLEANUP_TIMEOUT)
        if self.replicas is not None:
            self.replicas.stopped()

    def _living(self) -> list[LoopPool]:
        return [
            loop_pool
            for loop_context, loop_pool in list(self._loop_pools.items())
            if not loop_context.ended
        ]

    def _everywhere(self, action: Callable[[LoopPool], None]) -> None:
        for loop_pool in self._living():
            if loop_pool.loop_context.is_here():
                action(loop_pool)
            else:
                loop_pool.loop_context.call_soon(partial(action, loop_pool))


def _has_no_loans(loop_pool: LoopPool) -> bool:
    return not loop_pool.slots.lent


def _is_empty(loop_pool: LoopPool) -> bool:
    return loop_pool.slots.room == loop_pool.options.max_size
