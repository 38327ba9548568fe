"""How a statement bears on a reader that has been given a connection already.

The server for a read is never chosen by its SQL. This tells only what may be done with a later
statement, if that server has fallen behind meanwhile.
"""

import re
from enum import Enum, auto
from functools import lru_cache

from asyncdb.sql import text
from asyncdb.sql.purity import reads_with

_LONGEST_REMEMBERED = 4096
_NO_DATA = re.compile(
    r"(begin|start|commit|end|rollback|abort|savepoint|release|set|reset|show|discard|close"
    r"|deallocate|unlisten)\b"
)
_ENDS = re.compile(r"(commit|end|rollback|abort)( work| transaction)?$")
# Built-in functions that may give another answer each time, but leave nothing in the session.
_STATELESS = frozenset(
    {
        *("age", "array_length", "cardinality", "clock_timestamp", "current_database"),
        *("current_setting", "date_part", "date_trunc", "generate_series", "inet_server_addr"),
        *("inet_server_port", "json_agg", "json_build_object", "jsonb_agg", "jsonb_build_object"),
        *("lag", "lead", "left", "md5", "now", "pg_is_in_recovery", "pg_last_wal_replay_lsn"),
        *("plainto_tsquery", "replace", "right", "row_to_json", "split_part", "to_char"),
        *("to_json", "to_jsonb", "to_tsquery", "to_tsvector", "ts_rank", "unnest"),
    }
)


class Bearing(Enum):
    # It reads rows and leaves nothing behind, so another connection could run it.
    PORTABLE = auto()
    # It may read or write rows, and may leave something that later statements depend on.
    BOUND = auto()
    # It neither reads nor writes rows, but later statements may depend on it.
    SETS = auto()
    # It only ends the transaction.
    ENDS = auto()


def bearing_of(sql: str) -> Bearing:
    return (_remembered if len(sql) <= _LONGEST_REMEMBERED else _bearing_of)(sql)


def _bearing_of(sql: str) -> Bearing:
    words = " ".join(text.words(sql, "postgresql").lower().split()).strip("; ")
    if _ENDS.match(words):
        return Bearing.ENDS
    if all(_NO_DATA.match(part.strip()) for part in words.split(";")):
        return Bearing.SETS
    return Bearing.PORTABLE if reads_with(_STATELESS, sql, "postgresql") else Bearing.BOUND


_remembered = lru_cache(maxsize=512)(_bearing_of)
