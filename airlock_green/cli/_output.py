"""What the commands ``status`` and ``waiting`` print, as text and as JSON."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import asdict
from datetime import datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..outbox import Outbox, WaitingEffect


def status_as_json(outbox: Outbox, limit: int) -> dict[str, Any]:
    """Scripts compare this with what the first release gave, so a key comes only when it tells."""
    status, paused = outbox.status(), outbox.paused()
    report = asdict(status)
    if status.scheduled:
        report["scheduled"] = status.scheduled
    if status.pending:
        report.update(running=status.running, retrying=status.retrying, relays=status.relays)
    if paused:
        report["paused"] = paused
    report["dead_letters"] = [asdict(letter) for letter in outbox.dead_letters(limit)]
    return report


def status_as_lines(outbox: Outbox, limit: int) -> Iterator[str]:
    status, relays, letters = outbox.status(), outbox.live_relays(), outbox.dead_letters(limit)
    yield f"pending     {status.pending}"
    yield f"  running   {status.running}"
    yield f"  retrying  {status.retrying}"
    yield "oldest age  " + ("-" if status.oldest_age is None else f"{status.oldest_age:.1f} s")
    yield f"scheduled   {status.scheduled}"
    yield f"dead        {status.dead}"
    yield f"relays      {'unknown; see `create-table`' if relays is None else len(relays)}"
    for relay in relays or ():
        yield f"  {relay.host}, process {relay.pid}, last heartbeat {_time(relay.last_heartbeat)}"
    for name in outbox.paused():
        yield f"paused      {name}"
    if outbox._lacks_a_relay_():
        yield "\nEffects are due, and no relay is alive. Start one with `relay`."
    if status.retrying:
        yield "\nTo see why effects are retried, run the command `waiting --state retrying`."
    for letter in letters:
        yield f"\n{letter.id}  {letter.task}, {letter.attempts} attempt(s)"
        yield f"  {_harmless(letter.error)}"
        yield f"  stored {_time(letter.stored_at)}, died {_time(letter.died_at)}"
    if status.dead > len(letters):
        yield f"\n{status.dead - len(letters)} more; see --limit."


def waiting_as_json(effect: WaitingEffect) -> dict[str, Any]:
    report = {name: getattr(effect, name) for name in ("id", "task", "state", "attempts", "error")}
    report["next_try"] = None if effect.next_try is None else effect.next_try.isoformat()
    return report


def waiting_as_text(effect: WaitingEffect, paused: Collection[str]) -> str:
    lines = [f"{effect.id}  {effect.task}, {effect.state}, {effect.attempts} attempt(s)"]
    if effect.error is not None:
        lines.append(f"  {_harmless(effect.error)}")
    if effect.next_try is None:
        next_try = "after an earlier effect of its scope or key"
    else:
        next_try = _time(effect.next_try)
    if effect.task in paused:
        next_try += ", but its task is paused"
    lines.append(f"  next try {next_try}")
    return "\n".join(lines)


def _time(moment: datetime | None) -> str:
    return "-" if moment is None else f"{moment:%Y-%m-%d %H:%M:%S} UTC"


def _harmless(error: str) -> str:
    """An error may quote a customer's text, whose control characters a terminal would obey."""
    return "".join(
        each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in error
    )
