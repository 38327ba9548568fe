"""One run of the suite: a pytest process, on a server of its own."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.compliance.targets import Target
from tests.compliance.upstream import CACHE, ROOT

_SUITE = Path(__file__).parent / "suite"
_TIME_LIMIT = 20 * 60


@dataclass(frozen=True)
class Run:
    outcomes: dict[str, tuple[str, str]]  # For each test, its outcome and why it failed.
    finished: bool
    seconds: float
    log: Path

    def tests(self, outcome: str) -> dict[str, str]:
        return {name: why for name, (what, why) in self.outcomes.items() if what == outcome}


@dataclass(frozen=True)
class Runner:
    stock: bool
    requirements: Path
    pytest_args: Sequence[str]
    stop: threading.Event

    def run(self, target: Target, excluded: Collection[str]) -> Run:
        started = time.monotonic()
        folder = CACHE / target.driver(self.stock)
        folder.mkdir(parents=True, exist_ok=True)
        log, outcomes = folder / "pytest.log", folder / "outcomes.json"
        outcomes.unlink(missing_ok=True)
        (folder / "excluded.json").write_text(json.dumps(sorted(excluded)))
        with target.server(self.stock) as url:
            options = [f"--dburi={url}", f"--excluded={folder / 'excluded.json'}"]
            status = self._pytest([*options, f"--outcomes={outcomes}", *self.pytest_args], log)
        recorded = json.loads(outcomes.read_text()) if outcomes.exists() else {}
        return Run(
            {name: (what, why) for name, (what, why) in recorded.items()},
            bool(recorded) and status in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED),
            time.monotonic() - started,
            log,
        )

    def _pytest(self, args: list[str], log: Path) -> int | None:
        environment = {
            **os.environ,
            "PYTHONPATH": os.pathsep.join([str(ROOT), str(self.requirements)]),
            # Some tests take their parameters from sets; this keeps their names stable.
            "PYTHONHASHSEED": "0",
            # pytest-asyncio and anyio's plugin would compete with the suite's own event loop.
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }
        deadline = time.monotonic() + _TIME_LIMIT
        with (
            log.open("w") as output,
            subprocess.Popen(
                [sys.executable, "-m", "pytest", *args],
                cwd=_SUITE,
                env=environment,
                stdout=output,
                stderr=output,
            ) as process,
        ):
            while process.poll() is None:
                if self.stop.wait(0.1) or time.monotonic() > deadline:
                    process.kill()
                    return None
        return process.returncode
