"""Leaks gathered by call site, and the table of them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .watching import Leak

_ADVICE = {
    "smtp": "enqueue(mail.send, message), or enqueue the function that sends it",
    "http": "enqueue(requests.post, url, json=...), or enqueue the function that calls it",
    "queue": "enqueue(task, ...) with the queue's executor, or use AirlockTask or AirlockQueue",
    "process": "enqueue(subprocess.run, [...]), or enqueue the function that runs it",
}


@dataclass
class Site:
    """Plain data, which pytest-xdist can send."""

    filename: str
    lineno: int
    kind: str
    targets: list[str]
    calls: int
    uncommitted: bool | None
    test: str

    @classmethod
    def of(cls, leak: Leak, test: str) -> Site:
        return cls(leak.filename, leak.lineno, leak.kind, [leak.target], 1, leak.uncommitted, test)

    def path(self, root: Path) -> str:
        """The same on every machine."""
        path = Path(self.filename)
        for each, base in ((path, root), (path.resolve(), root.resolve())):
            if each.is_relative_to(base):
                path = each.relative_to(base)
                break
        return re.sub(r"^(.*/)?(site|dist)-packages/", "", path.as_posix())

    def urgency(self) -> tuple[bool, str]:
        return not self.uncommitted, self.test or "~"


class Sites:
    def __init__(self) -> None:
        self._sites: dict[tuple[str, int, str], Site] = {}

    def add(self, new: Site) -> None:
        site = self._sites.setdefault((new.filename, new.lineno, new.kind), new)
        if site is new:
            return
        site.calls += new.calls
        site.targets += [each for each in new.targets if each not in site.targets]
        # The test that shows it at its worst, and the same one however the run was divided.
        site.test = min(site, new, key=Site.urgency).test
        if new.uncommitted is not None:
            site.uncommitted = site.uncommitted or new.uncommitted

    def ranked(self) -> list[Site]:
        """Those with uncommitted writes first."""
        return sorted(
            self._sites.values(), key=lambda s: (not s.uncommitted, s.filename, s.lineno, s.kind)
        )


def table(sites: Iterable[Site], root: Path) -> Iterator[str]:
    rows = [("Place", "Kind", "Target", "Calls", "Uncommitted", "A test that reaches it")]
    for site in sites:
        more = f" (+{len(site.targets) - 1} more)" if len(site.targets) > 1 else ""
        writes = {True: "yes", False: "no", None: "-"}[site.uncommitted]
        place, target = f"{site.path(root)}:{site.lineno}", min(site.targets) + more
        rows.append((place, site.kind, target, str(site.calls), writes, site.test or "-"))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()


def advice(sites: Collection[Site]) -> Iterator[str]:
    if any(site.uncommitted for site in sites):
        yield '"Uncommitted: yes" went out before the writes were committed. Mend those first.'
    yield "To hold a call back until its request has succeeded:"
    kinds = {site.kind for site in sites}
    yield from (f"  {kind:9}{text}" for kind, text in _ADVICE.items() if kind in kinds)
    yield "If the request needs the call's answer, put it in `with allow_direct():`."
