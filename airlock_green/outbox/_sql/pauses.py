"""The table of paused tasks. A pause is only a row there, which each claim looks at."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import sqlalchemy as sa

from .database import Database
from .table import code_of, declare_optional_tables, is_missing_table

if TYPE_CHECKING:
    from .._relay.connection import Link

#: Seconds between a relay's looks at the pauses: while it has effects in hand, while a task is
#: paused, and while neither is so.
LOOK_EVERY, LOOK_WHILE_PAUSED, LOOK_WHILE_IDLE = 0.25, 0.1, 10.0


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


def is_not_paused(table: sa.Table) -> sa.ColumnElement[bool]:
    return table.c.task.not_in(sa.select(declare_optional_tables(table)[0].c.task))


class PausedTasks:
    """What one relay knows of the pauses.

    Each claim reads the table of pauses itself, so a pause holds at once. The relay needs the names
    to stop effects that it has claimed already, and to search past the paused rows.
    """

    def __init__(self, database: Database, table: sa.Table) -> None:
        self._database = database
        self._pauses = declare_optional_tables(table)[0]
        self._names = sa.select(self._pauses.c.task)
        #: Whether the table of pauses is there, and granted.
        self.has_table = False
        self.names: frozenset[str] = frozenset()
        self._looked_at = -math.inf

    def needs_look(self, is_busy: bool, was_waiting: bool) -> bool:
        waited = time.monotonic() - self._looked_at
        if self.names:  # A relay that was waiting may have been woken by a resume.
            return was_waiting or waited >= LOOK_WHILE_PAUSED
        return waited >= (LOOK_EVERY if is_busy or not self.has_table else LOOK_WHILE_IDLE)

    def look(self, link: Link) -> None:
        with self.table_may_be_gone(), link.reading() as connection:
            if not self.has_table:
                self.has_table = self._database.can_read(connection, self._pauses)
            if self.has_table:
                self.names = frozenset(connection.execute(self._names).scalars())
            self._looked_at = time.monotonic()

    @contextmanager
    def table_may_be_gone(self) -> Iterator[None]:
        """Suppress an error that may mean that it was dropped or revoked, and go on without it."""
        try:
            yield
        except sa.exc.DBAPIError as error:
            is_revoked = code_of(error) in self._database.dialect.not_granted
            if not (self.has_table and (is_revoked or is_missing_table(error))):
                raise
            self.has_table, self.names = False, frozenset()
