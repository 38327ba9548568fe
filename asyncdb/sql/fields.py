"""The fields of a class that is given as `into=`, and how to call it.

Pydantic's and msgspec's classes are known by their attributes, so neither library is imported.
"""

import dataclasses
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple, get_origin

import sqlalchemy
from sqlalchemy import exc

_KINDS = "a dataclass, a NamedTuple, a TypedDict, dict, a Pydantic model or a msgspec Struct"
_QUALIFIER = re.compile(r"\b(Not)?Required\[")


class Field(NamedTuple):
    name: str
    is_required: bool
    # The columns that can fill it, best first, each with the key under which the class takes it.
    keys: dict[str, str]
    is_positional: bool = False


class Target(NamedTuple):
    """A class's fields, in the order of its arguments."""

    fields: list[Field]
    # Makes an instance of a dict. None if the class is called with its fields as arguments.
    from_dict: Callable[[Any], object] | None = None
    takes_other_columns: bool = False


def class_of(into: object) -> type:
    """`dict` for `dict[str, Any]`, and likewise for other generic classes."""
    origin = get_origin(into)
    if not isinstance(origin, type):
        raise exc.ArgumentError(f"into= takes a class, not a {type(into).__name__} value: {_KINDS}")
    return origin


@lru_cache(maxsize=256)
def target_of(kind: type) -> Target:
    target = _target(kind)
    if not (target.fields or target.takes_other_columns):
        raise exc.ArgumentError(
            f"into= cannot fill {kind.__name__}: its constructor names no field"
        )
    return target


def _target(kind: type) -> Target:
    name = kind.__name__
    if sqlalchemy.inspect(kind, raiseerr=False) is not None:
        # Its constructor makes new objects, which a session would INSERT a second time.
        raise exc.ArgumentError(
            f"into= does not take the mapped class {name}. Run select({name}), or"
            f" select({name}).from_statement(...), without into="
        )
    if kind is dict:
        return Target([], dict, takes_other_columns=True)
    if issubclass(kind, dict) and hasattr(kind, "__required_keys__"):
        return Target(list(_typed_dict_fields(kind)), dict)
    if hasattr(kind, "__pydantic_validator__") and hasattr(kind, "model_validate"):
        return _pydantic_model(kind)
    if _is_pydantic_dataclass(kind):
        return _pydantic_dataclass(kind)
    if hasattr(kind, "__struct_fields__"):
        return Target(list(_struct_fields(kind)))
    if dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields")):
        return Target(list(_arguments(kind)))
    raise exc.ArgumentError(f"into= takes {_KINDS}, and {name} is none of these")


def _field(name: str, is_required: bool, is_positional: bool = False) -> Field:
    return Field(name, is_required, {name: name}, is_positional)


def _arguments(kind: Any) -> Iterator[Field]:
    """The signature has a dataclass's InitVars, and lacks its fields with `init=False`."""
    # A plain dataclass that derives from one of Pydantic's inherits that one's `__signature__`.
    is_derived = hasattr(kind, "__pydantic_fields__")
    parameters = inspect.signature(partial(kind.__init__, None) if is_derived else kind).parameters
    for name, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD and dataclasses.is_dataclass(kind):
            for field in dataclasses.fields(kind):
                if field.init and field.name not in parameters:
                    has_no_default = field.default is field.default_factory is dataclasses.MISSING
                    yield _field(field.name, has_no_default)
        elif parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            is_positional = parameter.kind is not parameter.KEYWORD_ONLY
            yield _field(name, parameter.default is parameter.empty, is_positional)


def _typed_dict_fields(kind: Any) -> Iterator[Field]:
    for name, annotation in kind.__annotations__.items():
        # Python overlooks Required and NotRequired in an annotation that is a string.
        written = _QUALIFIER.search(getattr(annotation, "__forward_arg__", ""))
        yield _field(name, not written[1] if written else name in kind.__required_keys__)


def _struct_fields(kind: Any) -> Iterator[Field]:
    no_default = sys.modules["msgspec"].NODEFAULT
    names = kind.__struct_fields__
    # The defaults are those of the last fields.
    defaults = dict(zip(reversed(names), reversed(kind.__struct_defaults__), strict=False))
    for name in names:
        yield _field(
            name, defaults.get(name, no_default) is no_default, name in kind.__match_args__
        )


def _pydantic_model(kind: Any) -> Target:
    kind.model_rebuild()  # does nothing, unless a forward reference has left fields unfinished
    config = kind.model_config
    fields = list(_pydantic_fields(kind.model_fields, config))
    return Target(fields, kind.model_validate, config.get("extra") == "allow")


def _is_pydantic_dataclass(kind: type) -> bool:
    """Pydantic's attributes are also inherited by a plain dataclass, whose constructor is plain."""
    owner = next(base for base in kind.__mro__ if "__init__" in vars(base))
    return dataclasses.is_dataclass(kind) and "__pydantic_fields__" in vars(owner)


def _pydantic_dataclass(kind: Any) -> Target:
    """Its signature shows at most one of the names that a field goes by."""
    sys.modules["pydantic.dataclasses"].rebuild_dataclass(kind)
    taken = {
        name: field
        for name, field in kind.__pydantic_fields__.items()
        if getattr(field, "init", None) is not False
    }
    return Target(list(_pydantic_fields(taken, kind.__pydantic_config__)))


def _pydantic_fields(fields: Mapping[str, Any], config: Mapping[str, object]) -> Iterator[Field]:
    for name, field in fields.items():
        alias = field.validation_alias if config.get("validate_by_alias", True) else None
        choices = [] if alias is None else getattr(alias, "choices", [alias])
        paths = [getattr(choice, "path", [choice]) for choice in choices]
        keys = {path[0]: path[0] for path in paths}
        if not paths or config.get("populate_by_name") or config.get("validate_by_name"):
            keys.setdefault(name, name)
        elif plain := [path[0] for path in paths if len(path) == 1]:
            keys.setdefault(name, plain[0])
        yield Field(name, field.is_required(), keys)
