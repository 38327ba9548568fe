"""What asyncpg's errors mean."""

import ssl

import asyncpg

from asyncdb.aio.drivers.postgres.errors import Report, says_full


def from_server(error: Exception) -> bool:
    return getattr(error, "severity", None) is not None


def refused_a_value(error: Exception) -> bool:
    """Whether asyncpg could not encode a parameter, and so did not send its row."""
    by_client = isinstance(error, asyncpg.DataError) and not from_server(error)
    return by_client and str(error).startswith("invalid input for query argument")


def report(error: Exception) -> Report:
    if not isinstance(error, asyncpg.PostgresError):
        return Report()
    fields = error.as_dict()
    return Report(
        error.sqlstate,
        fields.get("message", ""),
        fields.get("constraint_name"),
        fields.get("server_source_function"),
        fields.get("context"),
        fields.get("position"),
    )


def is_transient(error: Exception) -> bool:
    if says_full(error):
        return True
    if isinstance(error, asyncpg.PostgresError):
        # PgBouncer answers a wrong password or database with 08P01.
        refusal = error.sqlstate == "08P01" and any(
            words in str(error) for words in ("authentication failed", "no such")
        )
        return error.sqlstate.startswith(("08", "53", "57")) and not refusal
    if isinstance(error, asyncpg.InterfaceError | asyncpg.InternalClientError):
        # The connection ended, or the server said that it would, just after it was made.
        return any(words in str(error) for words in ("is closed", "cannot switch to state"))
    return isinstance(error, OSError) and not isinstance(error, ssl.SSLCertVerificationError)
