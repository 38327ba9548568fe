"""What the fields of a PostgreSQL error mean, whichever driver received it."""

import re
from typing import NamedTuple

from sqlalchemy import exc

from asyncdb import errors
from asyncdb.sql.set_local import REPLICA_IS_BEHIND

_KINDS: dict[str | None, type[exc.DBAPIError]] = {
    "23505": errors.UniqueViolation,
    "23503": errors.ForeignKeyViolation,
    # PostgreSQL 18 has this code of its own for ON DELETE RESTRICT.
    "23001": errors.ForeignKeyViolation,
    "23502": errors.NotNullViolation,
    "23514": errors.CheckViolation,
    "40001": errors.SerializationFailure,
    "40P01": errors.Deadlock,
    "57014": errors.QueryCanceled,
}
# A prepared statement keeps the parameter types that it was born with. After a migration they
# show as a mismatch of types, an operator or cast that does not exist, or a missing type.
_STALE_TYPES = {"42804", "42883", "42846", "42704"}
_STALE_ROUTINES = {"RevalidateCachedQuery", "enum_in", "enum_recv", "getBaseTypeAndTypmod"}
# The server calls these before it starts on a statement, and at no other time.
_BEFORE_RUNNING = {"RevalidateCachedQuery", "FetchPreparedStatement", "enum_recv"}
_WHILE_BINDING = re.compile(r"(unnamed )?portal ")
_COPY_LINE = re.compile(r"^COPY .*?, line (\d+)", re.MULTILINE)
# libpq gives a failure to connect no code, and poolers use codes that say nothing.
_FULL = re.compile(
    r"too many (clients|connections)|remaining connection slots|no more connections allowed"
    r"|max clients? (connections )?reached|EMAXCONN",
    re.IGNORECASE,
)


class Report(NamedTuple):
    """The fields of a server's error message."""

    sqlstate: str | None = None
    message: str = ""
    constraint: str | None = None
    routine: str | None = None
    context: str | None = None
    # Where in the statement's text the fault lies. Only the parser gives this.
    position: str | None = None

    def diagnosis(self) -> errors.Diagnosis:
        if self.sqlstate == "22P02" and REPLICA_IS_BEHIND in self.message:
            return errors.Diagnosis(errors.SerializationFailure)
        return errors.Diagnosis(_KINDS.get(self.sqlstate), self.constraint)

    @property
    def while_binding(self) -> bool:
        return self.context is not None and _WHILE_BINDING.match(self.context) is not None

    @property
    def nothing_ran(self) -> bool:
        """Whether the error is known to come before the statement starts.

        Once it has started it may have drawn from a sequence, taken a lock or committed.
        """
        if self.context is not None:
            return self.while_binding
        return self.position is not None or self.routine in _BEFORE_RUNNING

    @property
    def statement_is_missing(self) -> bool:
        return self.sqlstate == "26000" and self.context is None

    @property
    def type_is_missing(self) -> bool:
        return self.message.startswith("cache lookup failed for type")

    @property
    def suggests_schema_change(self) -> bool:
        """Given that the statement was prepared some time ago, and worked then."""
        if self.context is not None and not self.while_binding:
            return False
        # A parameter of a domain type, which its column may no longer have.
        by_domain = self.while_binding and self.sqlstate in ("23502", "23514")
        return by_domain or self.sqlstate in _STALE_TYPES or self.routine in _STALE_ROUTINES

    @property
    def copy_row(self) -> int | None:
        line = _COPY_LINE.search(self.context or "")
        return int(line[1]) - 1 if line else None


def says_full(error: Exception) -> bool:
    """Whether a server or pooler refused a connection because it has no room for another."""
    return getattr(error, "sqlstate", None) == "53300" or _FULL.search(str(error)) is not None
