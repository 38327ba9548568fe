"""Making ORM objects, in the state that a session leaves when it loads and then expunges them."""

from __future__ import annotations

import copy
from collections.abc import Callable, MutableMapping, Sequence
from typing import TYPE_CHECKING, Self, TypeAlias
from weakref import WeakValueDictionary

from sqlalchemy import Row, exc, orm
from sqlalchemy.engine.result import SimpleResultMetaData

from asyncdb.collector import replace_all
from asyncdb.sqlalchemy_private.entities import Entity, Item, Source, selected_objects
from asyncdb.sqlalchemy_private.rows import Maker, RowMaker, picker
from asyncdb.values import DriverRow

if TYPE_CHECKING:
    from sqlalchemy import ClauseElement
    from sqlalchemy.sql.compiler import Compiled

# The objects of one result, by identity key.
Seen: TypeAlias = MutableMapping[object, object]
Load: TypeAlias = Callable[[DriverRow, Seen], object]

_NO_CONTEXT = (
    "The direct API has no session, so it gives a load listener None as its context. Allow for"
    " that in the listener, or load this class in a Session"
)


def _loader(entity: Entity) -> Load:
    """A function of a converted row. All that can be looked up beforehand is."""
    mapper, path, columns, primary_key, discriminator, expired, populators = entity
    manager, identity_class = mapper.class_manager, mapper._identity_class
    new, state_of, dict_of = manager.new_instance, manager.state_getter(), manager.dict_getter()
    names, values_of, key_of = tuple(columns), picker([*columns.values()]), picker(primary_key)
    nulls = frozenset([None])
    is_absent = nulls.issuperset if mapper.allow_partial_pks else nulls.intersection

    def load(row: DriverRow, seen: Seen) -> object:
        key = key_of(row)
        if is_absent(key):  # the empty side of an outer join
            return None
        if discriminator is not None:
            kind = row[discriminator]
            if kind is None or mapper.polymorphic_map.get(kind) is not mapper:
                raise exc.InvalidRequestError(
                    f"The row with the key {key} is no {mapper.class_.__name__}: its"
                    f" discriminator is {kind!r}"
                )
        identity = (identity_class, key, None)
        instance = seen.get(identity)
        if instance is not None:
            if state_of(instance).load_path != path:
                # Another alias of the class came first, and it may have had fewer columns.
                for name, index in columns.items():
                    dict_of(instance).setdefault(name, row[index])
            return instance
        instance = seen[identity] = new()
        state, attributes = state_of(instance), dict_of(instance)
        state.key, state.load_path = identity, path
        attributes.update(zip(names, values_of(row)))  # noqa: B905
        if expired:
            state.expired_attributes.update(expired)
        for populate in populators:
            populate(state, attributes, row)
        # Composites, mutable types and reconstructors all rest on this event. It is looked up
        # each time, since a listener may be added at any moment.
        if listeners := manager.dispatch.load:
            try:
                listeners(state, None)
            except AttributeError as error:
                if error.obj is None and hasattr(orm.QueryContext, error.name or ""):
                    error.add_note(_NO_CONTEXT)
                raise
            if state.modified:  # what a listener assigns counts as loaded, not as a change
                state._commit_all(attributes)
        return instance

    return load


def _reader(source: Source | Entity) -> Load:
    if isinstance(source, Entity):
        return _loader(source)
    if isinstance(source, int):
        return lambda row, seen: row[source]
    return lambda row, seen: source(row)


class ObjectMaker(Maker):
    """Turns a driver's rows into objects, for a statement that selects one class and no more."""

    def __init__(self, rows: RowMaker, items: Sequence[Item]) -> None:
        self._convert = rows.converter()
        self._readers = [_reader(item.source) for item in items]
        self._seen: Seen | None = None

    def _load(self) -> Load:
        return self._readers[0]

    def one(self, row: DriverRow) -> object:
        return self._load()(self._convert(row) if self._convert else row, {})

    def value(self, row: DriverRow) -> object:
        return self._readers[0](self._convert(row) if self._convert else row, {})

    def many(self, rows: list[DriverRow]) -> list[object]:
        load, convert = self._load(), self._convert
        seen = {} if self._seen is None else self._seen
        return replace_all(rows, (load(convert(row) if convert else row, seen) for row in rows))

    def for_stream(self) -> Self:
        # Weakly, so that a stream holds no more in memory than its reader does.
        maker = copy.copy(self)
        maker._seen = WeakValueDictionary()
        return maker


class ObjectRowMaker(ObjectMaker):
    """The same for a statement that selects more, and so gives rows with objects in them."""

    def __init__(self, rows: RowMaker, items: Sequence[Item]) -> None:
        super().__init__(rows, items)
        self._items = items
        self._metadata = self._describe(())

    def _describe(self, selected: Sequence[object]) -> SimpleResultMetaData:
        keys = [
            (*item.keys, selected[item.position])
            if selected and item.position is not None
            else item.keys
            for item in self._items
        ]
        return SimpleResultMetaData([item.name for item in self._items], keys)  # type: ignore[misc]

    def _load(self) -> Load:
        metadata, indexes, readers = self._metadata, self._metadata._key_to_index, self._readers
        return lambda row, seen: Row(
            metadata, None, indexes, tuple([read(row, seen) for read in readers])
        )

    def keyed_by(self, compiled: Compiled, statement: ClauseElement) -> Self:
        if all(item.position is None for item in self._items):
            return self
        maker = copy.copy(self)
        maker._metadata = self._describe(selected_objects(statement))
        return maker
