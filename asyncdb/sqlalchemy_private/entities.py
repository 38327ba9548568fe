"""What an ORM statement selects, and where each part of that lies in a row.

SQLAlchemy works this out whenever a session runs a statement. Here it is asked once, and its
answer is kept as plain indexes.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from sqlalchemy import Column, Insert, UpdateBase, orm

from asyncdb.sqlalchemy_private.rows import is_custom
from asyncdb.values import DriverRow

if TYPE_CHECKING:
    from sqlalchemy import ClauseElement
    from sqlalchemy.engine.cursor import CursorResultMetaData
    from sqlalchemy.orm.path_registry import PathRegistry
    from sqlalchemy.sql.compiler import Compiled

AnyMapper: TypeAlias = orm.Mapper[Any]
# A column's index, or a function that makes one value of several columns of a converted row.
Source: TypeAlias = int | Callable[[DriverRow], object]
# Sets up one attribute of a new object, given its state, its `__dict__` and the row.
Populator: TypeAlias = Callable[[orm.InstanceState[Any], dict[str, Any], DriverRow], None]

_LOADING_EVENTS = ("do_orm_execute", "loaded_as_persistent")
# For each of those, the listeners of every Session class, by a weak reference to the class.
_ON_CLASSES: dict[str, Mapping[Callable[[], type | None], Sequence[object]]] = {
    name: getattr(orm.Session.dispatch, name)._clslevel.data for name in _LOADING_EVENTS
}


class Entity(NamedTuple):
    """One mapped class, or alias of one, that is selected whole."""

    mapper: AnyMapper
    path: PathRegistry
    # The attributes that the row has, in the row's order.
    columns: dict[str, int]
    primary_key: Sequence[int]
    discriminator: int | None
    # Attributes that are not deferred, and that the row lacks all the same.
    expired: Sequence[str]
    populators: Sequence[Populator]

    def composites(self) -> dict[str, Source]:
        """Those whose columns the row has."""
        found: dict[str, Source] = {}
        for composite in self.mapper.composites:
            if all(name in self.columns for name in composite._attribute_keys):
                indexes = [self.columns[name] for name in composite._attribute_keys]
                build = getattr(composite, "_construct_composite", composite.composite_class)
                found[composite.key] = _applied(build, indexes)
        return found


class Item(NamedTuple):
    """One element of the row that a session would give."""

    name: str | None
    # What else `Row._mapping` finds it by.
    keys: tuple[object, ...]
    source: Source | Entity
    # Its place in `select(...)`, if the object that stands there is one more key.
    position: int | None


class Selection:
    """The ORM's view of a compiled statement."""

    def __init__(self, state: Any) -> None:
        self._state = state
        entities = [each for each in state._entities if _is_whole(each)]
        self.mappers: list[AnyMapper] = [each.mapper for each in entities]
        # Those whose rows may belong to a subclass.
        self.polymorphic: list[AnyMapper] = [
            each.mapper
            for each in entities
            if len(each.mapper.self_and_descendants) > 1
            and (_discriminator(each) is not None or len(each._with_polymorphic_mappers or ()) > 1)
        ]
        self.is_from_statement: bool = state.select_statement.is_from_statement
        # A mapper makes this set anew once it has gained a property or a subclass.
        self._properties = [(mapper, mapper._prop_set) for mapper in self.mappers]

    @classmethod
    def of(cls, compiled: Compiled) -> Selection | None:
        """None where a session would give the same rows as an engine."""
        state: Any = compiled.compile_state
        state = getattr(state, "from_statement_ctx", None) or state
        if not getattr(state, "_entities", None) or state.compile_options._is_star:
            return None
        return None if is_custom(compiled) else cls(state)

    def is_outdated(self) -> bool:
        """Whether one of the mappers has changed since the statement was compiled."""
        for mapper, properties in self._properties:
            mapper._check_configure()
            if mapper._prop_set is not properties:
                return True
        return False

    def items(self, metadata: CursorResultMetaData) -> list[Item]:
        # SQLAlchemy stores its findings on the compile state. They hold for one order of columns
        # only, which SQL text may change from run to run, so it is given a copy to write on.
        state = copy.copy(self._state)
        state.attributes = dict(state.attributes)
        statement = state.select_statement
        options = orm.QueryContext.default_load_options
        context = orm.QueryContext(state, statement, statement, {}, orm.Session(), options)
        context.runid, context.post_load_paths = 0, {}
        result = SimpleNamespace(
            _getter=metadata._getter, _tuple_getter=metadata._row_as_tuple_getter
        )
        # A getter that is applied to this row tells which columns it reads.
        indexes = tuple(range(len(metadata._keys)))
        items = []
        for each in map(_unused_copy, state._entities):
            source, name, keys = each.row_processor(context, result)
            if _is_whole(each):
                source = _entity(each, context, result, indexes)
            elif isinstance(source, itemgetter):
                source = source(indexes)
            is_placed = getattr(each, "translate_raw_column", False)
            items.append(Item(name, keys, source, each.raw_column_index if is_placed else None))
        return items


def _is_whole(selected: object) -> bool:
    return hasattr(selected, "_polymorphic_discriminator")


def _discriminator(selected: Any) -> object:
    own = selected._polymorphic_discriminator
    return selected.mapper.polymorphic_on if own is None else own


def _unused_copy(selected: Any) -> Any:
    selected = copy.copy(selected)
    if hasattr(selected, "_entities"):  # a bundle
        selected._entities = list(map(_unused_copy, selected._entities))
    return selected


def _entity(selected: Any, context: orm.QueryContext, result: Any, indexes: DriverRow) -> Entity:
    mapper, path = selected.mapper, selected.path
    adapter = selected._get_entity_clauses(context.compile_state)
    found = path.get(context.compile_state.attributes, ("getters", mapper))
    steps = {kind: list(each) for kind, each in found["cached_populators"].items()}
    for attribute in found["todo"]:
        attribute.create_row_processor(context, selected, path, mapper, result, adapter, steps)
    discriminator = None
    if mapper.polymorphic_map and (column := _discriminator(selected)) is not None:
        discriminator = result._getter(adapter.columns[column] if adapter else column)(indexes)
    columns = sorted((getter(indexes), name) for name, getter in steps["quick"])
    return Entity(
        mapper,
        path,
        {name: index for index, name in columns},
        found["primary_key_getter"](indexes),
        discriminator,
        [name for name, is_expired in steps["expire"] if is_expired],
        [populate for _, populate in steps["new"]],
    )


def _applied(build: Callable[..., object], indexes: Sequence[int]) -> Source:
    return lambda row: build(*[row[index] for index in indexes])


def attribute_names(compiled: Compiled, metadata: CursorResultMetaData) -> dict[int, str]:
    """The ORM attributes among the columns of a statement that has no `Selection`, as a union."""
    statement: Any = compiled.statement
    if not compiled._result_columns or is_custom(compiled):
        return {}
    names = {}
    for column in statement._all_selected_columns:
        name = column._annotations.get("proxy_key")
        if name and (index := metadata._key_to_index.get(column)) is not None:
            names[index] = name
    return names


def selected_objects(statement: ClauseElement) -> Sequence[object]:
    """The arguments of `select(...)`."""
    return getattr(getattr(statement, "_resolved", statement), "_raw_columns", ())


def returned_classes(statement: ClauseElement) -> list[type]:
    """The ORM classes that stand whole in `returning(...)`."""
    resolved = getattr(statement, "_resolved", statement)
    returned = resolved._returning if isinstance(resolved, UpdateBase) else ()
    entities = (item._annotations.get("parententity") for item in returned if item.is_selectable)
    return [entity.class_ for entity in entities if entity is not None]


def as_in_a_session(statement: ClauseElement) -> ClauseElement:
    """Unlike other statements, an INSERT returns objects only when a session has marked it."""
    resolved = getattr(statement, "_resolved", statement)  # of a lambda statement
    if isinstance(resolved, Insert):
        return resolved.inline()._annotate({"dml_strategy": "orm"})
    return statement


def columns_left_out(compiled: Compiled, names: Sequence[str]) -> list[Column[Any]]:
    """Those to which an INSERT gives no value, itself or by these parameters."""
    state: Any = getattr(compiled, "dml_compile_state", None)
    if state is None or not state.isinsert:
        return []
    given = {*names, *state._insert_col_keys}
    return [column for column in state.dml_table.c if column.key not in given]


def options_of(statement: Any) -> tuple[Sequence[object], Mapping[str, object]]:
    """What was given to its `options()`, and to its `execution_options()`."""
    return statement._with_options, statement._execution_options


def loading_listener(session: orm.Session | None) -> tuple[str, str] | None:
    """The event and the owner of a listener that takes part when a session loads objects.

    It looks at every Session class, which includes those of sessionmakers, and at `session`.
    """
    for name, by_class in _ON_CLASSES.items():
        if any(by_class.values()):
            for reference, listeners in dict(by_class).items():
                if listeners and (owner := reference()) is not None:
                    return name, f"the class {owner.__name__} or a sessionmaker of it"
        if session is not None and getattr(session.dispatch, name):
            return name, "this connection's session"
    return None
