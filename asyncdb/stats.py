"""What `Pool.stats()` gives."""

from dataclasses import dataclass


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
