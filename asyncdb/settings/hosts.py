"""PostgreSQL host lists, in every spelling that libpq, asyncpg and SQLAlchemy accept."""

import re
from dataclasses import dataclass

from sqlalchemy.exc import ArgumentError

from asyncdb.settings.values import port_number, text

DEFAULT_PORT = 5432


@dataclass(frozen=True)
class Host:
    """One server. A `host` or `port` of None means the default."""

    host: str | None = None
    port: int | None = None
    address: str | None = None
    """libpq's hostaddr: where to connect, when `host` only names the server."""

    @property
    def is_socket(self) -> bool:
        return self.address is None and (self.host or "").startswith(("/", "@"))

    def __str__(self) -> str:
        name, port = self.host or self.address, self.port or DEFAULT_PORT
        if name is None:
            return f"the default host, port {port}"
        if self.is_socket:
            return f"{name.rstrip('/')}/.s.PGSQL.{port}"
        return f"[{name}]:{port}" if ":" in name else f"{name}:{port}"


def split_host(entry: str) -> tuple[str | None, int | None]:
    """Take apart `name`, `name:port`, `[v6]:port`, a bare IPv6 address or a socket path."""
    if entry.startswith(("/", "@")):
        match = re.fullmatch(r"(.+)(?:/\.s\.PGSQL\.|:)([0-9]+)", entry)
    elif entry.startswith("["):
        match = re.fullmatch(r"\[([^\]]+)\](?::(.*))?", entry)
        if match is None:
            raise ArgumentError("'host' has a malformed IPv6 address; write it as [::1]:5432.")
    else:
        match = re.fullmatch(r"([^:]*):([^:]*)", entry)
    name, port = match.groups() if match else (entry, None)
    return name or None, port_number("port", port) if port else None


def host_list(host: object, port: object = None, hostaddr: object = None) -> tuple[Host, ...]:
    """Pair up hosts, ports and addresses, each one value, a list, or text with commas."""
    names, addresses = _entries("host", host), _entries("hostaddr", hostaddr)
    ports = [port_number("port", entry) if entry else None for entry in _entries("port", port)]
    size = len(names) or len(addresses) or 1
    if addresses and len(addresses) != size:
        raise ArgumentError(f"'hostaddr' lists {len(addresses)} addresses for {size} host(s).")
    if len(ports) <= 1:
        ports = (ports or [None]) * size
    if len(ports) != size:
        raise ArgumentError(f"'port' lists {len(ports)} ports for {size} host(s).")

    hosts = []
    for entry, listed_port, address in zip(
        names or [""] * size, ports, addresses or [""] * size, strict=True
    ):
        name, own_port = split_host(entry)
        hosts.append(Host(name, own_port or listed_port, address or None))
    return tuple(hosts)


def _entries(name: str, value: object) -> list[str]:
    if value is None:
        return []
    items = value if isinstance(value, list | tuple) else [value]
    joined = ",".join("" if item is None else text(name, item) for item in items)
    return [entry.strip() for entry in joined.split(",")] if joined else []
