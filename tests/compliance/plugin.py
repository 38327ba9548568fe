"""The part that runs inside pytest: it deselects tests and records every outcome."""

import json
import re
from collections.abc import Generator
from pathlib import Path

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--excluded", type=Path, help="a JSON list of the tests to leave out")
    parser.addoption("--outcomes", type=Path, help="where to write each test's outcome, as JSON")


def pytest_configure(config: pytest.Config) -> None:
    config.pluginmanager.register(_Recorder(config))


class _Recorder:
    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._excluded = set(json.loads(config.option.excluded.read_text()))
        self._outcomes: dict[str, tuple[str, str]] = {}

    # Last, because SQLAlchemy's plugin replaces the collected tests with its own.
    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Function]) -> None:
        kept, left_out = [], []
        for item in items:
            if _name(item) in self._excluded:
                self._outcomes[_name(item)] = ("excluded", "")
                left_out.append(item)
            else:
                kept.append(item)
        items[:] = kept
        self._config.hook.pytest_deselected(items=left_out)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(
        self, item: pytest.Function, call: pytest.CallInfo[None]
    ) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        report = yield
        name = _name(item)
        # Of a test's set-up, call and teardown, the first to fail decides.
        if self._outcomes.get(name, ("", ""))[0] != "failed":
            if report.failed:
                self._outcomes[name] = ("failed", _reason(call))
            elif report.skipped or call.when == "call":
                self._outcomes[name] = (report.outcome, "")
        return report

    def pytest_sessionfinish(self) -> None:
        self._config.option.outcomes.write_text(json.dumps(self._outcomes, indent=0))


def _name(item: pytest.Function) -> str:
    """The test's name without the driver and server version that the suite adds to its class."""
    assert item.cls is not None
    return f"{vars(item.cls).get('_sa_orig_cls_name', item.cls.__name__)}::{item.name}"


def _reason(call: pytest.CallInfo[None]) -> str:
    """One line that is the same from run to run, and for tests that fail in the same way."""
    if call.excinfo is None:
        return "failed"
    error = call.excinfo.value
    if isinstance(error, AssertionError):
        return "AssertionError: the result is not the one the test expects"
    error = getattr(error, "orig", None) or error
    line = re.sub(r" at 0x\w+", "", str(error).strip().partition("\n")[0])
    return f"{type(error).__name__}: {line}"[:160]
