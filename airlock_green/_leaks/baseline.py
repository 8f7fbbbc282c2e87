"""The file of known sites. It has no line numbers, so that a site may move or be reworded."""

from __future__ import annotations

import ast
import hashlib
import linecache
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, get_args

from .sites import Site
from .watching import Kind

_HEADER = (
    "# The leaks that pytest --airlock-leaks-file lets pass. Remove a line once it is mended.\n"
    "# kind, fingerprint of the source line, function, file\n"
)


class Entry(NamedTuple):
    kind: str
    fingerprint: str
    function: str
    path: str


class _Source:
    def __init__(self, filename: str) -> None:
        self._lines = linecache.getlines(filename)
        #: By line number.
        self._functions: dict[int, str] = {}
        with suppress(SyntaxError, ValueError):
            self._index(ast.parse("".join(self._lines)), "")

    def _index(self, node: ast.AST, prefix: str) -> None:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            lines = range(node.lineno, (node.end_lineno or node.lineno) + 1)
            self._functions.update(dict.fromkeys(lines, prefix + node.name))
            prefix += f"{node.name}."
        for child in ast.iter_child_nodes(node):
            if not isinstance(child, ast.expr):
                self._index(child, prefix)

    def mark(self, lineno: int) -> tuple[str, str]:
        """A line's fingerprint and function. Not its text, which may hold a secret."""
        text = "".join("".join(self._lines[lineno - 1 : lineno]).split())
        digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()
        return digest[:8], self._functions.get(lineno, "<module>")

    def has(self, entry: Entry) -> bool:
        mark = entry.fingerprint, entry.function
        return any(self.mark(number + 1) == mark for number in range(len(self._lines)))


def _entries(sites: Iterable[Site], root: Path) -> list[tuple[Site, Entry, _Source]]:
    sites = list(sites)
    sources = {name: _Source(name) for name in {site.filename for site in sites}}
    return [
        (site, Entry(site.kind, *source.mark(site.lineno), site.path(root)), source)
        for site in sites
        for source in [sources[site.filename]]
    ]


def write(file: Path, sites: Iterable[Site], root: Path) -> None:
    entries = sorted((entry for _, entry, _ in _entries(sites, root)), key=lambda e: e[::-1])
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(_HEADER + "".join(f"{' '.join(entry)}\n" for entry in entries), "utf-8")


def read(file: Path) -> list[Entry]:
    entries = []
    for number, line in enumerate(file.read_text("utf-8").splitlines(), 1):
        if (fields := line.strip().split(maxsplit=3)) and not fields[0].startswith("#"):
            if len(fields) != 4 or fields[0] not in get_args(Kind):
                raise ValueError(f"line {number} is not 'kind fingerprint function file'")
            entries.append(Entry(*fields))
    return entries


def compare(known: list[Entry], sites: Iterable[Site], root: Path) -> tuple[list[Site], int]:
    """The sites that are new, and how many known ones were not met. An entry serves one site."""
    unused, unknown, new = list(known), [], []
    for site, entry, source in _entries(sites, root):
        if entry in unused:
            unused.remove(entry)
        else:
            unknown.append((site, entry, source))
    for site, entry, source in unknown:
        if before := next((each for each in unused if _has_become(each, entry, source)), None):
            unused.remove(before)
        else:
            new.append(site)
    return new, len(unused)


def _has_become(old: Entry, new: Entry, source: _Source) -> bool:
    """Whether `new` is `old` with its line reworded, or with its function renamed."""
    return (
        (old.kind, old.path) == (new.kind, new.path)
        and (old.function == new.function or old.fingerprint == new.fingerprint)
        and not source.has(old)
    )
