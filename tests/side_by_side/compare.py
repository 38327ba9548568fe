"""Runs a program on stock and on asyncdb, a step at a time, and compares the outcomes."""

import asyncio
import warnings
from collections import Counter
from dataclasses import dataclass, fields, replace

from tests.side_by_side.known import KNOWN
from tests.side_by_side.side import Outcome, Side
from tests.side_by_side.steps import EndSavepoint, GiveBack, Repeat, Rollback, Step

# Little can be learnt in an aborted transaction, so it is ended after this many steps.
_STEPS_WHILE_ABORTED = 2


@dataclass
class Turn:
    step: Step
    key: int
    # The state of stock's transaction before the step: "idle", "open" or "aborted".
    state: str
    stock: Outcome | None = None
    ours: Outcome | None = None

    @property
    def differs(self):
        return self.stock != self.ours


class Difference(AssertionError):
    def __init__(self, run, turn):
        self.turn = turn
        lines = [f"on {run.target}, {turn.step!r} differs in", repr(run.program)]
        for label, one, other in (
            ("stock", turn.stock, turn.ours),
            ("asyncdb", turn.ours, turn.stock),
        ):
            shown = {each.name: getattr(one, each.name) for each in fields(one)}
            shown["committed"] = sorted(one.committed - other.committed)
            if one.events == other.events:
                del shown["events"]
            parts = [
                f"{name}={value!r}" for name, value in shown.items() if value or value is False
            ]
            lines.append(f"{label}: {', '.join(parts) or 'no answer and no error'}")
        super().__init__("\n".join(lines))


def _without_clock(answer):
    """Outside a transaction, asyncpg's answer to "read the clock" varies from run to run.

    Closing a statement that was garbage-collected puts Parse and Bind in different transactions.
    """
    if isinstance(answer, list):
        return [_without_clock(each) for each in answer]
    return replace(answer, rows=None) if getattr(answer, "keys", None) == ("is_now",) else answer


class Run:
    """The entries of known.py get this, to look at the past and to bring the sides into line."""

    def __init__(self, program, target, databases):
        self.program = program
        self.target = target
        self.tally = Counter()
        self._databases = databases
        self._key = 0
        self._start()

    def _start(self):
        # The turns that stock has had, which are all that it takes to bring it to its state.
        self.past = []
        self._start_stock()
        self.ours = Side(self.target, self.program.setup, self._databases[1], is_stock=False)

    def _start_stock(self):
        self.stock = Side(self.target, self.program.setup, self._databases[0], is_stock=True)
        for each in KNOWN:
            if each.amend:
                each.amend(self.stock)

    async def close(self):
        try:
            await self.stock.close()
        finally:
            await self.ours.close()

    async def start_over(self):
        """Go on with the program's next step on new engines and new data."""
        await self.close()
        self._start()

    async def redo(self, turn, *steps):
        """Take the turn back on stock, and run `steps` in its place. The last one is compared."""
        await self.stock.close()
        self._start_stock()
        self.past.pop()
        for earlier in self.past:
            await self.stock.do(earlier.step, earlier.key)
        for step in steps:
            state = self.stock.state
            turn.stock = await self.stock.do(step, turn.key)
            self.past.append(Turn(step, turn.key, state, turn.stock, turn.ours))

    async def play(self):
        aborted_for = 0
        for step in Repeat(1, self.program.steps).unrolled():
            aborted_for = aborted_for + 1 if await self.take(step) == "aborted" else 0
            if aborted_for >= _STEPS_WHILE_ABORTED:
                for remedy in (EndSavepoint("rollback"), Rollback(), GiveBack()):
                    if self.stock.state == "aborted":
                        await self.take(remedy)
                aborted_for = 0
        await self.take(GiveBack())

    async def take(self, step):
        """Returns the state that the step began in."""
        self._key += 100
        turn = Turn(step, self._key, self.stock.state)
        turn.stock = await self.stock.do(step, turn.key)
        turn.ours = await self.ours.do(step, turn.key, turn.stock)
        if self.target.driver == "asyncpg" and self.stock.state == "idle":
            turn.stock, turn.ours = (
                replace(each, answer=_without_clock(each.answer))
                for each in (turn.stock, turn.ours)
            )
        self.past.append(turn)
        self.tally.update(["steps", turn.state, "failed" if turn.stock.error else "worked"])
        for each in KNOWN:
            if each.explain:
                await each.explain(self, turn)
        if turn.differs:
            raise Difference(self, turn)
        return turn.state


def compare(program, target, databases):
    """Raises Difference. Returns how many steps there were of each sort."""

    async def play():
        run = Run(program, target, databases)
        try:
            await run.play()
        finally:
            await run.close()
        return run.tally

    with warnings.catch_warnings():
        # Programs misuse transactions on purpose, and SQLAlchemy warns of that on both sides.
        warnings.simplefilter("ignore")
        return asyncio.run(play())
