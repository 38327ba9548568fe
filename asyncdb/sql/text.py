"""SQL text with `:name` parameters."""

import re

from sqlalchemy import TextClause, text

_QUOTED = r"""
      --[^\n]*
    # PostgreSQL's comments nest, and Oracle's do not: one level is followed where it closes.
    | /\*(?: /\*.*?\*/ | (?!\*/). )*+\*/ | /\*.*?\*/
    | "[^"]*"
    | (?<!\w)[eE]'(?:[^'\\]|\\.|'')*'
    | (?<!\w)[nN]?[qQ]'(?: \[.*?\] | \{.*?\} | \(.*?\) | <.*?> | (?P<mark>[^\s\w']).*?(?P=mark) )'
    | '[^']*'
    | (?<![\w$])\$(?P<tag>(?:[A-Za-z_]\w*)?)\$.*?\$(?P=tag)\$
"""
# Comments, quoted names and string literals, in both databases' spellings.
QUOTED = re.compile(_QUOTED, re.VERBOSE | re.DOTALL)
_COLONS = re.compile(rf"{_QUOTED} | (?<![:\w\\])(?P<parameter>:\w+)::", re.VERBOSE | re.DOTALL)


def as_clause(sql: str) -> TextClause:
    """Unlike in `text()`, a colon inside quotes is only a colon, and `:id::int` is a cast."""

    def escape(match: re.Match[str]) -> str:
        if match["parameter"]:
            return match["parameter"] + r"\:\:"
        # SQLAlchemy removes a backslash only before a word that no colon follows.
        return match[0].replace(":", r"\:")

    return text(_COLONS.sub(escape, sql))
