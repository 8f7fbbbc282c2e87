"""The file of known leaks. It has no line numbers, so that a line may move or be reworded.

In format 1, each entry is ``kind fingerprint function file``, for the app's innermost line. A file
in format 2 starts with ``format 2``. It has such an entry for each line that sends, and the same
entry with `` <- fingerprint function file`` after it for each line that leads there.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, get_args

from ..findings import Kind
from ..stack import SourcePlace
from .recording import Sighting
from .sites import Project

_HEADER = (
    "# The leaks that pytest --airlock-leaks-file lets pass. Remove a line once it is mended.\n"
    "# kind, fingerprint of the source line, function, file <- the same for a line that calls it\n"
    "format 2\n"
)
_ARROW = " <- "


class Mark(NamedTuple):
    """How the file names a source line."""

    fingerprint: str
    function: str
    path: str


class KnownEntry(NamedTuple):
    kind: str
    #: The line that sends, and perhaps one line that leads to it.
    marks: tuple[Mark, ...]


class Route(NamedTuple):
    """What an entry names, as it is in this run."""

    kind: str
    places: tuple[SourcePlace, ...]


class KnownLeaks:
    """The entries of a file."""

    def __init__(
        self, project: Project, entries: Iterable[KnownEntry] = (), version: int = 2
    ) -> None:
        self._project, self.entries, self.version = project, list(entries), version

    @classmethod
    def read(cls, file: Path, project: Project) -> KnownLeaks:
        """Raises `OSError`, or `ValueError` if the file is of something else."""
        known = cls(project, version=1)
        for number, line in enumerate(file.read_text("utf-8").splitlines(), 1):
            line = line.strip()
            if line == "format 2":
                known.version = 2
            elif line.startswith("format "):
                raise ValueError(f"it is in {line}, which needs a later airlock-green")
            elif line and not line.startswith("#"):
                known.entries.append(_parse(line, number, known.version))
        return known

    def write(self, file: Path, sightings: Iterable[Sighting]) -> None:
        routes = {route for each in sightings for route in self.routes_of(each)}
        entries = sorted(map(self._entry, routes), key=_by_file_and_function)
        lines = [f"{kind} {_ARROW.join(map(' '.join, marks))}\n" for kind, marks in entries]
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(_HEADER + "".join(lines), "utf-8")

    def routes_of(self, sighting: Sighting) -> list[Route]:
        """What the file must list for a send to pass. Nothing, if its format cannot judge it."""
        leak, lines = sighting.send.leak, self._project.blamed_lines(sighting)
        if not lines:
            return []
        if self.version == 1:
            if not (sighting.send.is_in_format_1 and sighting.test):
                return []
            return [Route(leak.kind, (SourcePlace(leak.filename, leak.lineno),))]
        sender, *callers = lines
        return [Route(leak.kind, (sender,)), *(Route(leak.kind, (sender, x)) for x in callers)]

    def compare(self, routes: Iterable[Route]) -> tuple[set[Route], int]:
        """The routes that are new, and how many entries were not met. An entry serves one route."""
        unused, changed, new = list(self.entries), [], set()
        for route in sorted(routes):
            entry = self._entry(route)
            if entry in unused:
                unused.remove(entry)
            else:
                changed.append(route)
        for route in changed:
            before = next((each for each in unused if self._has_become(each, route)), None)
            if before is None:
                new.add(route)
            else:
                unused.remove(before)
        return new, len(unused)

    def _entry(self, route: Route) -> KnownEntry:
        return KnownEntry(route.kind, tuple(map(self._mark, route.places)))

    def _mark(self, place: SourcePlace) -> Mark:
        source = self._project.source(place.filename)
        fingerprint, function = source.fingerprint(place.lineno), source.function_at(place.lineno)
        return Mark(fingerprint, function, self._project.path(place.filename))

    def _has_become(self, old: KnownEntry, new: Route) -> bool:
        if old.kind != new.kind or len(old.marks) != len(new.places):
            return False
        return all(map(self._is_same_line, old.marks, new.places))

    def _is_same_line(self, old: Mark, place: SourcePlace) -> bool:
        """Whether `place` is `old`, perhaps reworded, or with its function renamed."""
        new = self._mark(place)
        is_alike = old.function == new.function or old.fingerprint == new.fingerprint
        if old.path != new.path or not is_alike:
            return False
        source = self._project.source(place.filename)
        return old == new or not source.has(old.fingerprint, old.function)


def _by_file_and_function(entry: KnownEntry) -> tuple[object, ...]:
    sender, *callers = (mark[::-1] for mark in entry.marks)
    return sender, entry.kind, callers


def _parse(line: str, number: int, version: int) -> KnownEntry:
    kind, *rest = line.split(maxsplit=1)
    parts = "".join(rest).split(_ARROW, 1) if version == 2 else rest
    marks = [each.split(maxsplit=2) for each in parts]
    if kind not in get_args(Kind) or not marks or any(len(each) != 3 for each in marks):
        raise ValueError(f"line {number} is not 'kind fingerprint function file'")
    return KnownEntry(kind, tuple(Mark(*each) for each in marks))
