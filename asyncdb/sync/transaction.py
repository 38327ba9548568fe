# Generated from asyncdb/aio/transaction.py by `make generate`. Do not edit.
"""Transaction blocks and savepoints."""

from typing import Any

from sqlalchemy import exc

from asyncdb import errors
from asyncdb.drivers.sync.base import Driver
from asyncdb.drivers.values import Traits
from asyncdb.sync.scope import Scope

_ABORTED = (
    "The transaction was rolled back, not committed: a statement in it failed, and the error was"
    " caught inside the block. To go on after an error, put the statement in a nested one"
)


def _traits(driver: Driver, asked: Traits) -> Traits:
    """What was asked for, checked, over the connection's own settings."""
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
    given = zip((level, *asked[1:]), driver.traits, strict=True)
    return Traits(*(default if value is None else value for value, default in given))  # type: ignore[arg-type]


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
        self.scope: Scope | None = None

    def __enter__(self) -> Scope:
        parent = self._outer.take()
        try:
            traits = parent.current_traits()
            if traits is None and self._link.driver.in_transaction:
                traits = Traits()  # begun by the user's own BEGIN
            if traits is None:
                traits = _traits(self._link.driver, self._asked)
            elif self._only_if_none:
                parent.lock.release()
                return parent
            else:
                wanted = _traits(self._link.driver, self._asked)
                asked = zip(self._asked, wanted, traits, strict=True)
                if any(given is not None and new != old for given, new, old in asked):
                    raise exc.InvalidRequestError(
                        "A nested transaction is a savepoint, and cannot change isolation,"
                        " read_only or deferrable"
                    )
                self._savepoint = f"asyncdb_{parent.depth}"
                self._command(f"SAVEPOINT {self._savepoint}", traits)
        except BaseException:
            parent.lock.release()
            raise
        self.scope = Scope(parent.lease, parent, traits)
        self.scope.enter()
        return self.scope

    def __exit__(self, kind: type[BaseException] | None, *exc_info: Any) -> None:
        scope = self.scope
        if scope is None:
            return
        committed = False
        try:
            if kind is None:
                self._commit(scope)
                committed = True
            else:
                self._undo(scope, interrupted=not issubclass(kind, Exception))
        finally:
            scope.leave(committed)

    def _commit(self, scope: Scope) -> None:
        try:
            # Statements that tasks of this block have under way belong to it.
            if not scope.lock.take():
                scope.lock.acquire()
            try:
                self._finish(scope)
            finally:
                scope.lock.release()
        except BaseException as error:
            self._undo(scope, interrupted=not isinstance(error, Exception))
            raise

    def _finish(self, scope: Scope) -> None:
        link = self._link
        if _is_cut_off(scope):
            raise exc.ResourceClosedError(
                "Nothing was committed: the connection was given back, or an enclosing"
                " transaction rolled back, while this block was open"
            )
        if self._savepoint is not None:
            if link.driver.releases_savepoints or link.doomed:
                self._command(f"RELEASE SAVEPOINT {self._savepoint}", scope.traits)
        elif link.has_transaction:
            try:
                committed = link.commit()
            except Exception as error:
                raise scope.lease.statements.wrap(error, None, None)  # noqa: B904
            if not committed:
                raise exc.InternalError(None, None, RuntimeError(_ABORTED))

    def _undo(self, scope: Scope, *, interrupted: bool) -> None:
        link = self._link
        scope.ended = True
        if _is_cut_off(scope):
            return
        if self._savepoint is None:
            link.linger(link.rollback())
        elif interrupted:
            # Going back to the savepoint would keep the caller waiting for the server.
            link.doom()
        elif not (link.doomed or link.closed):
            try:
                self._command(f"ROLLBACK TO SAVEPOINT {self._savepoint}", scope.traits)
                if link.driver.releases_savepoints:
                    self._command(f"RELEASE SAVEPOINT {self._savepoint}", scope.traits)
            except exc.SQLAlchemyError:
                # The block's own error is the one to raise, but its work must not be committed.
                if not _is_cut_off(scope):
                    link.doom()

    def _command(self, sql: str, traits: Traits | None) -> None:
        try:
            self._link.execute(sql, None, traits)
        except Exception as error:
            raise self._outer.lease.statements.wrap(error, sql, None)  # noqa: B904


def _is_cut_off(scope: Scope) -> bool:
    """Whether the connection has passed out of this block's hands, perhaps into another's."""
    outer = scope.parent
    while outer is not None and not outer.ended:
        outer = outer.parent
    return outer is not None or scope.lease.is_over()
