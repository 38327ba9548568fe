"""`Session.get` with a statement that is built once for each mapper, and not for each call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Executable, exc, orm
from sqlalchemy.engine.result import ChunkedIteratorResult
from sqlalchemy.orm.base import opt_manager_of_class

from asyncdb.sqlalchemy_private.common import original

# What `get` is made of, as SQLAlchemy has it. Subclasses, mocks and tracers replace these.
_STEPS = {
    name: original(orm.Session, name)
    for name in ("get", "get_one", "_get_impl", "_identity_lookup")
}
_KEPT_AS = "_asyncdb_get"
MULTIPLE_ROWS = "Multiple rows were found when exactly one was required"


@dataclass(slots=True)
class KeptGet:
    """What `get` passes to `Session.execute` for one mapper, but for the key's values."""

    mapper: orm.Mapper[Any]
    # SQLAlchemy makes this anew when the mapper changes.
    clause: object
    statement: Executable
    # The parameters' names, in the order of the primary key.
    names: tuple[str, ...]
    keywords: dict[str, Any]
    # The direct API would not load it as a session does, as with an eager relationship.
    needs_session: bool = False


class _Recorded(Exception):
    pass


class _Recorder(orm.Session):
    """Lets SQLAlchemy's own `get` build the statement, so that it is the same in every release."""

    def execute(self, statement: Any, params: Any = None, **keywords: Any) -> Any:
        raise _Recorded(statement, params, keywords)


def gets_as_usual(base: type[orm.Session], session: orm.Session) -> bool:
    """Whether `get` is SQLAlchemy's own, and nothing could change its statement in place."""
    own = vars(session)
    for name, usual in _STEPS.items():
        if getattr(base, name, None) is not usual or name in own:
            return False
    return not (session.dispatch.do_orm_execute or own.get("execution_options"))


def kept_get(entity: type) -> KeptGet | None:
    """None unless it is a mapped class that has been configured."""
    manager: orm.ClassManager[Any] | None = opt_manager_of_class(entity)
    if manager is None or not manager.is_mapped:
        return None
    mapper: orm.Mapper[Any] = manager.mapper
    if not mapper.configured or mapper.always_refresh:
        return None
    kept: KeptGet | None = vars(mapper).get(_KEPT_AS)
    if kept is None or kept.clause is not mapper._get_clause:
        kept = vars(mapper)[_KEPT_AS] = _record(mapper)
    return kept


def _record(mapper: orm.Mapper[Any]) -> KeptGet:
    places = tuple(range(len(mapper.primary_key)))
    try:
        _Recorder().get(mapper, places)
    except _Recorded as recorded:
        statement, params, keywords = recorded.args
    names = tuple(sorted(params, key=params.get))
    # A row may name another class than this one, and only SQLAlchemy knows what follows then.
    is_polymorphic = mapper.polymorphic_on is not None
    return KeptGet(mapper, mapper._get_clause, statement, names, keywords, is_polymorphic)


def run_get(session: orm.Session, kept: KeptGet, key: Sequence[object]) -> object:
    """`key` has a value for each column of the primary key, and no None."""
    mapper = kept.mapper
    if session.identity_map and mapper.identity_key_from_primary_key(key) in session.identity_map:  # type: ignore[arg-type]
        # It may be expired, deleted or of another class, and mostly needs no statement.
        return orm.Session.get(session, mapper, key)
    params = dict(zip(kept.names, key, strict=True))
    result = session.execute(kept.statement, params=params, **kept.keywords)
    if type(result) is not ChunkedIteratorResult or not result._source_supports_scalars:
        return result.unique().scalars().one_or_none()
    found = result._fetchall_impl()
    # A joined collection gives the object once for each of its members.
    if len(found) > 1 and any(each is not found[0] for each in found):
        raise exc.MultipleResultsFound(MULTIPLE_ROWS)
    return found[0] if found else None
