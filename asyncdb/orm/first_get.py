"""A new session's `get`, run as the direct API would run it.

It has the connection, the transaction and the SQL that it would have otherwise. What it leaves out
is SQLAlchemy's Connection, execution context and result, which only listeners could see. The
Connection is made if the session goes on to need one, and many requests close before that.
"""

import logging
from collections.abc import Sequence
from time import monotonic

from sqlalchemy import Connection, Engine, exc, orm

from asyncdb.aio.engine.dialect import DialectMixin
from asyncdb.aio.engine.pool import AsyncEnginePool
from asyncdb.aio.pool.connection import PhysicalConnection
from asyncdb.aio.pool.loop_pool import loan_of
from asyncdb.sql.purity import is_plain_read
from asyncdb.sql.statements import Query
from asyncdb.sqlalchemy_private import unopened
from asyncdb.sqlalchemy_private.common import await_only
from asyncdb.sqlalchemy_private.connections import is_stale
from asyncdb.sqlalchemy_private.get import MULTIPLE_ROWS, KeptGet, run_get
from asyncdb.sqlalchemy_private.unopened import Unopened

_log = logging.getLogger("asyncdb")


class Held:
    """The loan of a connection, until it is handed to SQLAlchemy or given back."""

    __slots__ = ("_engine", "physical")

    def __init__(self, engine: Engine, physical: PhysicalConnection) -> None:
        self._engine = engine
        self.physical: PhysicalConnection | None = physical

    def connect(self) -> Connection | None:
        physical, self.physical = self.physical, None
        pool = self._engine.pool
        assert physical is not None and isinstance(pool, AsyncEnginePool)
        if not pool.owns(physical):
            physical.release()
            return None
        pool.keep_for_lend(physical)
        try:
            return self._engine.connect()
        finally:
            pool.unreserve(physical)

    def roll_back_unawaited(self) -> bool:
        """False if giving it back takes SQLAlchemy's own way, for a listener or for a wait."""
        assert self.physical is not None
        return _is_plain(self._engine) and self.physical.roll_back_unawaited()

    def release(self) -> None:
        physical, self.physical = self.physical, None
        if physical is not None:
            physical.release()

    def __del__(self) -> None:
        if self.physical is not None and not self.physical.opened_in.ended:
            loan = loan_of(self.physical)
            held = "" if loan is None else f". It was {loan.describe(monotonic())}"
            _log.warning(
                "a session was dropped without close(); taking its connection back%s", held
            )
            self.release()


def _is_plain(engine: Engine) -> bool:
    pool = engine.pool
    return (
        type(pool) is AsyncEnginePool
        and not pool.has_loan_listeners
        and unopened.is_unwatched(engine)
    )


def get(session: orm.Session, kept: KeptGet, key: Sequence[object]) -> object:
    """In a greenlet that has the session's turn."""
    engine = (
        None if kept.needs_session else unopened.unwatched_engine(type(session).__mro__[1], session)
    )
    if engine is None or session.identity_map or kept.mapper.class_manager.dispatch.load:
        return run_get(session, kept, key)
    pool, dialect = engine.pool, engine.dialect
    if type(pool) is not AsyncEnginePool or pool.has_loan_listeners:
        return run_get(session, kept, key)
    if not (isinstance(dialect, DialectMixin) and (query := _bind(dialect, kept, key))):
        return run_get(session, kept, key)
    transaction = unopened.begin(session)
    loop_pool = pool.shared_pool.loop_pool()
    request = loop_pool.request()
    reserved: PhysicalConnection | Exception
    try:
        reserved = request.item or await_only(loop_pool.wait(request))
    except Exception as error:
        reserved = error
    is_ready = isinstance(reserved, PhysicalConnection) and not is_stale(reserved.record)
    if not (is_ready and session.get_transaction() is transaction):
        # The usual way raises the error, or replaces the connection.
        pool.keep_for_lend(reserved)
        try:
            return run_get(session, kept, key)
        finally:
            pool.unreserve(reserved)
    assert isinstance(reserved, PhysicalConnection)
    table = Unopened(transaction, Held(engine, reserved))
    found = _read(dialect, reserved, table, query)
    if found is None or unopened.add_loaded(session, found):
        return found
    # Another task has added an object with that key meanwhile, and the session must give that one.
    return run_get(session, kept, key)


def _bind(dialect: DialectMixin, kept: KeptGet, key: Sequence[object]) -> Query | None:
    # Oracle's dialect, and a user's subclass, may do more than that for a statement.
    if not dialect.runs_reads_as_given or type(dialect).do_execute is not DialectMixin.do_execute:
        return None
    try:
        query = dialect.statements.bind(
            kept.statement, dict(zip(kept.names, key, strict=True)), None, None
        )
    except exc.NotSupportedError:
        kept.needs_session = True
        return None
    except exc.SQLAlchemyError:
        return None  # the usual way raises it
    return query if is_plain_read(query.entry.shape.compiled, query.sql) else None


def _read(
    dialect: DialectMixin, physical: PhysicalConnection, table: Unopened, query: Query
) -> object:
    driver, sql, parameters = physical.driver, query.sql, query.parameters
    if isinstance(parameters, list):
        parameters = tuple(parameters)
    physical.plain_read = sql
    try:
        if dialect.lazy_begin and physical.may_read_alone():
            result = await_only(physical.read(sql, parameters, None))
        else:
            tx_options = None if driver.autocommit else driver.tx_options
            result = await_only(physical.execute(sql, parameters, tx_options))
    except BaseException as error:
        if isinstance(error, GeneratorExit) or (connection := table.open()) is None:
            raise
        unopened.raise_for(connection, error, sql, parameters)
    if not result.rows:
        return None
    maker = dialect.statements.shared_maker(query, result.description)
    if len(result.rows) == 1:
        return maker.one(result.rows[0])
    first, *others = maker.many(result.rows)
    if any(other is not first for other in others):
        raise exc.MultipleResultsFound(MULTIPLE_ROWS)
    return first
