"""The plugin that ``pytest --airlock-leaks`` registers."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pytest

from . import baseline
from .children import wait_for
from .finder import GRACE_SECONDS, Collector, listening
from .sites import Site, Sites, advice, table
from .watching import Leak

_FILE_OPTION = "--airlock-leaks-file"


class LeakRun:
    def __init__(self, config: pytest.Config, file: Path | None) -> None:
        self._config, self._file = config, file
        # pytest takes a FILE that exists for a test's path as it chooses its root directory.
        is_firm = config.inipath and (file is None or file.is_relative_to(config.rootpath))
        self._root = config.rootpath if is_firm else config.invocation_params.dir
        self._known: list[baseline.Entry] | None = None
        if file is not None and file.exists():
            try:
                self._known = baseline.read(file)
            except (OSError, ValueError) as error:
                raise pytest.UsageError(f"{_FILE_OPTION}: cannot read {file}: {error}") from None
        self._sites, self._lock = Sites(), threading.RLock()
        self._children: list[weakref.ref[object]] = []
        self._lost_a_worker = False
        #: What the summary says: the sites to show, their title, and the lines after them.
        self._shown: list[Site] = []
        self._title = ""
        self._notes: list[str] = []
        # On from here to the end, so that no test pays for the patching, or undoes it.
        self._watch = ExitStack()
        self._watch.enter_context(listening(Collector(lambda leak: None)))
        config.add_cleanup(self._watch.close)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Iterator[None]:
        def found(leak: Leak) -> None:  # Perhaps from a thread, when a later test runs.
            with self._lock:
                self._sites.add(Site.of(leak, item.nodeid))

        collector = Collector(found)
        collector.children = self._children
        with listening(collector):
            yield

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any, error: object) -> None:
        sites = getattr(node, "workeroutput", {}).pop("airlock_leaks", None)
        self._lost_a_worker |= error is not None
        for fields in sites or ():
            self._sites.add(Site(**fields))

    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        wait_for((child() for child in self._children), GRACE_SECONDS)
        with self._lock:
            sites = self._sites.ranked()
        if (output := getattr(self._config, "workeroutput", None)) is not None:
            output["airlock_leaks"] = [asdict(site) for site in sites]
            return
        self._shown, self._title = sites, _count(len(sites), "leaking line")
        if self._lost_a_worker:
            self._notes.append("A worker crashed, and the leaks that it had found are missing.")
        if self._known is not None:
            self._compare(session, self._known)
        elif self._file is not None:
            self._write(session, self._file)

    def _compare(self, session: pytest.Session, known: list[baseline.Entry]) -> None:
        new, unmet = baseline.compare(known, self._shown, self._root)
        met = len(self._shown) - len(new)
        self._shown, self._title = new, f"{_count(len(new), 'new leaking line')}, {met} known"
        if new:
            self._notes.append(f"The run fails, because {self._file} does not list these.")
            _fail(session, pytest.ExitCode.TESTS_FAILED)
        if unmet:
            self._notes.append(f"No test reached {unmet} of the lines in {self._file}.")

    def _write(self, session: pytest.Session, file: Path) -> None:
        ended = session.exitstatus in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED)
        cut_short = session.shouldfail or session.shouldstop or self._lost_a_worker
        if not ended or cut_short or self._config.getoption("collectonly"):
            self._notes.append(f"{file} was not written, because not every test has run.")
            return
        try:
            baseline.write(file, self._shown, self._root)
        except OSError as error:
            self._notes.append(f"{_FILE_OPTION}: cannot write {file}: {error}")
            _fail(session, pytest.ExitCode.USAGE_ERROR)
        else:
            self._notes.append(f"Wrote {file}. From now on, a leak that it does not list fails.")

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        if not self._title:
            return
        colour = "green" if not self._shown else "yellow" if self._known is None else "red"
        terminalreporter.write_sep("=", f"airlock-green: {self._title}", **{colour: True})
        lines = self._notes
        if self._shown:
            header, *rows = table(self._shown, self._root)
            terminalreporter.write_line(header, bold=True)
            lines = [*rows, "", *advice(self._shown), *lines]
        for line in lines:
            terminalreporter.write_line(line)


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def _fail(session: pytest.Session, status: pytest.ExitCode) -> None:
    if session.exitstatus == pytest.ExitCode.OK:
        session.exitstatus = status
