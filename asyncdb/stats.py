"""What `Pool.stats()` gives."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

ReplicaState: TypeAlias = Literal[
    "starting",
    "ready",
    "far behind",
    "silent",
    "down",
    "not a standby",
    "other cluster",
    "other timeline",
]


@dataclass(frozen=True)
class ReplicaStats:
    """One replica, as it was last seen."""

    name: str
    """Its URL, with the secrets masked."""
    state: ReplicaState
    """It gets reads only while this is "ready"."""
    lag_seconds: float | None
    lag_bytes: int | None
    reads: int
    """How often a reader was given one of its connections."""
    size: int
    in_use: int
    waiting: int


@dataclass(frozen=True)
class PoolStats:
    """A pool's state at one moment, and its counts since it was made. Times are seconds."""

    size: int
    """Open connections: `idle` and `in_use` together."""
    idle: int
    in_use: int
    waiting: int
    max_size: int | None
    acquired: int
    """How often a connection was lent."""
    waits: int
    """How many of those callers had to wait."""
    wait_time_total: float
    wait_time_max: float
    timeouts: int
    """Callers that got PoolTimeout, for waiting too long or past `max_waiting`."""
    connect_failures: int
    opened: dict[str, int]
    """Connections opened, by reason."""
    closed: dict[str, int]
    """Connections closed, by reason."""
    replicas: tuple[ReplicaStats, ...] = ()
    """The fields above are the primary's alone."""
    reads: dict[str, int] = field(default_factory=dict)
    """Where readers went: "replica", or the reason for using the primary."""
    reads_retried: int = 0
    """Lone reads that a replica failed, and that were run again elsewhere."""
