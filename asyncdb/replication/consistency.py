"""`consistency()`: a block whose readers need see only one user's commits."""

from contextvars import ContextVar
from time import monotonic
from typing import Self

from sqlalchemy import exc

from asyncdb.replication import tokens
from asyncdb.replication.commits import Commits
from asyncdb.replication.primary import Primary

# The blocks that the running task is inside, innermost last. Tasks that it starts inherit them.
_entered: ContextVar[tuple["Scope", ...]] = ContextVar("asyncdb_consistency", default=())
entered = _entered.get


class Scope:
    """What the pools know of one block."""

    __slots__ = ("commits", "given", "primaries", "since", "text")

    def __init__(self, token: str | None) -> None:
        # Empty if the token stands for nothing, and None if it cannot be read.
        self.given = {} if token is None else tokens.read(token)
        self.text = tokens.NOTHING if token is None else token
        self.since = monotonic()
        self.commits = Commits()
        # Those that were read or written in the block.
        self.primaries: set[Primary] = set()

    def lsn_on(self, primary: Primary) -> int | None:
        """How far a standby must be, or None if only the primary will do."""
        if self.commits.latest():
            # A report from after a commit in the block is from after the token was made, too.
            self.primaries.add(primary)
            return self.commits.lsn_on(primary)
        if self.given == {}:
            return 0
        self.primaries.add(primary)
        position = None if self.given is None else self.given.get(primary.key)
        return None if position is None else primary.lsn_for(position)

    def lacks_report(self, primary: Primary) -> bool:
        """Whether the token says nothing of this cluster, and a new report would mend that."""
        if self.given is not None and primary.key in self.given:
            return False
        report = primary.latest
        return report is None or report.asked_at <= self.since

    def token(self) -> str:
        has_commits = bool(self.commits.latest())
        if not (has_commits or self._is_bad()):
            return self.text
        # A commit may have been on any cluster, so it outdates every position that was given.
        positions = {} if has_commits else dict(self.given or {})
        for primary in list(self.primaries):
            report = self.commits.cover(primary) if has_commits else primary.latest
            if report is None or report.asked_at <= self.since:
                continue
            # This also mends a bad token, which would otherwise keep its user on the primary.
            known = positions.pop(primary.key, report.position)
            is_later_timeline = known.timeline > report.position.timeline
            positions[primary.key] = known if is_later_timeline else min(known, report.position)
        return tokens.write(positions) if positions else tokens.UNKNOWN

    def _is_bad(self) -> bool:
        """Whether the token is unreadable, or seems foreign or from the future to a primary."""
        given = self.given
        if given is None:
            return True
        for primary in tuple(self.primaries):
            position, report = given.get(primary.key), primary.latest
            if position is None or report is None or position > report.position:
                return True
        return False


class Consistency:
    """A block from `consistency()`."""

    def __init__(self, token: str | None = None) -> None:
        self._scope = Scope(token)
        self._was_entered = False

    def __enter__(self) -> Self:
        if self._was_entered:
            raise exc.InvalidRequestError("This block was entered before. Call consistency() again")
        self._was_entered = True
        _entered.set((*entered(), self._scope))
        return self

    def __exit__(self, *exc_info: object) -> None:
        # Not a reset by token: a fixture's block may end in another context than it began in.
        scopes = entered()
        if scopes and scopes[-1] is self._scope:
            _entered.set(scopes[:-1])
        else:
            _entered.set(tuple(scope for scope in scopes if scope is not self._scope))

    @property
    def token(self) -> str:
        """Stands for the token that was given, and for what the block has committed so far."""
        return self._scope.token()


def consistency(token: str | None = None) -> Consistency:
    """A `with` block in which a reader need see only some commits, and so can use replicas more.

    They are those that `token` stands for, and those made in the block or in its tasks. A token
    that cannot be used sends reads to the primary.
    """
    return Consistency(token)
