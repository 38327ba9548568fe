"""What the driver asks of an asyncpg connection, whichever release of asyncpg it is.

`FastWire` and `PublicWire` fill in the rest. Here a private name is used only if it is there, and
the defaults are those of a wire that has only the public API.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from socket import socket as Socket
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import asyncpg
from asyncpg.prepared_stmt import PreparedStatement
from asyncpg.types import Type

from asyncdb.aio.drivers.asyncpg.private.connection import Connection, Marker
from asyncdb.aio.drivers.asyncpg.private.names import Native
from asyncdb.aio.drivers.base import Sink
from asyncdb.runtime.on_asyncio import Pending
from asyncdb.sql.text import Kind, spans
from asyncdb.values import Column, DriverRow, Target

if TYPE_CHECKING:
    from asyncpg.protocol.protocol import PreparedStatementState

S = TypeVar("S")
P = TypeVar("P")
# Either wire's prepared statement. The driver only hands it back to the wire that made it.
Statement: TypeAlias = "PreparedStatement | PreparedStatementState"
# A statement's rows, its command tag, and a flag of asyncpg's that is not used.
Answer: TypeAlias = tuple[list[Any], bytes | None, object]

_PLACEHOLDER = re.compile(r"(?<![\w$])\$(\d+)")


def _type_name(kind: Type) -> str:
    name = kind.name.removesuffix("[]")
    quoted = ".".join('"' + part.replace('"', '""') + '"' for part in (kind.schema, name))
    return f"{quoted}{kind.name[len(name) :]}"


def columns_of(attributes: Sequence[asyncpg.Attribute]) -> tuple[Column, ...] | None:
    return tuple(Column(attribute.name, attribute.type.oid) for attribute in attributes) or None


def rowcount(status: str | None) -> int:
    count = status.rpartition(" ")[2] if status else ""
    return int(count) if count.isdigit() else -1


class Wire(ABC, Generic[S, P]):
    """`S` is a prepared statement, and `P` an open portal."""

    can_send_ahead = False
    # Whether a batch goes out in bulk, and not row by row.
    sends_batches = False

    def __init__(self, native: Native) -> None:
        self.native = native
        # A pool's proxy does not pass attributes on, and refuses every call once it has closed.
        inner: Native = getattr(native, "_con", native)
        self._inner = inner
        self.is_connected: Callable[[], bool] = lambda: not inner.is_closed()
        self.is_in_transaction: Callable[[], bool] = lambda: (
            not inner.is_closed() and inner.is_in_transaction()
        )
        self.is_cancelling: Callable[[], bool] = lambda: False
        self._marker = Marker(self._inner) if hasattr(native, "_top_xact") else None
        # Not `isinstance`, which asyncpg makes true of any connection.
        self.is_our_class = issubclass(type(self._inner), Connection)

    def heard_fatal(self) -> bool:
        return False

    def socket(self) -> Socket | None:
        transport = getattr(self.native, "_transport", None)
        return None if transport is None else transport.get_extra_info("socket")

    def stop_caching(self) -> None:
        """Keep asyncpg's own queries, such as its type look-ups, from naming statements."""
        if hasattr(self.native, "_stmt_cache_enabled"):
            self._inner._stmt_cache_enabled = False
            self._inner._stmt_cache.set_max_size(0)
        if not self.is_our_class:
            self.leave_jit_alone()  # its type look-ups run outside a transaction

    def leave_jit_alone(self) -> None:
        """Around a type look-up, asyncpg sets `jit` for the whole session, and sets it back."""
        if hasattr(self._inner, "_server_caps"):
            self._inner._server_caps = self._inner._server_caps._replace(jit=False)

    def in_users_block(self) -> bool:
        """Whether the outermost transaction is the user's own `transaction()`."""
        top = getattr(self._inner, "_top_xact", None)
        return top is not None and not isinstance(top, Marker)

    def statements_run(self) -> int | None:
        """A count that grows with each statement, whoever runs it."""
        return None

    def mark_transaction(self, is_open: bool) -> None:
        """Let a user's `driver_connection.transaction()` nest in ours as a savepoint."""
        if self._marker is not None and not self.in_users_block():
            self._inner._top_xact = self._marker if is_open else None

    def send_ahead(self, begin: str | None, statements: list[str], portals: list[str]) -> bool:
        """Send BEGIN and closings without waiting for the answers, if that can be done."""
        statements.clear()  # asyncpg closes a statement when it is collected
        portals.clear()
        return False

    def run_ahead(self, sql: str, values: Sequence[str]) -> None:
        """Where `can_send_ahead`: the same for a statement that gives no rows."""
        raise NotImplementedError

    def roll_back_ahead(self, may_hold: bool) -> bool:
        """Send ROLLBACK, and let statements follow it at once, if that can be done."""
        return False

    def flush_rollback(self) -> None:
        return None

    def awaits_rollback(self) -> bool:
        """Whether the answer to that ROLLBACK has yet to be read."""
        return False

    async def close_portals(self, names: list[str]) -> None:
        """Close now what `send_ahead` could not. Otherwise a portal ends with its transaction."""
        return None

    def flush(self) -> None:
        """Write what is held back for asyncpg's next write."""
        return None

    async def prepare(self, sql: str, name: str) -> tuple[S, Sequence[Type]]:
        """The statement, and its parameters' types."""
        if not self.is_our_class:
            return await self._prepare(sql, name)
        self._inner.prepares_for_asyncdb = True
        try:
            return await self._prepare(sql, name)
        finally:
            self._inner.prepares_for_asyncdb = False

    @abstractmethod
    async def _prepare(self, sql: str, name: str) -> tuple[S, Sequence[Type]]: ...

    @abstractmethod
    def describe(self, statement: S) -> tuple[Column, ...] | None: ...

    def parse_again(self, statement: S) -> bool:
        """Have an unnamed statement parsed anew when it next runs, if that can be done."""
        return False

    @abstractmethod
    def command(self, sql: str) -> Pending[str]: ...

    @abstractmethod
    def run(self, statement: S, args: Sequence[object]) -> Pending[Answer]: ...

    @abstractmethod
    async def run_many(self, statement: S, rows: Iterable[Sequence[object]]) -> int: ...

    @abstractmethod
    def batch_ran(self) -> bool:
        """Whether any row of the latest batch ran to its end."""

    @abstractmethod
    async def open_portal(self, statement: S, args: Sequence[object], name: str) -> P: ...

    @abstractmethod
    async def fetch_portal(self, state: P, name: str, count: int) -> list[DriverRow]: ...

    @abstractmethod
    async def copy_in(self, target: Target, statement: S, rows: Iterable[Sequence[object]]) -> str:
        """`statement` selects the target's columns, and has just been prepared."""

    async def copy_out(self, sql: str, args: Sequence[object], sink: Sink) -> str:
        # The statement arrives whole, but asyncpg's API wants its parts.
        query, _, options = sql.removeprefix("COPY (").rpartition(") TO STDOUT ")
        if args:
            query = await self._with_values(query, args)
        status: str = await self.native.copy_from_query(
            query, output=sink, format="csv", header="HEADER" in options
        )
        return status

    async def _with_values(self, query: str, args: Sequence[object]) -> str:
        """COPY takes no parameters. asyncpg would paste them in, even inside quotes.

        Here the server turns each bound value into hex digits, which can close no quote.
        """
        _, kinds = await self.prepare(query, "")
        types = [_type_name(kind) for kind in kinds]
        columns = ", ".join(
            f"encode(convert_to(${number}::{name}::text, 'UTF8'), 'hex')"
            for number, name in enumerate(types, 1)
        )
        digits = await (await self.native.prepare(f"SELECT {columns}", name="")).fetchrow(*args)
        assert digits is not None
        texts = (
            "NULL" if d is None else f"convert_from(decode('{d}', 'hex'), 'UTF8')" for d in digits
        )
        values = [f"({text}::{name})" for text, name in zip(texts, types, strict=True)]
        return "".join(
            _PLACEHOLDER.sub(lambda match: values[int(match[1]) - 1], query[start:end])
            if kind is Kind.CODE
            else query[start:end]
            for kind, start, end in spans(query, "postgresql")
        )

    def unblock(self) -> None:
        """Wake a batch that waits for room to write. One that goes row by row never does."""
        return None

    async def cancel(self) -> None:
        """asyncpg sends one request by itself when its operation is cancelled."""
        return None

    def has_direct_tls(self) -> bool:
        return False

    async def until_cancelled(self) -> None:
        """asyncpg's next operation waits for that request's outcome."""
        return None
