"""The table of paused tasks, and how a relay's claims get past their effects, however many wait."""

from __future__ import annotations

import math
import time
from collections.abc import Collection
from contextlib import suppress

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .database import Database
from .table import DELIVERED, DUE_INDEX, Seconds, code_of, declare_optional_tables, is_missing_table


def pause(database: Database, names: Collection[str]) -> None:
    pauses = database.pauses
    for name in names:
        # The primary key refuses a task that is paused already, also by another process just now.
        with suppress(sa.exc.IntegrityError), database.begin() as connection:
            database.require(connection, pauses)
            connection.execute(sa.insert(pauses).values(task=name, paused_at=database.dialect.now))


def resume(database: Database, names: Collection[str]) -> None:
    pauses = database.pauses
    with database.begin() as connection:
        database.require(connection, pauses)
        connection.execute(sa.delete(pauses).where(pauses.c.task.in_(names)))


def paused_tasks(database: Database) -> set[str]:
    """Empty if the table is missing or not granted."""
    pauses = database.pauses
    with database.begin() as connection:
        if not database.can_read(connection, pauses):
            return set()
        return set(connection.execute(sa.select(pauses.c.task)).scalars())


#: Seconds between looks at the pauses: while there are none, and while there are some.
LOOK_EVERY, LOOK_WHILE_PAUSED = 0.25, 0.1
#: Seconds between searches of all the paused rows, for a row that was committed late among them.
SEARCH_ALL_EVERY = 10.0
#: A row is due from its INSERT on, and most are committed within this many seconds of that.
_COMMIT_TIME = 1.0
EARLIEST = -1e18  # MySQL has no infinity.


def is_not_paused(table: sa.Table) -> sa.ColumnElement[bool]:
    return table.c.task.not_in(sa.select(declare_optional_tables(table)[0].c.task))


class PausedTasks:
    """What one relay knows of the pauses.

    Each claim reads the table of pauses itself, so a pause holds at once. But paused rows stay due,
    and each claim would read all of them again. So the relay remembers a time, `since`, before
    which it has found nothing else due, and claims search from there.
    """

    def __init__(self, database: Database, table: sa.Table) -> None:
        self._database = database
        self._pauses = declare_optional_tables(table)[0]
        c, now = table.c, database.dialect.now
        first_due = (
            sa.select(c.due_at)
            .where(c.due_at >= sa.bindparam("since", type_=Seconds), c.due_at <= now)
            .where(c.position != DELIVERED, is_not_paused(table))
            .order_by(c.due_at)
            .limit(1)
        )
        first_due = database.dialect.by_index(first_due, table, DUE_INDEX)
        self._first_due = sa.select(first_due.scalar_subquery(), now)
        self._names = sa.select(self._pauses.c.task)
        #: Whether the table of pauses is there, and granted.
        self.has_table = False
        self.names: frozenset[str] = frozenset()
        self.since = EARLIEST
        self._look_at = self._search_all_at = -math.inf

    def needs_look(self, is_idle: bool) -> bool:
        """An idle relay may have been woken because a task was resumed."""
        return (is_idle and bool(self.names)) or time.monotonic() >= self._look_at

    def look(self, connection: Connection) -> None:
        if not self.has_table:
            self.has_table = self._database.can_read(connection, self._pauses)
        names = frozenset(connection.execute(self._names).scalars() if self.has_table else ())
        if not names >= self.names or time.monotonic() >= self._search_all_at:
            self.since, self._search_all_at = EARLIEST, time.monotonic() + SEARCH_ALL_EVERY
        self.names = names
        if names:
            first, now = connection.execute(self._first_due, {"since": self.since}).one()
            self.since = min(now - _COMMIT_TIME, math.inf if first is None else first)
        self._look_at = time.monotonic() + (LOOK_WHILE_PAUSED if names else LOOK_EVERY)

    def give_up_table(self, error: sa.exc.DBAPIError) -> bool:
        """Go on without the table, if `error` may mean that it was dropped or revoked."""
        is_unavailable = (
            is_missing_table(error) or code_of(error) in self._database.dialect.not_granted
        )
        if not (self.has_table and is_unavailable):
            return False
        self.has_table, self.names, self.since = False, frozenset(), EARLIEST
        return True
