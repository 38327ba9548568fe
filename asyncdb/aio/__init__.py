"""The direct API, and engines on the same pool."""

from asyncdb.aio.direct.batch import Batch, BatchResult
from asyncdb.aio.direct.connection import Connection
from asyncdb.aio.direct.listener import Listener
from asyncdb.aio.direct.pool import Pool, connect
from asyncdb.aio.direct.retry import run_transaction
from asyncdb.aio.direct.stream import Stream
from asyncdb.aio.engine.create import create_async_engine
from asyncdb.aio.engine.reader import reader_of
from asyncdb.aio.engine.to_direct import connection_of, pool_of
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
from asyncdb.replication.consistency import Consistency, consistency
from asyncdb.stats import PoolStats, ReplicaStats

__all__ = [
    "Batch",
    "BatchResult",
    "CheckViolation",
    "CommitOutcomeUnknown",
    "Connection",
    "ConnectionLost",
    "Consistency",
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
    "ReplicaStats",
    "SerializationFailure",
    "Stream",
    "UniqueViolation",
    "connect",
    "connection_of",
    "consistency",
    "create_async_engine",
    "pool_of",
    "reader_of",
    "run_transaction",
]
