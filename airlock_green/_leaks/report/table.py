"""Laying the sites out in the terminal's width, and advice on mending them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..findings import Risk
from .sites import Project, Site

_GAP = "  "
_SHORTEST_TARGET = 20
_RISKS = {
    Risk.NO_DATABASE: "-",
    Risk.LOW: "no",
    Risk.BEFORE_A_COMMIT: "maybe",
    Risk.BEFORE_A_WRITE: "yes",
}
_ADVICE = {
    "smtp": "enqueue(mail.send, message), or enqueue the function that sends it",
    "http": "enqueue(requests.post, url), or enqueue the function that calls it",
    "queue": "enqueue(task, ...), or use AirlockTask or AirlockQueue",
    "process": "enqueue(subprocess.run, [...]), or enqueue the function that runs it",
}
_MAIL_CLASSES = {"flask_mail": "flask_ext.mail", "flask_mailman": "flask_ext.mailman"}


class _TableRow(NamedTuple):
    place: str
    kind: str
    target: str
    calls: str
    risk: str
    test: str


_HEADER = _TableRow("Place", "Kind", "Target", "Calls", "Early", "A test that reaches it")
_NARROW_HEADER = _HEADER._replace(calls="#", risk="!")


def table(sites: Sequence[Site], project: Project, width: int) -> list[str]:
    """The header, and then the rows. No line is longer than `width`."""
    rows = [_row(site, depth, project) for each in sites for depth, site in each.walk()]
    for header in (_HEADER, _NARROW_HEADER):
        widths = _widths([header, *rows])
        lines = [_join(row, widths) for row in (header, *rows)]
        if max(map(len, lines)) <= width:
            return lines
    return [_cut(line, width) for line in _folded(rows, width)]


def _row(site: Site, depth: int, project: Project) -> _TableRow:
    filename, lineno = site.place
    place = f"{_GAP * depth}{project.path(filename)}:{lineno}"
    if depth:
        kind, target = "", "in " + project.source(filename).function_at(lineno)
    else:
        more = f" (+{len(site.targets) - 1} more)" if len(site.targets) > 1 else ""
        kind, target = site.kind, min(site.targets) + more
    test = "" if site.callers else site.test or "-"
    return _TableRow(place, kind, target, str(site.calls), _RISKS[site.risk], test)


def _folded(rows: list[_TableRow], width: int) -> Iterator[str]:
    """Each test goes under its row, targets are cut, and a long place has a line to itself."""
    place, kind, target, calls, risk, _ = _widths([_HEADER, *rows])
    room = width - kind - calls - risk - 4 * len(_GAP)
    # Places and targets share that room. Targets give way first, down to a width that still helps.
    least_target = max(min(_SHORTEST_TARGET, room // 2), len(_HEADER.target))
    target = min(target, max(room - place, least_target))
    place = max(min(place, room - target), len(_HEADER.place))
    for row in (_HEADER._replace(test=""), *rows):
        cells = row._replace(target=_cut(row.target, target), test="")
        if len(row.place) > place:
            yield _cut_at_the_start(row.place, width)
            cells = cells._replace(place="")
        yield _join(cells, [place, kind, target, calls, risk, 0])
        if row.test not in ("", "-"):
            indent = len(row.place) - len(row.place.lstrip())
            yield f"{' ' * indent}{_GAP}by {row.test}"


def _widths(rows: list[_TableRow]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def _join(row: _TableRow, widths: list[int]) -> str:
    return _GAP.join(map(str.ljust, row, widths)).rstrip()


def _cut(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def _cut_at_the_start(text: str, width: int) -> str:
    return text if len(text) <= width else "..." + text[3 - width :]


def advice(sites: Sequence[Site]) -> Iterator[str]:
    if any(site.callers for site in sites):
        yield "An indented line is a caller of the line that it is indented under."
    risks = {site.risk for each in sites for _, site in each.walk()}
    if Risk.BEFORE_A_WRITE in risks:
        yield '"yes": it went out before its request had committed its writes. Mend those first.'
    if Risk.BEFORE_A_COMMIT in risks:
        yield '"maybe": a commit came after it, but no write was seen.'
    yield "To hold a call back until its request has succeeded:"
    clients = {client for site in sites for client in site.clients}
    for client, module in _MAIL_CLASSES.items():
        if client in clients:
            yield f"  {'smtp':9}replace Mail with {module}.AirlockMail, and every mail waits"
    for kind, text in _ADVICE.items():
        if any(site.kind == kind for site in sites):
            yield f"  {kind:9}{text}"
    yield "If the request needs the call's answer, put it in `with allow_direct():`."
