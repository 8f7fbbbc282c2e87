"""Looking after the table: its state, and its dead letters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import sqlalchemy as sa

from ._table import as_text, clock, raw


@dataclass(frozen=True)
class Status:
    #: Effects that wait or are running.
    pending: int
    dead: int
    #: Seconds since the oldest pending effect was stored; None if there is none.
    oldest_age: float | None


@dataclass(frozen=True)
class DeadLetter:
    id: str
    task: str
    attempts: int
    error: str


def status(connection: sa.Connection, table: sa.Table) -> Status:
    c = table.c
    oldest = sa.func.min(c.created_at).filter(c.dead_at.is_(None))
    query = sa.select(sa.func.count(), sa.func.count(c.dead_at), clock(connection.engine) - oldest)
    total, dead, age = connection.execute(query).one()
    return Status(total - dead, dead, None if age is None else max(age, 0.0))


def dead_letters(connection: sa.Connection, table: sa.Table, limit: int | None) -> list[DeadLetter]:
    c = table.c
    texts = (raw(connection.engine, column) for column in (c.delivery_id, c.task, c.error))
    query = sa.select(c.attempts, *texts).where(c.dead_at.is_not(None)).order_by(c.id).limit(limit)
    return [
        DeadLetter(as_text(id), as_text(task), attempts, as_text(error or ""))
        for attempts, id, task, error in connection.execute(query)
    ]


def _choose(connection: sa.Connection, table: sa.Table, ids: Collection[str] | None) -> list[Any]:
    c = table.c
    query = sa.select(c.id, c.chain, raw(connection.engine, c.delivery_id))
    query = query.where(c.dead_at.is_not(None)).order_by(c.chain, c.position)
    rows = list(connection.execute(query.with_for_update()))
    if ids is None:
        return rows
    wanted = {ids} if isinstance(ids, str) else set(ids)
    if unknown := wanted - {as_text(row.delivery_id) for row in rows}:
        raise LookupError(f"No dead letter has the id {', '.join(sorted(map(str, unknown)))}")
    return [row for row in rows if as_text(row.delivery_id) in wanted]


def _each_dead(table: sa.Table) -> sa.ColumnElement[bool]:
    return (table.c.id == sa.bindparam("row")) & table.c.dead_at.is_not(None)


def retry(connection: sa.Connection, table: sa.Table, ids: Collection[str] | None) -> int:
    # Each scope's dead letters form a new chain: the old one has moved on, and may be running.
    chains: dict[str, list[int]] = defaultdict(list)
    for row in _choose(connection, table, ids):
        chains[row.chain].append(row.id)
    changes = [
        {"row": id, "new_chain": chain, "place": place}
        for rows, chain in ((rows, uuid4().hex) for rows in chains.values())
        for place, id in enumerate(rows)
    ]
    if changes:
        position = sa.bindparam("place", type_=sa.Integer)
        revive = sa.update(table).where(_each_dead(table))
        revive = revive.values(chain=sa.bindparam("new_chain"), position=position, attempts=0)
        due = sa.case((position == 0, clock(connection.engine)))
        connection.execute(revive.values(due_at=due, dead_at=None, error=None), changes)
    return len(changes)


def purge(connection: sa.Connection, table: sa.Table, ids: Collection[str] | None) -> int:
    rows = [{"row": row.id} for row in _choose(connection, table, ids)]
    if rows:
        connection.execute(sa.delete(table).where(_each_dead(table)), rows)
    return len(rows)
