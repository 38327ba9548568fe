"""IN lists that are too long for the database, rewritten when a statement runs.

A list is rewritten only into a condition that finds the same rows. Any other is left as
SQLAlchemy writes it, and if the statement then has too many parameters, it is refused.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.dialects import postgresql
from sqlalchemy.sql import elements, operators, visitors
from sqlalchemy.sql.compiler import ExpandedState
from sqlalchemy.types import NullType, TypeEngine

from asyncdb.sql import arrays
from asyncdb.sql.conditions import Condition, Outline, replaced
from asyncdb.sql.purity import PURE_FUNCTIONS
from asyncdb.sql.text import words
from asyncdb.sqlalchemy_private import compiling as private
from asyncdb.sqlalchemy_private.compiling import Expand, Values

# Oracle's limit on one list before 23ai. On PostgreSQL, an array pays off from about here.
LONGEST = 1000
MOST_PARAMETERS = {"asyncpg": 32_767, "psycopg": 65_535, "oracledb": 65_535}
# Each gives one value, the same each time, and does nothing else.
_REPEATABLE_FUNCTIONS = PURE_FUNCTIONS | {
    *("cast", "decode", "initcap", "instr", "lpad", "ltrim", "mod", "rawtohex", "replace"),
    *("rpad", "rtrim", "to_char", "to_date", "to_number", "trunc"),
}

# The start and end of a stretch of SQL, and the text that replaces it.
Edit = tuple[int, int, str]

_has_parameters = ContextVar("has_parameters", default=True)


@contextmanager
def without_parameters(applies: bool) -> Iterator[None]:
    """For binding a statement whose values the driver will write into its text."""
    token = _has_parameters.set(not applies)
    try:
        yield
    finally:
        _has_parameters.reset(token)


def _refusal(count: int, driver: str, way_out: str) -> Exception:
    return exc.InvalidRequestError(
        f"With its IN lists this statement has {count:,} parameters, and {driver} takes at most"
        f" {MOST_PARAMETERS[driver]:,}. {way_out}: run it for a part of the values at a time, or"
        " load them into a temporary table with copy_in and select from that"
    )


# PostgreSQL

# Within the driver's limit on parameters (`is_over` is false) the plain statement works, so a
# rewrite must not even risk an error. Only these types, known to have arrays, are rewritten then.
_COMMON_TYPES = (
    *(sa.Integer, sa.Numeric, sa.Float, sa.String, sa.Boolean, sa.Uuid, sa.LargeBinary),
    *(sa.Date, sa.Time, sa.DateTime, sa.Interval, postgresql.INTERVAL),
)
# Under OR, a subquery cannot use an index as a list of tuples can. But from some thousands of
# tuples on, the server runs out of stack on the list.
_FEW_TUPLES = 4000


class _List(NamedTuple):
    """The values of one IN list: one array, or one for each field of its tuples."""

    first: object
    fields: list[arrays.Array]
    is_tuples: bool
    is_wrapped: bool


class ArrayLists(private.ExpansionHook):
    """PostgreSQL: a long list travels as one array, or as one for each field of its tuples."""

    def binds_on_client(self) -> bool:
        """Whether the driver writes values into the statement's text."""
        return False

    @cached_property
    def _list_names(self) -> list[str]:
        binds = self.bind_names.items()
        return sorted({name for bind, name in binds if bind.expanding and not bind.literal_execute})

    def expand(self, values: Values, expand: Expand) -> ExpandedState:
        if self.binds_on_client():
            return expand(values)  # no limit applies, and an array's items would get other types
        driver = self.dialect.driver
        count, lengths = len(values), {}
        for name in self._list_names:
            items = values.get(name)
            if isinstance(items, Iterable):
                if not isinstance(items, Sized):
                    items = values[name] = list(items)
                lengths[name] = len(items)
                count += len(items) * (self._width(name, items) or 1) - 1
        is_over = count > MOST_PARAMETERS[driver]
        lists = {}
        for name in sorted(lengths, key=lengths.__getitem__, reverse=True):
            # The server reads a list of one as a plain `=`, which is a third way to compare.
            shortest = 2 if count > MOST_PARAMETERS[driver] else LONGEST + 1
            if lengths[name] >= shortest and (found := self._list(name, values[name], is_over)):
                lists[name] = found
                count -= (lengths[name] - 1) * len(found.fields)
        state = self._with_arrays(values, lists, expand, is_over) if lists else expand(values)
        if len(values) > MOST_PARAMETERS[driver] and _has_parameters.get():
            raise _refusal(len(values), driver, "No array is known to find the same rows")
        return state

    def _width(self, name: str, items: Iterable[object]) -> int | None:
        """The length of the items, if SQLAlchemy takes them for tuples."""
        type_, first = self.binds[name].type, next(iter(items), None)
        if not isinstance(first, Sequence) or isinstance(first, str | bytes):
            return None
        underlying = private.underlying_type(type_, self.dialect)
        return len(first) if isinstance(underlying, sa.TupleType | NullType) else None

    def _list(self, name: str, items: Any, is_over: bool) -> _List | None:
        type_, width = self.binds[name].type, self._width(name, items)
        types: Sequence[TypeEngine[object]] = [type_]
        columns = [items]
        if width is not None:
            types = type_.types if isinstance(type_, sa.TupleType) else [type_] * width
            if set(map(len, items)) != {len(types)}:
                return None
            columns = list(zip(*items, strict=True))
        elif isinstance(type_, sa.TupleType):
            return None
        is_wrapped = private.binds_through_sql(type_, self.dialect)
        underlying = [private.underlying_type(each, self.dialect) for each in types]
        is_common = all(isinstance(each, _COMMON_TYPES) for each in underlying)
        if not is_over and (is_wrapped or not is_common):
            return None
        # SQLAlchemy casts nothing in a tuple.
        has_cast = width is None and underlying[0].render_bind_cast
        cast = self.render_bind_cast(type_, underlying[0], "") if has_cast else ""  # type: ignore[no-untyped-call]
        is_alone = len(types) == 1 and not is_wrapped
        fields = []
        for each, column in zip(types, columns, strict=True):
            process = private.bind_processor(each, self.dialect)
            converted = list(column if process is None else map(process, column))
            array = arrays.as_array(converted, cast, self.dialect.driver, is_alone)
            if array is None or not (is_over or array.is_common):
                return None
            fields.append(array)
        if not is_over and any(arrays.may_be_rejected(array, is_alone) for array in fields):
            return None
        return _List(next(iter(items)), fields, width is not None, is_wrapped)

    def _with_arrays(
        self, values: Values, lists: dict[str, _List], expand: Expand, is_over: bool
    ) -> ExpandedState:
        # Each is expanded as a list of one, whose placeholders then stand for the arrays.
        trial = {**values, **{name: [found.first] for name, found in lists.items()}}
        state = expand(trial)
        outline = Outline(state.statement, "postgresql")
        numbers = {key: number for number, key in enumerate(state.positiontup or (), 1)}
        edits: list[Edit] = []
        kept = {}
        marks = {
            name: [f"${numbers[key]}" if numbers else f"%({key})s" for key in keys]
            for name, keys in state.parameter_expansion.items()
            if name in lists
        }
        firsts = [each[0] for each in marks.values()]
        for name, found in lists.items():
            keys = state.parameter_expansion[name]
            if (more := _edits(outline, marks[name], found, is_over, firsts)) is not None:
                edits += more
                kept[name] = found
                trial.update(zip(keys, (array.values for array in found.fields), strict=True))
        if kept and len(kept) < len(lists):
            return self._with_arrays(values, kept, expand, is_over)
        if not kept or (sql := replaced(state.statement, edits)) is None:
            return expand(values)
        done = {key for name in kept for key in state.parameter_expansion[name]}
        processors = {key: each for key, each in state.processors.items() if key not in done}
        # SQLAlchemy goes on with the mapping that it passed in.
        values.clear()
        values.update(trial)
        return state._replace(statement=sql, parameters=values, processors=processors)


def _edits(
    outline: Outline, marks: list[str], found: _List, is_over: bool, rewritten: list[str]
) -> list[Edit] | None:
    """None unless every use of the placeholders can take arrays."""
    if (
        found.is_tuples
        and not is_over
        and len(found.fields[0].values) <= _FEW_TUPLES
        and outline.has("or")
    ):
        return None
    conditions = outline.conditions(marks[0])
    if conditions is None:
        return None
    array = found.fields[0]
    plain_item = f"({', '.join(marks)})" if found.is_tuples else marks[0] + array.cast
    edits = []
    for condition in conditions:
        if len(condition.items) != 1 or not (is_over or _is_simple(condition)):
            return None
        if condition.left is not None and _holds_a_list(condition.left, rewritten):
            condition = condition._replace(start=None, left=None, fields=None)
        if found.is_wrapped and not found.is_tuples:
            new = arrays.for_wrapped_values(condition, marks[0], array)
        elif condition.items != [plain_item]:
            return None
        elif len(marks) == 1:
            new = arrays.for_values(condition, marks[0], array)
        elif pair := arrays.for_tuples(condition, marks, found.fields, _has_parameters.get()):
            before, new = pair
            if before and condition.start is not None:
                edits.append((condition.start, condition.start, before))
        else:
            return None
        if new is None:
            return None
        edits.append((condition.keyword, condition.end, new))
    return edits


def _is_simple(condition: Condition) -> bool:
    """Whether the left side can stand anywhere, unlike a call that may return a set of rows."""
    if condition.left is None:
        return False
    calls = re.findall(r"([\w.$]+)\(", words(condition.left, "postgresql").lower())
    return _REPEATABLE_FUNCTIONS.issuperset(calls)


def _holds_a_list(left: str, rewritten: list[str]) -> bool:
    """Whether a list in the left side is rewritten too, which a copy of its text would miss."""
    return any(re.search(re.escape(mark) + r"(?!\d)", left) for mark in rewritten)


# Oracle

_REPEATABLE_ELEMENTS = (
    *(sa.BindParameter, sa.Case, sa.Cast, sa.ClauseList, sa.Extract, sa.Grouping, sa.Label),
    *(sa.Null, sa.TypeClause, sa.TypeCoerce, sa.UnaryExpression, sa.BinaryExpression),
    elements.ExpressionClauseList,
)


def _is_repeatable(element: object) -> bool:
    """Whether this part of an expression gives the same value each time, and does nothing else."""
    if isinstance(element, sa.ColumnClause):
        return not element.is_literal or element.name == "*" or element.name.isdigit()
    if isinstance(element, sa.Function):
        return not element.packagenames and element.name.lower() in _REPEATABLE_FUNCTIONS
    is_custom = isinstance(getattr(element, "operator", None), operators.custom_op)
    return isinstance(element, _REPEATABLE_ELEMENTS) and not is_custom


class ChunkedLists(private.ExpansionHook):
    """Oracle: `x IN (...)` becomes `(x IN (...) OR x IN (...))`."""

    def __init__(self, *args: Any, **kw: Any) -> None:
        # How many conditions with a left side that may be repeated use each list, by its name.
        self.repeatable_uses: Counter[str] = Counter()
        super().__init__(*args, **kw)

    def visit_binary(
        self, binary: "sa.BinaryExpression[object]", *args: object, **kw: object
    ) -> str:
        sql: str = super().visit_binary(binary, *args, **kw)  # type: ignore[no-untyped-call]
        right = binary.right
        if not (isinstance(right, sa.BindParameter) and right.expanding):
            return sql
        name = self.bind_names.get(right)
        if name is not None and all(map(_is_repeatable, visitors.iterate(binary.left))):
            self.repeatable_uses[name] += 1
        return sql

    @property
    def _has_limit(self) -> bool:
        return (self.dialect.server_version_info or (0,)) < (23,)

    def expand(self, values: Values, expand: Expand) -> ExpandedState:
        state = expand(values)
        if (count := _binds_over_limit(state.statement)) is not None:
            raise _refusal(count, "oracledb", "Oracle has no other form for a list")
        long = {name: keys for name, keys in state.parameter_expansion.items() if keys[LONGEST:]}
        if not long:
            return state
        outline = Outline(state.statement, "oracle")
        edits = []
        for name, keys in long.items():
            conditions = outline.conditions(f":{keys[0]}") or []
            may_repeat = len(conditions) == self.repeatable_uses[name]
            for condition in conditions:
                if condition.start is None or len(condition.items) <= LONGEST:
                    continue
                if may_repeat:
                    edits.append((condition.start, condition.end, _in_chunks(condition)))
                elif self._has_limit and len(condition.fields or ()) <= 1:
                    edits.append((condition.start, condition.end, _as_pairs(condition)))
        sql = replaced(state.statement, edits)
        # A parameter on the left side counts once more for each chunk.
        if sql is None or _binds_over_limit(sql) is not None:
            return state
        return state._replace(statement=sql)


def _binds_over_limit(sql: str) -> int | None:
    """Oracle counts each place where a parameter stands, and not each name."""
    most = MOST_PARAMETERS["oracledb"]
    if sql.count(":") <= most:
        return None
    count = len(re.findall(r":\w", words(sql, "oracle")))
    return count if count > most else None


def _in_chunks(condition: Condition) -> str:
    keyword, joiner = ("NOT IN", " AND ") if condition.is_negated else ("IN", " OR ")
    items = condition.items
    chunks = (", ".join(items[at : at + LONGEST]) for at in range(0, len(items), LONGEST))
    return f"({joiner.join(f'{condition.left} {keyword} ({chunk})' for chunk in chunks)})"


def _as_pairs(condition: Condition) -> str:
    """The limit of 1,000 is only on lists of single values, and here the left side stands once."""
    pairs = ", ".join(f"({item}, 0)" for item in condition.items)
    return f"({condition.left}, 0) {'NOT IN' if condition.is_negated else 'IN'} ({pairs})"
