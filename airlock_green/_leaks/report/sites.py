"""The lines to blame: each line that sends, and under it the lines that call it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from ..findings import Risk, Send
from ..stack import Line, SourcePlace, is_installed
from .recording import Sighting
from .source import SourceFile

_TEST_PATH = re.compile(r"(^|/)(tests?/|(test_[^/]*|[^/]*_tests?|tests|conftest)\.py$)")


class Project:
    """The files under pytest's root directory, and the libraries that they use."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self.source = cache(SourceFile)
        self.path = cache(self._path)
        self._has_package = cache(self._find_package)
        self._blame = cache(self._find_lines_to_blame)

    def _path(self, filename: str) -> str:
        """A file's path in a form that is the same on every machine."""
        path = Path(filename)
        for each, base in ((path, self._root), (path.resolve(), self._root.resolve())):
            if each.is_relative_to(base):
                path = each.relative_to(base)
                break
        return re.sub(r"^(.*/)?(site|dist)-packages/", "", path.as_posix())

    def blamed_lines(self, sighting: Sighting) -> tuple[SourcePlace, ...]:
        """The line that sent, and then its callers. There are none for a test's own send."""
        return self._blame(sighting.send, sighting.test.partition("::")[0])

    def _find_lines_to_blame(self, send: Send, test_file: str) -> tuple[SourcePlace, ...]:
        own = [each for each in send.lines if self._is_own(each)]
        places = [
            SourcePlace(each.filename, each.lineno)
            for each in own
            if not self.is_test(each.filename, test_file)
        ]
        if places:
            return self._without_decorators(places, send)
        if send.lines and send.lines[0] not in own:  # A library has done all the work.
            return (SourcePlace(send.lines[0].filename, send.lines[0].lineno),)
        return () if own else (SourcePlace(send.leak.filename, send.leak.lineno),)

    def _without_decorators(self, places: list[SourcePlace], send: Send) -> tuple[SourcePlace, ...]:
        callers = [each for each in places[1:] if not self._passes_a_call_on(each)]
        senders = [] if callers and self._only_decorates(places[0], send) else places[:1]
        return tuple(dict.fromkeys([*senders, *callers]))  # Recursion repeats lines.

    def _is_own(self, line: Line) -> bool:
        return line.is_own or (is_installed(line.filename) and self._has_package(line.package))

    def _find_package(self, package: str) -> bool:
        """Whether this is the project's own package, of which the tests run an installed copy."""
        folders = (self._root / package, self._root / "src" / package)
        return any((folder / "__init__.py").exists() for folder in folders)

    def is_test(self, filename: str, test_file: str = "") -> bool:
        path = Path(self.path(filename))
        name = path.name if path.is_absolute() else path.as_posix()
        return name == test_file or _TEST_PATH.search(name) is not None

    def _passes_a_call_on(self, place: SourcePlace) -> bool:
        return self.source(place.filename).passes_a_call_on(place.lineno)

    def _only_decorates(self, place: SourcePlace, send: Send) -> bool:
        """Whether the innermost line is a decorator's, which only runs what it wraps."""
        if send.is_from_child and self.source(place.filename).is_in_a_wrapper(place.lineno):
            return True
        return self._passes_a_call_on(place)


@dataclass
class LeakSite:
    """A line in the report, with the calls that went through it."""

    place: SourcePlace
    kind: str
    targets: set[str] = field(default_factory=set)
    clients: set[str] = field(default_factory=set)
    calls: int = 0
    risk: Risk = Risk.NO_DATABASE
    #: A test that shows the line at its worst.
    test: str = ""
    callers: dict[tuple[SourcePlace, str], LeakSite] = field(default_factory=dict)

    def add(self, sighting: Sighting, calls: int) -> None:
        send, test = sighting
        # The choice of the test must not depend on how the run was divided among workers.
        if not self.targets or _worst_first(send.risk, test) < _worst_first(self.risk, self.test):
            self.risk, self.test = send.risk, test
        self.targets.add(send.leak.target)
        self.clients.add(send.client)
        self.calls += calls

    def walk(self, depth: int = 0) -> Iterator[tuple[int, LeakSite]]:
        """This site and all its callers, each with its distance from the line that sends."""
        yield depth, self
        for caller in _ranked(self.callers):
            yield from caller.walk(depth + 1)


def _worst_first(risk: Risk, test: str) -> tuple[int, bool, str]:
    """At the same risk, a send in a test comes before one between tests."""
    return -risk, not test, test


def gather_sites(sightings: Mapping[Sighting, int], project: Project) -> list[LeakSite]:
    """The lines that send, the riskiest first."""
    senders: dict[tuple[SourcePlace, str], LeakSite] = {}
    for sighting, calls in sightings.items():
        level, kind = senders, sighting.send.leak.kind
        for place in project.blamed_lines(sighting):
            site = level.setdefault((place, kind), LeakSite(place, kind))
            site.add(sighting, calls)
            level = site.callers
    return _ranked(senders)


def _ranked(sites: Mapping[tuple[SourcePlace, str], LeakSite]) -> list[LeakSite]:
    return sorted(
        sites.values(), key=lambda site: (-max(site.risk, Risk.LOW), site.place, site.kind)
    )
