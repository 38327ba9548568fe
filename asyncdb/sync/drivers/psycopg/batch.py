# Generated from asyncdb/aio/drivers/psycopg/batch.py by `make generate`. Do not edit.
"""The rows of an executemany on psycopg, converted for libpq."""

from collections.abc import Iterator, Sequence
from itertools import islice

from psycopg.abc import Buffer, Transformer
from psycopg.pq import Format

from asyncdb.sync.drivers.psycopg import private as psycopg_private
from asyncdb.values import BoundValues

# The values, their types and formats, and about how many bytes they take on the wire.
Converted = tuple[Sequence[Buffer | None] | None, tuple[int, ...], Sequence[Format] | None, int]

# Past this many bytes, converting a row twice costs less than holding a second copy of them all.
_MOST_HELD = 16 << 20
_OVERHEAD = 64


class Batch:
    """Every row is checked before any is sent, since what is queued cannot be taken back."""

    # Set by `check`, which must come before iteration.
    _query: psycopg_private.PostgresQuery

    def __init__(self, transformer: Transformer, sql: str, rows: Sequence[BoundValues]) -> None:
        self._transformer = transformer
        self._text = sql
        self._rows = rows
        self._held: list[Converted] = []
        self.sql = b""
        # The index of the row that is being checked.
        self.row = 0

    def check(self) -> None:
        self._query = psycopg_private.bind(self._transformer, self._text, self._rows[0])
        self.sql = self._query.query
        size = 0
        for index, values in enumerate(self._rows):
            self.row = index
            converted = self._convert(values)
            size += converted[3]
            if size <= _MOST_HELD:
                self._held.append(converted)

    def __iter__(self) -> Iterator[Converted]:
        yield from self._held
        yield from map(self._convert, islice(self._rows, len(self._held), None))

    def _convert(self, values: BoundValues) -> Converted:
        query = self._query
        query.dump(values)
        # The join also raises if a dumper gave something other than bytes. libpq would notice
        # only after the earlier rows were queued.
        size = _OVERHEAD + len(b"".join([v for v in query.params or () if v is not None]))
        return query.params, query.types, query.formats, size
