"""Check option names and convert option values.

No message here quotes a value: a stray character in a URL can put part of a password into any
of them. For the same reason nothing is raised while another exception is being handled.
"""

import difflib
import os
import re
from collections.abc import Callable, Collection
from typing import Any

from sqlalchemy.exc import ArgumentError

Converter = Callable[[str, object], object]
"""Takes an option's name and its value, typed or as text from a URL, and returns it typed."""

_BOOLEANS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "off", "0"), False),
}
_SECRET = re.compile(r"pass(?!file)|pwd|secret|token(?!_)|scram|^dsn$|^conninfo$", re.IGNORECASE)


def is_secret(name: str) -> bool:
    """Whether the value of the parameter `name` may hold a secret."""
    return _SECRET.search(name) is not None


def nearest(word: str, known: Collection[str], cutoff: float = 0.6) -> str | None:
    """The known name most like `word`, if any is close."""
    by_lower = {name.lower(): name for name in known}
    matches = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=cutoff)
    return by_lower[matches[0]] if matches else None


def suggestion(word: str, known: Collection[str]) -> str:
    """A sentence to add to an error about `word`, or nothing."""
    match = nearest(word, known)
    return f" Did you mean {match!r}?" if match else ""


def unknown(kind: str, name: object, known: Collection[str]) -> ArgumentError:
    """The error for a name that is not among `known`."""
    if not isinstance(name, str) or not re.fullmatch(r"[\w.+-]{1,64}", name):
        return ArgumentError(f"Unknown {kind}, whose name is malformed and so is not shown.")
    match = nearest(name, known, cutoff=0)
    if match == nearest(name, known):
        return ArgumentError(f"Unknown {kind} {name!r}. Did you mean {match!r}?")
    return ArgumentError(f"Unknown {kind} {name!r}. The nearest known one is {match!r}.")


def text(name: str, value: object) -> str:
    if isinstance(value, os.PathLike | bytes):
        value = os.fsdecode(value)
    # The drivers end a string at a NUL, and with it every setting that comes after.
    if "\0" in str(value):
        raise ArgumentError(f"{name!r} must not contain a NUL character.")
    return str(value)


def count(name: str, value: Any) -> int:
    if not isinstance(value, int) and not re.fullmatch(r"\s*[+-]?[0-9]{1,18}\s*", str(value)):
        raise ArgumentError(f"{name!r} must be a whole number.")
    if (result := int(value)) < 0:
        raise ArgumentError(f"{name!r} must not be negative.")
    return result


def port_number(name: str, value: Any) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,5}\s*", str(value)) or not 0 < int(value) < 65536:
        raise ArgumentError(f"{name!r} must be a number from 1 to 65535.")
    return int(value)


def seconds(name: str, value: Any) -> float:
    if not isinstance(value, float) and not re.fullmatch(r"\s*[+-]?[0-9]*\.?[0-9]+\s*", str(value)):
        raise ArgumentError(f"{name!r} must be a number of seconds.")
    return float(value)


def as_boolean(value: object) -> bool | None:
    """`value` as a truth value, or None if it does not spell one."""
    return _BOOLEANS.get(str(value).strip().lower())


def boolean(name: str, value: object) -> bool:
    if (result := as_boolean(value)) is None:
        raise ArgumentError(f"{name!r} must be true or false.")
    return result


def choice(*choices: str) -> Callable[[str, object], str]:
    """A converter that accepts these words, in any letter case and with `_` for `-`."""
    by_key = {word.lower().replace("_", "-"): word for word in choices}

    def convert(name: str, value: object) -> str:
        given = str(getattr(value, "value", value))
        if word := by_key.get(given.strip().lower().replace("_", "-")):
            return word
        raise ArgumentError(
            f"{name!r} must be one of {', '.join(choices)}.{suggestion(given, choices)}"
        )

    return convert


def python_object(name: str, value: object) -> object:
    if isinstance(value, str):
        raise ArgumentError(f"{name!r} takes a Python object, not text: pass it in connect_args.")
    return value


def unchanged(name: str, value: object) -> object:
    return value
