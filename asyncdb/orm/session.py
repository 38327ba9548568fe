"""AsyncSession and async_sessionmaker: SQLAlchemy's, with blocks that other tasks can see."""

import asyncio
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar

from sqlalchemy import exc, orm
from sqlalchemy.ext import asyncio as ext

from asyncdb.aio.engine.dialect import DialectMixin
from asyncdb.orm import first_get
from asyncdb.orm.changes import keeping_others_changes
from asyncdb.orm.gate import Alone, Block, current_task, in_background
from asyncdb.orm.shortcuts import close_at_once, is_original, plain_get
from asyncdb.orm.sync_session import ending, in_turn, take_turns
from asyncdb.runtime.stepping import call_in_greenlet
from asyncdb.sqlalchemy_private.common import greenlet_spawn
from asyncdb.sqlalchemy_private.sessions import SessionBlockBase, dialects_of

T = TypeVar("T")
S = TypeVar("S", bound=ext.AsyncSession)
P = ParamSpec("P")


class AsyncSession(ext.AsyncSession):
    """SQLAlchemy's AsyncSession, which tasks can share: their calls are served in turn."""

    # It closes the session even if its task is refused meanwhile, since nothing else would.
    _outermost: Block | None = None

    def __init__(self, *args: Any, **kw: Any) -> None:
        super().__init__(*args, **kw)
        self._gate = take_turns(self.sync_session)
        self._blocks: list[Block] = []

    async def __aenter__(self) -> Self:
        block = Block(self._gate)
        if not self._blocks and not self._gate.refuses(current_task()):
            self._outermost = block
        self._blocks.append(block)
        block.open()
        return await super().__aenter__()

    async def __aexit__(self, type_: Any, value: Any, traceback: Any) -> None:
        gate = self._gate
        block = self._blocks.pop() if self._blocks else Block(gate)
        block.leave()
        is_refused, is_busy = gate.refuses(current_task()), gate.is_busy()
        if is_refused and block is not self._outermost:
            return
        if type_ is not None or is_busy:
            block.abandon()
        if not (is_refused or self._is_closed_otherwise()) and self._close_at_once():
            return
        # Closing in another task would wait for a turn that this one holds.
        holds_turn = gate.turns_here().is_taken and not is_busy
        if holds_turn or not (is_refused or is_busy or self.in_transaction()):
            await self.close()
        elif is_refused or is_busy or self._runs_on_asyncdb():
            # A cancellation frees the caller at once, and the closing goes on.
            await asyncio.shield(in_background(self.close()))
        else:
            await super().__aexit__(type_, value, traceback)

    def _is_closed_otherwise(self) -> bool:
        return getattr(self.close, "__func__", None) is not _OUR_CLOSE

    def _close_at_once(self) -> bool:
        gate = self._gate
        # With no turn taken there is no other task to wait for, or to refuse.
        if gate.calls.is_taken or gate.transactions.is_taken:
            return False
        return is_original(super().close) and close_at_once(self.sync_session)

    def _runs_on_asyncdb(self) -> bool:
        """Other dialects cannot be trusted to give their connection back after a cancellation."""
        dialects = dialects_of(self.sync_session)
        return bool(dialects) and all(isinstance(each, DialectMixin) for each in dialects)

    async def close(self) -> None:
        """Close the session. Other tasks that are using it are refused from now on."""
        gate = self._gate
        if gate.refuses(current_task()) or self._close_at_once():
            return
        gate.refuse_others(gate.turns_here())
        if gate.transactions.is_taken:
            gate.refuse_others(gate.transactions)
        if gate.is_busy():
            # A cancellation must not take the closing out of the queue.
            await asyncio.shield(in_background(super().close()))
        else:
            await super().close()

    if not TYPE_CHECKING:  # checkers keep SQLAlchemy's signature, which differs between releases

        @wraps(ext.AsyncSession.get)
        async def get(self, entity: object, ident: object, **kw: object) -> object:
            usual, session = super().get, self.sync_session
            if kw or not (is_original(usual) and (plain := plain_get(session, entity, ident))):
                return await usual(entity, ident, **kw)
            return await call_in_greenlet(in_turn, self._gate, first_get.get, session, *plain)

        @wraps(ext.AsyncSession.get_one)
        async def get_one(self, entity: object, ident: object, **kw: object) -> object:
            usual, session = super().get_one, self.sync_session
            if kw or not (is_original(usual) and (plain := plain_get(session, entity, ident))):
                return await usual(entity, ident, **kw)
            found = await call_in_greenlet(in_turn, self._gate, first_get.get, session, *plain)
            if found is None:
                raise exc.NoResultFound("No row was found when one was required")
            return found

    async def run_sync(
        self, fn: Callable[Concatenate[orm.Session, P], T], *arg: P.args, **kw: P.kwargs
    ) -> T:
        """Call `fn(session)` in a greenlet. No other task's call comes between its own."""
        async with Alone(self._gate):
            return await super().run_sync(fn, *arg, **kw)

    def begin(self) -> ext.AsyncSessionTransaction:
        """Begin a transaction. As a block, it first waits for any other task's such block."""
        return _TransactionBlock(self)

    def begin_nested(self) -> ext.AsyncSessionTransaction:
        """Set a savepoint. As a block, it keeps out the tasks that were not started inside it."""
        return _TransactionBlock(self, nested=True)

    def get_transaction(self) -> ext.AsyncSessionTransaction | None:
        """The outermost transaction, if one has begun."""
        return _taking_turns(super().get_transaction())

    def get_nested_transaction(self) -> ext.AsyncSessionTransaction | None:
        """The innermost savepoint, if there is one."""
        return _taking_turns(super().get_nested_transaction())


_OUR_CLOSE = AsyncSession.close


class _Transaction(ext.AsyncSessionTransaction):
    __slots__ = ()

    session: AsyncSession

    def _started(self) -> orm.SessionTransaction:
        if self.sync_transaction is None:
            raise ext.exc.AsyncContextNotStarted("Await this transaction, or enter its block")
        return self.sync_transaction

    async def commit(self) -> None:
        def commit() -> None:
            with keeping_others_changes(self.session.sync_session):
                self._started().commit()

        await greenlet_spawn(in_turn, self.session._gate, commit)

    async def rollback(self) -> None:
        await greenlet_spawn(ending, self.session._gate, self._started().rollback)


def _taking_turns(found: ext.AsyncSessionTransaction | None) -> ext.AsyncSessionTransaction | None:
    if type(found) is ext.AsyncSessionTransaction:
        found.__class__ = _Transaction
    return found


class _TransactionBlock(_Transaction):
    __slots__ = ("_block",)

    async def __aenter__(self) -> ext.AsyncSessionTransaction:
        block = self._block = Block(self.session._gate)
        # A savepoint that other tasks' statements ran in would undo those too.
        await (block.open_alone() if self.nested else block.open_transaction())
        try:
            return await super().__aenter__()
        except BaseException:
            await block.end(None)
            raise

    async def __aexit__(self, type_: Any, value: Any, traceback: Any) -> None:
        if not hasattr(self, "_block"):  # it was awaited, and not entered
            self._block = Block(self.session._gate)
        error = None if type_ is None else value or type_()
        await self._block.end(error, partial(self._finish, self._started()))

    def _finish(self, transaction: orm.SessionTransaction, error: BaseException | None) -> None:
        if error is not None:
            transaction.__exit__(type(error), error, error.__traceback__)
            return
        with keeping_others_changes(self.session.sync_session):
            transaction.__exit__(None, None, None)


class _SessionBlock(SessionBlockBase[S]):
    """`sessionmaker.begin()`. SQLAlchemy's shields the commit, and so ignores a cancellation."""

    __slots__ = ()

    async def __aenter__(self) -> S:
        session = self.async_session
        await session.__aenter__()
        try:
            return await super().__aenter__()
        except BaseException as error:
            await session.__aexit__(type(error), error, error.__traceback__)
            raise

    async def __aexit__(self, type_: Any, value: Any, traceback: Any) -> None:
        session = self.async_session
        assert isinstance(session, AsyncSession)
        if not session._runs_on_asyncdb():
            # SQLAlchemy ends the blocks in another task, whose context is only a copy.
            assert isinstance(self.trans, _TransactionBlock)
            blocks = self.trans._block, session._blocks[-1]
            for block in blocks:
                block.leave()
            await super().__aexit__(type_, value, traceback)
            return
        try:
            await self.trans.__aexit__(type_, value, traceback)
        except BaseException as error:
            type_, value, traceback = type(error), error, error.__traceback__
            raise
        finally:
            await session.__aexit__(type_, value, traceback)


class async_sessionmaker(ext.async_sessionmaker[S]):
    """SQLAlchemy's async_sessionmaker, whose sessions tasks can share whatever their `class_`."""

    def __init__(self, bind: Any = None, *, class_: Any = AsyncSession, **kw: Any) -> None:
        super().__init__(bind, class_=_with_ours(class_), **kw)

    def begin(self) -> SessionBlockBase[S]:
        """A block with a new session, which commits and closes at its end."""
        session = self()
        return _SessionBlock(session) if isinstance(session, AsyncSession) else super().begin()


@cache
def _with_ours(class_: Any) -> Any:
    """A subclass such as SQLModel's gets asyncdb's between itself and SQLAlchemy's."""
    if class_ is ext.AsyncSession:
        return AsyncSession
    is_subclass = isinstance(class_, type) and issubclass(class_, ext.AsyncSession)
    if not is_subclass or issubclass(class_, AsyncSession):
        return class_
    return type(class_.__name__, (class_, AsyncSession), {"__module__": class_.__module__})


# Libraries such as polars tell SQLAlchemy's objects by the module of their class.
AsyncSession.__module__ = async_sessionmaker.__module__ = ext.AsyncSession.__module__
