"""Keeping up with where a primary and its replicas are, and acting when a replica fails."""

import logging
from collections.abc import Callable, Sequence
from time import monotonic

from asyncdb import errors
from asyncdb.aio.drivers.postgres.positions import ask_standby, send_on_wal
from asyncdb.aio.pool.committing import Ledger
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.aio.pool.loop_pool import LoopPool
from asyncdb.aio.pool.probe import ANSWER_TIMEOUT, INTERVAL, Probe, pause_after
from asyncdb.aio.pool.reading import Reading
from asyncdb.aio.pool.shared_pool import SharedPool
from asyncdb.aio.pool.slots import Request
from asyncdb.replication.standby import Standby
from asyncdb.runtime import on_asyncio as runtime

_log = logging.getLogger("asyncdb")


class Replica:
    """One replica's pool, and what is known of its server."""

    def __init__(self, pool: SharedPool, standby: Standby) -> None:
        self.pool = pool
        self.standby = standby
        self.reads = 0
        self.last_chosen = 0.0
        self.may_lack_ddl = False
        # This may be the first use in an event loop, which needs probes of its own.
        self.on_connecting: Callable[[], object] = lambda: None
        # A server that answers its probe may yet give no more connections, as when it is full. This
        # is how often in a row that has happened, and when a caller may ask for one again.
        self.refusals = 0
        self._connects_at = 0.0
        pool.has_alternatives = True
        pool.on_set_up, pool.on_refused = self.meet, self._note_refusal

    def is_usable(self, now: float) -> bool:
        if now >= self.standby.usable_until:
            return False
        if not self.refusals:
            return True
        slots = self.pool.loop_pool().slots
        return bool(slots.idle) or (now >= self._connects_at and not slots.opening)

    async def wait(
        self, loop_pool: LoopPool, request: Request[PhysicalConnection]
    ) -> PhysicalConnection | None:
        """None if the caller should go elsewhere. It stays only to wait for other borrowers."""
        slots, most = loop_pool.slots, loop_pool.options.max_size
        try:
            if slots.live >= most:
                return await loop_pool.wait(request)
            self.on_connecting()
            async with runtime.limit(ANSWER_TIMEOUT):
                return await loop_pool.wait(request)
        except errors.PoolClosed:
            raise
        except (errors.PoolTimeout, TimeoutError) as error:
            now = monotonic()
            is_busy = slots.live >= most and now < self.standby.usable_until
            if is_busy and isinstance(error, errors.PoolTimeout):
                raise
            if slots.opening and now - request.since > INTERVAL:
                self._note_refusal(TimeoutError("timed out"))
        except Exception:
            pass  # the connector or the probe has dealt with it
        return None

    def _note_refusal(self, error: Exception) -> None:
        """While the replica is left out anyway, its probe decides when to try again."""
        now = monotonic()
        if self._connects_at <= now < self.standby.usable_until:
            self.refusals += 1
            self._connects_at = now + pause_after(error, self.refusals)
            if self.refusals == 1:
                _log.warning("the replica %s gives no new connection: %s", self.standby.name, error)

    def forget(self) -> None:
        self.standby.forget()
        self.refusals, self._connects_at, self.pool.has_connected = 0, 0.0, False

    async def meet(self, physical: PhysicalConnection) -> None:
        """A new connection may be to a server that has started again, from an earlier position."""
        report = await physical.run(ask_standby, (physical.driver,), None, None, harmless=True)
        physical.server_started = report.started
        self.refusals, self._connects_at = 0, 0.0
        self.standby.learn(report)

    async def ask(self, physical: PhysicalConnection) -> bool:
        self.standby.learn(await ask_standby(physical.driver))
        return True

    def failed(self, error: Exception, times: int) -> None:
        """Send its waiting callers elsewhere, and free those that a silent server is holding."""
        self.standby.fail(error)
        self.pool.engine_state.doubted_at = monotonic()
        loop_pool = self.pool.loop_pool()
        lent = loop_pool.turn_away(error)
        if not isinstance(error, TimeoutError):
            return
        for physical in lent:
            # A lone read is run again. Other work is given up only once a new connection has met
            # with silence too, and never for a pooler's, which may only mean that it is busy.
            is_lone = isinstance(physical.reader, Reading) and physical.reader.is_lone
            if is_lone or (times > 1 and not physical.driver.pooled):
                physical.break_off()


class Watch:
    """A probe for each server, in each event loop that uses the pool."""

    def __init__(self, pool: SharedPool, ledger: Ledger, replicas: Sequence[Replica]) -> None:
        self._pool, self._ledger, self._replicas = pool, ledger, replicas
        self._probes: dict[runtime.LoopContext, list[Probe]] = {}
        # The primary's flushed position, since when it has stood, and whether it was asked to move.
        self._flushed, self._flushed_since, self._was_prodded = 0, 0.0, False

    def start(self) -> list[Probe]:
        """Only once the primary has connected, since SQLAlchemy sets its dialect up there."""
        loop_context = runtime.current_loop_context()
        if (probes := self._probes.get(loop_context)) is not None:
            return probes
        if self._pool.closed or not self._pool.has_connected:
            return []
        for other in list(self._probes):
            if other.ended:
                self._probes.pop(other, None)
        probes = []
        if self._probes.setdefault(loop_context, probes) is probes:
            probes.append(Probe(self._pool, self._ask_primary, self._primary_failed))
            probes += [Probe(each.pool, each.ask, each.failed) for each in self._replicas]
        return probes

    def hurry(self, gap: float) -> None:
        for probe in self.start():
            probe.hurry(gap)

    def stop(self) -> list[Probe]:
        stopped, self._probes = self._probes, {}
        probes = [probe for where, some in stopped.items() if not where.ended for probe in some]
        for probe in probes:
            probe.stop()
        return probes

    async def _ask_primary(self, physical: PhysicalConnection) -> bool:
        if not await self._ledger.ask(physical.driver, physical.connected_at):
            return False
        primary = self._ledger.primary
        if (report := primary.latest) is None:
            return True
        if report.flushed != self._flushed:
            self._flushed, self._flushed_since = report.flushed, report.asked_at
            self._was_prodded = False
        is_stuck = not self._was_prodded and report.asked_at - self._flushed_since >= INTERVAL / 2
        if is_stuck and report.flushed < primary.wanted <= report.position.lsn:
            self._was_prodded = True
            await send_on_wal(physical.driver)
        return True

    def _primary_failed(self, error: Exception, times: int) -> None:
        if times == 2:
            _log.warning("cannot learn the primary's position, and will keep trying: %r", error)
