"""Which statements a batch may hold, and the copy that it keeps of their values."""

import copy
import re
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any
from uuid import UUID

from asyncdb.sql import effects, text
from asyncdb.sql.set_local import Kind, kind_of

# The settings that decide how PostgreSQL's values are written and read.
FORMAT_SETTINGS = frozenset({"client_encoding", "datestyle", "intervalstyle", "timezone"})

_SAVEPOINT = re.compile(r"[\s;]*(savepoint|release)\b", re.I)
_COPY = re.compile(r"[\s;]*copy\b", re.I)
_ORACLE_ROWS = re.compile(r"[\s(]*(select|with|insert|update|delete|merge|lock)\b", re.I)
_ENCODING = re.compile(r"client_encoding|\bnames\b", re.I)
_LONGEST_REMEMBERED = 4096
_IMMUTABLE = frozenset(
    {type(None), bool, int, float, str, bytes, Decimal, UUID, date, datetime, time, timedelta}
)


def refusal_of(sql: str, database: str) -> str | None:
    """Why the statement cannot be part of a batch, if it cannot. `database` is a dialect's name."""
    return (_remembered if len(sql) <= _LONGEST_REMEMBERED else _refusal_of)(sql, database)


def _refusal_of(sql: str, database: str) -> str | None:
    words = text.words(sql, database)
    if database == "oracle":
        if _ORACLE_ROWS.match(words):
            return None
        return (
            "On Oracle a batch takes only queries, INSERT, UPDATE, DELETE, MERGE and LOCK TABLE."
            " DDL commits, PL/SQL may, and a rollback does not undo ALTER SESSION"
        )
    kind = kind_of(sql)
    if kind is Kind.SCRIPT:
        return "A batch takes one statement at each call, and this text holds several"
    if kind in (Kind.ENDS_TRANSACTION, Kind.KEEPS_TRANSACTION) or _SAVEPOINT.match(words):
        return (
            "A batch is one transaction or savepoint, so it cannot hold a statement that controls"
            " one. To choose its options, put the batch inside transaction()"
        )
    if _COPY.match(words):
        return "A batch cannot hold COPY. Use copy_in or copy_out inside transaction()"
    return None


_remembered = lru_cache(maxsize=512)(_refusal_of)


def may_change_formats(sql: str, parameters: object) -> bool:
    """Whether a PostgreSQL statement may change one of `FORMAT_SETTINGS`, or undo a setting."""
    if not effects.effects_of(sql).sets:
        return False
    return (
        kind_of(sql) is Kind.RESETS
        or effects.may_change_parsing(sql, parameters)
        or _ENCODING.search(f"{sql} {parameters}") is not None
    )


def snapshot(value: Any) -> Any:
    """An equal value that a later change to this one does not reach."""
    kind = type(value)
    if kind in _IMMUTABLE:
        return value
    if kind is dict:
        if _IMMUTABLE.issuperset(map(type, value.values())):
            return value.copy()
        return {key: snapshot(item) for key, item in value.items()}
    if kind is list or kind is tuple:
        return kind(map(snapshot, value))
    if kind is memoryview:
        return value.tobytes()
    if kind.__module__.startswith("oracledb"):
        return value  # a LOB, an object or a variable, which belongs to a connection
    if kind.__module__.startswith("psycopg.") and hasattr(value, "obj"):
        # Binary or Json. A deep copy would fail on a memoryview, and would copy the serializer.
        wrapper = copy.copy(value)
        wrapper.obj = snapshot(value.obj)
        return wrapper
    try:
        return copy.deepcopy(value)
    except Exception:
        # It holds something like a lock or a file, or its `__getattr__` raises KeyError.
        return snapshot(dict(value)) if isinstance(value, dict) else value
