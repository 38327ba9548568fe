"""An IN list's values as PostgreSQL arrays, and the conditions that compare with them alike.

For `x IN (a, b)` the server finds one type that suits x and the items, and converts the items to
it. For `x = ANY (array)` it leaves the items as they are. So a REAL 0.1 is in a list of the NUMERIC
0.1, and not in an array of it. Only the server knows the type of x, whatever a Table declares.
Where that type matters, x is therefore written once more in a branch that never runs: the server
takes the type from there, and drops the branch before it plans the query.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from operator import methodcaller
from types import NoneType
from typing import Any, NamedTuple
from uuid import UUID

from asyncdb.sql.conditions import Condition

# Types that the drivers are known to send alike, alone and in an array.
_COMMON = {bool, int, float, Decimal, str, bytes, UUID, date, time, datetime, timedelta}
_INTEGER_CASTS = ("::SMALLINT", "::INTEGER", "::BIGINT")
# Values of these types compare alike whether or not they are first converted to a column's type.
_SETTLED_CAST = re.compile(
    r"::(UUID|BOOLEAN|BYTEA|DATE|FLOAT|DOUBLE PRECISION|(TIME|TIMESTAMP|INTERVAL)\b.*)"
)
_TRANSACTION_ID = re.compile(r"(xmin|xmax|xid|transactionid)\W*$", re.IGNORECASE)
_ITEM = "asyncdb_item"


class Array(NamedTuple):
    values: Sequence[object]
    # What SQLAlchemy writes after each placeholder, as in `::VARCHAR COLLATE "C"`, or nothing.
    cast: str
    # Whether the cast or the driver gives the items a type. If not, the server infers one.
    is_typed: bool
    # Whether every item is of a type in _COMMON.
    is_common: bool

    def written(self, placeholder: str) -> str:
        type_, collate, collation = self.cast.partition(" COLLATE ")
        return f"{placeholder}{type_}[]{collate}{collation}" if self.cast else placeholder


def as_array(values: list[Any], cast: str, driver: str, is_alone: bool) -> Array | None:
    """None if the driver would send these values differently in an array than one by one.

    `is_alone` is false for items that are in tuples or wrapped in SQL.
    """
    kinds = set(map(type, values)) - {NoneType}
    if cast.endswith("]") or any(map(_would_nest, kinds)):
        return None
    is_common = all(kind in _COMMON or kind.__name__ == "Binary" for kind in kinds)
    if driver != "psycopg":
        return Array(values, cast, bool(cast), is_common)
    # psycopg gives a whole list the type of one item, and gives strings no type.
    if len(kinds) > 1:
        if (widened := _widened(values, kinds, cast, is_alone)) is None:
            return None
        values = widened
    elif any(issubclass(kind, datetime | time) for kind in kinds) and not zones_suit_text(values):
        return None
    is_typed = bool(cast) or (is_common and not kinds <= {str})
    if not (is_typed or is_common or is_alone):
        return None  # whether psycopg has a type for these is not known
    return Array(values, cast, is_typed, is_common)


def zones_suit_text(moments: Iterable[object]) -> bool:
    """Whether these times are all naive, or all have an offset that the server reads as text.

    psycopg sends a lone time in binary, and one in an array or a COPY as text.
    """
    offsets = set(map(methodcaller("utcoffset"), filter(None, moments)))
    return offsets == {None} or all(
        offset is not None and abs(offset) < timedelta(hours=16) and not offset.microseconds
        for offset in offsets
    )


def _would_nest(kind: type) -> bool:
    """Whether a driver takes such an item for a further dimension, or for a record."""
    whole = (str, bytes, bytearray, memoryview, Mapping)
    return issubclass(kind, Iterable) and not issubclass(kind, whole)


def _widened(values: list[Any], kinds: set[type], cast: str, is_alone: bool) -> list[Any] | None:
    """Numbers of mixed types, in the one type that the server would bring them all to."""
    if kinds == {int, Decimal} and (cast in _INTEGER_CASTS or not cast):
        return [None if value is None else Decimal(value) for value in values]
    if not (is_alone and kinds <= {int, float, Decimal}):
        return None
    if cast and not (cast in _INTEGER_CASTS and kinds == {int, float}):
        return None
    exact = (Decimal(value) for value in values if value and type(value) is not float)
    # Further out, the server keeps digits or raises an error where Python would round.
    if not all(number.is_finite() and -300 < number.adjusted() < 15 for number in exact):
        return None
    return [None if value is None else float(value) for value in values]


def compares_alike_with_any_type(array: Array) -> bool:
    """Whether `= ANY` finds the same rows as IN, whichever type the left side has."""
    present: list[Any] = list(filter(None, array.values))
    kinds = set(map(type, present))
    if kinds <= {int} and (array.cast in _INTEGER_CASTS or (array.is_typed and not array.cast)):
        # A REAL holds these exactly. With no cast, zeros alone could be of any type.
        return bool(present or array.cast) and max(map(abs, present), default=0) <= 1 << 24
    if kinds <= {str} and array.cast.partition(" COLLATE ")[0] == "::VARCHAR":
        # The type `name` keeps 63 bytes.
        return max(map(len, present), default=0) <= (63 if all(map(str.isascii, present)) else 15)
    return _SETTLED_CAST.fullmatch(array.cast) is not None


def may_be_rejected(array: Array, is_alone: bool) -> bool:
    """Whether some column would take these values in a list, and raise an error for the array."""
    if not array.is_typed:
        # They might be meant for an array column, and there are no arrays of arrays.
        present = [value for value in array.values if value is not None]
        return not present or any(type(v) is str and v.rstrip().endswith("}") for v in present)
    if not is_alone or compares_alike_with_any_type(array):
        return False
    # Strings compare with the type "char", and integers with xid, but share no type with them.
    if array.cast:
        return re.match(r"::(VARCHAR|TEXT|N?CHAR|INTEGER|SMALLINT)\b", array.cast) is not None
    return set(map(type, array.values)) <= {int, NoneType}


def _in_type_of(left: str, array: str, sample: str = "NULL") -> str:
    """The array, converted to the type that it has in common with the left side."""
    return f"CASE WHEN true THEN {array} ELSE ARRAY[{left}, {sample}] END"


def _keyword(condition: Condition) -> str:
    return "NOT IN" if condition.is_negated else "IN"


def for_values(condition: Condition, placeholder: str, array: Array) -> str | None:
    """What takes the place of `IN (a, b, ...)`."""
    written = array.written(placeholder)
    is_alike = compares_alike_with_any_type(array)
    if condition.left is None and not is_alike:
        return None
    # The server hashes an array only if it has the left side's own type, and otherwise searches
    # it once for each row. Integers come in several widths.
    if condition.left is not None and (not is_alike or _may_differ_in_width(condition.left, array)):
        if array.is_typed:
            written = _in_type_of(condition.left, written, f"({written})[1]")
        else:
            written = _in_type_of(condition.left, written)
    return f"{'!= ALL' if condition.is_negated else '= ANY'} ({written})"


def _may_differ_in_width(left: str, array: Array) -> bool:
    is_integers = any(type(value) is int for value in array.values)
    # A transaction id compares with an integer, but no array can hold both.
    return is_integers and _TRANSACTION_ID.search(left) is None


def for_wrapped_values(condition: Condition, placeholder: str, array: Array) -> str | None:
    """What takes the place of `IN (f(a), f(b), ...)`."""
    around = re.split(rf"{re.escape(placeholder + array.cast)}(?!\d)", condition.items[0])
    if condition.left is None or not array.is_typed or len(around) != 2:
        return None
    item = f"CASE WHEN true THEN {_ITEM.join(around)} ELSE {condition.left} END"
    source = f"unnest({array.written(placeholder)}) AS {_ITEM}"
    return f"{_keyword(condition)} (SELECT {item} FROM {source})"


def for_tuples(
    condition: Condition, placeholders: list[str], arrays: list[Array], has_parameters: bool
) -> tuple[str, str] | None:
    """What goes before the left side, and what takes the place of `IN ((a, b), ...)`.

    The server compares each field by itself, in a list as with a subquery. But it cannot infer
    the type of an array in unnest(), so an earlier comparison that never runs settles that.
    """
    sources, hints = list(placeholders), []
    for index, array in enumerate(arrays):
        if array.is_typed:
            continue
        if condition.fields is None or len(condition.fields) != len(arrays):
            return None
        field = f"({condition.fields[index]})"
        if has_parameters:
            hints.append(f"{field} = ANY ({placeholders[index]})")
        else:
            # Each copy of a literal is typed anew. This form can cost the use of an index.
            sources[index] = _in_type_of(field, placeholders[index])
    after = f"{_keyword(condition)} (SELECT {', '.join(f'unnest({each})' for each in sources)})"
    return (f"((true OR {' OR '.join(hints)}) AND ", f"{after})") if hints else ("", after)
