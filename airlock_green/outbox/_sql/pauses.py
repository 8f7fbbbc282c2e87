"""The table of paused tasks. A pause is only a row there, which each claim looks at."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress

import sqlalchemy as sa

from .database import Database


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
