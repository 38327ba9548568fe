# Generated from asyncdb/aio/engine/settings.py by `make generate`. Do not edit.
"""The execution option `transaction_settings`, on engines and on connections.

The settings are handed to the driver at each checkout, and it forgets them when the loan ends. So
they hold for whatever runs on that connection, a raw cursor and `connection_of` included.
"""

from collections.abc import Callable

from sqlalchemy import Connection, Engine, SingletonThreadPool, StaticPool, event, exc
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import PoolProxiedConnection

from asyncdb.settings import per_transaction
from asyncdb.sqlalchemy_private.connections import parent_engine, wrap_reconnect
from asyncdb.sync.pool.connection import PhysicalConnection
from asyncdb.values import TransactionSettings

_KEPT_AS = "_asyncdb_settings"


class _Checkouts:
    """Takes the place of `raw_connection` on an engine that has settings.

    An `engine_connect` listener would not do, since `raw_connection()` passes it by.
    """

    def __init__(self, engine: Engine) -> None:
        self.settings: TransactionSettings | None = None
        # A copy has its parent's pool. With no reference to the copy itself, one that is made for a
        # request is freed at its end, and may even be freed before this is called.
        self._engine = parent_engine(engine) or engine
        self._usual: Callable[[], PoolProxiedConnection] | None = vars(engine).get("raw_connection")

    def __call__(self) -> PoolProxiedConnection:
        proxy = self._usual() if self._usual else Engine.raw_connection(self._engine)
        _give(proxy, self._engine, self.settings)
        return proxy


def of_engine(engine: Engine | None) -> TransactionSettings | None:
    checkouts: _Checkouts | None = getattr(engine, _KEPT_AS, None)
    return None if checkouts is None else checkouts.settings


def set_on_engine(engine: Engine, given: object) -> None:
    """Called for every change of options, as a copy must inherit even if it gives none."""
    kept = vars(engine)
    settings = of_engine(engine if _KEPT_AS in kept else parent_engine(engine))
    if given is not None:
        settings = _merged(settings, given, engine)
    if _KEPT_AS not in kept:
        if settings is None:
            return
        kept[_KEPT_AS] = kept["raw_connection"] = _Checkouts(engine)
    kept[_KEPT_AS].settings = settings


def set_on_connection(connection: Connection, given: object) -> None:
    physical: PhysicalConnection = connection.connection.physical
    active, engine = physical.driver.settings, connection.engine
    settings = _merged(active, given, engine)
    if settings == active:
        return
    if connection.in_transaction() or (active is not None and physical.is_in_transaction):
        raise exc.InvalidRequestError(
            "transaction_settings cannot change while a transaction is open."
            " Commit or roll back first"
        )
    _give(connection.connection, engine, settings)
    wrap_reconnect(connection, lambda proxy: _give(proxy, engine, settings))


def _merged(
    base: TransactionSettings | None, given: object, engine: Engine
) -> TransactionSettings | None:
    settings = per_transaction.merged(base, given, engine.dialect.name)
    if settings is not None and isinstance(engine.pool, StaticPool | SingletonThreadPool):
        raise exc.ArgumentError(
            f"transaction_settings cannot hold under a {type(engine.pool).__name__}, which lends"
            " one connection to several borrowers at once"
        )
    return settings


def _give(
    proxy: PoolProxiedConnection, engine: Engine, settings: TransactionSettings | None
) -> None:
    physical: PhysicalConnection = proxy.physical
    physical.driver.use_settings(settings)
    # These listeners work for the pool and not for the borrower, and may need the driver.
    pool, events = engine.pool, engine.pool.dispatch
    if (events.reset or events.checkin) and _forget not in events.reset:
        event.listen(pool, "reset", _forget, insert=True)
    if (events.invalidate or events.close) and _forget not in events.invalidate:
        event.listen(pool, "invalidate", _forget, insert=True)


def _forget(dbapi_connection: DBAPIConnection, record: object, cause: object) -> None:
    dbapi_connection.physical.driver.use_settings(None)
