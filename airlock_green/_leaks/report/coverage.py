"""Whether a run took in the whole suite. A file from a part of it would fail the next full run."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pytest

_KEY = "airlock_deselected"


class RunCoverage:
    """A plugin that notes the tests that did not run."""

    def __init__(self) -> None:
        self.has_lost_a_worker = False
        self._has_deselected = False
        self._has_collection_errors = False
        self._finished = 0

    def pytest_deselected(self, items: list[pytest.Item]) -> None:
        self._has_deselected |= bool(items)

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        self._has_collection_errors |= report.failed

    def pytest_runtest_logfinish(self) -> None:
        self._finished += 1

    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        getattr(session.config, "workeroutput", {})[_KEY] = self._has_deselected

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any, error: object) -> None:
        self._has_deselected |= getattr(node, "workeroutput", {}).get(_KEY, False)
        self.has_lost_a_worker |= error is not None

    def gap(self, session: pytest.Session) -> str | None:
        """Why the run was not a whole one, or None if it was."""
        config = session.config
        if self._has_deselected or config.getoption("lf", False) or _names_only_some(config):
            return "only some of the tests were selected"
        has_ended = session.exitstatus in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED)
        was_cut_short = (
            session.shouldfail
            or session.shouldstop
            or self.has_lost_a_worker
            or self._has_collection_errors
            or self._finished < session.testscollected
            or config.getoption("setuponly", False)
        )
        return None if has_ended and not was_cut_short else "not every test has run"


def _names_only_some(config: pytest.Config) -> bool:
    """Whether the command names single tests, or some of the test files of a folder."""
    if any("::" in each for each in config.args):
        return True
    named = {Path(config.invocation_params.dir, each).resolve() for each in config.args}
    folders = {each.parent for each in named if each.is_file()} - named
    patterns = config.getini("python_files")
    return any(
        other not in named
        for folder in folders
        for pattern in patterns
        for other in folder.glob(pattern)
    )
