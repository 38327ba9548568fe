"""The SQL that gives a PostgreSQL transaction its settings, and how a statement bears on them."""

import re
from enum import Enum, auto
from functools import cache, lru_cache

from asyncdb.sql import text

_ROWS = re.compile(r"[ (]*(select|with|insert|update|delete|merge|values|table|show|explain)\b")
_KEEPING = re.compile(r"(begin|start|set transaction|rollback( work| transaction)? to)\b")
_ENDING = re.compile(r"(commit|end|rollback|abort|prepare transaction)\b")
_RESETTING = re.compile(r"(reset|discard)\b")
_LONGEST_REMEMBERED = 4096
# Plain SQL can raise an error only by a mistake, such as taking this text for a number.
REPLICA_IS_BEHIND = "asyncdb: this replica has not replayed what the reader must see"


class Kind(Enum):
    # It reads or writes rows, and cannot end the transaction that it runs in.
    ROWS = auto()
    # Alone it could commit halfway, as a procedure can, and go on without the settings.
    OTHER = auto()
    # It may undo the settings.
    RESETS = auto()
    # These two control a transaction. They need no settings, and must work in a failed one.
    KEEPS_TRANSACTION = auto()
    ENDS_TRANSACTION = auto()
    # Nothing can be put between one of several statements and the next.
    SCRIPT = auto()


@cache
def set_local_sql(count: int) -> str:
    """Takes `count` parameters: a name and a value for each setting, which it sets in that order.

    An odd one at the end is a WAL position, and the statement fails unless that has been replayed.
    It gives no row, which asyncpg would count among those of the statement that follows.
    """
    calls = [f"pg_catalog.set_config(${n}, ${n + 1}, true)" for n in range(1, count, 2)]
    if count % 2:
        has_it = f"pg_catalog.pg_last_wal_replay_lsn() >= ${count}::text::pg_catalog.pg_lsn"
        calls.append(f"(CASE WHEN {has_it} THEN '0' ELSE '{REPLICA_IS_BEHIND}' END)::int")
    return "SELECT WHERE " + " OR ".join(f"{call} IS NULL" for call in calls)


def kind_of(sql: str) -> Kind:
    return (_remembered if len(sql) <= _LONGEST_REMEMBERED else _kind_of)(sql)


def _kind_of(sql: str) -> Kind:
    words = " ".join(text.words(sql, "postgresql").lower().split()).strip("; ")
    if ";" in words:
        return Kind.SCRIPT
    for pattern, kind in (
        (_ROWS, Kind.ROWS),
        (_KEEPING, Kind.KEEPS_TRANSACTION),
        (_ENDING, Kind.ENDS_TRANSACTION),
        (_RESETTING, Kind.RESETS),
    ):
        if pattern.match(words):
            return kind
    return Kind.OTHER


_remembered = lru_cache(maxsize=512)(_kind_of)
