"""SQL text with `:name` parameters."""

import re

from sqlalchemy import TextClause, exc, text

_QUOTED = r"""
      --[^\n]*
    # PostgreSQL's comments nest, and Oracle's do not: one level is followed where it closes.
    | /\*(?: /\*(?:(?!\*/).)*\*/ | (?!\*/|/\*). )*\*/ | /\*.*?\*/
    | "[^"]*"
    | (?<!\w)[eE]'(?:[^'\\]|\\.|'')*'
    | (?<!\w)[nN]?[qQ]'(?: \[.*?\] | \{.*?\} | \(.*?\) | <.*?> | (?P<mark>[^\s\w']).*?(?P=mark) )'
    | '[^']*'
    | (?<![\w$])\$(?P<tag>(?:[A-Za-z_]\w*)?)\$.*?\$(?P=tag)\$
"""
# Comments, quoted names and string literals, in both databases' spellings.
QUOTED = re.compile(_QUOTED, re.VERBOSE | re.DOTALL)
_COLONS = re.compile(rf"{_QUOTED} | (?<![:\w\\])(?P<parameter>:\w+)::", re.VERBOSE | re.DOTALL)
# Keeps the compiler from taking a quoted %(name)s for a parameter. Remove it from the compiled SQL.
SPACER = "\0"


def as_clause(sql: str) -> TextClause:
    """Unlike in `text()`, a colon inside quotes is only a colon, and `:id::int` is a cast."""
    if SPACER in sql:
        raise exc.ArgumentError("SQL text cannot hold a NUL character")

    def escape(match: re.Match[str]) -> str:
        if match["parameter"]:
            return match["parameter"] + r"\:\:"
        # SQLAlchemy removes a backslash only before a word that no colon follows.
        return match[0].replace(":", r"\:").replace("%(", f"%{SPACER}(")

    return text(_COLONS.sub(escape, sql))
