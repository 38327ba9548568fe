"""Finding the IN conditions around a placeholder in SQL that is ready to be sent.

This reads only as much grammar as it must, and answers None for whatever it is not sure of.
"""

import re
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

from asyncdb.sql.text import Kind, spans

# Placeholders that may hold any character: psycopg's, and SQLAlchemy's for a translated schema.
_PLACEHOLDERS = re.compile(r"%%|%\([^)]*\)s|__\[SCHEMA_[^\]]*\]")
_TOKENS = re.compile(r"::|:?[\w$#.\x80-\U0010ffff]+|[-+*/<>=~!@%^&|`?]+|\S")
_WORD = re.compile(r":?[\w$.\x80-\U0010ffff]")
# For each closing bracket, the one that opens it.
_OPENERS = {")": "(", "]": "[", "end": "case"}
# What can only come before a whole expression.
_BOUNDARIES = frozenset(
    {
        *("(", "[", ",", "and", "or", "not", "where", "on", "having", "when", "then", "else"),
        *("select", "distinct", "by", "returning"),
    }
)
# Operators that bind more tightly than both IN and `=`.
_OPERATORS = frozenset(
    {"+", "-", "*", "/", "%", "%%", "||", "&", "|", "^", "->", "->>", "::", "collate"}
)
# The form of a left side: w is a word, g a bracketed group and o one of those operators.
_EXPRESSION = re.compile(r"o?[wg]g*(?:o[wg]g*)*")


class Condition(NamedTuple):
    """`left [NOT] IN (items)`, by its places in the text."""

    # None unless it is certain where the left side begins.
    start: int | None
    # Where IN or NOT IN begins.
    keyword: int
    end: int
    is_negated: bool
    left: str | None
    # The expressions of a left side that is a row, as in `(a, b)`.
    fields: list[str] | None
    items: list[str]


class Outline:
    """One statement as tokens, with its brackets paired."""

    def __init__(self, sql: str, database: str) -> None:
        self._sql = sql
        found = list(_TOKENS.finditer(_masked(sql, database)))
        self._places = [token.span() for token in found]
        self._tokens = [token[0].lower() for token in found]
        self._partner: dict[int, int] = {}
        # The bracket that each token stands in, or -1.
        self._parent: list[int] = []
        self._uses: defaultdict[str, list[int]] = defaultdict(list)
        opened = [-1]
        for index, token in enumerate(self._tokens):
            if opened[-1] >= 0 and _OPENERS.get(token) == self._tokens[opened[-1]]:
                opener = opened.pop()
                self._partner[index], self._partner[opener] = opener, index
            self._parent.append(opened[-1])
            if token in ("(", "[", "case"):
                opened.append(index)
            else:
                self._uses[self._text(index, index)].append(index)

    def has(self, word: str) -> bool:
        return word in self._tokens

    def conditions(self, placeholder: str) -> list[Condition] | None:
        """One for each use of the placeholder, or None if any use is outside an IN list."""
        found = []
        for index in self._uses[placeholder]:
            opener = self._parent[index]
            while opener > 0 and self._tokens[opener - 1 : opener + 1] != ["in", "("]:
                opener = self._parent[opener]
            if opener < 2 or opener not in self._partner or self._is_query(opener):
                return None
            found.append(self._condition(opener))
        return found or None

    def _condition(self, opener: int) -> Condition:
        is_negated = self._tokens[opener - 2] == "not"
        keyword = opener - 1 - is_negated
        start = left = fields = None
        if (first := self._first_of_left_side(keyword)) is not None:
            start, left = self._places[first][0], self._text(first, keyword - 1)
            is_group = self._tokens[first] == "(" and self._partner[first] == keyword - 1
            if is_group and not self._is_query(first):
                fields = self._between_commas(first)
        at, end = self._places[keyword][0], self._places[self._partner[opener]][1]
        return Condition(start, at, end, is_negated, left, fields, self._between_commas(opener))

    def _first_of_left_side(self, keyword: int) -> int | None:
        index, shape = keyword - 1, []
        while index >= 0 and (token := self._tokens[index]) not in _BOUNDARIES:
            if token in _OPENERS and index in self._partner:
                index = self._partner[index]
                shape.append("g")
            elif not (token in ("filter", "over") and shape[-1:] == ["g"]):
                shape.append("o" if token in _OPERATORS else "w" if _WORD.match(token) else "?")
            index -= 1
        written = "".join(reversed(shape))
        # After DISTINCT ON, the first group belongs to that clause.
        if index < 0 or self._tokens[index - 1 : index + 1] == ["distinct", "on"]:
            return None
        if written.startswith("wg") and self._places[index + 1][1] != self._places[index + 2][0]:
            return None  # a word with a space after it may be a keyword, and not a function
        if written.startswith("wo") and self._tokens[index + 1] in ("all", "limit", "offset"):
            return None
        return index + 1 if _EXPRESSION.fullmatch(written) else None

    def _is_query(self, opener: int) -> bool:
        return self._tokens[opener + 1] in ("select", "with", "values", "table")

    def _between_commas(self, opener: int) -> list[str]:
        closer = self._partner[opener]
        commas = [
            index
            for index in range(opener + 1, closer)
            if self._tokens[index] == "," and self._parent[index] == opener
        ]
        return [self._text(a + 1, b - 1) for a, b in pairwise([opener, *commas, closer])]

    def _text(self, first: int, last: int) -> str:
        return self._sql[self._places[first][0] : self._places[last][1]]


def _masked(sql: str, database: str) -> str:
    """Text of the same length, in which comments are spaces and all that is quoted is a word."""
    sql = _PLACEHOLDERS.sub(lambda mark: "%%" if mark[0] == "%%" else "_" * len(mark[0]), sql)
    return "".join(
        sql[start:end]
        if kind is Kind.CODE
        else (" " if kind is Kind.COMMENT else "_") * (end - start)
        for kind, start, end in spans(sql, database)
    )


def replaced(sql: str, edits: list[tuple[int, int, str]]) -> str | None:
    """The text with each stretch replaced, or None if two of them overlap."""
    parts, at = [], 0
    for start, end, new in sorted(edits):
        if start < at:
            return None
        parts += [sql[at:start], new]
        at = end
    return "".join([*parts, sql[at:]])
