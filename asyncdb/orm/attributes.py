"""Finding the ORM attribute whose use makes a session load, and saying what would spare that."""

from types import FrameType
from typing import NamedTuple

from sqlalchemy import exc, orm

from asyncdb import errors
from asyncdb.sqlalchemy_private.sessions import State

_ACCESSORS = {
    getattr(orm.InstrumentedAttribute, name).__code__
    for name in ("__get__", "__set__", "__delete__")
}


class Access(NamedTuple):
    frame: FrameType
    state: State
    key: str

    @property
    def name(self) -> str:
        return f"{self.state.class_.__name__}.{self.key}"

    @property
    def is_relationship(self) -> bool:
        return self.key in self.state.mapper.relationships


def access_in(frame: FrameType | None) -> Access | None:
    """The innermost use of a mapped attribute on this stack."""
    while frame is not None:
        if frame.f_code in _ACCESSORS:
            attribute, instance = (frame.f_locals[name] for name in frame.f_code.co_varnames[:2])
            return Access(frame, orm.attributes.instance_state(instance), attribute.key)
        frame = frame.f_back
    return None


def missing_greenlet(access: Access) -> exc.MissingGreenlet:
    state, key, name = access.state, access.key, access.name
    if access.is_relationship:
        cause, cure = "is not loaded", f"Query it with selectinload({name})"
    elif key in state.expired_attributes and not state.expired:
        cause = "was set by the database or expired, and has not been read back"
        cure = 'Give its class __mapper_args__ = {"eager_defaults": True}'
    elif key in state.expired_attributes:
        cause, cure = "has expired", "Read it before the commit or rollback"
    else:
        cause, cure = "was left out of its query", f"Query it with undefer({name})"
    if state.expired and state.session is not None and state.session.expire_on_commit:
        cure += ", and make the session with expire_on_commit=False"
    return exc.MissingGreenlet(
        f"{name} {cause}, and cannot be loaded here: greenlet_spawn has not been called."
        f"{errors.lazy_loadings_reach()} {cure}. Or load it first with"
        f" `await session.refresh(obj, [{key!r}])` or `await obj.awaitable_attrs.{key}` (from"
        " AsyncAttrs), or run this code inside asyncdb.lazy_loading()."
    )
