"""Transaction blocks and savepoints."""

from typing import Any

from sqlalchemy import exc

from asyncdb import errors
from asyncdb.aio.scope import Lease, Scope
from asyncdb.drivers.aio.base import Driver
from asyncdb.drivers.values import JOINING, Owner, Traits
from asyncdb.runtime import on_asyncio as runtime

_LEFT_OPEN = (
    "Nothing was committed: an inner block is still open, in a generator that was not finished."
    " Close the generator before the transaction ends"
)
_STRAY = (
    "Writes on this connection were rolled back: a call on driver_connection opened a transaction,"
    " which they joined and nobody committed. Commit it there, or make such calls inside"
    " transaction()"
)
_IN_FAILED_TRANSACTION = "25P02"


def checked_traits(driver: Driver, *choices: Traits) -> Traits:
    """For each trait the first choice that sets it, checked, or else the connection's own."""
    columns = zip(*choices, driver.traits, strict=True)
    asked = Traits(*(next((v for v in column if v is not None), None) for column in columns))
    level = asked.isolation
    if level is not None:
        level = str(level).replace("_", " ").upper()
        if level not in driver.isolation_levels:
            raise exc.ArgumentError(
                f"{asked.isolation!r} is no isolation level for a transaction on"
                f" {driver.database}, which has {', '.join(driver.isolation_levels)}"
            )
    if asked.deferrable and not driver.has_deferrable:
        raise errors.not_supported(f"{driver.database} has no deferrable transactions")
    return asked._replace(isolation=level)


class Block:
    """A transaction, or a savepoint inside one. Yields its scope.

    With `only_if_none`, it adds nothing to a transaction that is open already.
    """

    def __init__(self, scope: Scope, asked: Traits, *, only_if_none: bool = False) -> None:
        self._outer = scope
        self._asked = asked
        self._only_if_none = only_if_none
        self._link = scope.lease.link
        self._savepoint: str | None = None
        self._commits_outer = False
        self._epoch = 0
        self.scope: Scope | None = None

    async def __aenter__(self) -> Scope:
        parent = await self._outer.take()
        try:
            traits, driver = parent.current_traits(), self._link.driver
            joins = driver.has_explicit_begin and not parent.lease.inherits_transaction
            if traits is None and joins and self._link.is_in_transaction:
                traits = JOINING
            if traits is None and driver.holds_users_work and self._is_plain(parent.lease):
                # Nothing but a commit can store our work, so the user's goes with it. A failure
                # undoes only ours.
                traits, self._commits_outer = driver.traits, not self._only_if_none
            if traits is None:
                traits = checked_traits(driver, self._asked, parent.lease.defaults)
                await self._begin(parent.lease, traits)
            elif self._only_if_none:
                parent.lock.release()
                return parent
            else:
                wanted = checked_traits(self._link.driver, self._asked)
                asked = zip(self._asked, wanted, traits, strict=True)
                if any(given is not None and new != old for given, new, old in asked):
                    raise exc.InvalidRequestError(
                        "A nested transaction is a savepoint, and cannot change isolation,"
                        " read_only or deferrable"
                    )
                self._savepoint = f"asyncdb_{parent.depth}"
                await self._command(f"SAVEPOINT {self._savepoint}", traits)
        except BaseException:
            parent.lock.release()
            raise
        self._epoch = self._link.epoch
        self.scope = type(parent)(parent.lease, parent, traits)
        if self._only_if_none:
            self.scope.stream_block = self
        self.scope.enter()
        return self.scope

    def _is_plain(self, lease: Lease) -> bool:
        return self._asked == lease.defaults == Traits() and not lease.inherits_transaction

    async def _begin(self, lease: Lease, traits: Traits) -> None:
        link = self._link
        try:
            if lease.inherits_transaction:
                lease.inherits_transaction = False
                await link.run(link.driver.take_over, (traits,), None, traits)
            elif lease.is_shared or not link.defer_begin(traits):
                await link.begin(traits)
        except BaseException as error:
            link.rollback()
            if not isinstance(error, Exception):
                raise
            raise lease.statements.wrap(error, "BEGIN", None)  # noqa: B904

    async def __aexit__(self, kind: type[BaseException] | None, *exc_info: Any) -> None:
        scope = self.scope
        if scope is None:
            return
        try:
            # A generator that streams is closed when its consumer has had enough. That is no
            # failure, and what the consumer wrote meanwhile was meant to commit by itself.
            had_enough = kind is GeneratorExit and self._only_if_none and not _is_cut_off(scope)
            if kind is None or had_enough:
                await self.commit(scope)
            elif not scope.committed:
                await self._undo(scope, interrupted=not issubclass(kind, Exception | GeneratorExit))
        finally:
            scope.stream_block = None
            scope.leave()

    async def commit(self, scope: Scope) -> None:
        try:
            # Statements that tasks of this block have under way belong to it.
            if not scope.lock.take():
                if scope.child is not None and scope.child.is_entered():
                    raise exc.InvalidRequestError(_LEFT_OPEN)
                await scope.wait_for_lock()
            try:
                if not scope.committed:
                    await self._finish(scope)
                    scope.committed = True
            finally:
                # Before the lock goes, or a waiting thread would begin the transaction anew.
                scope.ended = True
                scope.lock.release()
        except BaseException as error:
            if not scope.committed:
                await self._undo(scope, interrupted=not isinstance(error, Exception))
            raise

    async def _finish(self, scope: Scope) -> None:
        link = self._link
        undone = self._savepoint is not None and link.epoch != self._epoch
        if scope.ended or undone or _is_cut_off(scope):
            raise exc.ResourceClosedError(
                "Nothing was committed: the connection was given back, or an enclosing"
                " transaction rolled back, while this block was open"
            )
        if self._savepoint is not None and not self._commits_outer:
            if link.driver.releases_savepoints or link.doomed:
                try:
                    await self._command(f"RELEASE SAVEPOINT {self._savepoint}", scope.traits)
                except exc.DBAPIError as error:
                    if getattr(error.orig, "sqlstate", None) != _IN_FAILED_TRANSACTION:
                        raise
                    raise errors.not_committed() from error
            if scope.parent is not None and scope.parent.current_traits() is None:
                await note_stray_write(scope.lease)
        elif link.needs_commit():
            try:
                committed = await link.commit()
            except Exception as error:
                raise scope.lease.statements.wrap(error, None, None)  # noqa: B904
            if not committed:
                raise errors.not_committed()
            await link.linger(link.restore_level())

    async def _undo(self, scope: Scope, *, interrupted: bool) -> None:
        link = self._link
        innermost = scope.abort()
        if _is_cut_off(scope):
            return
        if not (runtime.IS_ASYNC or interrupted):
            # Another thread may hold the lock and be just about to send its statement, which
            # must not come after the rollback. A task has no such gap.
            if self._savepoint is None:
                link.rollback()
            if await innermost.lock.acquire(scope.lease.patience):
                innermost.lock.release()
        if self._savepoint is None:
            undone = link.rollback()
            await link.linger(link.restore_level() or undone)
        elif interrupted:
            link.roll_back_to(self._savepoint)
        elif not (link.doomed or link.closed):
            try:
                await self._command(f"ROLLBACK TO SAVEPOINT {self._savepoint}", scope.traits)
                if link.driver.releases_savepoints:
                    await self._command(f"RELEASE SAVEPOINT {self._savepoint}", scope.traits)
            except exc.SQLAlchemyError:
                # The block's own error is the one to raise, but its work must not be committed.
                if not _is_cut_off(scope):
                    link.doom()

    async def _command(self, sql: str, traits: Traits | None) -> None:
        try:
            await self._link.execute(sql, None, traits)
        except Exception as error:
            raise self._outer.lease.statements.wrap(error, sql, None)  # noqa: B904


def _is_cut_off(scope: Scope) -> bool:
    """Whether the connection has passed out of this block's hands, perhaps into another's."""
    outer = scope.parent
    while outer is not None and not outer.ended:
        outer = outer.parent
    return outer is not None or scope.lease.is_over()


async def note_stray_write(lease: Lease) -> None:
    """After work outside any block, which was meant to commit by itself.

    psycopg opens a transaction for any call on its own connection. Our work then joins it, and
    only the user may commit it. `check_stray_write` raises if they never do.
    """
    link, driver = lease.link, lease.link.driver
    is_stray = driver.owner is Owner.NOBODY and driver.has_explicit_begin and driver.in_transaction
    if is_stray and not driver.in_drivers_block:
        try:
            number = await link.run(driver.written_so_far, (), None, None, harmless=True)
        except Exception as error:
            raise lease.statements.wrap(error, None, None)  # noqa: B904
        lease.stray_transaction = number or lease.stray_transaction


async def check_stray_write(lease: Lease) -> None:
    """When the connection is about to go back."""
    link, number, lease.stray_transaction = lease.link, lease.stray_transaction, None
    if number is None or not link.is_in_transaction or link.driver.in_drivers_block:
        return
    link.claim_transaction()
    link.rollback()
    try:
        undone = await link.run(link.driver.was_undone, (number,), None, None, harmless=True)
    except Exception as error:
        raise lease.statements.wrap(error, None, None)  # noqa: B904
    if undone:
        raise exc.InvalidRequestError(_STRAY)
