"""Which statements may load ORM objects without a session.

Only what is known to give the objects that a session would give is let through. Each refusal comes
before the statement is sent.
"""

from collections.abc import Sequence
from typing import NoReturn

from sqlalchemy import ClauseElement, orm
from sqlalchemy.orm.interfaces import MapperProperty, StrategizedProperty
from sqlalchemy.sql.compiler import Compiled

from asyncdb import errors
from asyncdb.sqlalchemy_private import entities
from asyncdb.sqlalchemy_private.entities import Selection

# The values of a relationship's `lazy` that load nothing along with the parent.
_NOT_EAGER = (
    *("select", True, "baked_select", "raise", "raise_on_sql"),
    *("write_only", "dynamic", "noload", None),
)
_OWN_LOADING = (MapperProperty.create_row_processor, StrategizedProperty.create_row_processor)


def check_mappers(selection: Selection) -> None:
    """Refuse what depends on the statement's shape alone."""
    for mapper in selection.polymorphic:
        _refuse(mapper.class_, "it has subclasses, so the load is polymorphic")
    for mapper in selection.mappers:
        for attribute in mapper.iterate_properties:
            if isinstance(attribute, orm.RelationshipProperty):
                if attribute.lazy not in _NOT_EAGER:
                    _refuse(mapper.class_, f"{attribute} is eager (lazy={attribute.lazy!r})")
            elif type(attribute).create_row_processor not in _OWN_LOADING:
                _refuse(mapper.class_, f"{attribute.key!r} is loaded by {type(attribute).__name__}")


def check_insert(selection: Selection, compiled: Compiled, names: Sequence[str]) -> None:
    """Refuse an INSERT that would commit a row which the ORM cannot load, or cannot update."""
    for column in entities.columns_left_out(compiled, names):
        has_default = column.default is not None or column.server_default is not None
        for mapper in selection.mappers:
            if mapper.polymorphic_map and column in {mapper.polymorphic_on}:
                # A default that a subclass inherits is the identity of another class.
                if column.computed is not None or (has_default and mapper.inherits is None):
                    continue
                role, value = "discriminator", repr(mapper.polymorphic_identity)
            elif mapper.version_id_generator and column in {mapper.version_id_col}:
                if has_default:
                    continue
                role, value = "version counter", "its first version"
            else:
                continue
            raise errors.not_supported(
                f"The direct API cannot load {mapper.class_.__name__} objects from an INSERT that"
                f" leaves out their {role}, and does not fill it in. The statement was not run."
                f" Set the column {column.key!r} to {value}, or use Session.add"
            )


def check_run(selection: Selection, statement: ClauseElement, session: orm.Session | None) -> None:
    """Refuse what may differ between two runs of one shape."""
    options, execution_options = entities.options_of(statement)
    if options:
        kind = type(options[0]).__name__
        cause = f"the statement has options(), such as loader options or criteria ({kind})"
    elif execution_options and execution_options.get("identity_token") is not None:
        cause = "the statement has an identity_token"
    elif execution_options and execution_options.get("dml_strategy", "orm") not in ("orm", "auto"):
        cause = "the statement has a dml_strategy"
    elif listener := entities.loading_listener(session):
        cause = f"a {listener[0]} listener on {listener[1]} would be skipped"
    else:
        return
    _refuse(selection.mappers[0].class_, cause)


def refuse_core_write(returned: type) -> NoReturn:
    _refuse(returned, "the statement writes to a Table, not to a mapped class")


def _refuse(kind: type, cause: str) -> NoReturn:
    name = kind.__name__
    raise errors.not_supported(
        f"The direct API cannot load {name} objects here: {cause}. The statement was not run. Use"
        f" a Session, or select columns: select({name}.id, ...)"
    )
