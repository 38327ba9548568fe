# Generated from asyncdb/aio/direct/batch_sending.py by `make generate`. Do not edit.
"""Running a batch's statements on a connection, all or nothing.

Where the driver can, they are one flight, with the transaction or savepoint around it. Otherwise
they run inside an ordinary transaction block, in as few flights as the driver allows.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from sqlalchemy import exc

from asyncdb import observing
from asyncdb.sql.statements import Query
from asyncdb.sync.direct.scope import TransactionScope
from asyncdb.sync.direct.transaction import TransactionBlock, checked_tx_options
from asyncdb.sync.drivers.flight import Flight, Frame, Step
from asyncdb.values import Result, TransactionOptions


class Sending:
    """One batch on its way. Each query goes with the step at the same index."""

    def __init__(self) -> None:
        self.queries: list[Query] = []
        self.steps: list[Step] = []
        # An error stands for rows that arrived, but could not be read.
        self.results: list[Result | Exception] = []
        # The index of the statement that failed, if the failure was a statement's.
        self.culprit: int | None = None
        self._may_run_again = False

    def send(self, scope: TransactionScope) -> None:
        # The rollback would also undo what a `checkout` listener began the transaction with.
        may_retry = not scope.checkout.inherits_transaction
        try:
            return self._attempt(scope)
        except exc.DBAPIError:
            if not (may_retry and self._may_run_again):
                raise
        # A migration had outdated a prepared statement, and the first attempt was rolled back.
        self.results, self.culprit = [], None
        self._attempt(scope)

    def _attempt(self, outer: TransactionScope) -> None:
        if self._in_one_flight(outer):
            return
        with TransactionBlock(outer, TransactionOptions()) as block:
            scope = block.take()
            try:
                tx_options = scope.current_tx_options()
                assert tx_options is not None
                for steps in scope.checkout.physical.driver.flights_of(self.steps):
                    self._run(scope, Flight(steps, Frame.NONE), tx_options)
            finally:
                scope.lock.release()

    def _in_one_flight(self, outer: TransactionScope) -> bool:
        """Tells whether the driver could take the whole batch."""
        scope = outer.take()
        checkout = scope.checkout
        physical = checkout.physical
        try:
            frame, tx_options = Frame.SAVEPOINT, scope.current_tx_options()
            if tx_options is None:
                # Only a transaction block knows how to share a connection with others' work.
                is_shared = checkout.is_shared or physical.state.is_exposed
                if is_shared or checkout.inherits_transaction or physical.is_in_transaction:
                    return False
                frame = Frame.TRANSACTION
                tx_options = checked_tx_options(physical.driver, checkout.defaults)
            if physical.closed or not physical.driver.can_frame(self.steps, frame, tx_options):
                return False
            try:
                self._run(scope, Flight(self.steps, frame), tx_options)
            except BaseException as error:
                if frame is Frame.TRANSACTION and not checkout.is_over():
                    undone = physical.rollback()
                    if isinstance(error, Exception):
                        physical.wait_for_cleanup(undone)
                raise
            return True
        finally:
            scope.lock.release()

    def _run(self, scope: TransactionScope, flight: Flight, tx_options: TransactionOptions) -> None:
        physical, statements = scope.checkout.physical, scope.checkout.statements
        driver, first = physical.driver, len(self.results)
        queries = self.queries[first : first + len(flight.steps)]
        if scope.ended or scope.checkout.ended:
            raise exc.ResourceClosedError(
                "Nothing was committed: the connection was given back, or an enclosing"
                " transaction rolled back, while this batch ran"
            )
        driver.met_stale_statement = False
        try:
            if driver.needs_cursor and not physical.closed:
                for index, step in enumerate(flight.steps):
                    flight.culprit = index
                    step.cursor = statements.set_up_cursor(queries[index], driver.native)
                flight.culprit = None
            if flight.frame is Frame.NONE and len(queries) == 1:
                flight.culprit = 0
                result = self._run_alone(scope, flight.steps[0], tx_options)
                self.results.append(statements.returned(queries[0], result))
            else:
                self._fly(scope, flight, tx_options)
                self.results += flight.results
        except Exception as error:
            if flight.culprit is None:
                raise statements.wrap(error, None, None)  # noqa: B904
            self.culprit = first + flight.culprit
            self._may_run_again = driver.met_stale_statement and _are_ordinary(
                self.steps[: self.culprit]
            )
            step = self.steps[self.culprit]
            raise statements.wrap(error, step.sql, step.parameters)  # noqa: B904
        finally:
            if driver.needs_cursor:
                for step in flight.steps:
                    driver.close_cursor(step.cursor)
                    step.cursor = None

    def _run_alone(
        self, scope: TransactionScope, step: Step, tx_options: TransactionOptions
    ) -> Result:
        physical = scope.checkout.physical
        driver, args = physical.driver, (step.sql, step.parameters, tx_options, step.cursor)
        if step.many:
            return physical.run(driver.execute_many, args, step.sql, tx_options)
        return physical.run(driver.execute, (*args, True), step.sql, tx_options)

    def _fly(self, scope: TransactionScope, flight: Flight, tx_options: TransactionOptions) -> None:
        """A flight has no one SQL text, so this does what `run` would do for each statement."""
        physical = scope.checkout.physical
        driver = physical.driver
        physical.state.note_statement()
        if not _are_ordinary(flight.steps):
            driver.doubt_isolation()
        # To `run`, no options mean that the operation commits, and so may be left in doubt.
        commits = flight.frame is Frame.TRANSACTION and not tx_options.read_only
        operation = driver.run_flight, (flight, tx_options), None, None if commits else tx_options
        if observing.observer is None:
            physical.run(*operation)
        else:
            with _spans(observing.observer, driver, flight):
                physical.run(*operation)


def _are_ordinary(steps: Sequence[Step]) -> bool:
    return all(step.is_ordinary for step in steps)


@contextmanager
def _spans(
    observer: observing.Observer, driver: observing.ObservedDriver, flight: Flight
) -> Iterator[None]:
    """One for each statement, as long as the flight. Those before the culprit end well."""
    with ExitStack() as everything:
        spans = [everything.enter_context(ExitStack()) for _ in flight.steps]
        for span, step in zip(spans, flight.steps, strict=True):
            span.enter_context(observer.operation(driver, step.sql))
        try:
            yield
        except Exception:
            for span in spans[: flight.culprit or 0]:
                span.close()
            raise
