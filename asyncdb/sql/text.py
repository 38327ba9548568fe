"""Reading SQL text as its server does: quotes, comments and `:name` parameters."""

import re
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from sqlalchemy import TextClause, exc, text

# Hides from SQLAlchemy what only looks like a parameter. Remove it from the compiled SQL.
SPACER = "\0"


class Kind(Enum):
    CODE = auto()
    COMMENT = auto()
    STRING = auto()
    QUOTED_NAME = auto()


class Span(NamedTuple):
    kind: Kind
    start: int
    end: int


# PostgreSQL takes every character beyond ASCII for a letter.
_LETTER = r"A-Za-z_\x80-\U0010ffff"
# A prefix or a dollar sign opens nothing in the middle of a name, as in `date'...'` and `a$b$`.
_OPENINGS = {
    "postgresql": re.compile(
        rf"""
          (?P<line>--[^\n\r]*) | (?P<nesting>/\*) | ["']
        | (?<![{_LETTER}0-9$])
          (?: (?P<escapes>[eE]') | [bBnNxX]' | [uU]&["']
            | (?P<dollars>\$(?:[{_LETTER}][{_LETTER}0-9]*)?\$) )
        """,
        re.VERBOSE,
    ),
    "oracle": re.compile(
        r"""
          (?P<line>--[^\n]*) | (?P<block>/\*) | ["']
        | (?<![\w$\#]) (?: [nN]?[qQ]'(?P<delimiter>\S) | [nN]' )
        """,
        re.VERBOSE,
    ),
}
_CLOSING = {"[": "]", "{": "}", "(": ")", "<": ">"}
_COMMENT_MARKS = re.compile(r"/\*|\*/")
_ESCAPE_OR_QUOTE = re.compile(r"\\.|''?", re.DOTALL)
# PostgreSQL joins two strings that have only a line break, spaces and -- comments between them.
_CONTINUATION = re.compile(r"[ \t\f\v]*(?:--[^\n\r]*)?[\n\r](?:[ \t\f\v\n\r]|--[^\n\r]*[\n\r])*'")


def spans(sql: str, database: str) -> Iterator[Span]:
    """The whole text, in order. `database` is a dialect's name.

    A quote or comment that is never closed runs to the end, so nothing is searched twice.
    """
    at = 0
    while opening := _OPENINGS[database].search(sql, at):
        if opening.start() > at:
            yield Span(Kind.CODE, at, opening.start())
        kind, at = _read(sql, opening)
        yield Span(kind, opening.start(), at)
    if at < len(sql):
        yield Span(Kind.CODE, at, len(sql))


def unquoted(sql: str, database: str) -> Iterator[tuple[int, int]]:
    """The start and end of each stretch outside comments, string literals and quoted names."""
    return ((start, end) for kind, start, end in spans(sql, database) if kind is Kind.CODE)


def words(sql: str, database: str) -> str:
    """The text with a space for each comment and string, and `quoted` for each quoted name."""
    return "".join(
        sql[start:end] if kind is Kind.CODE else "quoted" if kind is Kind.QUOTED_NAME else " "
        for kind, start, end in spans(sql, database)
    )


def _read(sql: str, opening: re.Match[str]) -> tuple[Kind, int]:
    """What begins here, and where it ends."""
    at = opening.end()
    match opening.lastgroup:
        case "line":
            return Kind.COMMENT, at
        case "block":
            return Kind.COMMENT, _past(sql, "*/", at)
        case "nesting":
            return Kind.COMMENT, _past_nested_comment(sql, at)
        case "escapes":
            return Kind.STRING, _past_escape_string(sql, at)
        case "dollars":
            return Kind.STRING, _past(sql, opening[0], at)
        case "delimiter":
            delimiter = opening["delimiter"]
            return Kind.STRING, _past(sql, _CLOSING.get(delimiter, delimiter) + "'", at)
    quote = sql[at - 1]
    end = _past(sql, quote, at)
    while sql.startswith(quote, end):  # a doubled quote stands for itself
        end = _past(sql, quote, end + 1)
    return Kind.STRING if quote == "'" else Kind.QUOTED_NAME, end


def _past(sql: str, closing: str, at: int) -> int:
    found = sql.find(closing, at)
    return len(sql) if found < 0 else found + len(closing)


def _past_nested_comment(sql: str, at: int) -> int:
    depth = 1
    for mark in _COMMENT_MARKS.finditer(sql, at):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return mark.end()
    return len(sql)


def _past_escape_string(sql: str, at: int) -> int:
    while mark := _ESCAPE_OR_QUOTE.search(sql, at):
        at = mark.end()
        if mark[0] == "'":
            # Backslashes go on escaping in the continued part, though it has no E of its own.
            if not (continued := _CONTINUATION.match(sql, at)):
                return at
            at = continued.end()
    return len(sql)


# Parameters

_PIECES = re.compile(r"\\:|::|(?<![\w$]):\w+|[\w$]+|\s+|.", re.DOTALL)
_STRING, _NAME = "'", '"'


def as_clause(sql: str, database: str, is_numbered: bool = False) -> TextClause:
    """A clause with the parameters that the server would see, and not those that `text()` would.

    SQLAlchemy searches the text with patterns that know nothing of quotes. Spacers set each true
    parameter apart from its neighbours, and break up everything else that those patterns match.
    With `is_numbered` the parameters have names such as "1", so `a[:1]` is no slice.
    """
    if SPACER in sql:
        raise exc.ArgumentError("SQL text cannot hold a NUL character")
    parts: list[str] = []
    # For each open square bracket, whether it is a subscript rather than an array's items.
    brackets: list[bool] = []
    previous = ""
    for kind, start, end in spans(sql, database):
        if kind is not Kind.CODE:
            parts.append(_hidden(sql[start:end]))
            previous = {Kind.STRING: _STRING, Kind.QUOTED_NAME: _NAME}.get(kind, previous)
            continue
        for piece in _PIECES.findall(sql[start:end]):
            if piece == "[" and database == "postgresql":
                brackets.append(previous.lower() not in ("array", "[", ","))
            elif piece == "]" and brackets:
                brackets.pop()
            in_subscript = bool(brackets) and brackets[-1] and not (is_numbered and previous == "[")
            if _is_parameter(piece, previous, in_subscript):
                parts.append(f"{SPACER}{piece}{SPACER}")
                previous = ")"  # like a parenthesis, it ends a value
            else:
                parts.append(_hidden(":" if piece == "\\:" else piece))
                previous = previous if piece.isspace() else piece.removeprefix(":") or piece
    return text("".join(parts))


def _is_parameter(piece: str, previous: str, in_subscript: bool) -> bool:
    """No value can follow another, so a colon there divides a slice or a JSON pair."""
    if piece[0] != ":" or piece in (":", "::") or previous == _STRING:
        return False
    if not in_subscript:
        return True
    return not (piece[1:].isdigit() or previous.isdigit() or previous in (")", "]", _NAME))


def _hidden(piece: str) -> str:
    return piece.replace(":", f"{SPACER}:{SPACER}").replace("%", f"%{SPACER}")
