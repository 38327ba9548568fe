"""Running a coroutine inside a greenlet, so that SQLAlchemy's blocking code can wait there.

Each step of the coroutine runs in the greenlet, and whatever it yields is passed on to its task
unchanged. So it stays in the same task and context, and is cancelled as it would be otherwise.
"""

import threading
import types
from collections.abc import Awaitable, Callable, Coroutine, Generator
from typing import Any, TypeVar, TypeVarTuple

import greenlet  # type: ignore[import-untyped]

from asyncdb.sqlalchemy_private.sessions import new_waiting_greenlet

T = TypeVar("T")
Args = TypeVarTuple("Args")

_MOST_SPARES = 100


class _Stepper:
    """What runs in a greenlet: one step of a coroutine, each time that it is switched to.

    It must not refer to its greenlet, which the garbage collector could then never free.
    """

    __slots__ = ("ending", "steps", "thrown", "yielded")

    steps: Coroutine[object, None, Any]

    def __init__(self) -> None:
        self.yielded: object = None
        # What to throw in at the next step, and what the coroutine raised, StopIteration included.
        self.thrown: BaseException | None = None
        self.ending: BaseException | None = None

    def serve(self) -> None:
        while True:
            try:
                if self.thrown is None:
                    self.yielded = self.steps.send(None)
                else:
                    self.yielded = self.steps.throw(self.thrown)
            except BaseException as error:
                self.ending = error
            self.thrown = None
            greenlet.getcurrent().parent.switch(self)

    def finish(self) -> Any:
        """Give the coroutine's result or raise its error, keeping nothing of it."""
        del self.steps
        try:
            if isinstance(self.ending, StopIteration):
                return self.ending.value
            assert self.ending is not None
            context = self.ending.__context__
            try:
                raise self.ending
            finally:
                # Raising it again replaces its context with any error that the caller is handling.
                if context is not None:
                    self.ending.__context__ = context
        finally:
            self.ending = self.yielded = None


class _Spares(threading.local):
    """A new greenlet must map memory for its stack, which costs more than a request's switches."""

    def __init__(self) -> None:
        self.pairs: list[tuple[greenlet.greenlet, _Stepper]] = []


_spares = _Spares()


async def _awaiting(awaitable: Awaitable[T]) -> T:
    return await awaitable


@types.coroutine
def step_in_greenlet(
    awaitable: Awaitable[T], on_wait: Callable[[types.FrameType | None], None]
) -> Generator[object, None, T]:
    """`on_wait` gets the stack of blocking code that waits, and None when the coroutine does."""
    if _spares.pairs:
        worker, stepper = _spares.pairs.pop()
    else:
        worker = new_waiting_greenlet((stepper := _Stepper()).serve)
    stepper.steps = _awaiting(awaitable)
    worker.gr_context = greenlet.getcurrent().gr_context
    while True:
        wanted = _child(worker).switch()
        # Blocking code hands over what it wants to have awaited. A finished step gives the stepper.
        while wanted is not stepper:
            try:
                on_wait(worker.gr_frame)
                value = yield from _awaiting(wanted).__await__()
            except BaseException as error:
                wanted = _child(worker).throw(type(error), error, error.__traceback__)
            else:
                wanted = _child(worker).switch(value)
        if stepper.ending is not None:
            break
        on_wait(None)
        try:
            yield stepper.yielded
        except BaseException as error:
            stepper.thrown = error
    worker.gr_context = None
    if len(_spares.pairs) < _MOST_SPARES:
        _spares.pairs.append((worker, stepper))
    result: T = stepper.finish()
    return result


def call_in_greenlet(function: Callable[[*Args], T], *args: *Args) -> Awaitable[T]:
    """Like SQLAlchemy's `greenlet_spawn`, in a greenlet that is used again."""
    return step_in_greenlet(_calling(function, args), _ignore)


async def _calling(function: Callable[[*Args], T], args: tuple[*Args]) -> T:
    return function(*args)


def _ignore(stack: object) -> None:
    pass


def _child(worker: greenlet.greenlet) -> greenlet.greenlet:
    """It must come back here, and the garbage collector may close a coroutine in any greenlet."""
    worker.parent = greenlet.getcurrent()
    return worker
