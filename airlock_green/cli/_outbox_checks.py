"""The doctor's checks of an outbox: its effects, its relays and its database."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from .. import UsageError
from ._findings import Finding

if TYPE_CHECKING:
    from ..outbox import Outbox, Status

#: An effect that has been pending for longer than this is late.
LATE_SECONDS = 300


def check_outbox(outbox: Outbox) -> list[Finding]:
    from sqlalchemy.exc import DBAPIError

    try:
        status = outbox.status()
        return [
            _check_effects(status),
            _check_relays(outbox, status),
            *_check_pauses(outbox),
            *_check_database(outbox),
        ]
    except UsageError as error:  # The table is missing.
        message, _, fix = str(error).partition(". ")
        return [Finding("outbox", "fault", message, fix)]
    except DBAPIError as error:
        fix = "Check the database's URL, that it is running, and the table's columns."
        return [Finding("outbox", "fault", f"cannot be read: {str(error.orig).strip()}", fix)]


def _check_effects(status: Status) -> Finding:
    message, fixes = f"{status.pending} pending, {status.dead} dead", []
    if status.scheduled:
        message += f", {status.scheduled} scheduled"
    if status.retrying:
        message += f"; {status.retrying} of the pending are being retried"
    age = status.oldest_age or 0
    if age > LATE_SECONDS:
        message += f"; the oldest has been pending for {age / 60:,.0f} minutes"
        fixes.append("Check that a relay is running, and see `waiting` for errors.")
    if status.dead:
        fixes.append("See `status`, then `retry` or `purge`.")
    return Finding("outbox", "warning" if fixes else "ok", message, " ".join(fixes) or None)


def _check_relays(outbox: Outbox, status: Status) -> Finding:
    if status.relays is None:
        message = "unknown: the table of relays is missing or not granted; `create-table` adds it"
        return Finding("relays", "ok", message)
    if outbox._lacks_a_relay_():
        fix = "Run `flask airlock relay`, or set AIRLOCK_RELAY to run one in each web worker."
        return Finding("relays", "warning", "effects are due, and no relay is alive", fix)
    return Finding("relays", "ok", f"{status.relays} alive")


def _check_pauses(outbox: Outbox) -> Iterator[Finding]:
    paused = outbox.paused()
    if paused:
        fix = "Run `resume TASK` when its effects may run again."
        yield Finding("paused", "warning", ", ".join(paused), fix)


def _check_database(outbox: Outbox) -> Iterator[Finding]:
    from ..outbox._sql import health

    database = outbox._database_
    refusal = health.why_not_writable(database)
    if refusal is not None:
        yield Finding(
            "writes",
            "warning",
            f"the outbox's database is read-only, so no effect is stored or delivered: {refusal}",
            "Give the app the primary's URL, and a user that may write to the outbox's table.",
        )
    old = health.old_transaction(database)
    if old is not None:
        duration = "" if old.seconds is None else f" for {old.seconds / 60:,.0f} minutes,"
        yield Finding(
            "vacuum",
            "warning",
            f"a transaction of PostgreSQL's process {old.pid} has been open{duration} while "
            f"{old.transactions:,} others wrote. Until it ends, each claim reads past all the "
            f"rows that were delivered meanwhile",
            "Find it in pg_stat_activity and end it. idle_in_transaction_session_timeout ends "
            "forgotten ones.",
        )
