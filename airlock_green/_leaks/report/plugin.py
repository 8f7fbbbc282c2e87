"""The plugin that ``pytest --airlock-leaks`` registers."""

from __future__ import annotations

import pickle
import shutil
import textwrap
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytest

from ..finder import listening
from .known import KnownLeaks
from .recording import Findings, Recorder
from .sites import LeakSite, Project, gather_sites
from .table import advice, legend, mock_lines, table

_FILE_OPTION = "--airlock-leaks-file"
_DESELECTED = "airlock_deselected"


@dataclass
class _Summary:
    title: str
    sites: list[LeakSite]
    #: The lines after the table.
    notes: list[str] = field(default_factory=list)
    has_failed: bool = False


class LeakRun:
    def __init__(self, config: pytest.Config, file: Path | None) -> None:
        self._config, self._file = config, file
        # pytest takes a FILE that exists for a test's path as it chooses its root directory.
        is_firm = config.inipath and (file is None or file.is_relative_to(config.rootpath))
        self._project = Project(config.rootpath if is_firm else config.invocation_params.dir)
        self._file_name = "" if file is None else self._project.path(str(file))
        self._known: KnownLeaks | None = None
        if file is not None and file.exists():
            try:
                self._known = KnownLeaks.read(file, self._project)
            except (OSError, ValueError) as error:
                raise pytest.UsageError(f"{_FILE_OPTION}: cannot read {file}: {error}") from None
        self._coverage = _RunCoverage()
        config.pluginmanager.register(self._coverage, "airlock-leaks-coverage")
        self._findings = Findings()
        self._summary: _Summary | None = None
        self._recorder = Recorder()
        # The watch is on from here to the end, so that no test pays for the patching or undoes it.
        watch = ExitStack()
        watch.callback(self._recorder.close)
        watch.enter_context(listening(self._recorder))
        config.add_cleanup(watch.close)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Iterator[None]:
        self._recorder.set_test(item.nodeid)
        yield
        self._recorder.set_test("")

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any) -> None:
        worker_output = getattr(node, "workeroutput", {})
        if "airlock_leaks" in worker_output:  # It is missing if the worker has crashed.
            self._recorder.record(pickle.loads(worker_output.pop("airlock_leaks")))

    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        self._findings = self._recorder.finish()
        worker_output = getattr(self._config, "workeroutput", None)
        if worker_output is not None:
            worker_output["airlock_leaks"] = pickle.dumps(self._findings)
            return
        if self._known is None:
            summary = self._list()
            if self._file is not None:
                summary.notes.append(self._write(session, self._file))
        else:
            summary = self._compare(self._known)
        if summary.has_failed:
            _fail(session, pytest.ExitCode.TESTS_FAILED)
        if not (self._findings.requests or self._findings.sightings):
            summary.title = "no request was watched"
        summary.notes[:0] = self._what_was_watched()
        self._summary = summary

    def _list(self) -> _Summary:
        sites = gather_sites(self._findings.sightings, self._project)
        title = _count(len(sites), "leaking line")
        callers = {site.place for each in sites for depth, site in each.walk() if depth}
        if callers:
            title += f", {_count(len(callers), 'calling line')}"
        return _Summary(title, sites)

    def _compare(self, known: KnownLeaks) -> _Summary:
        sightings = self._findings.sightings
        routes = {sighting: known.routes_of(sighting) for sighting in sightings}
        all_routes = {route for each in routes.values() for route in each}
        new, unmet = known.compare(all_routes)
        shown = {each: calls for each, calls in sightings.items() if new.intersection(routes[each])}
        title = f"{_count(len(new), 'new leaking line')}, {len(all_routes) - len(new)} known"
        summary = _Summary(title, gather_sites(shown, self._project), has_failed=bool(new))
        if new:
            summary.notes.append(f"The run fails, because {self._file_name} does not list these.")
        if unmet:
            summary.notes.append(f"No test reached {unmet} of the lines in {self._file_name}.")
        if known.version == 1:
            summary.notes.append(
                f"{self._file_name} is in an older format, which checks neither callers nor mocked "
                f"calls. To check those too, delete it and run all the tests again."
            )
        return summary

    def _write(self, session: pytest.Session, file: Path) -> str:
        """Returns a note on what became of the file."""
        gap = self._coverage.gap(session)
        if gap is not None:
            return f"The file of known leaks was not written, because {gap}."
        try:
            KnownLeaks(self._project).write(file, self._findings.sightings)
        except OSError as error:
            _fail(session, pytest.ExitCode.USAGE_ERROR)
            return f"{_FILE_OPTION}: cannot write {file}: {error}"
        return f"Wrote {self._file_name}. From now on, a leak that it does not list fails."

    def _what_was_watched(self) -> Iterator[str]:
        findings = self._findings
        if findings.requests:
            yield f"Watched {_count(findings.requests, 'request')}."
        else:
            yield "No test made a Flask request, so this run says nothing about the app's views."
        if self._coverage.has_lost_a_worker:
            yield "A worker crashed, and the leaks that it had found are missing."
        own_calls = self._calls_of_tests()
        if own_calls:
            yield f"Left out {_count(own_calls, 'call')} that only code in test files led to."
        if findings.unknown_mocks:
            yield "Could not classify these mocks, which hide any leak in what they replace:"
            yield from mock_lines(findings.unknown_mocks, self._project)

    def _calls_of_tests(self) -> int:
        sightings = self._findings.sightings.items()
        return sum(calls for each, calls in sightings if not self._project.blamed_lines(each))

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        summary, findings = self._summary, self._findings
        if summary is None:
            return
        is_blind = not findings.requests or findings.unknown_mocks or self._calls_of_tests()
        colour = "red" if summary.has_failed else "yellow" if summary.sites or is_blind else "green"
        terminalreporter.write_sep("=", f"airlock-green: {summary.title}", **{colour: True})
        width = max(shutil.get_terminal_size().columns, 40)
        notes = summary.notes
        if summary.sites:
            header, *rows = table(summary.sites, self._project, width)
            terminalreporter.write_line(header, bold=True)
            terminalreporter.write_line("\n".join([*rows, ""]))
            notes = [*legend(summary.sites), *advice(summary.sites), *notes]
        for note in notes:
            terminalreporter.write_line(_wrapped(note, width))


def _wrapped(note: str, width: int) -> str:
    """A path stays whole, so that it can be copied."""
    indent = "    " if note.startswith(" ") else ""
    return textwrap.fill(
        note, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def _fail(session: pytest.Session, status: pytest.ExitCode) -> None:
    if session.exitstatus == pytest.ExitCode.OK:
        session.exitstatus = status


class _RunCoverage:
    """Notes the tests that did not run. A file from a part of the suite would fail a full run."""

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
        getattr(session.config, "workeroutput", {})[_DESELECTED] = self._has_deselected

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any, error: object) -> None:
        self._has_deselected |= getattr(node, "workeroutput", {}).get(_DESELECTED, False)
        self.has_lost_a_worker |= error is not None

    def gap(self, session: pytest.Session) -> str | None:
        """Why the run was not a whole one, or None if it was."""
        config = session.config
        if self._has_deselected or config.getoption("lf", False) or _names_only_some(config):
            return "only some of the tests were selected"
        return "not every test has run" if self._was_cut_short(session) else None

    def _was_cut_short(self, session: pytest.Session) -> bool:
        return bool(
            session.exitstatus not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED)
            or session.shouldfail
            or session.shouldstop
            or self.has_lost_a_worker
            or self._has_collection_errors
            or self._finished < session.testscollected
            or session.config.getoption("setuponly", False)
        )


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
