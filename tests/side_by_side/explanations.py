"""Judgements of a step's two outcomes, for the entries of known.py.

Each takes the Run and the Turn, and may correct stock's outcome or have stock take the turn again.
"""

from dataclasses import replace

from tests.side_by_side.raw_steps import (
    Cursor,
    CursorMany,
    Dbapi,
    DbapiSet,
    Driver,
    DriverBegin,
    DriverCall,
    DriverEnd,
    DriverState,
)
from tests.side_by_side.statements import SENSITIVE, STATEMENTS
from tests.side_by_side.steps import (
    Answer,
    Begin,
    Block,
    Borrow,
    Cancel,
    EndSavepoint,
    Execute,
    GiveBack,
    Options,
    Outside,
    Rollback,
    Session,
    Step,
)
from tests.side_by_side.two_phase_steps import Recover, TwoPhase

_ON_THE_DRIVER = Driver, DriverBegin, DriverCall, DriverState


async def returned_in_a_transaction(run, turn):
    tripped = "connection in transaction status" in turn.stock.message
    if isinstance(turn.step, GiveBack) and tripped and turn.ours.error is None:
        turn.stock = replace(turn.ours, committed=turn.stock.committed)
        await run.start_over()


async def rollback_of_nothing(run, turn):
    is_gone = turn.stock.error in ("25P01", "3B001") and turn.ours.error is None
    # SQLAlchemy also rolls back after some errors, and then the second error hides the first.
    is_hiding = turn.differs and turn.ours.error and "ROLLBACK TO SAVEPOINT" in turn.stock.message
    if is_hiding or (is_gone and isinstance(turn.step, Rollback | GiveBack | Session)):
        turn.stock = replace(turn.ours, committed=turn.stock.committed)
        await run.start_over()


async def read_only_through_the_driver(run, turn):
    def sets_read_only(step):
        return isinstance(step, Driver) and "default_transaction_read_only" in step.sql

    refused = turn.stock.error == "25006" and not turn.differs
    if refused and any(sets_read_only(each.step) for each in run.past):
        await run.start_over()


async def cancelled_statement(run, turn):
    if isinstance(turn.step, Cancel):
        turn.stock = replace(turn.stock, events=turn.ours.events)


async def row_count_of_a_batch(run, turn):
    if run.target.driver == "asyncpg" and turn.differs:
        turn.stock = replace(
            turn.stock, answer=_counted(turn.step, turn.stock.answer, turn.ours.answer)
        )


def _counted(step, stock, ours):
    if isinstance(step, Block) and stock and ours:
        return [_counted(*each) for each in zip(step.steps, stock, ours, strict=True)]
    if not (stock and ours):
        return stock
    if isinstance(step, CursorMany):
        return Answer(rowcount=2)
    if isinstance(step, Execute) and (statement := STATEMENTS[step.name]).kind == "batch":
        is_insert = str(statement.clause).lower().startswith("insert")
        return replace(stock, rowcount=len(statement.parameters(0)) if is_insert else ours.rowcount)
    return stock


async def ending_a_prepared_transaction(run, turn):
    if not (isinstance(turn.step, Recover) and turn.differs):
        return
    if turn.state == "idle":
        after_failure = [Rollback()] * turn.stock.message.startswith("PendingRollback")
        await run.redo(turn, *after_failure, replace(turn.step, recover=True))
        turn.stock = replace(turn.stock, events=turn.ours.events) if after_failure else turn.stock
        # On asyncpg, stock sends these commands as statements, for which it begins.
        events = tuple(name for name in turn.stock.events if name not in ("begin", "rollback"))
        if events == turn.ours.events:
            turn.stock = replace(turn.stock, events=events)
    elif turn.ours.error and f"prepared branch {turn.key}" in turn.ours.committed:
        before = run.past[-2].ours.committed | {f"prepared branch {turn.key}"}
        turn.stock = replace(turn.ours, committed=before)
        await run.start_over()


async def nothing_to_prepare(run, turn):
    is_refused = turn.ours.message.startswith(("PendingRollback", "InvalidRequest"))
    if isinstance(turn.step, TwoPhase) and turn.stock.error == "42704" and is_refused:
        turn.stock = replace(turn.ours, committed=turn.stock.committed)
        await run.start_over()


async def block_ended_by_sql(run, turn):
    is_misled = run.target.driver == "asyncpg" and "SAVEPOINT can only" in turn.stock.message
    if is_misled and turn.differs and turn.state == "idle" and run.stock.driver_blocks:
        turn.stock = turn.ours
        await run.start_over()


async def stream_refused_first(run, turn):
    is_refused = run.target.driver == "asyncpg" and turn.ours.error == "25P01"
    # After a COMMIT in SQL, asyncpg 0.31 does not refuse, but loses the portal at its first fetch.
    if is_refused and turn.state == "idle" and turn.stock.error in ("42P01", "34000"):
        turn.stock = replace(turn.stock, error=turn.ours.error)


async def aborted_pipeline(run, turn):
    if "PipelineAborted" in turn.stock.message and turn.ours.error:
        turn.stock = replace(turn.stock, error=turn.ours.error)


class Afresh(Step):
    """From this step on, its statements have a new text, which no cache has seen."""

    step: Step

    async def run(self, side):
        side.renewing = side.key
        try:
            return await self.step.run(side)
        finally:
            side.renewing = None


async def stale_statement(run, turn):
    if not turn.differs:
        return
    is_sensitive = any(repr(name) in repr(turn.step) for name in SENSITIVE)
    # In an aborted transaction, only a statement that is still prepared gets to check its values.
    is_refused = turn.state == "aborted" and turn.stock.error and turn.ours.error == "25P02"
    if is_sensitive or is_refused:
        await run.redo(turn, Afresh(turn.step))
        await row_count_of_a_batch(run, turn)


class Forget(Step):
    async def run(self, side):
        side.latest._prepared_statement_cache.clear()
        side.latest.driver_connection._stmt_cache.clear()


async def deallocated_statement(run, turn):
    # In a `reset` listener the error would not show, but would cost stock its connection.
    has_listener = any(name.startswith("reset") for name in run.program.setup.listeners)
    drops_all = getattr(turn.step, "sql", None) in ("discard all", "deallocate all")
    if has_listener and drops_all and run.target.driver == "asyncpg" and not turn.differs:
        await run.stock.do(Forget(), turn.key)
        run.past.append(replace(turn, step=Forget()))
    if turn.differs and turn.stock.error == "26000" and run.target.driver == "asyncpg":
        await run.redo(turn, Forget(), turn.step)
        await row_count_of_a_batch(run, turn)
    elif turn.differs and turn.ours.error == "26000" and _was_made_to_forget(run):
        # Stock met that error at an earlier statement, which asyncdb happened not to have cached.
        turn.stock = replace(turn.ours, committed=turn.stock.committed)
        if not turn.differs:
            await run.start_over()


def _was_made_to_forget(run):
    return any(isinstance(each.step, Forget) for each in run.past)


async def refused_value(run, turn):
    if getattr(turn.step, "name", None) != "insert many, last refused":
        return
    if not (turn.stock.error and turn.ours.error and turn.ours.committed <= turn.stock.committed):
        return
    # asyncdb may come to the refused value before the server has complained of an earlier row.
    error = "raised" if turn.ours.error == "raised" else turn.stock.error
    kept_fewer = turn.ours.committed != turn.stock.committed
    turn.stock = replace(turn.stock, error=error, committed=turn.ours.committed)
    if turn.differs:
        return
    if kept_fewer:
        await run.start_over()
    elif run.stock.state != "idle":
        await run.take(GiveBack())


def _only_read(run, past):
    """Whether these turns end in a transaction that began with plain reads and has had no more."""
    if not run.target.lazy_begin:
        return False
    for turn in reversed(past):
        if _is_plain_read(turn.step):
            if turn.state == "idle":
                return True
        elif not (isinstance(turn.step, Outside) or _sent_nothing(turn)):
            return False
    return False


def _sent_nothing(turn):
    """Some steps never send. In an aborted transaction, any statement would have failed."""
    # If one of the last two had anything to end, the step that began that is found before it.
    if isinstance(turn.step, Begin | Borrow | Options | EndSavepoint | DriverEnd):
        return turn.state != "idle"
    if isinstance(turn.step, Dbapi | DbapiSet) and turn.stock.error == "raised":
        return True
    return turn.state == "aborted" and turn.stock.error is None


def _is_plain_read(step):
    return isinstance(step, Execute) and STATEMENTS[step.name].kind == "plain read"


async def failed_lazy_read(run, turn):
    if turn.differs and turn.state == "aborted" and _only_read(run, run.past[:-1]):
        # The borrower is still in a transaction, which a statement on the driver must find open.
        reopen = [Cursor("show timezone")] * isinstance(turn.step, _ON_THE_DRIVER)
        await run.redo(turn, Dbapi("rollback"), *reopen, turn.step)


async def set_transaction_after_lazy_read(run, turn):
    if turn.differs and turn.stock.error == "25001" and _only_read(run, run.past[:-1]):
        await run.redo(turn, Dbapi("rollback"), turn.step)


async def lock_of_lazy_read(run, turn):
    if turn.differs and turn.stock.error == "55P03" and _only_read(run, run.past[:-1]):
        # Not a rollback, which would also drop the statements that psycopg has prepared.
        await run.redo(turn, Dbapi("commit"), turn.step)
