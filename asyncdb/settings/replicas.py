"""The option `replicas`: each replica's URL and options, from its own and the primary's."""

import re
from collections.abc import Iterable, Mapping

from sqlalchemy import URL
from sqlalchemy.exc import ArgumentError

from asyncdb.settings import postgres
from asyncdb.settings.url import describe, parse_url

OPTION = "replicas"

# These say where the primary is, or how to find it.
_ADDRESS = frozenset(
    {"host", "hostaddr", "port", "dsn", "service", "target_session_attrs", "load_balance_hosts"}
)
# With one of these, asyncdb does not open the connections, or does not lend them.
_OWN_CONNECTIONS = ("creator", "async_creator", "pool", "poolclass")


def replica_urls(given: object, primary: URL, arguments: Mapping[str, object]) -> list[URL]:
    """`primary` is parsed already, and `arguments` are the engine's other options."""
    if isinstance(given, str) and arguments.get("_coerce_config"):
        # From a configuration file. A comma inside a URL has no scheme after it.
        given = [url for url in re.split(r"[,\s]*\s|,(?=[\w+]+://)|,$", given) if url]
    if given is None:
        return []
    if isinstance(given, str | bytes | URL | Mapping) or not isinstance(given, Iterable):
        raise ArgumentError(f"'replicas' must be a list of URLs, not {type(given).__name__}.")
    if not (urls := list(given)):
        return []
    if primary.get_backend_name() != "postgresql":
        raise ArgumentError(
            "'replicas' needs PostgreSQL, whose WAL positions tell what a replica has. For an"
            " Oracle standby, make an engine or a Pool of its own."
        )
    connect_args = arguments.get("connect_args")
    has_creator = isinstance(connect_args, Mapping) and "async_creator_fn" in connect_args
    for name in _OWN_CONNECTIONS:
        if arguments.get(name) is not None or has_creator:
            name = "async_creator_fn" if has_creator else name
            raise ArgumentError(
                f"'replicas' needs asyncdb's pool and connections, so it cannot go with {name!r}."
            )
    return [_inheriting(parse_url(url), primary) for url in urls]


def _inheriting(url: URL, primary: URL) -> URL:
    if url.get_backend_name() != "postgresql":
        raise ArgumentError(f"The replica {describe(url)} is no PostgreSQL server.")
    inherited = {name: value for name, value in primary.query.items() if name not in _ADDRESS}
    # The other TLS parameters may contradict a mode of its own. Without one it must keep the
    # primary's, or giving it a certificate would turn verification off.
    if "sslmode" in url.query or "ssl" in url.query:
        inherited = {name: value for name, value in inherited.items() if not name.startswith("ssl")}
    for names, own in ((("user",), url.username), (("dbname", "database"), url.database)):
        if own:
            inherited = {name: value for name, value in inherited.items() if name not in names}
    is_same_user = _user_of(url) in (None, _user_of(primary))
    merged = URL.create(
        primary.drivername,
        url.username or primary.username,
        primary.password if url.password is None and is_same_user else url.password,
        url.host,
        url.port,
        url.database or primary.database,
        {**inherited, **url.query},
    )
    host = postgres.url_arguments(merged, "psycopg").get("host") or url.query.get("hostaddr")
    if "," in str(host):
        raise ArgumentError(
            f"The replica {describe(url)} has several hosts. Give each server a URL of its own,"
            " since each is at its own position."
        )
    return merged


def _user_of(url: URL) -> object:
    return url.query.get("user") or url.username or None


def replica_arguments(arguments: Mapping[str, object], url: URL, primary: URL) -> dict[str, object]:
    """The primary's options, without its address and what acts on the engine as a whole.

    Options override a URL, so a user or password that `url` has of its own is left out too.
    """
    own: set[str] = set()
    if url.password not in (None, primary.password):
        own.add("password")
    if _user_of(url) != _user_of(primary):
        own.add("user")
    left_out = {"plugins", "pool_events", *own}
    result = {name: value for name, value in arguments.items() if name not in left_out}
    if isinstance(connect_args := result.get("connect_args"), Mapping):
        left_out = own | (_ADDRESS - {"dsn"})
        result["connect_args"] = {
            name: value for name, value in connect_args.items() if name not in left_out
        }
    return result
