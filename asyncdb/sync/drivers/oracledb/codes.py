# Generated from asyncdb/aio/drivers/oracledb/codes.py by `make generate`. Do not edit.
"""What Oracle's and python-oracledb's error codes mean."""

import re

from sqlalchemy import exc

from asyncdb import errors

_KINDS: dict[str, type[exc.DBAPIError]] = {
    "ORA-00001": errors.UniqueViolation,
    "ORA-02291": errors.ForeignKeyViolation,
    "ORA-02292": errors.ForeignKeyViolation,
    "ORA-01400": errors.NotNullViolation,
    "ORA-01407": errors.NotNullViolation,
    "ORA-02290": errors.CheckViolation,
    "ORA-08177": errors.SerializationFailure,
    "ORA-00060": errors.Deadlock,
    "ORA-04020": errors.Deadlock,
    "ORA-01013": errors.QueryCanceled,
    # call_timeout, in thin and in thick mode
    "DPY-4024": errors.QueryCanceled,
    "DPI-1067": errors.QueryCanceled,
}
_NAMING = {"ORA-00001", "ORA-02290", "ORA-02291", "ORA-02292"}
# These only say where the next error arose: at commit, in recursive SQL, in a parallel server.
_WRAPPERS = {"ORA-02091", "ORA-00604", "ORA-12801"}
_FATAL = {
    *("DPY-1001", "DPY-4011", "DPI-1010", "DPI-1080"),
    *("ORA-00028", "ORA-01033", "ORA-02396", "ORA-03113", "ORA-03114", "ORA-03135"),
    # The driver could not follow the server's reply, so the two are out of step.
    *("DPY-5000", "DPY-5006", "DPY-5009"),
}
_LINE = re.compile(r"\b((?:ORA|DPY|DPI)-\d+)(.*)")
# The words around it are in the session's language.
_CONSTRAINT = re.compile(r'\([^.()]+\."?([^()"]+)"?\)')
# No free session: for the instance, the user, the listener or the driver's pool.
_FULL = re.compile(r"ORA-(0001[89]|00020|02391|1251[69]|12520|12602)|DPY-4005")
# The network or listener, or an instance that is starting, stopping or changing its role.
_TRANSIENT = re.compile(
    r"DPY-(600[0135]|4011|4024)"
    r"|ORA-(125\d\d|12170|0311[34]|0103[34]|0109[02]|01089|01109|12757|16456)"
)


def diagnose(message: str) -> errors.Diagnosis:
    code, text = _cause(message)
    constraint = _CONSTRAINT.search(text) if code in _NAMING else None
    name = constraint[1] if constraint else None
    # As SQLAlchemy shows names: one that Oracle folded to upper case is lower case.
    return errors.Diagnosis(_KINDS.get(code), name.lower() if name and name.isupper() else name)


def is_fatal(message: str) -> bool:
    """Whether the connection cannot be used again."""
    return _cause(message)[0] in _FATAL


def is_transient(message: str) -> bool:
    return _TRANSIENT.search(message) is not None or is_full(message)


def is_full(message: str) -> bool:
    return _FULL.search(message) is not None


def _cause(message: str) -> tuple[str, str]:
    lines = (line for line in _LINE.findall(message) if line[0] not in _WRAPPERS)
    return next(lines, ("", ""))
