"""When PostgreSQL's COPY is known to store what an INSERT of each row would.

An INSERT gives a value a type first, by SQLAlchemy's cast or psycopg's choice, and the server
then converts it to the column's type. COPY reads the value as the column's type at once. The
rules here name the cases in which both store the same value. Any other uses INSERT.

Values are looked at a column at a time, by built-in functions, to keep a load fast.
"""

import re
from array import array
from collections.abc import Mapping, Sequence
from itertools import chain
from operator import attrgetter, itemgetter
from types import NoneType
from typing import Any, NamedTuple

from asyncdb.sql.arrays import zones_suit_text

CATALOG_QUERY = """
SELECT a.attname::text, plain.ok, a.attgenerated <> '',
    -- For a column that is left out, COPY skips a domain's checks. And a STABLE function in a
    -- default would not see the rows that went before.
    (own.typtype = 'd' AND NOT a.atthasdef) OR EXISTS (
        SELECT FROM pg_catalog.pg_attrdef d
        JOIN pg_catalog.pg_depend uses ON uses.objid = d.oid
            AND uses.classid = 'pg_catalog.pg_attrdef'::regclass
            AND uses.refclassid = 'pg_catalog.pg_proc'::regclass
        JOIN pg_catalog.pg_proc p ON p.oid = uses.refobjid AND p.provolatile = 's'
        WHERE d.adrelid = a.attrelid AND d.adnum = a.attnum),
    CASE WHEN item.typnamespace = 'pg_catalog'::regnamespace THEN item.typname::text
        WHEN item.typtype = 'd' THEN 'domain' ELSE 'other' END,
    item.oid <> base.oid,
    pg_catalog.format_type(base.oid, greatest(a.atttypmod, own.typtypmod)),
    coalesce(given.type, ''),
    coalesce(pg_catalog.to_regtype(nullif(given.type, ''))::oid = base.oid, false)
FROM (
    WITH RECURSIVE parts(oid) AS (
        SELECT pg_catalog.to_regclass(:table::text)::oid
        UNION ALL
        SELECT i.inhrelid FROM parts JOIN pg_catalog.pg_inherits i ON i.inhparent = parts.oid
    )
    -- COPY ignores rules, and refuses views and row-level security. It is one statement for many
    -- rows, which only a BEFORE INSERT row trigger cannot tell: tgtype has 1 for a row trigger,
    -- 2 for BEFORE and 4 for INSERT.
    SELECT bool_and(
        c.relkind IN ('r', 'p') AND NOT c.relhasrules AND NOT pg_catalog.row_security_active(c.oid)
        AND NOT EXISTS (
            SELECT FROM pg_catalog.pg_trigger t JOIN pg_catalog.pg_proc p ON p.oid = t.tgfoid
            WHERE t.tgrelid = c.oid AND NOT t.tgisinternal AND t.tgtype & 4 = 4
                AND NOT (t.tgtype & 3 = 3 AND p.provolatile = 'v'))
        -- A check whose function reads the table would not see the rows that COPY holds back.
        AND NOT EXISTS (
            SELECT FROM pg_catalog.pg_constraint k
            JOIN pg_catalog.pg_depend uses ON uses.objid = k.oid
                AND uses.classid = 'pg_catalog.pg_constraint'::regclass
                AND uses.refclassid = 'pg_catalog.pg_proc'::regclass
            JOIN pg_catalog.pg_proc p ON p.oid = uses.refobjid AND p.provolatile <> 'i'
            WHERE k.contype = 'c' AND (k.conrelid = c.oid OR k.contypid IN (
                SELECT atttypid FROM pg_catalog.pg_attribute WHERE attrelid = c.oid)))) AS ok
    FROM pg_catalog.pg_class c WHERE c.oid = ANY (ARRAY(SELECT oid FROM parts))
) plain
JOIN pg_catalog.pg_attribute a
    ON a.attrelid = pg_catalog.to_regclass(:table::text) AND a.attnum > 0 AND NOT a.attisdropped
JOIN pg_catalog.pg_type own ON own.oid = a.atttypid
JOIN pg_catalog.pg_type base ON base.oid = coalesce(nullif(own.typbasetype, 0), own.oid)
JOIN pg_catalog.pg_type item
    ON item.oid = CASE WHEN base.typcategory = 'A' AND base.typelem <> 0
        THEN base.typelem ELSE base.oid END
LEFT JOIN unnest(:names::text[], :casts::text[]) given(name, type) ON given.name = a.attname
ORDER BY a.attnum
"""


class RealColumn(NamedTuple):
    """A row of the catalog query. For a domain, the types are those of its base."""

    name: str
    table_is_plain: bool
    is_generated: bool
    needs_insert_if_left_out: bool
    # The built-in type of the values, or of an array's items, by its name in pg_type.
    item_type: str
    is_array: bool
    # As in DDL, with any length or precision.
    full_type: str
    # The type that SQLAlchemy's INSERT casts to, or nothing.
    cast: str
    cast_is_own_type: bool


def catalog_parameters(table: str, casts: Mapping[str, str]) -> dict[str, object]:
    return {"table": table, "names": list(casts), "casts": list(casts.values())}


def can_copy(
    catalog: Sequence[RealColumn],
    names: Sequence[str],
    rows: Sequence[Sequence[object]],
    driver: str,
) -> bool:
    """`names` are the columns that the rows fill."""
    left_out = {column.name: column for column in catalog}
    for index, name in enumerate(names):
        column = left_out.pop(name, None)
        if column is None or column.is_generated or not column.table_is_plain:
            return False
        values = list(map(itemgetter(index), rows))
        # asyncpg encodes a value for the type that the server expects, in COPY as in INSERT.
        # psycopg goes by the Python type, which an INSERT tells the server and COPY cannot.
        if not _cast_changes_nothing(column, values):
            return False
        if driver == "psycopg" and not _reads_back_from_text(column, values):
            return False
    return not any(column.needs_insert_if_left_out for column in left_out.values())


def _items(column: RealColumn, values: list[object]) -> tuple[list[Any], set[type]]:
    """The values, or the items of an array column's lists, and their types apart from None."""
    items: list[Any] = values
    kinds = set(map(type, items)) - {NoneType}
    while column.is_array and kinds == {list}:
        items = list(chain.from_iterable(filter(None, items)))
        kinds = set(map(type, items)) - {NoneType}
    return items, kinds


# SQLAlchemy's cast

_STRINGS = ("text", "varchar", "bpchar")
_INTEGERS = ("int2", "int4", "int8")
_INTEGER_BITS = {"SMALLINT": 15, "INTEGER": 31, "BIGINT": 63}
_CUTS_STRINGS = re.compile(r"(?:VAR|N)?CHAR(?:\((\d+)\))?")
_MODIFIERS = re.compile(r"\([\d, -]+\)|(?<=INTERVAL) [A-Z ]+")


def _cast_changes_nothing(column: RealColumn, values: list[object]) -> bool:
    if not column.cast:
        return True
    cast = column.cast.replace("[]", "")
    if column.is_array != (cast != column.cast):
        return False
    if cast in ("VARCHAR", "TEXT"):
        return column.item_type in _STRINGS
    if cut := _CUTS_STRINGS.fullmatch(cast):
        # A cast cuts a long string short, where a column refuses it.
        items, kinds = _items(column, values)
        if not (column.cast_is_own_type and kinds <= {str}):
            return False
        return max(map(len, filter(None, items)), default=0) <= int(cut[1] or 1) and (
            column.item_type == "varchar" or _modifiers(cast) == _modifiers(column.full_type)
        )
    if cast in _INTEGER_BITS and not column.cast_is_own_type:
        items, kinds = _items(column, values)
        if not (column.item_type in _INTEGERS and kinds <= {int}):
            return False
        return max(map(int.bit_length, filter(None, items)), default=0) <= _INTEGER_BITS[cast]
    if cast in ("FLOAT", "DOUBLE PRECISION") and column.item_type == "float4":
        items, kinds = _items(column, values)
        return kinds <= {float} and _floats_agree(column, list(filter(None, items)))
    if not column.cast_is_own_type or column.item_type in ("bit", "varbit"):
        return False  # a cast pads and cuts bits too
    # Rounding twice is harmless if it is to the same place. FLOAT(n) only chooses a type.
    return cast.startswith("FLOAT") or _modifiers(cast) in ([], _modifiers(column.full_type))


def _modifiers(type_name: str) -> list[str]:
    found = _MODIFIERS.findall(type_name.upper())
    return [modifier.replace(" ", "").replace(",0)", ")") for modifier in found]


# psycopg's text

# For each Python type, the columns that read its text as the value that an INSERT stores.
# By name, so that psycopg need not be imported, and exactly, since a subclass may print otherwise.
_READERS = {
    "builtins.bool": ("bool",),
    "builtins.int": (*_INTEGERS, *_STRINGS, "numeric", "float4", "float8"),
    "builtins.float": ("float4", "float8", "numeric"),
    "builtins.bytes": ("bytea",),
    "builtins.bytearray": ("bytea",),
    "builtins.memoryview": ("bytea",),
    "decimal.Decimal": ("numeric",),
    "datetime.date": ("date",),
    "datetime.time": ("time",),
    "datetime.datetime": ("timestamp", "timestamptz"),
    "datetime.timedelta": ("interval",),
    "uuid.UUID": ("uuid",),
    "ipaddress.IPv4Address": ("inet",),
    "ipaddress.IPv6Address": ("inet",),
    "ipaddress.IPv4Interface": ("inet",),
    "ipaddress.IPv6Interface": ("inet",),
    "ipaddress.IPv4Network": ("cidr",),
    "ipaddress.IPv6Network": ("cidr",),
    "psycopg.Binary": ("bytea",),
    "psycopg.dbapi20.Binary": ("bytea",),
    "psycopg.types.json.Json": ("json", "jsonb"),
    "psycopg.types.json.Jsonb": ("jsonb",),
}


def _reads_back_from_text(column: RealColumn, values: list[object]) -> bool:
    items, kinds = _items(column, values)
    if column.is_array and items is values and not kinds <= {str}:
        return False
    for kind in kinds:
        name = f"{kind.__module__}.{kind.__name__}"
        if kind is str:
            # A string has no type in an INSERT either. But COPY knows an interval's fields
            # as it reads, and so takes '5' for days in a column of days, not for seconds.
            if column.item_type in ("interval", "domain"):
                return False
        elif column.item_type not in _READERS.get(name, ()):
            return False
        elif name in ("builtins.float", "datetime.time", "datetime.datetime"):
            alike = items if len(kinds) == 1 else [item for item in items if type(item) is kind]
            # This drops zeros along with None. COPY and INSERT agree on those.
            present: list[Any] = list(filter(None, alike))
            if not (_floats_agree if kind is float else _zones_agree)(column, present):
                return False
    return True


def _floats_agree(column: RealColumn, numbers: list[float]) -> bool:
    if column.item_type == "numeric":
        # The server keeps 15 digits of a float, and no trailing zero unless the column has a scale.
        shortened = map(float, map("{:.15g}".format, numbers))
        return "(" in column.full_type and list(shortened) == numbers
    if column.item_type == "float4":
        # A double halfway between two reals is a tie, but its shortest decimal form leans one way.
        # A real lacks a double's last 29 bits, or more of them if it is tiny.
        bits = memoryview(array("d", numbers)).cast("B").cast("Q")
        has_tie = 1 << 28 in map(((1 << 29) - 1).__and__, bits)
        return not has_tie and not any(map((1e-37).__gt__, map(abs, numbers)))
    return True


def _zones_agree(column: RealColumn, moments: list[object]) -> bool:
    if not any(map(attrgetter("tzinfo"), moments)):
        return True
    # For any other column, COPY would drop the offset.
    return column.item_type == "timestamptz" and zones_suit_text(moments)
