"""What operators and the doctor ask about the effects and their database. It changes no row."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .._records import DeadLetter, Status, WaitingEffect, WaitingState
from .database import Database
from .heartbeats import live_relays
from .keys import select_effects
from .table import as_datetime, as_text, without_setbacks

#: A transaction is old after this many seconds, or once this many others have written since.
OLD_SECONDS, OLD_TRANSACTIONS = 300, 10_000


class Listing(NamedTuple):
    """Which page of a list is wanted, and how."""

    limit: int | None
    task: str | None
    #: The cursor of the last record of the page before.
    after: str | None
    #: Makes text of a payload's arguments. None if they are not wanted.
    show_arguments: Callable[[str | bytes], str] | None


@contextmanager
def scanning(database: Database) -> Iterator[Connection]:
    """A transaction for statements that may read the whole table."""
    with database.begin() as connection:
        database.dialect.prepare_to_scan(connection)
        yield connection


def state_of_row(database: Database) -> sa.ColumnElement[str]:
    """The SQL for an effect's one state: "dead", "running", or one of the `WaitingState` words."""
    c, now = database.table.c, database.dialect.now
    states = {
        "dead": c.dead_at.is_not(None),
        # While a row is claimed, its `due_at` is the end of the lease.
        "running": c.owner.is_not(None) & (c.due_at > now),
        "retrying": c.error.is_not(None),
        "scheduled": (c.created_at > now) & (sa.func.coalesce(c.due_at, c.created_at) > now),
    }
    return sa.case(
        *((condition, _word(state)) for state, condition in states.items()), else_=_word("queued")
    )


def _word(state: str) -> sa.ColumnElement[str]:
    """Not a parameter, so that PostgreSQL sees the same expression in SELECT and GROUP BY."""
    return sa.literal_column(f"'{state}'", sa.String)


def is_in_state(database: Database, state: str | None) -> sa.ColumnElement[bool]:
    """The SQL for the rows in a state. None stands for all three of the waiting states."""
    is_dead = database.table.c.dead_at.is_not(None)
    if state == "dead":
        return is_dead
    if state is None:
        return ~is_dead & (state_of_row(database) != _word("running"))
    return ~is_dead & (state_of_row(database) == _word(state))


def is_of_task(database: Database, task: str | None) -> sa.ColumnElement[bool]:
    if task is None:
        return sa.true()
    # No task has a name that is not printable, and a database may refuse such text.
    return database.table.c.task == task if task.isprintable() else sa.false()


def status_by_task(database: Database) -> tuple[dict[str, Status], int | None]:
    """Also returns the number of relays that are alive, which it reads on the same connection."""
    c, dialect = database.table.c, database.dialect
    name, state = dialect.groupable(c.task), state_of_row(database)
    age = dialect.now - sa.func.min(c.created_at)
    query = select_effects(database.table, dialect.raw(name), state, sa.func.count(), age)
    query = query.group_by(name, state)
    with scanning(database) as connection:
        groups: Sequence[Any] = connection.execute(query).all()
        alive = live_relays(connection, database)
    relays = None if alive is None else len(alive)
    parts: dict[str, list[Status]] = {}
    for task, *figures in groups:
        parts.setdefault(as_text(task), []).append(_status_of_group(*figures))
    return {task: total(parts[task], relays) for task in sorted(parts)}, relays


def _status_of_group(state: str, count: int, age: float) -> Status:
    if state == "dead":
        return Status(0, count, None)
    if state == "scheduled":
        return Status(0, 0, None, scheduled=count)
    running, retrying = count * (state == "running"), count * (state == "retrying")
    return Status(count, 0, max(age, 0.0), running=running, retrying=retrying)


def total(parts: Collection[Status], relays: int | None) -> Status:
    ages = [part.oldest_age for part in parts if part.oldest_age is not None]
    return Status(
        pending=sum(part.pending for part in parts),
        dead=sum(part.dead for part in parts),
        oldest_age=max(ages, default=None),
        scheduled=sum(part.scheduled for part in parts),
        running=sum(part.running for part in parts),
        retrying=sum(part.retrying for part in parts),
        relays=relays,
    )


def is_any_due(database: Database, paused: Collection[str]) -> bool:
    """Whether a relay would have an effect to run at this moment."""
    c = database.table.c
    is_due = (c.due_at <= database.dialect.now) & c.task.not_in(paused)
    query = select_effects(database.table, c.id).where(is_due).limit(1)
    with scanning(database) as connection:
        return connection.execute(query).first() is not None


def dead_letters(database: Database, listing: Listing) -> list[DeadLetter]:
    return [
        DeadLetter(
            id=as_text(row.delivery_id),
            task=as_text(row.task),
            attempts=row.attempts,
            error=as_text(row.error or ""),
            cursor=_cursor_of(row),
            arguments=_arguments_of(row, listing),
            stored_at=as_datetime(row.created_at),
            died_at=as_datetime(row.dead_at),
        )
        for row in _page(database, "dead", listing)
    ]


def waiting(
    database: Database, state: WaitingState | None, listing: Listing
) -> list[WaitingEffect]:
    return [
        WaitingEffect(
            id=as_text(row.delivery_id),
            task=as_text(row.task),
            state=row.state,
            attempts=row.attempts,
            error=None if row.error is None else without_setbacks(as_text(row.error)),
            next_try=None if row.due_at is None else as_datetime(row.due_at),
            cursor=_cursor_of(row),
            arguments=_arguments_of(row, listing),
        )
        for row in _page(database, state, listing)
    ]


def _page(database: Database, state: str | None, listing: Listing) -> Sequence[Any]:
    c, raw = database.table.c, database.dialect.raw
    order = (c.created_at, c.position, c.id)
    # A claim counts an attempt in advance for each row that it takes behind the first.
    is_counted_early = c.owner.is_not(None) & c.due_at.is_(None)
    attempts = sa.case((is_counted_early, c.attempts - 1), else_=c.attempts).label("attempts")
    state_of = state_of_row(database).label("state")
    columns: list[Any] = [*order, attempts, c.due_at, c.dead_at, state_of]
    columns += [raw(c.delivery_id), raw(c.task), raw(c.error)]
    if listing.show_arguments is not None:
        columns.append(raw(c.payload))
    query = select_effects(database.table, *columns).order_by(*order).limit(listing.limit)
    query = query.where(is_in_state(database, state), is_of_task(database, listing.task))
    if listing.after is not None:
        last_seen = map(sa.literal, _parse_cursor(listing.after))
        query = query.where(sa.tuple_(*order) > sa.tuple_(*last_seen))
    with scanning(database) as connection:
        return connection.execute(query).all()


def _arguments_of(row: Any, listing: Listing) -> str | None:
    return None if listing.show_arguments is None else listing.show_arguments(row.payload)


def _cursor_of(row: Any) -> str:
    """The row's place in the order of a list, which outlasts the row itself."""
    return f"{row.created_at!r}_{row.position}_{row.id}"


def _parse_cursor(cursor: str) -> tuple[float, int, int]:
    try:
        created_at, position, row_id = cursor.split("_")
        place = float(created_at), int(position), int(row_id)
        if math.isfinite(place[0]) and all(-(2**63) <= number < 2**63 for number in place[1:]):
            return place
    except (AttributeError, ValueError):
        pass
    raise ValueError(f"after must be the cursor of a listed effect, not {cursor!r}")


class OldTransaction(NamedTuple):
    pid: int
    #: None if it belongs to a role whose sessions this one may not see.
    seconds: float | None
    #: How many transactions have written since it began.
    transactions: int


def why_not_writable(database: Database) -> str | None:
    """Try an UPDATE that matches no row, and return what the database has against it."""
    table = database.table
    try:
        with database.begin() as connection:
            connection.execute(sa.update(table).where(sa.false()).values(attempts=0))
            if database.dialect.is_read_only(connection):
                return "the server has read_only set"
    except sa.exc.DBAPIError as error:
        return str(error.orig).strip()
    return None


def old_transaction(database: Database) -> OldTransaction | None:
    """On PostgreSQL, the oldest of the transactions that keep deleted rows in the claims' way."""
    with database.begin() as connection:
        row = database.dialect.oldest_transaction(connection, OLD_SECONDS, OLD_TRANSACTIONS)
    return None if row is None else OldTransaction(*row)
