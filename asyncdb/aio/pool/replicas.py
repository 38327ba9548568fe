"""Choosing the server for each of a reader's loans.

A replica is chosen only if it is known to have replayed what the reader must see. Positions come
from the `Watch`, in the background, so choosing sends nothing and never waits.
"""

from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import replace
from time import monotonic

from asyncdb.aio.pool.committing import Ledger
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.aio.pool.loop_pool import LoopPool
from asyncdb.aio.pool.probe import Probe
from asyncdb.aio.pool.reading import Reading, ReplicaReading
from asyncdb.aio.pool.shared_pool import SharedPool
from asyncdb.aio.pool.watch import Replica, Watch
from asyncdb.replication.commits import Commits
from asyncdb.replication.consistency import entered
from asyncdb.replication.primary import Primary
from asyncdb.replication.standby import Standby
from asyncdb.stats import PoolStats, ReplicaStats
from asyncdb.values import BoundValues, Result, TransactionSettings

# While reads are kept from the replicas, the servers are asked this often.
_HURRIED = 0.05


class Replicas:
    """A pool's replicas, of which there may be none."""

    def __init__(self, pool: SharedPool, pools: Sequence[SharedPool] = ()) -> None:
        self.pools = pools
        self._pool = pool
        self._ledger = ledger = Ledger()
        self._replicas = [Replica(each, Standby(each.name, ledger.primary)) for each in pools]
        self._watch = Watch(pool, ledger, self._replicas)
        self._reads: Counter[str] = Counter()
        self._retried = 0
        self._stopping: list[Probe] = []
        self._schema = pool.engine_state.schema
        self._ddl = Commits()
        pool.replicas = self
        if pools:
            ledger.on_report, ledger.primary.on_new_timeline = self._judge, self._doubt
            pool.on_set_up, pool.on_connected = self._meet, self._watch.start
            for replica in self._replicas:
                replica.on_connecting = self._watch.start

    @staticmethod
    def of(pool: SharedPool) -> "Replicas":
        return pool.replicas if isinstance(pool.replicas, Replicas) else Replicas(pool)

    @property
    def primary(self) -> Primary:
        return self._ledger.primary

    async def _meet(self, physical: PhysicalConnection) -> None:
        """A new connection is the first to tell of a failover, if the old primary lives on."""
        physical.ledger = self._ledger
        await physical.run(physical.ask_position, (), None, None, harmless=True)

    def _judge(self) -> None:
        for replica in self._replicas:
            replica.standby.judge()

    def _doubt(self) -> None:
        """Another thread may choose a replica before `_judge` has run."""
        for replica in self._replicas:
            replica.standby.lsn = -1

    # Choosing

    def required(self) -> int | None:
        """How far a replica must be for the running task, or None if none will do."""
        scopes, ledger = entered(), self._ledger
        return (scopes[-1] if scopes else ledger.commits).lsn_on(ledger.primary)

    def hurry(self, lsn: int | None, gap: float = _HURRIED) -> None:
        """A read could not go to a replica, for want of this position."""
        latest = self.primary.latest
        if lsn is not None and latest is not None and lsn <= latest.position.lsn:
            self.primary.wanted = max(self.primary.wanted, lsn)
        self._watch.hurry(gap)

    async def acquire(
        self, isolation: str | None = None, avoided: Sequence[Standby] = (), may_begin: bool = True
    ) -> PhysicalConnection:
        """A connection whose `reader` is set. Without `may_begin` it is for a lone statement."""
        if not self._replicas:
            return await self._from_primary("no replicas", may_begin)
        if isolation is not None and str(isolation).upper() == "SERIALIZABLE":
            return await self._from_primary("serializable", may_begin)  # standbys refuse that level
        while (lsn := self.required()) is not None and (choice := self._best(avoided, lsn)):
            replica, loop_pool = choice
            request = loop_pool.request()
            if (physical := request.item) is None:
                physical = await replica.wait(loop_pool, request)
                # A new connection's report may have lowered the position.
                if physical is not None and replica.standby.lsn < lsn:
                    physical.release()
                    physical = None
            if physical is not None:
                if replica.may_lack_ddl or self._pool.engine_state.schema != self._schema:
                    self._follow_schema(replica)
                ReplicaReading(physical, self, replica.standby, lsn, may_begin)
                replica.reads += 1
                return physical
            avoided = (*avoided, replica.standby)
            self._watch.hurry(_HURRIED)
        return await self._from_primary(self._why_not(lsn, avoided), may_begin)

    def _best(self, avoided: Sequence[Standby], lsn: int) -> tuple[Replica, LoopPool] | None:
        """The least busy of those that have `lsn`, and of equals the one that waited longest."""
        now, best, least = monotonic(), None, (0, 0.0)
        for replica in self._replicas:
            standby = replica.standby
            if lsn <= standby.lsn and replica.is_usable(now) and standby not in avoided:
                loop_pool = replica.pool.loop_pool()
                load = len(loop_pool.slots.lent) + len(loop_pool.slots.waiting), replica.last_chosen
                if best is None or load < least:
                    best, least = (replica, loop_pool), load
        if best is not None:
            best[0].last_chosen = now
        return best

    def _follow_schema(self, chosen: Replica) -> None:
        """Drop a replica's prepared statements at each loan, until it has the primary's DDL.

        Once would not do: a reader inside `consistency()` may prepare them again before the replay.
        """
        if (schema := self._pool.engine_state.schema) != self._schema:
            self._schema = schema
            self._ddl.note()
            for replica in self._replicas:
                replica.may_lack_ddl = True
        lsn = self._ddl.lsn_on(self.primary)
        chosen.may_lack_ddl = lsn is None or chosen.standby.lsn < lsn
        chosen.pool.engine_state.schema += 1
        if chosen.may_lack_ddl:
            self.hurry(lsn)

    def _why_not(self, lsn: int | None, avoided: Container[Standby]) -> str:
        now = monotonic()
        if not any(each.is_usable(now) and each.standby not in avoided for each in self._replicas):
            # Otherwise the primary's next connection starts it. After `dispose()` that must come
            # first, or the `first_connect` listeners would run on a replica.
            if self.primary.latest is not None:
                self._watch.start()
            return "unavailable"
        self.hurry(lsn)
        scopes = entered()
        is_token = lsn is None and scopes and not scopes[-1].commits.latest()
        return "token" if is_token else "behind"

    async def _from_primary(self, reason: str, may_begin: bool = True) -> PhysicalConnection:
        physical = await self._pool.acquire()
        if reason == "token" and entered()[-1].lacks_report(self.primary):
            # A request is usually over before the watch's next report, and would keep its token.
            try:
                await physical.run(physical.ask_position, (), None, None, harmless=True)
            except BaseException:
                physical.release()
                raise
        Reading(physical, may_begin)
        self._reads[reason] += 1
        return physical

    async def run_on_primary(
        self, sql: str, parameters: BoundValues, settings: TransactionSettings | None
    ) -> Result:
        """One statement of a loan whose replica has fallen behind."""
        physical, check_in = await self._from_primary("behind"), None
        if self._pool.factory.has_loan_listeners:
            physical, check_in = await self._pool.factory.check_out(None, physical)
        try:
            physical.driver.use_settings(settings)
            return await physical.execute(sql, parameters, None)
        finally:
            if check_in is None:
                physical.release()
            else:
                await check_in()

    def note_retry(self) -> None:
        self._retried += 1
        self._watch.hurry(0.0)

    # For the primary's pool

    def add_to(self, stats: PoolStats) -> PoolStats:
        replicas = tuple(map(_stats_of, self._replicas))
        reads = dict(self._reads + Counter(replica=sum(each.reads for each in replicas)))
        return replace(stats, replicas=replicas, reads=reads, reads_retried=self._retried)

    def stop(self) -> None:
        """The next use starts the watch again, and takes the servers as it finds them."""
        self._stopping += self._watch.stop()
        self.primary.forget()
        for replica in self._replicas:
            replica.forget()

    async def stopped(self) -> None:
        while self._stopping:
            await self._stopping.pop().stopped()


def _stats_of(replica: Replica) -> ReplicaStats:
    standby, pool = replica.standby, replica.pool.stats()
    is_shut = standby.state == "ready" and replica.refusals and not pool.size
    return ReplicaStats(
        name=standby.name,
        state="down" if is_shut else standby.state,
        lag_seconds=standby.lag_seconds,
        lag_bytes=standby.lag_bytes,
        reads=replica.reads,
        size=pool.size,
        in_use=pool.in_use,
        waiting=pool.waiting,
    )
