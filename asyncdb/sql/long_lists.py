"""IN lists that are too long for the database, rewritten when a statement runs."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, time
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

from sqlalchemy import ARRAY, JSON, BindParameter, TupleType
from sqlalchemy.types import NullType, TypeEngine

from asyncdb import sqlalchemy_private
from asyncdb.sqlalchemy_private import ExpansionHook

# Oracle's limit. PostgreSQL's is on all of a statement's parameters together, and well above.
LONGEST = 1000
_LIST = re.compile(r" (NOT )?IN \(__\[POSTCOMPILE_[^\]]*\]\)$")
_PUNCTUATION = re.compile(r"'[^']*'|[(),]")
# What SQLAlchemy may put after a placeholder: a type, and a collation.
_WORDS = r'(?:"[^"]*"|[\w.]|\([^()]*\)| (?!COLLATE|AS ))+'
_CAST = rf"(?:::({_WORDS}))?( COLLATE {_WORDS})?"
# The start of a bind expression. One with CASE or COALESCE could not take a set of values.
_WRAPPING = r"(?:(?! IN \(|CASE |(?i:coalesce)\(|SELECT ).)*?"

Expand = Callable[[dict[str, Any]], Any]


def _long(names: Iterable[str], values: dict[str, Any]) -> list[str]:
    return [name for name in names if len(values.get(name) or ()) > LONGEST]


class _Array(NamedTuple):
    values: list[Any]
    # The type to give it where SQLAlchemy gives none, and nothing beside it implies one.
    cast: str | None


class ArrayLists(ExpansionHook):
    """PostgreSQL: `x IN (...)` becomes `x = ANY(array)`, with one parameter.

    Tuples, and values that their type wraps in SQL, become `x IN (SELECT unnest(array), ...)`.
    """

    @cached_property
    def _list_names(self) -> list[str]:
        binds = self.bind_names.items()
        return list({name for bind, name in binds if bind.expanding and not bind.literal_execute})

    def expand(self, values: dict[str, Any], expand: Expand) -> Any:
        lists = {}
        for name in _long(self._list_names, values):
            if (arrays := self._arrays(self.binds[name].type, values[name])) is not None:
                lists[name] = arrays
        if not lists:
            return expand(values)
        # Each is expanded as a list of one, whose placeholders then stand for the arrays.
        trial = {**values, **{name: [next(iter(values[name]))] for name in lists}}
        state = expand(trial)
        sql = state.statement
        for name, arrays in lists.items():
            keys = state.parameter_expansion[name]
            marks = [f"%({key})s" for key in keys]
            if state.positiontup is not None:
                marks = [f"${list(state.positiontup).index(key) + 1}" for key in keys]
            if (sql := _with_arrays(sql, marks, arrays)) is None:
                return expand(values)
            for key, array in zip(keys, arrays, strict=True):
                state.processors.pop(key, None)
                trial[key] = array.values
        values.clear()
        values.update(trial)
        return state._replace(statement=sql, parameters=values)

    def _arrays(self, type_: TypeEngine[Any], items: Any) -> list[_Array] | None:
        types, columns = [type_], [items]
        if isinstance(type_, TupleType):
            types = list(type_.types)
            if set(map(len, items)) != {len(types)}:
                return None
            columns = list(zip(*items, strict=True))
        arrays = list(map(self._array, types, columns))
        return None if None in arrays else [array for array in arrays if array is not None]

    def _array(self, type_: TypeEngine[Any], items: Sequence[Any]) -> _Array | None:
        underlying = sqlalchemy_private.underlying_type(type_, self.dialect)
        process = sqlalchemy_private.bind_processor(type_, self.dialect)
        if isinstance(underlying, ARRAY | JSON):
            return None
        array = list(items if process is None else map(process, items))
        kinds = set(map(type, array)) - {type(None)}
        if any(issubclass(kind, tuple | list) for kind in kinds):
            return None
        if self.dialect.driver == "psycopg":
            # It sends a list as the type of one item, and only text as no type at all.
            if len(kinds) > 1 and kinds <= {int, float, Decimal}:
                array = [item if item is None else Decimal(str(item)) for item in array]
            elif len(kinds) > 1 or (kinds <= {datetime, time} and _mixes_zones(array)):
                return None
            if not all(issubclass(kind, str) for kind in kinds):
                return _Array(array, "")
        if isinstance(underlying, NullType):
            return _Array(array, None)
        name = self.dialect.type_compiler_instance.process(type_, identifier_preparer=self.preparer)
        # With its length or scale, a cast would cut values short and make them match.
        name = re.sub(r"\([\d, ]+\)| COLLATE .*", "", name)
        return _Array(array, {"CHAR": "BPCHAR", "NCHAR": "BPCHAR", "BIT": "VARBIT"}.get(name, name))


def _mixes_zones(array: list[Any]) -> bool:
    return len({item.tzinfo is None for item in array if item is not None}) > 1


def _with_arrays(sql: str, marks: list[str], arrays: list[_Array]) -> str | None:
    """None unless every use of the placeholders is one that can take arrays."""
    patterns = [re.escape(mark) + r"(?!\d)" for mark in marks]
    uses = len(re.findall(patterns[0], sql))
    items = ", ".join(pattern + _CAST for pattern in patterns)

    def typed(index: int, type_: str | None, collation: str | None) -> str:
        return f"{marks[index]}{f'::{type_}[]' if type_ else ''}{collation or ''}"

    def compared(match: re.Match[str]) -> str:
        return f" {'!= ALL' if match[1] else '= ANY'} ({typed(0, match[2], match[3])})"

    def unnested(casts: Sequence[str | None]) -> str:
        return ", ".join(
            f"unnest({typed(index, casts[2 * index] or array.cast, casts[2 * index + 1])})"
            for index, array in enumerate(arrays)
        )

    rewritten, count = re.subn(rf"\s(?i:(not\s+)?in)\s*\({items}\)", compared, sql)
    if not count and all(array.cast is not None for array in arrays):
        rewritten, count = re.subn(
            rf" IN \(\({items}\)\)", lambda match: f" IN (SELECT {unnested(match.groups())})", sql
        )
        if not count and len(arrays) == 1:
            rewritten, count = re.subn(
                rf" IN \(({_WRAPPING}){items}(?=[,)]| AS )",
                lambda match: f" IN (SELECT {match[1]}{unnested(match.groups()[1:])}",
                sql,
            )
    return rewritten if count == uses else None


class ChunkedLists(ExpansionHook):
    """Oracle: `x IN (...)` becomes `(x IN (...) OR x IN (...))`."""

    def __init__(self, *args: Any, **kw: Any) -> None:
        # The left side of each IN, by the name of the parameter on its right.
        self.in_lists: dict[str, list[str]] = {}
        super().__init__(*args, **kw)

    def visit_binary(self, binary: Any, *args: Any, **kw: Any) -> str:
        sql: str = super().visit_binary(binary, *args, **kw)  # type: ignore[no-untyped-call]
        right = binary.right
        if isinstance(right, BindParameter) and right.expanding and right in self.bind_names:
            # NOT IN comes in parentheses.
            match = _LIST.search(sql) or _LIST.search(sql[1:-1])
            if match and not right.literal_execute:
                left = match.string[: match.start()]
                self.in_lists.setdefault(self.bind_names[right], []).append(left)
        return sql

    def expand(self, values: dict[str, Any], expand: Expand) -> Any:
        names = _long(self.in_lists, values)
        state = expand(values)
        if not names:
            return state
        sql = state.statement
        lefts = {left for name in names for left in self.in_lists[name]}
        # The longest first, since one left side may be the end of another.
        for left in sorted(lefts, key=len, reverse=True):
            starts = re.finditer(rf"({re.escape(left)} (NOT )?IN) \((?!SELECT )", sql)
            # From the end, so that the earlier positions stay true.
            for start in reversed(list(starts)):
                items, end = _items(sql, start.end())
                if len(items) > LONGEST:
                    sql = sql[: start.start()] + _in_chunks(start, items) + sql[end:]
        return state._replace(statement=sql)


def _items(sql: str, at: int) -> tuple[list[str], int]:
    """The items of the list that starts here, and where it ends. One may be a function call."""
    items, depth = [], 0
    for mark in _PUNCTUATION.finditer(sql, at):
        if not depth and mark[0] in (",", ")"):
            items.append(sql[at : mark.start()].strip())
            at = mark.end()
        depth += (mark[0] == "(") - (mark[0] == ")")
        if depth < 0:
            break
    return items, at


def _in_chunks(start: re.Match[str], items: list[str]) -> str:
    chunks = (", ".join(items[at : at + LONGEST]) for at in range(0, len(items), LONGEST))
    return "(" + (" AND " if start[2] else " OR ").join(f"{start[1]} ({c})" for c in chunks) + ")"
