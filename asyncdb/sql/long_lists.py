"""IN lists that are too long for the database, rewritten when a statement runs."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from sqlalchemy import ARRAY, JSON, BindParameter

from asyncdb import sqlalchemy_private
from asyncdb.sqlalchemy_private import ExpansionHook

# Oracle's limit. PostgreSQL's is on all of a statement's parameters together, and well above.
LONGEST = 1000
_LIST = re.compile(r" (NOT )?IN \(__\[POSTCOMPILE_[^\]]*\]\)$")
_CAST = r"(?:::(?P<type>(?:[^()\s]|\([^()]*\)| (?!COLLATE))+)(?P<collation> COLLATE [^()]+)?)?"

Expand = Callable[[dict[str, Any]], Any]


class _InLists(ExpansionHook):
    """Collects the left side of each IN, by the name of the parameter on its right."""

    def __init__(self, *args: Any, **kw: Any) -> None:
        self.in_lists: dict[str, list[str]] = {}
        super().__init__(*args, **kw)

    def visit_binary(self, binary: Any, *args: Any, **kw: Any) -> str:
        sql: str = super().visit_binary(binary, *args, **kw)  # type: ignore[no-untyped-call]
        right = binary.right
        if isinstance(right, BindParameter) and right.expanding and right in self.bind_names:
            # NOT IN comes in parentheses.
            match = _LIST.search(sql) or _LIST.search(sql[1:-1])
            if match:
                left = match.string[: match.start()]
                self.in_lists.setdefault(self.bind_names[right], []).append(left)
        return sql

    def long_lists(self, values: dict[str, Any]) -> list[str]:
        return [
            name
            for name in self.in_lists
            if len(values.get(name) or ()) > LONGEST and not self.binds[name].literal_execute
        ]


class ArrayLists(_InLists):
    """PostgreSQL: `x IN (...)` becomes `x = ANY(array)`, with one parameter."""

    def expand(self, values: dict[str, Any], expand: Expand) -> Any:
        arrays = {}
        for name in self.long_lists(values):
            if (array := self._array(name, values[name])) is not None:
                arrays[name] = array
        if not arrays:
            return expand(values)
        # Each is expanded as a list of one, whose placeholder then stands for the array.
        trial = {**values, **{name: array[:1] for name, array in arrays.items()}}
        state = expand(trial)
        sql = state.statement
        for name, array in arrays.items():
            (key,) = state.parameter_expansion[name]
            placeholder = f"%({key})s"
            if state.positiontup is not None:
                placeholder = f"${list(state.positiontup).index(key) + 1}"
            mark = re.escape(placeholder) + r"(?!\d)"
            uses = len(re.findall(mark, sql))
            pattern = rf" (?P<not>NOT )?IN \((?P<placeholder>{mark}){_CAST}\)"
            sql, rewritten = re.subn(pattern, _as_array, sql)
            if rewritten != uses:
                return expand(values)
            state.processors.pop(key, None)
            trial[key] = array
        values.clear()
        values.update(trial)
        return state._replace(statement=sql, parameters=values)

    def _array(self, name: str, items: Any) -> list[Any] | None:
        type_ = self.binds[name].type
        nested = isinstance(sqlalchemy_private.underlying_type(type_, self.dialect), ARRAY | JSON)
        if nested or isinstance(next(iter(items)), tuple | list):
            return None
        process = sqlalchemy_private.bind_processor(type_, self.dialect)
        array = list(items if process is None else map(process, items))
        kinds = set(map(type, array)) - {type(None)}
        if len(kinds) > 1 and self.dialect.driver == "psycopg":
            # It takes no list of mixed types.
            if not kinds <= {int, float, Decimal}:
                return None
            return [item if item is None else Decimal(str(item)) for item in array]
        return array


def _as_array(match: re.Match[str]) -> str:
    cast = f"::{match['type']}[]{match['collation'] or ''}" if match["type"] else ""
    return f" {'!= ALL' if match['not'] else '= ANY'} ({match['placeholder']}{cast})"


class ChunkedLists(_InLists):
    """Oracle: `x IN (...)` becomes `(x IN (...) OR x IN (...))`."""

    def expand(self, values: dict[str, Any], expand: Expand) -> Any:
        names = self.long_lists(values)
        state = expand(values)
        if not names:
            return state
        sql = state.statement
        lefts = {left for name in names for left in self.in_lists[name]}
        # The longest first, since one left side may be the end of another.
        for left in sorted(lefts, key=len, reverse=True):
            sql = re.sub(rf"({re.escape(left)} (NOT )?IN) \((:[^()]*)\)", _in_chunks, sql)
        return state._replace(statement=sql)


def _in_chunks(match: re.Match[str]) -> str:
    items = match[3].split(", ")
    if len(items) <= LONGEST:
        return match[0]
    chunks = (", ".join(items[at : at + LONGEST]) for at in range(0, len(items), LONGEST))
    return "(" + (" AND " if match[2] else " OR ").join(f"{match[1]} ({c})" for c in chunks) + ")"
