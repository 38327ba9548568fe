"""Statements that a driver sends together, without waiting for the answer to each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from asyncdb.values import Result


@dataclass(slots=True)
class Step:
    """One statement of a batch."""

    sql: str
    # With `many`, a list with the values of each run.
    parameters: Any
    many: bool
    # It only reads or writes rows. So it changes nothing about how later statements are parsed,
    # and after a rollback it may run again.
    is_ordinary: bool
    # Oracle's cursor, which SQLAlchemy has set up for it.
    cursor: Any = None


class Frame(Enum):
    """What a driver puts around a flight, so that all of it is applied or none."""

    # It begins and commits a transaction. After a failure the caller rolls back.
    TRANSACTION = auto()
    # It runs in the caller's transaction, and a failure leaves that as it was.
    SAVEPOINT = auto()
    # Nothing: the caller has begun a transaction or set a savepoint, and ends it.
    NONE = auto()


@dataclass(slots=True)
class Flight:
    """The driver fills in what became of the steps."""

    steps: Sequence[Step]
    frame: Frame
    # One for each step. An error stands for rows that arrived, but could not be read.
    results: list[Result | Exception] = field(default_factory=list)
    # The index of the step that failed. None if the failure was no step's, as at a commit.
    culprit: int | None = None
