"""What a PostgreSQL statement's text tells about how it uses or changes session settings.

The `may_` functions must never miss a change, while a false alarm costs only time. So the text is
searched as it is, strings and comments included.
"""

import re
from collections.abc import Iterable, Mapping
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

_FIRST_WORD = re.compile(r"(?:[\s(]|--[^\n]*\n|/\*[^*]*\*/)*(\w*)")
# The server reads these without looking up a name or a value, and runs them without a snapshot.
_COMMANDS = frozenset(
    {
        *("abort", "begin", "close", "commit", "discard", "end", "listen", "lock", "notify"),
        *("release", "reset", "rollback", "savepoint", "set", "show", "start", "unlisten"),
    }
)
# The server turns such a string into a value once, when it parses the statement.
_MOMENT = re.compile(r"\b(now|today|tomorrow|yesterday)\b(?!\s*\()")
# The settings that decide what a statement's names and literals mean, in all their spellings.
_PARSE_SETTINGS = re.compile(
    r"(?<![\w.])(search_path|schema|role|(session_)?authorization|time\s*zone\w*|datestyle"
    r"|intervalstyle|standard_conforming_strings|all)\b"
)
_COMPUTED_NAME = re.compile(r"set_config\W*\((?!\s*('[\w.]*'|\$\d+|%s|%\(\w+\)s)(::\w+)?\s*,)")
_DEFAULTS = re.compile(r"session\s+characteristics|default_transaction_|reset\s+all")
_LOCAL = re.compile(r"(^|;)\s*set\s+local\b|set_config\s*\(.*,\s*true\s*\)", re.DOTALL)
_LONG_ARRAY = 100
# A longer text is seldom run twice, and not worth the memory.
_LONGEST_REMEMBERED = 4096


class Reuse(Enum):
    """When a statement that was prepared earlier may be run again."""

    ALWAYS = 1
    UNDER_THE_SAME_SETTINGS = 2
    NEVER = 3


class Effects(NamedTuple):
    reuse: Reuse
    # It may run SET, RESET or set_config.
    sets: bool
    # It may search an array, as a rewritten IN list does.
    searches_arrays: bool = False


def effects_of(sql: str) -> Effects:
    return (_remembered if len(sql) <= _LONGEST_REMEMBERED else _effects_of)(sql)


def _effects_of(sql: str) -> Effects:
    text = sql.lower()
    first = _first_word(text)
    configures = "set_config" in text
    sets = configures or first in ("set", "reset", "discard", "do", "")
    if first in ("fetch", "execute", "") or ("'" in text and _MOMENT.search(text)):
        # What FETCH and EXECUTE give depends on a cursor or statement that may be replaced.
        return Effects(Reuse.NEVER, sets)
    if first in _COMMANDS or (configures and "from" not in text):
        return Effects(Reuse.ALWAYS, sets)
    searches = "any (" in text or "all (" in text or "unnest(" in text
    return Effects(Reuse.UNDER_THE_SAME_SETTINGS, sets, searches)


_remembered = lru_cache(maxsize=1024)(_effects_of)


def _first_word(text: str) -> str:
    """Empty if a comment that is hard to read comes first."""
    match = _FIRST_WORD.match(text)
    return match[1] if match else ""


def may_change_parsing(sql: str, parameters: object) -> bool:
    """Whether a statement that sets something may set search_path, the role or the like."""
    text = _with_values(sql, parameters)
    unreadable = _first_word(text) in ("do", "") or _COMPUTED_NAME.search(text) is not None
    return unreadable or _PARSE_SETTINGS.search(text) is not None


def may_change_defaults(sql: str, parameters: object) -> bool:
    """Whether it may set the isolation level or mode that later transactions start with."""
    return _DEFAULTS.search(_with_values(sql, parameters)) is not None


def sets_locally(sql: str, parameters: object) -> bool:
    """Whether it plainly sets something that ends with the transaction."""
    text = sql.lower()
    binds_true = "set_config" in text and any(value is True for value in _values(parameters))
    return binds_true or _LOCAL.search(text) is not None


def has_long_array(parameters: object) -> bool:
    """Whether to avoid a generic plan, which assumes ten items and scans them for each row."""
    return any(type(value) is list and len(value) > _LONG_ARRAY for value in _values(parameters))


def _values(parameters: object) -> Iterable[object]:
    if isinstance(parameters, Mapping):
        return parameters.values()
    return parameters if isinstance(parameters, list | tuple) else ()


def _with_values(sql: str, parameters: object) -> str:
    """The text, followed by every string among the parameters of one run or of a batch."""
    return " ".join([sql, *_strings(parameters)]).lower()


def _strings(value: object) -> Iterable[str]:
    if isinstance(value, str):
        yield value
    else:
        for item in _values(value):
            yield from _strings(item)
