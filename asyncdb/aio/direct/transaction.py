"""Transaction blocks and savepoints.

A block holds its parent scope's lock from start to end. If its work was not committed it raises,
and once its connection has been given back it sends nothing more.
"""

from sqlalchemy import exc

from asyncdb import errors
from asyncdb.aio.direct.scope import Checkout, TransactionScope
from asyncdb.aio.drivers.base import Driver
from asyncdb.runtime import on_asyncio as runtime
from asyncdb.values import JOINING, TransactionOptions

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


def checked_tx_options(driver: Driver, *choices: TransactionOptions) -> TransactionOptions:
    """Take each option from the first choice that sets it, or else the driver, and check it."""
    columns = zip(*choices, driver.tx_options, strict=True)
    asked = TransactionOptions(
        *(next((v for v in column if v is not None), None) for column in columns)
    )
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


class TransactionBlock:
    """A transaction, or a savepoint inside one. Yields its scope.

    With `only_if_none`, it adds nothing to a transaction that is open already.
    """

    def __init__(
        self, scope: TransactionScope, asked: TransactionOptions, *, only_if_none: bool = False
    ) -> None:
        self._outer = scope
        self._asked = asked
        self._only_if_none = only_if_none
        self._physical = scope.checkout.physical
        self._savepoint: str | None = None
        self._commits_outer = False
        self._epoch = 0
        self.scope: TransactionScope | None = None

    async def __aenter__(self) -> TransactionScope:
        parent = await self._outer.take()
        try:
            tx_options, driver = parent.current_tx_options(), self._physical.driver
            joins = driver.has_explicit_begin and not parent.checkout.inherits_transaction
            if tx_options is None and joins and self._physical.is_in_transaction:
                tx_options = JOINING
            if tx_options is None and driver.holds_users_work and self._is_plain(parent.checkout):
                # The user has uncommitted work on the driver's connection. The block becomes a
                # savepoint: success commits their work with ours, and failure undoes only ours.
                tx_options, self._commits_outer = driver.tx_options, not self._only_if_none
            if tx_options is None:
                tx_options = checked_tx_options(driver, self._asked, parent.checkout.defaults)
                await self._begin(parent.checkout, tx_options)
            elif self._only_if_none:
                parent.lock.release()
                return parent
            else:
                wanted = checked_tx_options(self._physical.driver, self._asked)
                asked = zip(self._asked, wanted, tx_options, strict=True)
                if any(given is not None and new != old for given, new, old in asked):
                    raise exc.InvalidRequestError(
                        "A nested transaction is a savepoint, and cannot change isolation,"
                        " read_only or deferrable"
                    )
                self._savepoint = f"asyncdb_{parent.depth}"
                await self._command(f"SAVEPOINT {self._savepoint}", tx_options)
        except BaseException:
            parent.lock.release()
            raise
        self._epoch = self._physical.epoch
        self.scope = type(parent)(parent.checkout, parent, tx_options)
        if self._only_if_none:
            self.scope.stream_block = self
        self.scope.enter()
        return self.scope

    def _is_plain(self, checkout: Checkout) -> bool:
        return (
            self._asked == checkout.defaults == TransactionOptions()
            and not checkout.inherits_transaction
        )

    async def _begin(self, checkout: Checkout, tx_options: TransactionOptions) -> None:
        physical = self._physical
        try:
            if checkout.inherits_transaction:
                checkout.inherits_transaction = False
                await physical.run(physical.driver.take_over, (tx_options,), None, tx_options)
            elif checkout.is_shared or not physical.defer_begin(tx_options):
                await physical.begin(tx_options)
        except BaseException as error:
            physical.rollback()
            if not isinstance(error, Exception):
                raise
            raise checkout.statements.wrap(error, "BEGIN", None)  # noqa: B904

    async def __aexit__(self, kind: type[BaseException] | None, *exc_info: object) -> None:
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

    async def commit(self, scope: TransactionScope) -> None:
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
                # Set before the release: a thread that waits for the lock would otherwise find the
                # scope open, and its statement would begin a transaction that nobody ends.
                scope.ended = True
                scope.lock.release()
        except BaseException as error:
            if not scope.committed:
                await self._undo(scope, interrupted=not isinstance(error, Exception))
            raise

    async def _finish(self, scope: TransactionScope) -> None:
        physical = self._physical
        undone = self._savepoint is not None and physical.epoch != self._epoch
        if scope.ended or undone or _is_cut_off(scope):
            raise exc.ResourceClosedError(
                "Nothing was committed: the connection was given back, or an enclosing"
                " transaction rolled back, while this block was open"
            )
        if self._savepoint is not None and not self._commits_outer:
            if physical.driver.releases_savepoints or physical.state.needs_rollback:
                try:
                    await self._command(f"RELEASE SAVEPOINT {self._savepoint}", scope.tx_options)
                except exc.DBAPIError as error:
                    if getattr(error.orig, "sqlstate", None) != _IN_FAILED_TRANSACTION:
                        raise
                    raise errors.not_committed() from error
            if scope.parent is not None and scope.parent.current_tx_options() is None:
                await note_stray_write(scope.checkout)
        elif physical.needs_commit():
            try:
                committed = await physical.commit()
            except Exception as error:
                raise scope.checkout.statements.wrap(error, None, None)  # noqa: B904
            if not committed:
                raise errors.not_committed()
            await physical.wait_for_cleanup(physical.restore_level())

    async def _undo(self, scope: TransactionScope, *, interrupted: bool) -> None:
        physical = self._physical
        innermost = scope.abort()
        if _is_cut_off(scope):
            return
        if not (runtime.IS_ASYNC or interrupted):
            # Another thread may hold the lock and be just about to send its statement, which
            # must not come after the rollback. A task has no such gap.
            if self._savepoint is None:
                physical.rollback()
            if await innermost.lock.acquire(scope.checkout.timeout):
                innermost.lock.release()
        if self._savepoint is None:
            undone = physical.rollback()
            await physical.wait_for_cleanup(physical.restore_level() or undone)
        elif interrupted:
            physical.roll_back_to(self._savepoint)
        elif not (physical.state.needs_rollback or physical.closed):
            try:
                await self._command(f"ROLLBACK TO SAVEPOINT {self._savepoint}", scope.tx_options)
                if physical.driver.releases_savepoints:
                    await self._command(f"RELEASE SAVEPOINT {self._savepoint}", scope.tx_options)
            except exc.SQLAlchemyError:
                # The block's own error is the one to raise, but its work must not be committed.
                if not _is_cut_off(scope):
                    physical.abort_transaction()

    async def _command(self, sql: str, tx_options: TransactionOptions | None) -> None:
        try:
            await self._physical.execute(sql, None, tx_options)
        except Exception as error:
            raise self._outer.checkout.statements.wrap(error, sql, None)  # noqa: B904


def _is_cut_off(scope: TransactionScope) -> bool:
    """Whether an outer block or the checkout has ended, so that others may have the connection."""
    outer = scope.parent
    while outer is not None and not outer.ended:
        outer = outer.parent
    return outer is not None or scope.checkout.is_over()


async def note_stray_write(checkout: Checkout) -> None:
    """Note whether work outside any block, meant to commit by itself, was left uncommitted.

    psycopg opens a transaction for any call on its own connection. Our work then joins it, and
    only the user may commit it. `check_stray_write` raises if they never do.
    """
    physical, driver = checkout.physical, checkout.physical.driver
    is_stray = driver.state.is_unowned and driver.has_explicit_begin and driver.in_transaction
    if is_stray and not driver.in_drivers_block:
        try:
            number = await physical.run(driver.written_so_far, (), None, None, harmless=True)
        except Exception as error:
            raise checkout.statements.wrap(error, None, None)  # noqa: B904
        checkout.stray_transaction = number or checkout.stray_transaction


async def check_stray_write(checkout: Checkout) -> None:
    """Before the connection goes back, roll back, and raise if that undid the noted writes."""
    physical, number = checkout.physical, checkout.stray_transaction
    checkout.stray_transaction = None
    if number is None or not physical.is_in_transaction or physical.driver.in_drivers_block:
        return
    physical.claim_transaction()
    physical.rollback()
    try:
        undone = await physical.run(
            physical.driver.was_undone, (number,), None, None, harmless=True
        )
    except Exception as error:
        raise checkout.statements.wrap(error, None, None)  # noqa: B904
    if undone:
        raise exc.InvalidRequestError(_STRAY)
