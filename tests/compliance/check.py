"""Judge a run of the suite against SQLAlchemy's own dialect, or measure that dialect afresh."""

from dataclasses import dataclass, replace

from tests.compliance.baseline import FOLDER, Baseline, installed_versions
from tests.compliance.runner import Run, Runner
from tests.compliance.targets import Target
from tests.compliance.upstream import CACHE

_FAILURES_SHOWN = 20
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class Verdict:
    summary: str
    problems: list[str]


def check(runner: Runner, target: Target) -> Verdict:
    baseline = _baseline(runner, target)
    run = runner.run(target, baseline.excluded)
    failures = [f"{name}: {reason}" for name, reason in run.tests("failed").items()]
    problems = failures[:_FAILURES_SHOWN]
    if len(failures) > _FAILURES_SHOWN:
        problems.append(f"and {len(failures) - _FAILURES_SHOWN} more")
    if not run.finished:
        problems.append(f"pytest did not finish:\n{run.log.read_text()[-2000:]}")
    # Counting catches tests that were skipped, or never collected, where they should have run.
    elif not runner.pytest_args and len(run.tests("passed")) < baseline.passed:
        problems.append(f"fewer tests pass than the {baseline.passed} on SQLAlchemy's dialect")
    if problems:
        problems.append(f"the full output is in {run.log}")
    return Verdict(_summary(runner, target, run), problems)


def regenerate(runner: Runner, target: Target) -> Verdict:
    baseline, run = _measure(runner, target)
    baseline.write(FOLDER / f"{target.name}.toml")
    return Verdict(_summary(runner, target, run), [])


def _baseline(runner: Runner, target: Target) -> Baseline:
    """The committed baseline, or for other package versions one measured here and cached."""
    cached = CACHE / f"{target.name}.toml"
    for path in (FOLDER / cached.name, cached):
        if path.exists() and (found := Baseline.read(path)).versions == installed_versions(target):
            return found
    print(
        f"{target.name}: no exclusion list for {installed_versions(target)}; "
        "running SQLAlchemy's own dialect first",
        flush=True,
    )
    baseline, _ = _measure(runner, target)
    baseline.write(cached)
    return baseline


def _measure(runner: Runner, target: Target) -> tuple[Baseline, Run]:
    stock = replace(runner, stock=True, pytest_args=())
    excluded: dict[str, str] = {}
    # Leaving a test out changes what the next one finds in the database, so the list is
    # complete only once a run that uses it is clean.
    for _ in range(_MOST_ROUNDS):
        run = stock.run(target, excluded)
        if not run.finished:
            break
        if not run.tests("failed"):
            return Baseline(installed_versions(target), len(run.tests("passed")), excluded), run
        excluded |= run.tests("failed")
    raise SystemExit(f"No clean run on SQLAlchemy's own {target.name} dialect; see {run.log}")


def _summary(runner: Runner, target: Target, run: Run) -> str:
    dialect = f"{target.backend}+{target.driver(runner.stock)}"
    counts = ", ".join(
        f"{len(run.tests(outcome))} {outcome}"
        for outcome in ("passed", "failed", "skipped", "excluded")
    )
    return f"{dialect:<33} {counts} in {run.seconds:.0f} s"
