"""Advice for a pool's option under a wrong name. Engines and `Pool` spell them differently."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec

from asyncdb.settings import values

P = ParamSpec("P")

# Pool's options that an engine has too, with `pool_` in front.
_SHARED = (
    *("min_size", "timeout", "max_lifetime", "max_idle"),
    *("max_waiting", "hold_warning", "on_connect"),
)
_ENGINE_OPTIONS = (
    *(f"pool_{name}" for name in _SHARED),
    *("pool_size", "max_overflow", "pool_recycle", "pool_pre_ping", "pool_use_lifo", "poolclass"),
    *("connect_args", "password", "lazy_begin", "isolation_level", "execution_options", "echo"),
    "replicas",
)
ENGINES_LIMIT = (
    "An engine opens at most pool_size + max_overflow connections: for a limit of 20, "
    "write pool_size=20, max_overflow=0."
)
_ON_AN_ENGINE = {
    **{name: f"On an engine, {name!r} is called 'pool_{name}'." for name in _SHARED},
    **dict.fromkeys(("pool_max_size", "max_size"), ENGINES_LIMIT),
    "pool_max_overflow": "On an engine, 'pool_max_overflow' is called 'max_overflow'.",
}
_ON_A_POOL = {
    **{f"pool_{name}": f"On a Pool it is called {name!r}." for name in _SHARED},
    **dict.fromkeys(
        ("pool_size", "max_overflow", "pool_max_size"),
        "A Pool has one limit, max_size, for an engine's pool_size + max_overflow.",
    ),
    "pool_recycle": "On a Pool it is called 'max_lifetime'.",
    "max_inactive_connection_lifetime": "On a Pool it is called 'max_idle'.",  # asyncpg's
    **dict.fromkeys(("init", "configure"), "On a Pool it is called 'on_connect'."),
    "pool_pre_ping": "Remove it: a Pool checks its connections by itself.",
    "pool_use_lifo": "Remove it: a Pool always lends the connection that came back last.",
    **dict.fromkeys(
        ("echo", "isolation_level", "execution_options"),
        "Give it to an engine, and take that engine's Pool with pool_of.",
    ),
}


def advise_engine(error: TypeError, names: Iterable[str]) -> None:
    """Add advice to SQLAlchemy's complaint about some of `names`, if `error` is that.

    Only SQLAlchemy can tell which are wrong: a user's pool class or plugin may take any name.
    """
    words = str(error)
    if words.startswith("Invalid argument(s)"):
        advice = [
            _ON_AN_ENGINE.get(name) or values.suggestion(name, _ENGINE_OPTIONS).strip()
            for name in names
            if f"'{name}'" in words and name not in _ENGINE_OPTIONS
        ]
        error.args = (" ".join([words, *filter(None, advice)]),)


def advising_pool(init: Callable[P, None]) -> Callable[P, None]:
    """Wrap Pool's `__init__`. With `**kwargs` of its own, a type checker would allow any name."""
    known = list(inspect.signature(init).parameters)

    @functools.wraps(init)
    def checked(*args: P.args, **kw: P.kwargs) -> None:
        for name in kw:
            if name not in known:
                advice = _ON_A_POOL.get(name) or values.suggestion(name, known).strip()
                raise TypeError(f"Pool has no option {name!r}. {advice}".rstrip())
        init(*args, **kw)

    return checked


def advice_as_parameter(name: str) -> str | None:
    """What to do about a pool's option that is in a URL or in connect_args."""
    if name in _ON_AN_ENGINE or name in _ENGINE_OPTIONS:
        return "Remove it, and pass it as a keyword argument of the engine or the Pool."
    return None
