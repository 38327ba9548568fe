"""What can be measured, and which of it a run measures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

POSTGRES = ("asyncpg", "psycopg")
DRIVERS = (*POSTGRES, "oracledb")
LOOPBACK, DELAYED = NETWORKS = ("loopback", "1ms")
# The load that the targets are stated for, and the one that must not be much worse.
BUSY, CROWDED = 50, 500

CONTENDERS = {
    "stock": "SQLAlchemy's own dialect",
    "stock-ping": "SQLAlchemy's own dialect, pool_pre_ping=True",
    "engine": "asyncdb engine",
    "engine-lazy": "asyncdb engine, lazy_begin=True",
    "session": "asyncdb engine and session",
    "session-lazy": "asyncdb engine and session, lazy_begin=True",
    "lazy-loading": "asyncdb engine and session, with lazy loading on",
    "direct-orm": "asyncdb direct, ORM objects",
    "in-turn": "asyncdb direct, reads in turn",
    "in-transaction": "asyncdb direct, reads in turn in a transaction",
    "direct": "asyncdb direct",
    "reader": "asyncdb direct, reading from replicas",
    "session-reader": "asyncdb engine and session, reading from replicas",
    "raw-no-reset": "asyncpg and its own pool, reset off",
    "raw": "the driver and its own pool",
    "oxyde": "Oxyde",
    "tortoise": "Tortoise ORM",
    "psqlpy": "psqlpy",
}
OURS = ("engine", "engine-lazy", "direct")
SESSIONS = ("session", "session-lazy", "lazy-loading")
# The work that runs on a primary and standbys of its own.
REPLICATED = "replicas"
# Each contender that reads from replicas, with the one that does the same on the primary alone.
READERS = {"reader": "direct", "session-reader": "session"}
UNBATCHED = ("in-turn", "in-transaction")
# Optional. Each is named as its module is, and given with its distribution.
RIVALS = {"oxyde": "oxyde", "tortoise": "tortoise-orm", "psqlpy": "psqlpy"}
# The rivals have drivers of their own, or use asyncpg, so they are compared on asyncpg alone.
_ONLY_ASYNCPG = ("raw-no-reset", *RIVALS)
_ENGINES = ("stock", "stock-ping", "engine", "engine-lazy")
_FOR_CORE = (*_ENGINES, "direct", "raw-no-reset", "raw")
_FOR_ORM = (*_ENGINES, *SESSIONS)
_FOR_REPLICAS = ("direct", "reader", "session", "session-reader")

FEW_ROUNDS = 3
_SECONDS = 0.1
_HEAVY_ROWS = 10_000


@dataclass(frozen=True)
class Setting:
    """A case of the default run, which spends its time on the comparisons that have targets."""

    network: str
    tasks: int
    rounds: int
    contenders: Sequence[str]
    brief: Sequence[str] = ()
    """More contenders, which leave after a few rounds."""


@dataclass(frozen=True)
class Work:
    title: str
    rows: int
    able: Sequence[str]
    settings: Sequence[Setting]
    seconds: float = _SECONDS

    @property
    def heavy(self) -> bool:
        return self.rows >= _HEAVY_ROWS

    @property
    def usual(self) -> list[str]:
        """The contenders that the default run has in any setting."""
        return [name for s in self.settings for name in (*s.contenders, *s.brief)]


WORKS = {
    "read": Work(
        "Core point read",
        1,
        _FOR_CORE,
        [
            Setting(LOOPBACK, 1, 3, ["stock", "engine"]),
            Setting(LOOPBACK, BUSY, 15, ["stock", *OURS, "raw-no-reset"], ["raw"]),
            Setting(LOOPBACK, CROWDED, 5, OURS),
            Setting(DELAYED, 1, 1, _FOR_CORE),  # For its round trips, which do not vary.
            Setting(DELAYED, BUSY, 3, ["stock", *OURS, "raw"]),
        ],
    ),
    "orm": Work(
        "ORM get",
        1,
        _FOR_ORM,
        [
            Setting(LOOPBACK, 1, 3, ["stock", "engine", "session"]),
            Setting(
                LOOPBACK,
                BUSY,
                15,
                ["stock", "engine", "session", "session-lazy"],
                ["engine-lazy", "lazy-loading"],
            ),
            Setting(DELAYED, 1, 7, ["stock", "session"], ["engine", "engine-lazy", "session-lazy"]),
        ],
    ),
    "object": Work(
        "One object by key",
        1,
        (*_FOR_ORM, "direct", *RIVALS),
        [Setting(LOOPBACK, BUSY, 11, ["stock", "direct", "oxyde", "tortoise"], ["psqlpy"])],
    ),
    "objects": Work(
        "{rows} objects",
        100,
        (*_ENGINES, "session", "session-lazy", "direct-orm", "direct", *RIVALS),
        [
            Setting(
                LOOPBACK,
                BUSY,
                9,
                ["stock", "direct", "oxyde"],
                ["session", "direct-orm", "tortoise", "psqlpy"],
            )
        ],
    ),
    "batch": Work(
        "Batch of {rows} reads",
        10,
        (*_ENGINES, *UNBATCHED, "direct"),
        [
            Setting(LOOPBACK, BUSY, 7, [*UNBATCHED, "direct"]),
            Setting(DELAYED, 1, 3, ["stock", *UNBATCHED, "direct"]),
            Setting(DELAYED, BUSY, 3, [*UNBATCHED, "direct"]),
        ],
    ),
    "write": Work(
        "Write transaction",
        1,
        _FOR_CORE,
        [Setting(network, BUSY, 3, ["stock", *OURS, "raw"]) for network in NETWORKS],
    ),
    "http": Work(
        "FastAPI over HTTP",
        1,
        (*_FOR_ORM, "direct"),
        [
            Setting(LOOPBACK, BUSY, 11, ["stock", "session", "lazy-loading"], OURS),
            Setting(DELAYED, 1, 3, ["stock", "session", *OURS]),
        ],
    ),
    "fetch": Work(
        "Fetch of {rows:,} rows",
        10_000,
        _FOR_CORE,
        [
            Setting(LOOPBACK, 1, 3, ["stock", "engine"]),
            Setting(LOOPBACK, BUSY, 5, ["direct", "raw"], ["stock", "engine"]),
        ],
    ),
    "load": Work(
        "Bulk load of {rows:,} rows",
        10_000,
        _FOR_CORE,
        [Setting(LOOPBACK, 1, 5, ["stock", "direct"], ["engine", "raw"])],
    ),
    "stream": Work(
        "Stream of {rows:,} rows",
        100_000,
        _FOR_CORE,
        [Setting(LOOPBACK, 1, 1, ["stock", "engine", "direct", "raw"])],
    ),
    "long-stream": Work(
        "Stream of {rows:,} rows", 1_000_000, _FOR_CORE, [Setting(LOOPBACK, 1, 1, ["direct"])]
    ),
    REPLICATED: Work(
        "Reads among writes, with two replicas",
        1,
        _FOR_REPLICAS,
        [Setting(LOOPBACK, BUSY, 7, _FOR_REPLICAS)],
        seconds=0.2,  # A reader asks for positions a few times a second, which a turn must include.
    ),
}


@dataclass(frozen=True)
class Case:
    """One comparison, in which the contenders take turns."""

    driver: str
    work: str
    network: str
    tasks: int
    rows: int
    contenders: tuple[str, ...]
    brief: tuple[str, ...]
    """Those of the contenders that leave after a few rounds."""
    rounds: int
    seconds: float
    connections: int
    mirror: bool

    @property
    def heavy(self) -> bool:
        return WORKS[self.work].heavy

    @property
    def title(self) -> str:
        return WORKS[self.work].title.format(rows=self.rows)

    def __str__(self) -> str:
        driver = f"{self.driver} on the Mirror" if self.mirror else self.driver
        return f"{self.title}, {driver}, {self.network}, {tasks_of(self.tasks)}"


def tasks_of(number: int) -> str:
    return "1 task" if number == 1 else f"{number} tasks"


@dataclass(frozen=True)
class Choice:
    """What the user asked for. An empty sequence or None leaves it to the default."""

    drivers: Sequence[str]
    works: Sequence[str] = ()
    contenders: Sequence[str] = ()
    networks: Sequence[str] = ()
    tasks: Sequence[int] = ()
    rounds: int | None = None
    seconds: float | None = None
    connections: int = 10
    quick: bool = False
    has_url: bool = False
    unable: Sequence[str] = ()
    """The rivals that cannot run."""


def plan(choice: Choice) -> list[Case]:
    cases = [
        case
        for driver in DRIVERS
        if driver in choice.drivers
        for work in WORKS
        if work in (choice.works or WORKS)
        for case in _cases(choice, driver, work)
    ]
    return [_shrunk(case, choice) for case in cases] if choice.quick else cases


def _cases(choice: Choice, driver: str, name: str) -> Iterator[Case]:
    work = WORKS[name]
    mirror = driver == "oracledb" and not choice.has_url
    left_out = {*choice.unable, *(() if driver == "asyncpg" else _ONLY_ASYNCPG)}
    for setting in _settings(choice, name, mirror):
        # The proxy serves one server, and a user's server has no standbys that we know of.
        can_replicate = driver in POSTGRES and setting.network == LOOPBACK and not choice.has_url
        if name == REPLICATED and not can_replicate:
            continue
        wanted = choice.contenders or (*setting.contenders, *setting.brief)
        contenders = tuple(n for n in work.able if n in wanted and n not in left_out)
        brief = () if choice.contenders or choice.rounds else setting.brief
        if contenders:
            yield Case(
                driver,
                name,
                setting.network,
                setting.tasks,
                # The Mirror is far slower than a database.
                work.rows // 20 if mirror and work.heavy else work.rows,
                contenders,
                tuple(n for n in contenders if n in brief),
                choice.rounds or setting.rounds,
                work.seconds if choice.seconds is None else choice.seconds,
                choice.connections,
                mirror,
            )


def _usual_settings(name: str, mirror: bool, quick: bool) -> Sequence[Setting]:
    if name == REPLICATED or not (mirror or quick):
        return WORKS[name].settings
    if name == "long-stream":
        return []
    loaded = [Setting(LOOPBACK, CROWDED, 1, OURS)] if name == "read" and not mirror else []
    return [*loaded, Setting(DELAYED, 1, 1, WORKS[name].usual)]


def _settings(choice: Choice, name: str, mirror: bool) -> Iterator[Setting]:
    usual = {(s.network, s.tasks): s for s in _usual_settings(name, mirror, choice.quick)}
    for network in dict.fromkeys(choice.networks or [n for n, _ in usual]):
        usual_tasks = [tasks for n, tasks in usual if n == network]
        for tasks in dict.fromkeys(choice.tasks or usual_tasks or [1]):
            if (network, tasks) in usual:
                yield usual[network, tasks]
            elif choice.works:  # A work that is named also runs where it usually does not.
                yield Setting(network, tasks, FEW_ROUNDS, WORKS[name].usual)


def _shrunk(case: Case, choice: Choice) -> Case:
    return replace(
        case,
        rows=case.rows // 100 if case.heavy else case.rows,
        rounds=choice.rounds or 1,
        seconds=choice.seconds or 0.0,
    )
