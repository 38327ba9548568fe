"""Warning of an N+1: one relationship that a session loads lazily again and again."""

import logging
import weakref
from collections import Counter
from collections.abc import Mapping
from types import FrameType

from sqlalchemy import orm

from asyncdb.orm.attributes import access_in

MANY = 5
_SKIPPED = ("asyncdb", "sqlalchemy", "sqlmodel", "pydantic", "pydantic_core", "json")
# When one of these does the reading, it is building a response, and no line of the user's runs.
_FRAMEWORKS = ("fastapi", "starlette")

_counts = weakref.WeakKeyDictionary[orm.Session, Counter[str]]()
_log = logging.getLogger("asyncdb")


class LoadCounter:
    __slots__ = ("_counted", "_scope")

    def __init__(self, scope: Mapping[str, object] | None) -> None:
        self._scope = scope
        # One load can wait several times. Its frame would keep the object in the identity map.
        self._counted: tuple[object, str] | None = None

    def note(self, frame: FrameType | None) -> None:
        """Take the stack of code that is waiting for a load, or None for any other wait."""
        access = frame and access_in(frame)
        counted, self._counted = self._counted, (access.state, access.key) if access else None
        if not access or self._counted == counted or not access.is_relationship:
            return
        if (session := access.state.session) is None:
            return
        name = str(access.state.mapper.relationships[access.key])
        counts = _counts.setdefault(session, Counter())
        counts[name] += 1
        if counts[name] == MANY:
            _log.warning(
                "%s has been loaded lazily %d times in one session, with a query each, at %s."
                " Load it with the objects instead: select(...).options(selectinload(%s))",
                *(name, MANY, self._place(access.frame), name),
            )

    def _place(self, frame: FrameType) -> str:
        while frame.f_back is not None and _package(frame) in _SKIPPED:
            frame = frame.f_back
        code = getattr((self._scope or {}).get("endpoint"), "__code__", None)
        if code is not None and _package(frame) in _FRAMEWORKS:
            return f"the response of {code.co_filename}:{code.co_firstlineno} in {code.co_name}"
        return f"{frame.f_code.co_filename}:{frame.f_lineno} in {frame.f_code.co_name}"


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
