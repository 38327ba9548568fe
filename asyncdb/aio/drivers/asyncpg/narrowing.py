"""Values that asyncpg would silently cut down to a prepared statement's parameter types.

A statement keeps the types that it was prepared with. Once its column has gone from integer to
numeric, the server still takes an integer, and asyncpg makes one of 19.99 without complaint.
"""

import re
import struct
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, time
from decimal import Decimal

from asyncpg.types import Type

Narrowing = tuple[tuple[int, Callable[[object], bool]], ...]


def _has_fraction(value: object) -> bool:
    return isinstance(value, float | Decimal) and not float(value).is_integer()


def _exceeds_float4(value: object) -> bool:
    try:
        return value is not None and struct.unpack("f", struct.pack("f", value))[0] != value
    except (struct.error, OverflowError):
        return True


_LOSES: dict[str, Callable[[object], bool]] = {
    "int2": _has_fraction,
    "int4": _has_fraction,
    "int8": _has_fraction,
    "float4": _exceeds_float4,
    "date": lambda value: isinstance(value, datetime),
    "time": lambda value: isinstance(value, time) and value.tzinfo is not None,
}
_CAST = re.compile(r"\$(\d+)::")


def narrowing(sql: str, types: Sequence[Type]) -> Narrowing:
    """The parameters whose type the server inferred and may be narrow, each with its test."""
    cast = {int(number) - 1 for number in _CAST.findall(sql)}
    return tuple(
        (index, _LOSES[type_.name])
        for index, type_ in enumerate(types)
        if type_.name in _LOSES and index not in cast
    )


def would_lose(narrow: Narrowing, rows: Iterable[Sequence[object]]) -> bool:
    try:
        for row in rows:
            for index, loses in narrow:
                if loses(row[index]):
                    return True
    except (LookupError, TypeError, ValueError):
        pass  # asyncpg has better words for a malformed row
    return False
