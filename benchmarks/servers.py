"""The servers that a run uses: its own, or the user's."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import URL, make_url

from asyncdb.testing import embedded_cluster, embedded_postgres

HOST = "127.0.0.1"
_STANDBYS = 2
_PORTS = {"postgresql": 5432, "oracle": 1521}


def backend_of(driver: str) -> str:
    return "oracle" if driver == "oracledb" else "postgresql"


def address_of(url: URL) -> tuple[str, int] | None:
    """The one TCP address that the URL names, if it does."""
    backend = url.get_backend_name()
    if not url.host or url.host.startswith("/") or "," in url.host:
        return None
    if url.query.keys() & {"host", "hostaddr", "port"}:
        return None
    if backend == "oracle" and not (url.database or "service_name" in url.query):
        return None  # The host is a TNS alias.
    return url.host, url.port or _PORTS[backend]


@contextmanager
def own_server(backend: str) -> Iterator[URL]:
    if backend == "postgresql":
        with embedded_postgres() as url:
            yield make_url(url)
    else:
        # The Mirror is for tests and no part of the package, so its launcher is theirs.
        from tests.support.servers import OracleMirror

        with OracleMirror() as mirror:
            yield make_url(mirror.url)


@contextmanager
def own_cluster() -> Iterator[list[URL]]:
    """The primary, then its standbys."""
    with embedded_cluster(_STANDBYS) as urls:
        yield [make_url(url) for url in urls]
