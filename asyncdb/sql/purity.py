"""Telling a plain read, which needs no transaction under READ COMMITTED, from everything else.

Where the words of a statement leave doubt, it does not count as plain or as ordinary.
"""

import re
from functools import lru_cache
from typing import Any

from sqlalchemy import ColumnClause, TextClause
from sqlalchemy.sql import compiler

from asyncdb.sql import text

PURE_FUNCTIONS = frozenset(
    {
        *("abs", "array_agg", "avg", "bool_and", "bool_or", "ceil", "char_length", "coalesce"),
        *("concat", "count", "dense_rank", "extract", "floor", "greatest", "least", "length"),
        *("lower", "max", "min", "nullif", "nvl", "rank", "round", "row_number", "string_agg"),
        *("substr", "substring", "sum", "trim", "upper"),
    }
)
# Words that a parenthesis may follow without making a call.
_SYNTAX = frozenset(
    {
        *("all", "and", "any", "array", "as", "between", "by", "case", "cast", "distinct", "else"),
        *("except", "exists", "filter", "first", "from", "having", "ilike", "in", "intersect"),
        *("join", "lateral", "like", "limit", "minus", "not", "offset", "on", "or", "over"),
        *("select", "then", "union", "values", "when", "where"),
        *("char", "decimal", "float", "number", "numeric", "timestamp", "varchar", "varchar2"),
    }
)
_PLACEHOLDER = re.compile(r"%\([^)]*\)s|(?<!:):\w+")
_CALL = re.compile(r"([\w.$#]+)\s*\(")
_SELECT = re.compile(r"[\s(]*(select|with)\b")
_QUERY = re.compile(r"[\s(]*(select|with|values|table)\b")
# INTO stands in INSERT, MERGE and SELECT INTO. UPDATE after FOR or KEY only locks.
_WRITES = re.compile(r"\binto\b|\bdelete from\b|(?<!for )(?<!key )\bupdate\b|;\s*\w")
_ORDINARY = re.compile(r"[\s(]*(select|with|insert|update|delete|savepoint|release|commit)\b")
# A table's name, which a list of columns follows. A word of `_SYNTAX` takes its place.
_TARGET = re.compile(r"\binto [\w.$#]+")
# More words that a parenthesis may follow in a statement that changes no setting.
_HARMLESS = frozenset({"conflict", "nextval", "now", "returning", "set"})
_LONGEST_ORDINARY = 4096
# The time functions hold still within a transaction, so they need one.
_IMPURE = re.compile(
    r";|\b(insert|update|delete|merge|into|share|nextval|currval"
    r"|current_(date|time|timestamp)|localtime|localtimestamp)\b"
)
_HARMLESS_LITERAL = re.compile(r"\*|\d+|'[^'\\]*'")


class NotingText(compiler.SQLCompiler):
    """Notes whether a statement holds SQL that its author wrote as text."""

    has_text = False

    def visit_textclause(self, textclause: TextClause, *args: object, **kw: object) -> str:
        self.has_text = True
        return super().visit_textclause(textclause, *args, **kw)  # type: ignore[no-untyped-call,no-any-return]

    def visit_column(self, column: "ColumnClause[object]", *args: Any, **kw: Any) -> str:
        if column.is_literal and not _HARMLESS_LITERAL.fullmatch(str(column.name)):
            self.has_text = True
        return super().visit_column(column, *args, **kw)

    def visit_custom_op_binary(self, *args: object, **kw: object) -> str:
        operator = args[1]
        if not getattr(operator, "eager_grouping", False):  # as the dialects' own operators are
            self.has_text = True
        return super().visit_custom_op_binary(*args, **kw)  # type: ignore[no-untyped-call,no-any-return]


def is_plain_read(compiled: compiler.Compiled | None, sql: str) -> bool:
    """`sql` is what is about to run, which event listeners may have changed."""
    return (
        isinstance(compiled, NotingText)
        and not compiled.has_text
        and getattr(compiled.statement, "is_select", False)
        and reads_only(sql, compiled.dialect.name)
    )


@lru_cache(maxsize=512)
def reads_only(sql: str, database: str) -> bool:
    """Whether it is a SELECT that locks nothing and calls only functions known to be pure."""
    return reads_with(frozenset(), sql, database)


def reads_with(functions: frozenset[str], sql: str, database: str) -> bool:
    """The same, if it may call these functions too."""
    # The words are what counts, because a user's own constructs can compile to anything.
    words = _words(sql, database)
    return (
        _SELECT.match(words) is not None
        and _IMPURE.search(words) is None
        and set(_CALL.findall(words)) <= _SYNTAX | PURE_FUNCTIONS | functions
    )


def is_ordinary(sql: str, database: str) -> bool:
    """Whether it only reads or writes rows, and calls nothing that could change a setting."""
    return len(sql) <= _LONGEST_ORDINARY and _is_ordinary(sql, database)


@lru_cache(maxsize=512)
def _is_ordinary(sql: str, database: str) -> bool:
    words = _words(sql, database)
    calls = _CALL.findall(_TARGET.sub("values", words))
    return (
        _ORDINARY.match(words) is not None
        and ";" not in words
        and "pg_settings" not in words
        and all(name in _SYNTAX or name in PURE_FUNCTIONS or name in _HARMLESS for name in calls)
    )


@lru_cache(maxsize=64)
def is_query(sql: str, database: str) -> bool:
    """Whether a server-side cursor can hold the statement: it gives rows, and writes none."""
    words = _words(sql, database)
    return _QUERY.match(words) is not None and _WRITES.search(words) is None


def _words(sql: str, database: str) -> str:
    words = text.words(sql, database)
    return " ".join(_PLACEHOLDER.sub(" ", words).lower().split())
