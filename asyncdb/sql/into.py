"""Building the caller's own class from a driver's rows, by field name.

Columns are matched with fields once for each statement and class. No `Row` is made on the way.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import starmap
from operator import itemgetter

from sqlalchemy import exc
from sqlalchemy.sql.compiler import Compiled

from asyncdb.collector import replace_all
from asyncdb.sql.fields import Target, target_of
from asyncdb.sqlalchemy_private.entities import Entity, Selection, Source, attribute_names
from asyncdb.sqlalchemy_private.rows import Maker, RowMaker, has_known_columns, picker
from asyncdb.values import DriverRow

# What the ORM calls an expression that has no name.
_UNNAMED = "_no_label"


class _Columns:
    """A result's values, by the names that `into=` knows them by."""

    def __init__(self, compiled: Compiled, selection: Selection | None, rows: RowMaker) -> None:
        self.sources: dict[str, Source] = {}
        self.repeated: set[str] = set()
        # Given only to a field that asks for one, since their columns are there too.
        self.composites: dict[str, Source] = {}
        # Every mapped attribute of the classes that are selected whole, loaded or not.
        self.mapped: set[str] = set()
        for name, source in self._find(compiled, selection, rows):
            if self.sources.setdefault(str(name), source) != source:
                self.repeated.add(name)

    def _find(
        self, compiled: Compiled, selection: Selection | None, rows: RowMaker
    ) -> Iterator[tuple[str, Source]]:
        names = rows.names()
        # The ORM takes `text("a, b")` for one column, so there the result's own names are better.
        if selection is None or not (
            selection.mappers or selection.is_from_statement or has_known_columns(compiled)
        ):
            attributes = attribute_names(compiled, rows.metadata)
            yield from ((attributes.get(index, name), index) for index, name in enumerate(names))
            return
        for name, _, source, _ in selection.items(rows.metadata):
            if isinstance(source, Entity):
                yield from source.columns.items()
                composites = source.composites()
                self.repeated.update(composites.keys() & self.composites.keys())
                self.composites.update(composites)
                self.mapped.update(source.mapper.all_orm_descriptors.keys())
            elif (name is None or name.startswith(_UNNAMED)) and isinstance(source, int):
                yield names[source], source
            else:
                yield str(name), source

    def match(self, kind: type, target: Target) -> dict[str, Source]:
        """Where each value comes from, by the key under which the class takes it."""
        available = self.composites | self.sources
        chosen: dict[str, str] = {}
        missing = []
        for field in target.fields:
            if column := next((name for name in field.keys if name in available), None):
                chosen[field.keys[column]] = column
            elif field.is_required or not self.mapped.isdisjoint(field.keys):
                # A default must not pass for the value of an attribute that was left unloaded.
                missing.append(field.name)
        if not (chosen or missing or target.takes_other_columns):
            missing = [field.name for field in target.fields]
        if missing:
            raise exc.NoSuchColumnError(
                f"The statement has no column for {kind.__name__}'s"
                f" field{'s' * (len(missing) > 1)} {', '.join(map(repr, missing))}. Its columns"
                f" are: {', '.join(self.sources) or 'none'}"
            )
        if target.takes_other_columns:
            taken = {name for field in target.fields for name in (field.name, *field.keys)}
            chosen |= {name: name for name in self.sources if name not in taken}
        for column in chosen.values():
            if column in self.repeated:
                raise exc.InvalidRequestError(
                    f"The statement has several columns named {column!r}, and {kind.__name__} can"
                    " take only one. Give them different labels"
                )
        return {key: available[column] for key, column in chosen.items()}


class IntoMaker(Maker):
    """Turns a driver's rows into instances of `kind`. Raises if its fields do not fit them."""

    def __init__(
        self, kind: type, compiled: Compiled, selection: Selection | None, rows: RowMaker
    ) -> None:
        target = target_of(kind)
        sources = _Columns(compiled, selection, rows).match(kind, target)
        self._kind = kind
        self._read = _reader([*sources.values()], rows)
        # Python matches an interned keyword with its parameter faster.
        self._build = _builder(kind, target, tuple(map(sys.intern, sources)))

    def one(self, row: DriverRow) -> object:
        values = self._read(row)
        return self._kind(*values) if self._build is None else self._build(values)

    def many(self, rows: list[DriverRow]) -> list[object]:
        count, values = len(rows), map(self._read, rows)
        lazily = starmap(self._kind, values) if self._build is None else map(self._build, values)
        made = replace_all(rows, lazily)
        if len(made) < count:  # these iterators take that exception for the end of the rows
            raise RuntimeError(f"StopIteration was raised in making a {self._kind.__name__}")
        return made


def _reader(sources: Sequence[Source], rows: RowMaker) -> Callable[[DriverRow], DriverRow]:
    """A function that gives the converted values of these sources."""
    indexes = [source for source in sources if isinstance(source, int)]
    if len(indexes) == len(sources):
        return rows.converter(indexes) or picker(indexes)
    convert = rows.converter() or tuple
    getters = [itemgetter(source) if isinstance(source, int) else source for source in sources]

    def read(row: DriverRow) -> DriverRow:
        converted = convert(row)
        return [get(converted) for get in getters]

    return read


def _builder(
    kind: type, target: Target, keys: Sequence[str]
) -> Callable[[DriverRow], object] | None:
    """A function of the values of `keys`. None if they can be the class's positional arguments."""
    # `zip` is called without `strict`, since any keyword makes it much slower.
    if (from_dict := target.from_dict) is dict:
        return lambda values: dict(zip(keys, values))  # noqa: B905
    if from_dict is not None:
        return lambda values: from_dict(dict(zip(keys, values)))  # noqa: B905
    leading = zip(target.fields, keys, strict=False)
    if all(field.is_positional and field.name == key for field, key in leading):
        return None
    return lambda values: kind(**dict(zip(keys, values)))  # noqa: B905
