"""Read a connection string into a SQLAlchemy URL, and choose the driver for it.

Passwords are often left unencoded, so any part of a URL may hold a piece of one. Errors and printed
URLs leave out every part that could.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal
from urllib.parse import unquote, unquote_plus

from sqlalchemy.engine import URL
from sqlalchemy.exc import ArgumentError

from asyncdb.settings import oracle_names, other_clients, pasted, postgres_names, values
from asyncdb.settings.hosts import split_host
from asyncdb.settings.values import last
from asyncdb.sqlalchemy_private.common import IS_2_0

DriverName = Literal["asyncpg", "psycopg", "oracledb"]

_BACKENDS = {"postgresql": "postgresql", "postgres": "postgresql", "oracle": "oracle"}

# What each driver name in a URL runs on when async. pg8000 goes to asyncpg because only that
# can take its ssl_context.
_DRIVERS: dict[str, dict[str, DriverName]] = {
    "postgresql": {
        "asyncdb": "asyncpg",
        "asyncpg": "asyncpg",
        "asyncdb_asyncpg": "asyncpg",
        "pg8000": "asyncpg",
        "psycopg": "psycopg",
        "psycopg_async": "psycopg",
        "asyncdb_psycopg": "psycopg",
        "asyncdb_psycopg_async": "psycopg",
        "asyncdb_psycopg2": "psycopg",
        "psycopg2": "psycopg",
        "psycopg2cffi": "psycopg",
    },
    "oracle": {
        "asyncdb": "oracledb",
        "oracledb": "oracledb",
        "oracledb_async": "oracledb",
        "asyncdb_oracledb": "oracledb",
        "asyncdb_oracledb_async": "oracledb",
        "cx_oracle": "oracledb",
    },
}

_BATCHING = {"executemany_mode", "executemany_batch_page_size"}
_NEEDLESS_OPTIONS = {
    # Both drivers batch an executemany by themselves, and asyncpg always speaks UTF-8.
    "asyncpg": _BATCHING | {"use_native_uuid", "use_native_hstore", "client_encoding"},
    "psycopg": _BATCHING | {"use_native_uuid"},
    "oracledb": {"threaded"},
}

_PARAMETERS = postgres_names.NAMES | oracle_names.NAMES | other_clients.NAMES
_HOST = r"(?:\[[^\]@]*\]|[^:/?@,\[]*)(?::[0-9]*)?"
_HOSTS_THEN_QUERY = re.compile(rf"{_HOST}(?:,{_HOST})*(?:/[^?@]*)?(\?\w+=[^@]*)")
_ENCODE = "In a password or a name, write '@' as %40, '/' as %2F, '?' as %3F and '&' as %26."
_UNCLEAR = f"It is unclear where the URL's password ends. {_ENCODE}"


def parse_url(url: str | URL) -> URL:
    """Return `url` in a form that SQLAlchemy can hold, print safely and read back."""
    if isinstance(url, str):
        url = _read(pasted.as_url(url))
    elif isinstance(url, URL):
        url = _without_line_end(url)
    else:
        raise ArgumentError(f"The URL must be a string or a URL, not {type(url).__name__}.")

    drivername = _drivername(url.drivername)
    username, password, host = url.username, url.password, url.host
    query: dict[str, str | Sequence[str]] = dict(url.query)
    if password is not None and re.search(r"@.*[/:]", url.database or ""):
        raise ArgumentError(_UNCLEAR)
    if host and "@" in (host[1:] if password is None else host) and not host.startswith("/"):
        # SQLAlchemy's parser ends a password at its first '@' and takes the rest for the host.
        if password is None:
            raise ArgumentError(f"The URL's host contains '@'. {_ENCODE}")
        tail, _, host = host.rpartition("@")
        password = f"{password}@{unquote(tail)}"
    if "password" in query:
        password = last(query.pop("password"))
        # A URL prints no password without a user name.
        username = last(query.pop("user", username or ""))
    if drivername.startswith("postgresql"):
        query = other_clients.translate(query)
    if host and drivername.startswith("postgresql"):
        if host[:3].lower() in ("%2f", "%40"):
            host = unquote(host)
        if host.startswith(("/", "@")) or "," in host:
            query.setdefault("host", host)
            host = None
    port = None if url.port is None else values.port_number("port", url.port)
    return URL.create(drivername, username, password, host or None, port, url.database, query)


def driver_of(url: URL, *, is_async: bool) -> DriverName:
    """The driver that the scheme of `url` stands for."""
    backend, _, name = _drivername(url.drivername).partition("+")
    drivers = _DRIVERS[backend]
    driver = drivers.get(name.lower() or "asyncdb")
    if driver is None:
        raise values.unknown(f"{backend} driver", name, drivers, f"Write {backend}:// alone.")
    return "psycopg" if driver == "asyncpg" and not is_async else driver


def dialect_of(url: URL, driver: DriverName, *, is_async: bool) -> str:
    """The name of asyncdb's dialect for a parsed URL. Programs for psycopg2 have their own."""
    backend, _, name = url.drivername.partition("+")
    meant_psycopg2 = "psycopg2" in name or (not name and IS_2_0 and not is_async)
    return f"{backend}+asyncdb_{'psycopg2' if driver == 'psycopg' and meant_psycopg2 else driver}"


def is_our_backend(scheme: str) -> bool:
    return scheme.lower().partition("+")[0] in _BACKENDS


def is_our_driver(scheme: str) -> bool:
    backend, _, name = scheme.lower().partition("+")
    return backend in _BACKENDS and (name or "asyncdb") in _DRIVERS[_BACKENDS[backend]]


def engine_arguments(url: URL, arguments: Mapping[str, object], driver: str) -> dict[str, Any]:
    """create_engine's keyword arguments, with other drivers' options made fit for `driver`."""
    result = {
        key: value for key, value in arguments.items() if key not in _NEEDLESS_OPTIONS[driver]
    }
    if url.get_backend_name() != "oracle" and "executemany_values_page_size" in result:
        result.setdefault("insertmanyvalues_page_size", result.pop("executemany_values_page_size"))
    return result


def describe(url: URL) -> str:
    """`url` as text, with every secret masked."""
    # Under an unknown name may be a mistyped password, and before an '@' the end of one.
    query = {
        name: "***" if values.is_secret(name) or name not in _PARAMETERS else value
        for name, value in url.query.items()
        if re.fullmatch(r"[\w.-]+", name)
    }
    host = url.host and url.host.rpartition("@")[2]
    return url.set(host=host, query=query).render_as_string().replace("%2A%2A%2A", "***")


def _without_line_end(url: URL) -> URL:
    """SQLAlchemy's parser leaves the end of a line in whichever part came last."""
    query = {
        name: value.rstrip("\r\n") if isinstance(value, str) else value
        for name, value in url.query.items()
    }
    host, database = (part and part.rstrip("\r\n") for part in (url.host, url.database))
    return url.set(host=host, database=database, query=query)


def _drivername(scheme: str) -> str:
    backend, plus, driver = scheme.strip().partition("+")
    if backend.lower() not in _BACKENDS:
        advice = "asyncdb serves postgresql and oracle. Any other needs its SQLAlchemy dialect."
        raise values.unknown("URL scheme", backend, _BACKENDS, advice)
    return _BACKENDS[backend.lower()] + plus + driver.lower()


def _read(string: str) -> URL:
    scheme, separator, rest = string.partition("://")
    if not separator or not re.fullmatch(r"[\w+]+", scheme):
        raise ArgumentError(f"The URL must start with a scheme. {pasted.WRITE_A_URL}")
    drivername = _drivername(scheme)
    username, password, rest = _read_credentials(rest)
    rest, _, query_text = rest.partition("?")
    authority, slash, path = rest.partition("/")
    if password is not None and "@" in path:
        raise ArgumentError(_UNCLEAR)
    query = _read_query(query_text)

    hosts = [split_host(entry.strip()) for entry in authority.split(",")]
    host: str | None = ",".join(unquote(name or "") for name, _ in hosts)
    port = hosts[0][1]
    if len(hosts) > 1:
        if drivername.startswith("oracle"):
            raise ArgumentError("An Oracle URL has one host; list several in the 'dsn' parameter.")
        if "host" not in query:
            query["host"] = [host or ""]
            if any(number for _, number in hosts):
                query.setdefault("port", [",".join(str(number or "") for _, number in hosts)])
        host = port = None
    elif host and host.startswith("@"):  # an abstract socket, not the end of a password
        query.setdefault("host", [host])
        host = None
    flat = {name: items[0] if len(items) == 1 else items for name, items in query.items()}
    return URL.create(
        drivername, username, password, host, port, unquote(path) if slash else None, flat
    )


def _read_credentials(rest: str) -> tuple[str | None, str | None, str]:
    """Split off the user name and password, which people often leave unencoded."""
    # In host:5432/db?user=me@example the '@' belongs to the query.
    plain = _HOSTS_THEN_QUERY.match(rest)
    if plain and _PARAMETERS.intersection(re.findall(r"[?&](\w+)=", plain[1])):
        return None, None, rest
    # A password may hold '/' and '?' up to its first '@', and more '@' up to the host.
    match = re.match(r"([^:/?]*):([^@]*(?:@[^/?]*)?)@", rest)
    if match:
        return unquote(match[1]), unquote(match[2]), rest[match.end() :]
    if match := re.match(r"([^:/?]*)@", rest):
        return unquote(match[1]), None, rest[match.end() :]
    return None, None, rest


def _read_query(query_text: str) -> dict[str, list[str]]:
    query: dict[str, list[str]] = {}
    previous = ""
    for piece in filter(None, query_text.split("&")):
        raw_name, equals, value = piece.partition("=")
        name = unquote_plus(raw_name)
        # What follows a stray '?' or '&' in a password reads as a parameter: do not name it.
        doubtful = not equals or "@" in piece or values.is_secret(previous)
        mistyped = equals and values.nearest(name, _PARAMETERS)
        if doubtful and name not in _PARAMETERS and not mistyped:
            raise ArgumentError(
                "The URL's query has a part that is no known parameter. It is not shown, as it "
                f"may belong to a password. {_ENCODE}"
            )
        if not equals:
            raise ArgumentError(f"The URL's parameter {name!r} has no value.")
        if value:
            query.setdefault(name, []).append(unquote_plus(value))
        previous = name
    return query
