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
from asyncdb.pooling.stats import PoolStats
from asyncdb.sync.connection import Connection
from asyncdb.sync.crossing import connection_of, pool_of
from asyncdb.sync.engines import create_engine
from asyncdb.sync.listener import Listener
from asyncdb.sync.pool import Pool, connect
from asyncdb.sync.retry import run_transaction
from asyncdb.sync.stream import Stream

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
    "create_engine",
    "pool_of",
    "run_transaction",
]
