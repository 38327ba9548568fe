"""Has Hypothesis draw programs, and shrink one that fails."""

from functools import cache

from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from tests.side_by_side.programs import Choices, scene, weighted
from tests.side_by_side.steps import Program


@cache
def programs(target):
    choices = Choices(target)
    # An engine costs as much as twenty steps, so programs are long. A list would be short, unless
    # it had a least size, which shrinking could not go below.
    scenes = [weighted((1, st.just([])), (9, choices.any_scene()))] * (3 if target.is_oracle else 7)
    return st.builds(
        lambda setup, steps: Program(*steps, setup=setup), choices.setup(), scene(*scenes)
    )


def each_program(target, choice, check):
    """Call `check` with a handful of programs, and shrink the first for which it raises.

    A longer run of Hypothesis would mostly try slight variations of its earlier programs, so more
    programs come from more calls, each with a `choice` of its own.
    """

    @seed(f"{target} {choice}")
    @settings(
        max_examples=9,
        database=None,
        deadline=None,
        phases=[Phase.generate, Phase.shrink],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    @given(programs(target))
    def agree(program):
        if program.steps:
            check(program)

    agree()
