# Generated from asyncdb/aio/__init__.py by `make generate`. Do not edit.
"""The direct API, and engines on the same pool."""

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
from asyncdb.sync.direct.batch import Batch, BatchResult
from asyncdb.sync.direct.connection import Connection
from asyncdb.sync.direct.listener import Listener
from asyncdb.sync.direct.pool import Pool, connect
from asyncdb.sync.direct.retry import run_transaction
from asyncdb.sync.direct.stream import Stream
from asyncdb.sync.engine.create import create_engine
from asyncdb.sync.engine.reader import reader_of
from asyncdb.sync.engine.to_direct import connection_of, pool_of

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
    "create_engine",
    "pool_of",
    "reader_of",
    "run_transaction",
]
