"""Reading what the page shows from the outbox, and making HTML of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
from flask import abort, current_app, request, url_for

from . import csrf

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox, Status

WAITING_STATES = ("retrying", "scheduled", "queued")
PAGE_SIZE = 25
#: How many waiting effects of each state the overview shows. The rest are a link away.
PREVIEW_SIZE = 3


@dataclass(frozen=True)
class Section:
    """The part of the page that lists the effects in one state."""

    #: Of all effects in that state, and not only of those that are listed.
    count: int
    effects: Sequence[Any]
    has_more: bool


def render(outbox: Outbox, show_arguments: bool) -> str:
    """The overview, which pages through the dead letters, or with ``?show=`` one waiting state."""
    task, show, after = (request.args.get(name) for name in ("task", "show", "after"))
    if show not in (None, *WAITING_STATES):
        abort(400, "That is no state of a waiting effect.")
    tasks = outbox.status_by_task()
    chosen = [status for name, status in tasks.items() if task in (None, name)]

    def section(state: Any, size: int) -> Section:
        count = sum(_count_in(status, state) for status in chosen)
        options: dict[str, Any] = {"task": task, "after": after, "arguments": show_arguments}
        effects: Sequence[Any] = ()
        try:
            if count and state == "dead":
                effects = outbox.dead_letters(size + 1, **options)
            elif count:
                effects = outbox.waiting(size + 1, state=state, **options)
        except ValueError:
            abort(400, "That is no page of this list.")
        return Section(count, effects[:size], has_more=len(effects) > size)

    paged = show or "dead"
    sections = {paged: section(paged, PAGE_SIZE)}
    if show is None and after is None:
        sections.update({state: section(state, PREVIEW_SIZE) for state in WAITING_STATES})
    return _template().render(
        url_for=url_for,
        app=current_app.name,
        task=task,
        show=show,
        after=after,
        tasks=tasks,
        sections=sections,
        paused=outbox.paused(),
        relays=outbox.live_relays(),
        lacks_a_relay=outbox._lacks_a_relay_(),
        tokens=csrf.fields() if csrf.is_possible() else None,
        done=request.args.get("done"),
        count=request.args.get("count", 0, type=int),
    )


def _count_in(status: Status, state: str) -> int:
    return {
        "dead": status.dead,
        "retrying": status.retrying,
        "scheduled": status.scheduled,
        "queued": status.pending - status.running - status.retrying,
    }[state]


def read_file(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


@cache
def _template() -> jinja2.Template:
    # Not the app's environment, whose delimiters, escaping and context processors are its own.
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    filters: dict[str, Any] = {"age": _age, "from_now": _from_now, "number": "{:,}".format}
    environment.filters.update(filters)
    return environment.from_string(read_file("page.html"))


def _age(seconds: float | None) -> str:
    if seconds is None:
        return "none"
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return f"{seconds:.0f} s"


def _from_now(moment: datetime) -> str:
    seconds = (moment - datetime.now(UTC)).total_seconds()
    return f"in {_age(seconds)}" if seconds > 0 else f"{_age(-seconds)} ago"
