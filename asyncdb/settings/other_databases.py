"""URLs that asyncdb does not serve, such as SQLite's, which get SQLAlchemy's own engine."""

import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from sqlalchemy import URL, event, exc

from asyncdb.settings import option_names, pasted, per_transaction
from asyncdb.settings.url import is_our_backend, is_our_driver

E = TypeVar("E")

# These change only speed and how long connections are kept, so no program depends on them.
_TUNING = frozenset(
    {
        "lazy_begin",
        "pool_hold_warning",
        "pool_max_idle",
        "pool_max_lifetime",
        "pool_max_waiting",
        "pool_min_size",
    }
)


def scheme_of_other(url: object) -> str | None:
    """The URL's scheme, if SQLAlchemy has a dialect for it and asyncdb has none."""
    if isinstance(url, URL):
        scheme = url.drivername
    elif isinstance(url, str) and (match := re.match(r"(\w+(?:\+\w+)?)://", pasted.unwrap(url))):
        scheme = match[1]
    else:
        return None
    if is_our_driver(scheme):
        return None
    # For another database, a mistake in the driver's name is SQLAlchemy's to report.
    is_other_backend = not is_our_backend(scheme) and _has_dialect(scheme.partition("+")[0])
    return scheme if is_other_backend or _has_dialect(scheme) else None


def _has_dialect(scheme: str) -> bool:
    try:
        URL.create(scheme).get_dialect()
    except exc.NoSuchModuleError:
        return False
    return True


def stock_engine(
    create: Callable[..., E], url: str | URL, scheme: str, arguments: Mapping[str, object]
) -> E:
    """Call SQLAlchemy's `create`, without asyncdb's own keyword arguments."""
    result = {name: value for name, value in arguments.items() if name not in _TUNING}
    if result.pop("pool_on_connect", None) is not None:
        raise _refusal("pool_on_connect", scheme, "Use a `connect` listener")
    if result.pop("replicas", None):
        raise _refusal("replicas=", scheme)
    # Unless it is encrypted SQLite has no password, so leaving one out there changes nothing.
    has_passwords = not scheme.startswith("sqlite") or "cipher" in scheme
    if result.pop("password", None) is not None and has_passwords:
        raise _refusal("password=", scheme, "Put it in the URL, or use a `do_connect` listener")
    try:
        engine = create(pasted.unwrap(url) if isinstance(url, str) else url, **result)
    except TypeError as error:
        option_names.advise_engine(error, result)
        raise
    _refuse_settings(getattr(engine, "sync_engine", engine), scheme)
    return engine


def _refuse_settings(engine: Any, scheme: str) -> None:
    """SQLAlchemy ignores an option that it does not know, and statements must not run without."""

    def check(target: object, options: Mapping[str, object]) -> None:
        if options.get(per_transaction.OPTION):
            raise _refusal(per_transaction.OPTION, scheme)

    check(engine, engine.get_execution_options())
    event.listen(engine, "set_engine_execution_options", check)
    event.listen(engine, "set_connection_execution_options", check)


def refuse_if_other(what: str, url: object) -> None:
    if (scheme := scheme_of_other(url)) is not None:
        raise _refusal(what, scheme)


def _refusal(what: str, scheme: str, instead: str = "") -> exc.ArgumentError:
    return exc.ArgumentError(
        f"{what} needs asyncdb's pool, which serves only PostgreSQL and Oracle."
        f" For a {scheme} URL there is only SQLAlchemy's own engine. {instead}".rstrip(". ")
    )
