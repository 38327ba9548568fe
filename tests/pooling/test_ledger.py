"""The pool's bookkeeping, driven through every order of events that Hypothesis can find."""

import itertools

import pytest
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from asyncdb import PoolTimeout
from asyncdb.aio import lender, opener
from asyncdb.aio.link import Link
from asyncdb.drivers.values import Shared
from asyncdb.errors import Diagnosis, mark
from asyncdb.pooling.stats import Counts
from asyncdb.runtime.on_asyncio import Signal
from asyncdb.settings.pool import UNLIMITED, PoolOptions


class World:
    """Stands in for the event loop, the clock and the Supply, so that a rule decides each step."""

    ended = closed = has_connected = False

    def __init__(self, options):
        self.options, self.shared, self.counts, self.source = options, Shared(None), Counts(), self
        self.now = 100.0
        self.jobs, self.timers, self.links = [], [], []
        self.failure = None

    def is_here(self):
        return True

    def at_end(self, method):
        pass

    def call_later(self, delay, callback):
        self.timers.append(Timer(self, self.now + delay, callback))
        return self.timers[-1]

    def job(self, work, after):
        self.jobs.append(Job(work, after))
        return self.jobs[-1]

    async def open(self):
        if self.failure is not None:
            raise self.failure
        self.links.append(FakeLink(self))
        return self.links[-1]

    async def close(self, link):
        link.terminate()


class Timer:
    def __init__(self, world, at, callback):
        self.at, self.callback = at, callback
        self.cancel = lambda: self in world.timers and world.timers.remove(self)


class Job:
    def __init__(self, work, after):
        self.work, self.after, self.done = work, after, Signal()


class FakeLink(Link):
    closed = dirty = False
    retiring = None

    def __init__(self, world):
        self.world, self.driver, self.generation = world, self, world.shared.generation

    def looks_alive(self):
        return not self.closed

    def reclaim(self):
        return not self.dirty

    async def settled(self):
        await self.check(0)

    async def check(self, limit):
        self.closed = self.closed or self.world.failure is not None
        self.last_used = self.world.now

    def terminate(self):
        self.closed = True


class Sleep:
    """A Signal that a test can step past."""

    is_set = False

    def set(self):
        self.is_set = True

    def wait(self):
        return self

    def __await__(self):
        yield self


class NoLimit:
    async def __aenter__(self):
        pass

    async def __aexit__(self, *exc_info):
        pass


class Lending(RuleBasedStateMachine):
    @initialize(
        max_size=st.integers(1, 4),
        min_size=st.integers(0, 2),
        max_waiting=st.sampled_from([0, 2, UNLIMITED]),
        lifo=st.booleans(),
    )
    def start(self, max_size, min_size, max_waiting, lifo):
        least = min(min_size, max_size)
        options = PoolOptions(least, max_size, least, 5, 60, 20, max_waiting, lifo=lifo)
        world = self.world = World(options)
        self.patch = pytest.MonkeyPatch()
        for module in (lender, opener):
            self.patch.setattr(module, "monotonic", lambda: world.now)
            self.patch.setattr(module.random, "uniform", lambda low, high: high)
        stand_ins = {"Job": world.job, "Signal": Sleep, "limit": lambda seconds: NoLimit()}
        for name, value in {**stand_ins, "holder": lambda: None}.items():
            self.patch.setattr(lender.runtime, name, value)
        self.lender = lender.Lender(world, world)
        self.ledger = self.lender.ledger
        self.tickets = itertools.count()
        self.asleep = {}  # each caller's ticket, to its claim, coroutine and signal
        self.holding = []

    def teardown(self):
        if hasattr(self, "patch"):
            for _, waiting, _ in self.asleep.values():
                waiting.close()
            self.patch.undo()

    @rule()
    def ask(self):
        claim = self.lender.claim()
        if claim.item is not None:
            assert not self.ledger.waiting, "it jumped the queue"
            return self.got(claim.item)
        waiting = self.lender.wait(claim)
        try:
            self.asleep[next(self.tickets)] = claim, waiting, waiting.send(None)
        except PoolTimeout:
            ahead = len(self.ledger.waiting) + len(self.ledger.lent)
            assert ahead >= self.world.options.max_size + self.world.options.max_waiting

    def got(self, link):
        assert link not in self.holding
        self.holding.append(link)

    @precondition(lambda self: self.asleep)
    @rule(data=st.data(), cancelled=st.booleans())
    def wake(self, data, cancelled):
        ticket = data.draw(st.sampled_from(list(self.asleep)))
        _, waiting, signal = self.asleep[ticket]
        if cancelled:
            waiting.close()
        elif signal.is_set:
            try:
                waiting.send(None)
            except StopIteration as stop:
                self.got(stop.value)
            except (PoolTimeout, OSError):
                pass
        else:
            return
        del self.asleep[ticket]

    @precondition(lambda self: self.holding)
    @rule(data=st.data(), state=st.sampled_from(["clean", "dirty", "closed"]))
    def give_back(self, data, state):
        link = self.holding.pop(data.draw(st.integers(0, len(self.holding) - 1)))
        link.dirty, link.closed = state == "dirty", link.closed or state == "closed"
        self.lender.release(link)

    @precondition(lambda self: self.world.jobs)
    @rule(data=st.data(), outcome=st.sampled_from(["fine", "fine", "down", "refused", "cancelled"]))
    def finish_job(self, data, outcome):
        world = self.world
        job = world.jobs.pop(data.draw(st.integers(0, len(world.jobs) - 1)))
        diagnosis = Diagnosis(transient=outcome == "down")
        world.failure = None if outcome == "fine" else mark(OSError(outcome), diagnosis)
        if outcome != "cancelled":
            with pytest.raises(StopIteration):
                job.work().send(None)
        job.after()

    @rule(seconds=st.sampled_from([0.01, 0.3, 2, 30]))
    def let_time_pass(self, seconds):
        world, end = self.world, self.world.now + seconds
        while due := [timer for timer in world.timers if timer.at <= end]:
            timer = min(due, key=lambda timer: timer.at)
            timer.cancel()
            world.now = max(world.now, timer.at) + 1e-6
            timer.callback()
        world.now = max(world.now, end)

    @precondition(lambda self: self.ledger.idle)
    @rule(retire=st.booleans())
    def spoil(self, retire):
        if retire:
            self.world.shared.retire("disposed")
        else:
            self.ledger.idle[0].closed = True

    @invariant()
    def every_connection_is_in_one_place_within_max_size(self):
        ledger = self.ledger
        placed = [*ledger.idle, *ledger.lent, *ledger.tending, *ledger.closing]
        assert len(placed) == len(set(placed))
        assert {link for link in self.world.links if not link.closed} <= set(placed)
        assert len(placed) + ledger.opening <= self.world.options.max_size
        assert len(self.world.jobs) == ledger.opening + len(ledger.tending) + len(ledger.closing)
        handed = {claim.item for claim, _, _ in self.asleep.values()} - {None}
        assert set(ledger.lent) == handed | set(self.holding)

    @invariant()
    def the_first_to_come_is_the_first_served(self):
        answered = [signal.is_set for _, _, signal in self.asleep.values()]
        assert answered == sorted(answered, reverse=True)
        assert len(self.ledger.waiting) == answered.count(False)

    @invariant()
    def nobody_sleeps_beside_a_free_slot_or_past_the_deadline(self):
        ledger, world = self.ledger, self.world
        if ledger.waiting:
            assert world.now <= ledger.first_claim.since + world.options.timeout + 0.001
            alarm = min(timer.at for timer in world.timers)
            if ledger.idle or ledger.room:
                assert ledger.opening or ledger.tending or alarm <= world.now + 0.751


def test_the_bookkeeping_holds_in_any_order_of_events():
    options = settings(max_examples=150, stateful_step_count=60, deadline=None, database=None)
    run_state_machine_as_test(seed(2026)(Lending), settings=options)
