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
from asyncdb.aio.pool import connector, loop_pool
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.aio.pool.diagnostics import Counts
from asyncdb.errors import Diagnosis, mark
from asyncdb.runtime.on_asyncio import Event
from asyncdb.settings.pool import UNLIMITED, PoolOptions
from asyncdb.values import EngineState


class World:
    """Stands in for the event loop, the clock and the SharedPool: rules decide each step."""

    ended = closed = has_connected = has_alternatives = False
    on_connected = on_refused = None
    name = ""

    def __init__(self, options):
        self.options, self.engine_state, self.counts, self.factory = (
            options,
            EngineState(None),
            Counts(),
            self,
        )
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
        self.links.append(FakeConnection(self))
        return self.links[-1]

    async def close(self, physical):
        physical.terminate()


class Timer:
    def __init__(self, world, at, callback):
        self.at, self.callback = at, callback
        self.cancel = lambda: self in world.timers and world.timers.remove(self)


class Job:
    def __init__(self, work, after):
        self.work, self.after, self.done = work, after, Event()


class FakeConnection(PhysicalConnection):
    closed = dirty = False
    retiring = None

    def __init__(self, world):
        self.world, self.driver, self.generation = world, self, world.engine_state.generation

    def looks_alive(self):
        return not self.closed

    def reset_for_reuse(self):
        return not self.dirty

    async def cleaned_up(self):
        await self.check(0)

    async def check(self, limit):
        self.closed = self.closed or self.world.failure is not None
        self.last_used = self.world.now

    def terminate(self):
        self.closed = True


class Sleep:
    """A Event that a test can step past."""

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
        for module in (loop_pool, connector):
            self.patch.setattr(module, "monotonic", lambda: world.now)
            self.patch.setattr(module.random, "uniform", lambda low, high: high)
        stand_ins = {"Job": world.job, "Event": Sleep, "limit": lambda seconds: NoLimit()}
        for name, value in {**stand_ins, "holder": lambda: None}.items():
            self.patch.setattr(loop_pool.runtime, name, value)
        self.loop_pool = loop_pool.LoopPool(world, world)
        self.slots = self.loop_pool.slots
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
        request = self.loop_pool.request()
        if request.item is not None:
            assert not self.slots.waiting, "it jumped the queue"
            return self.got(request.item)
        waiting = self.loop_pool.wait(request)
        try:
            self.asleep[next(self.tickets)] = request, waiting, waiting.send(None)
        except PoolTimeout:
            ahead = len(self.slots.waiting) + len(self.slots.lent)
            assert ahead >= self.world.options.max_size + self.world.options.max_waiting

    def got(self, physical):
        assert physical not in self.holding
        self.holding.append(physical)

    @precondition(lambda self: self.asleep)
    @rule(data=st.data(), cancelled=st.booleans())
    def wake(self, data, cancelled):
        ticket = data.draw(st.sampled_from(list(self.asleep)))
        _, waiting, event = self.asleep[ticket]
        if cancelled:
            waiting.close()
        elif event.is_set:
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
        physical = self.holding.pop(data.draw(st.integers(0, len(self.holding) - 1)))
        physical.dirty, physical.closed = state == "dirty", physical.closed or state == "closed"
        self.loop_pool.release(physical)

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

    @precondition(lambda self: self.slots.idle)
    @rule(retire=st.booleans())
    def spoil(self, retire):
        if retire:
            self.world.engine_state.retire("disposed")
        else:
            self.slots.idle[0].closed = True

    @invariant()
    def every_connection_is_in_one_place_within_max_size(self):
        slots = self.slots
        placed = [*slots.idle, *slots.lent, *slots.checking, *slots.closing]
        assert len(placed) == len(set(placed))
        assert {physical for physical in self.world.links if not physical.closed} <= set(placed)
        assert len(placed) + slots.opening <= self.world.options.max_size
        assert len(self.world.jobs) == slots.opening + len(slots.checking) + len(slots.closing)
        handed = {request.item for request, _, _ in self.asleep.values()} - {None}
        assert set(slots.lent) == handed | set(self.holding)

    @invariant()
    def the_first_to_come_is_the_first_served(self):
        answered = [event.is_set for _, _, event in self.asleep.values()]
        assert answered == sorted(answered, reverse=True)
        assert len(self.slots.waiting) == answered.count(False)

    @invariant()
    def nobody_sleeps_beside_a_free_slot_or_past_the_deadline(self):
        slots, world = self.slots, self.world
        if slots.waiting:
            assert world.now <= slots.first_request.since + world.options.timeout + 0.001
            alarm = min(timer.at for timer in world.timers)
            if slots.idle or slots.room:
                assert slots.opening or slots.checking or alarm <= world.now + 0.751


def test_the_bookkeeping_holds_in_any_order_of_events():
    options = settings(max_examples=150, stateful_step_count=60, deadline=None, database=None)
    run_state_machine_as_test(seed(2026)(Lending), settings=options)
