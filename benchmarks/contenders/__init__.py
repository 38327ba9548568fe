"""The ways to reach a database that are compared."""

from importlib import import_module

from benchmarks.contenders import direct, engines, mixed, raw
from benchmarks.contenders.base import Contender
from benchmarks.plan import REPLICATED, RIVALS, Case

_RAW: dict[str, type[Contender]] = {
    "asyncpg": raw.Asyncpg,
    "psycopg": raw.Psycopg,
    "oracledb": raw.Oracledb,
}
_OTHERS: dict[str, type[Contender]] = {
    "lazy-loading": engines.LazilyLoading,
    "direct": direct.Direct,
    "direct-orm": direct.OrmObjects,
    "in-turn": direct.InTurn,
    "in-transaction": direct.InTurn,
}


def class_of(name: str, case: Case) -> type[Contender]:
    """For the contender's own process only: a Rust library's threads would not survive a fork."""
    if name in RIVALS:
        rival: type[Contender] = import_module(f"{__name__}.rivals.{name}").Rival
        return rival
    if case.work == REPLICATED:
        return mixed.Sessions if name.startswith("session") else mixed.Direct
    if name.startswith("raw"):
        return _RAW[case.driver]
    return _OTHERS.get(name, engines.Engine)
