"""The requests of the work on replicas: many users, who must each see their own writes."""

from collections import Counter
from random import Random
from typing import NamedTuple

import asyncdb
from benchmarks.contenders.mixed import Mixed
from benchmarks.data import USERS, WRITE_EVERY, WrongResult, expect


class _Known(NamedTuple):
    """What a user has written, and the token that stands for it."""

    hits: int
    token: str | None


class Users:
    """A task that has written next reads as the same user. Otherwise it picks one at random.

    With a reader, each request does what a middleware would: it opens a block with the user's
    token, and takes the token afterwards. The other contenders have no need to.
    """

    def __init__(self, contender: Mixed) -> None:
        self._contender = contender
        self._random = Random(0).random
        self._known: list[_Known] = []
        self._writers: dict[int, int] = {}
        # The reads that do not follow their user's write, by whether a replica answered.
        self._reads: Counter[bool] = Counter()

    async def arrive(self) -> None:
        """Give everyone a token, since a user who has none is cheaper to serve."""
        with asyncdb.consistency() as block:
            await self._contender.hit(0)  # No user has this key.
        self._known = [_Known(0, block.token)] * (USERS + 1)

    async def request(self, task: int, number: int) -> None:
        writes = number % WRITE_EVERY == 0
        writer = None if writes else self._writers.pop(task, None)
        user = writer or 1 + int(self._random() * USERS)
        known = self._known[user]
        hit_or_read = self._contender.hit if writes else self._contender.read
        if self._contender.has_reader:
            with asyncdb.consistency(known.token) as block:
                answer = await hit_or_read(user)
            token = block.token
        else:
            answer, token = await hit_or_read(user), None

        if isinstance(answer, int):
            self._writers[task] = user
            if answer > self._known[user].hits:  # Another task may have written as the same user.
                self._known[user] = _Known(answer, token)
            return
        key, hits, on_replica = answer
        expect("the key read", key, user)
        if hits < known.hits:
            raise WrongResult(f"a stale read: user {user} wrote {known.hits}, then read {hits}")
        if writer is None:
            self._reads[on_replica] += 1

    def take_share(self) -> float | None:
        """The share of other users' reads that a replica has answered since the last call."""
        reads, self._reads = self._reads, Counter()
        return reads[True] / reads.total() if reads else None
