"""Which task may use a session now, and which may never use it again.

One call runs at a time. A savepoint's block, or `run_sync`, keeps the turn while it lasts, and the
tasks that it starts take turns among themselves. When a block ends over tasks that are still at
work, they are refused from then on, or their next call would begin a transaction that nobody owns.
"""

import asyncio
import weakref
from collections.abc import Callable, Coroutine
from contextvars import ContextVar
from typing import Any, cast

from sqlalchemy import exc

from asyncdb.orm.turns import Task, Ticket, Turns
from asyncdb.sqlalchemy_private.common import await_only, greenlet_spawn

# The blocks that the running task is inside, outermost first. Tasks that it starts inherit them.
_entered: ContextVar[tuple["Block", ...]] = ContextVar("asyncdb_session_blocks", default=())
# The loop keeps only weak references to tasks.
_background: set[Task] = set()

# The task in a block may be waiting for the very task that waits for that block.
PATIENCE = 30.0
_REFUSED = (
    "This call was not run: the session, or the transaction that this task took part in, was closed"
    " while the task was still at work, usually because another task failed"
)

Finish = Callable[[BaseException | None], None]


# Sessions are used only in tasks. Each call asks several times, so this is no function of ours.
current_task = cast(Callable[[], Task], asyncio.current_task)


def in_background(work: Coroutine[Any, Any, None]) -> Task:
    task: Task = asyncio.create_task(work, name="asyncdb")
    _background.add(task)
    task.add_done_callback(_background.discard)
    return task


class Gate:
    __slots__ = ("_strays", "calls", "session", "transactions")

    def __init__(self, session: object) -> None:
        # Weak, since a context may keep a block, and so its gate, after the session is gone.
        self.session = weakref.ref(session)
        self.calls = Turns()
        # Of `begin()` blocks only. A fixture may hold one open for a test in another task, so
        # other calls do not wait for it.
        self.transactions = Turns()
        self._strays: weakref.WeakSet[Task] | None = None

    def turns_here(self) -> Turns:
        turns = self.calls
        for block in _entered.get():
            if block.gate is self and block.inner is not None:
                turns = block.inner
        return turns

    def is_busy(self) -> bool:
        """Whether a call by the running task would have to wait."""
        turns = self.turns_here()
        return turns.is_taken and turns.holder is not current_task()

    def refuses(self, task: Task) -> bool:
        for block in _entered.get():
            if block.refuses and block.gate is self and block.opener() is not task:
                return True
        return self._strays is not None and task in self._strays

    def check(self, task: Task) -> None:
        if self.refuses(task):
            raise exc.InvalidRequestError(_REFUSED)

    def is_inside(self, held: Turns) -> bool:
        """Whether the running task is in the block that holds these turns."""
        return any(block.held is held for block in _entered.get())

    def enter(self, task: Task) -> Turns | None:
        """From a greenlet, get the turn, which the caller releases. None if the task has it."""
        turns = self.turns_here()
        if turns.holder is task:
            return None
        self.check(task)
        return turns if turns.take(task) else await_only(self.wait_for(task))

    async def wait_for(self, task: Task, wanted: Turns | None = None) -> Turns | None:
        while (turns := wanted or self.turns_here()).holder is not task:
            self.check(task)
            if turns.take(task):
                return turns
            if await self._granted(turns, task):
                # While this task waited, its block may have ended.
                if (wanted or self.turns_here()) is turns and not self.refuses(task):
                    return turns
                turns.release()
        return None

    async def _granted(self, turns: Turns, task: Task) -> bool:
        ticket = turns.join(task)
        try:
            while True:
                holder = turns.holder if turns.is_held_for_block else None
                if (await asyncio.wait([ticket], timeout=PATIENCE))[0]:
                    return ticket.result()
                if holder is not None and holder is turns.holder:
                    raise exc.InvalidRequestError(
                        f"Waited {PATIENCE:g} s for a block that task {holder.get_name()!r} has"
                        " open on this session. To take part in it, start this task inside it"
                    )
        except BaseException:
            turns.give_up(ticket)
            raise

    def refuse_others(self, turns: Turns) -> None:
        """Refuse the other tasks that have or want the turn, except one whose block this is in."""
        holder = None if self.is_inside(turns) else turns.holder
        if others := {*turns.send_away(), holder} - {None, current_task()}:
            if self._strays is None:
                self._strays = weakref.WeakSet()
            self._strays.update(filter(None, others))


class Block:
    """One `async with` on a session, as the tasks that are started inside it see it."""

    __slots__ = ("gate", "held", "inner", "opener", "refuses")

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        # The turns that the block holds until it ends, and those that are taken inside it.
        self.held: Turns | None = None
        self.inner: Turns | None = None
        self.refuses = False
        self.opener = weakref.ref(current_task())

    def open(self) -> None:
        # A block stays in the contexts that it did not end in, until its session is gone.
        kept = [block for block in _entered.get() if block.gate.session() is not None]
        _entered.set((*kept, self))

    async def open_alone(self, *, is_one_call: bool = False) -> None:
        """Wait for the turn, and keep other tasks out until the end."""
        await self._hold(None)
        if is_one_call and self.held is not None:
            # It waits only for the server, so others may wait for it however long it takes.
            self.held.is_held_for_block = False
        self.inner = Turns()
        self.open()

    async def open_transaction(self) -> None:
        """Wait until no other task is in a `begin()` block."""
        # Inside one, SQLAlchemy will say that a transaction has begun already.
        if not self.gate.is_inside(self.gate.transactions):
            await self._hold(self.gate.transactions)
        self.open()

    async def _hold(self, wanted: Turns | None) -> None:
        self.held = await self.gate.wait_for(current_task(), wanted)
        if self.held is not None:
            self.held.is_held_for_block = True

    def leave(self) -> None:
        # Not a reset by token: a fixture's block may end in another context than it began in.
        _entered.set(tuple(block for block in _entered.get() if block is not self))

    def abandon(self) -> None:
        """Refuse the tasks that are still at work, and those started here that come later."""
        self.refuses = True
        self.gate.refuse_others(self.inner or self.gate.turns_here())

    async def end(self, error: BaseException | None, finish: Finish | None = None) -> None:
        """Call `finish(error)` in a greenlet, once the calls that came before it are over."""
        self.leave()
        task, turns = current_task(), self.inner or self.gate.turns_here()
        if finish is not None and error is not None:
            self.abandon()
        is_held = turns.holder is task
        if not is_held and not turns.take(task):
            ticket = turns.join(None)
            try:
                await asyncio.shield(ticket)
            except BaseException as interruption:
                # The caller is freed. Its place in the queue is kept for a rollback, so that no
                # later commit can store this block's work.
                if finish is not None:
                    self.abandon()
                in_background(self._finish_later(ticket, turns, error or interruption, finish))
                raise
            # Its tasks were still at work, so what they do next would be outside the transaction.
            self.refuses = finish is not None
        # A refused task must neither commit, nor believe that it has.
        refusal = None
        if finish is not None and error is None and self.gate.refuses(task):
            error = refusal = exc.InvalidRequestError(_REFUSED)
            self.refuses = True
        await self._finish(None if is_held else turns, error, finish)
        if refusal is not None:
            raise refusal

    async def _finish_later(
        self, ticket: Ticket, turns: Turns, error: BaseException, finish: Finish | None
    ) -> None:
        await ticket
        await self._finish(turns, error, finish)

    async def _finish(
        self, turns: Turns | None, error: BaseException | None, finish: Finish | None
    ) -> None:
        # `finish` may call the session, and this need not be the task that opened the block.
        for each in (turns, self.held):
            if each is not None:
                each.holder = current_task()
        try:
            if finish is not None:
                await greenlet_spawn(finish, error)
        except BaseException:
            self.refuses = True
            raise
        finally:
            held, inner, self.held, self.inner = self.held, self.inner, None, None
            if inner is not None:
                inner.send_away()
            for each in (turns, held):
                if each is not None:
                    each.release(after_failure=self.refuses or error is not None)


class Alone:
    """Holds the turn around async work that is no transaction of its own."""

    def __init__(self, gate: Gate, *, is_one_call: bool = False) -> None:
        self._gate = gate
        self._is_one_call = is_one_call

    async def __aenter__(self) -> None:
        self._block = Block(self._gate)
        await self._block.open_alone(is_one_call=self._is_one_call)

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        await self._block.end(error)
