"""One program runs on SQLAlchemy's own dialect ("stock") and on asyncdb, and they must agree.

ASYNCDB_TEST_EFFORT multiplies the number of random programs, and ASYNCDB_TEST_SEED picks others.
`make side-by-side` is the long mode.
"""

import os
import re
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.side_by_side import raw_steps, steps, two_phase_steps
from tests.side_by_side.compare import Difference, compare
from tests.side_by_side.databases import OracleDatabase, PostgresDatabase
from tests.side_by_side.examples import EXAMPLES
from tests.side_by_side.known import KNOWN
from tests.side_by_side.search import each_program
from tests.side_by_side.targets import TARGETS
from tests.support.servers import NotInstalled, OracleMirror, Postgres

EFFORT = int(os.environ.get("ASYNCDB_TEST_EFFORT") or 1)
SEED = os.environ.get("ASYNCDB_TEST_SEED", "")
DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module")
def postgresql_databases():
    with ExitStack() as stack:
        settings = dict(PostgresDatabase.SETTINGS)
        servers = [stack.enter_context(Postgres(settings)) for _ in range(2)]
        yield [stack.enter_context(closing(PostgresDatabase(each.url))) for each in servers]


@pytest.fixture(scope="module")
def oracle_databases():
    try:
        mirror = OracleMirror()
    except NotInstalled as missing:
        pytest.skip(str(missing))
    with mirror, ExitStack() as stack:
        urls = map(mirror.url_for, ("scott", "test_schema"))
        yield [stack.enter_context(closing(OracleDatabase(url))) for url in urls]


@pytest.fixture
def databases(request, target):
    name = "oracle_databases" if target.is_oracle else "postgresql_databases"
    return request.getfixturevalue(name)


@pytest.mark.timeout(600 * EFFORT)  # Shrinking alone may take five minutes.
@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_random_programs(target, databases):
    tally = Counter()
    for number in range(EFFORT * (1 if target.is_oracle else 2)):
        each_program(
            target,
            f"{SEED} {number}",
            lambda program: tally.update(compare(program, target, databases)),
        )
    # Two sides that fail at every step would agree too.
    assert tally["failed"] < tally["steps"] / 4, tally
    assert tally["aborted"] < tally["open"] / 2, tally


@pytest.mark.parametrize(
    ("name", "target"),
    [(name, target) for name, each in EXAMPLES.items() for target in TARGETS if each.fits(target)],
    ids=str,
)
def test_example(name, target, databases):
    compare(EXAMPLES[name].program, target, databases)


class OnlyOnAsyncdb(steps.Step):
    step: steps.Step

    async def run(self, side):
        if not side.is_stock:
            await self.step.run(side)


@pytest.mark.parametrize(
    ("part", "ending"),
    [
        ("committed", [OnlyOnAsyncdb(steps.Execute("insert")), steps.Commit()]),
        ("answer", [OnlyOnAsyncdb(steps.Execute("insert")), steps.Execute("count")]),
        ("error", [OnlyOnAsyncdb(steps.Execute("insert a duplicate"))]),
    ],
)
def test_a_difference_is_noticed(part, ending, postgresql_databases):
    with pytest.raises(Difference) as caught:
        compare(steps.Program(*ending), TARGETS[0], postgresql_databases)
    turn = caught.value.turn
    assert turn.step is ending[-1]
    assert getattr(turn.stock, part) != getattr(turn.ours, part)


def test_a_printed_program_can_be_pasted():
    for example in EXAMPLES.values():
        pasted = eval(repr(example.program), vars(steps) | vars(raw_steps) | vars(two_phase_steps))
        assert vars(pasted) == vars(example.program)


def test_each_known_difference_is_documented():
    pages = (DOCS / name for name in ("compatibility.md", "performance.md"))
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    first_cells = set(re.findall(r"^\| (.+?) \|", text, re.MULTILINE))
    assert {each.row for each in KNOWN} - first_cells == set()
