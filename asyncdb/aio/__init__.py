"""The direct API, and engines on the same pool."""

from asyncdb.aio.connection import Connection
from asyncdb.aio.crossing import connection_of, pool_of
from asyncdb.aio.engines import create_async_engine
from asyncdb.aio.listener import Listener
from asyncdb.aio.pool import Pool, connect
from asyncdb.aio.retry import run_transaction
from asyncdb.aio.stream import Stream
from asyncdb.errors import (
    CheckViolation,
    CommitOutcomeUnknown,
    ConnectionLost,
    Deadlock,
    ForeignKeyViolation,
    NotNullViolation,
    PoolClosed,
    PoolTimeout,
    QueryCanceled,
    SerializationFailure,
    UniqueViolation,
)
from asyncdb.notification import Notification
from asyncdb.pooling.stats import PoolStats

__all__ = [
    "CheckViolation",
    "CommitOutcomeUnknown",
    "Connection",
    "ConnectionLost",
    "Deadlock",
    "ForeignKeyViolation",
    "Listener",
    "NotNullViolation",
    "Notification",
    "Pool",
    "PoolClosed",
    "PoolStats",
    "PoolTimeout",
    "QueryCanceled",
    "SerializationFailure",
    "Stream",
    "UniqueViolation",
    "connect",
    "connection_of",
    "create_async_engine",
    "pool_of",
    "run_transaction",
]
