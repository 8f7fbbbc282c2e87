"""The report's text: the sites in the terminal's width, and advice on mending them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Set
from typing import NamedTuple

from ..findings import Risk
from ..stack import SourcePlace
from .sites import LeakSite, Project

_GAP = "  "
_SHORTEST_TARGET = 20
_RISKS = {
    Risk.NO_DATABASE: "-",
    Risk.LOW: "no",
    Risk.BEFORE_A_COMMIT: "maybe",
    Risk.BEFORE_A_WRITE: "yes",
}
_DECORATE = "move the call into a function with @airlock.effect, which must raise if it fails"
#: By the package that sent, or else by the kind. Each must be safe to follow under any executor.
_ADVICE = {
    "flask_mail": "Flask-Mail needs no enqueue(mail.send, ...): replace Mail with "
    "flask_ext.mail.AirlockMail, and pass it everywhere=True",
    "flask_mailman": "Flask-Mailman: replace Mail with flask_ext.mailman.AirlockMail, and pass it "
    "everywhere=True",
    "celery": "Celery: replace Celery with airlock_green.executors.celery.AirlockCelery",
    "rq": "RQ: replace Queue with airlock_green.executors.rq.AirlockQueue",
    "dramatiq": "Dramatiq: call airlock_green.executors.dramatiq.hold_sends(broker) at start-up",
    "huey": f"Huey: {_DECORATE}",
    "smtp": f"smtplib: {_DECORATE}",
    "http": _DECORATE,
    "process": _DECORATE,
}
#: The extensions whose sends are those of a queue.
_QUEUES = {"flask_dramatiq": "dramatiq", "flask_rq2": "rq"}


class _TableRow(NamedTuple):
    place: str
    kind: str
    target: str
    calls: str
    risk: str
    test: str


_HEADER = _TableRow("Place", "Kind", "Target", "Calls", "Early", "A test that reaches it")
_NARROW_HEADER = _HEADER._replace(calls="#", risk="!")


def table(sites: Sequence[LeakSite], project: Project, width: int) -> list[str]:
    """The header, and then the rows. No line is longer than `width`."""
    rows = [_row(site, depth, project) for each in sites for depth, site in each.walk()]
    for header in (_HEADER, _NARROW_HEADER):
        widths = _widths([header, *rows])
        lines = [_join(row, widths) for row in (header, *rows)]
        if max(map(len, lines)) <= width:
            return lines
    return [_cut(line, width) for line in _folded(rows, width)]


def _row(site: LeakSite, depth: int, project: Project) -> _TableRow:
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


def legend(sites: Sequence[LeakSite]) -> Iterator[str]:
    """What the table's indents and its column Early mean."""
    if any(site.callers for site in sites):
        yield "An indented line is a caller of the line that it is indented under."
    risks = {site.risk for each in sites for _, site in each.walk()}
    if Risk.BEFORE_A_WRITE in risks:
        yield '"yes": it went out before its request had committed its writes. Mend those first.'
    if Risk.BEFORE_A_COMMIT in risks:
        yield '"maybe": a commit came after it, but no write was seen.'


def advice(sites: Sequence[LeakSite]) -> Iterator[str]:
    """One line for each way of sending that was seen."""
    yield "To hold a call back, add airlock = flask_ext.Airlock(app), with db=db if you have one:"
    yield from sorted({_remedy(site.kind, client) for site in sites for client in site.clients})
    if any(site.kind == "queue" for site in sites):
        yield "A held task is queued when its request ends, so a view must not wait for its result."
    if any(site.kind != "queue" for site in sites):
        yield "If the request needs the call's answer, put it in `with allow_direct():`."


def _remedy(kind: str, client: str) -> str:
    client = _QUEUES.get(client, client)
    return f"  {kind:9}{_ADVICE.get(client) or _ADVICE[kind]}"


def mock_lines(mocks: Set[tuple[str, SourcePlace | None]], project: Project) -> Iterator[str]:
    """The name of each mock that could not be classified, and under it the lines that call it."""
    for name in sorted({name for name, _ in mocks}):
        yield f"  {name}"
        for filename, lineno in sorted(place for each, place in mocks if each == name and place):
            if not project.is_test(filename):
                yield f"    called at {project.path(filename)}:{lineno}"
