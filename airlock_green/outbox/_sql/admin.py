"""Looking after the table: its state, and its dead letters."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import InitVar, dataclass
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .._payload.formats import show_arguments
from .database import Database
from .table import DELIVERED, as_text, clock, raw

#: More ids than this are picked out in Python, since a statement takes only so many parameters.
_FEW = 500


# What is an InitVar here is an attribute but no field, so that code which compares these records,
# or takes them apart with `astuple` or `asdict`, finds the fields that it always has.


@dataclass(frozen=True)
class Status:
    #: Effects that wait or are running. Those that `not_before` still holds back are `scheduled`.
    pending: int
    dead: int
    #: Seconds since the oldest pending effect was stored, or was let go by its `not_before`.
    oldest_age: float | None
    if TYPE_CHECKING:
        scheduled: int = 0
    else:
        scheduled: InitVar[int] = 0

        def __post_init__(self, scheduled):
            vars(self).update(scheduled=scheduled)


@dataclass(frozen=True)
class DeadLetter:
    id: str
    task: str
    attempts: int
    error: str
    if TYPE_CHECKING:
        #: As ``after=``, it gives the dead letters that follow this one.
        cursor: str = ""
        #: As text, and only where they were asked for.
        arguments: str | None = None
    else:
        cursor: InitVar[str] = ""
        arguments: InitVar[str | None] = None

        def __post_init__(self, cursor, arguments):
            vars(self).update(cursor=cursor, arguments=arguments)


def status_by_task(database: Database) -> dict[str, Status]:
    c, now = database.table.c, clock(database.kind)
    live, is_ahead = c.dead_at.is_(None), (c.created_at > now) & (c.due_at > now)
    since = sa.case((is_ahead, None), (live, c.created_at))
    name: Any = c.task
    if database.kind == "mysql":  # It would group a TEXT column on disk.
        name = sa.func.left(name, sa.literal_column("500"))
    query = sa.select(
        raw(database.kind, name),
        sa.func.count(),
        sa.func.count(since),
        sa.func.count(c.dead_at),
        now - sa.func.min(since),
    )
    with database.begin() as connection:
        rows = connection.execute(query.where(c.position != DELIVERED).group_by(name)).all()
    found = {
        as_text(task): Status(pending, dead, age and max(age, 0.0), total - pending - dead)
        for task, total, pending, dead, age in rows
    }
    return dict(sorted(found.items()))


def status(database: Database) -> Status:
    parts = status_by_task(database).values()
    return Status(
        sum(part.pending for part in parts),
        sum(part.dead for part in parts),
        max((part.oldest_age for part in parts if part.oldest_age is not None), default=None),
        sum(part.scheduled for part in parts),
    )


def dead_letters(
    database: Database, limit: int | None, after: str | None, task: str | None, arguments: bool
) -> list[DeadLetter]:
    if task is not None and not task.isprintable():  # No task has such a name.
        return []
    c = database.table.c
    texts = [raw(database.kind, column) for column in (c.delivery_id, c.task, c.error)]
    payload = raw(database.kind, c.payload) if arguments else sa.null()
    order = (c.created_at, c.position, c.id)
    query = sa.select(c.attempts, *texts, payload, *order).where(c.dead_at.is_not(None))
    if after is not None:
        query = query.where(sa.tuple_(*order) > sa.tuple_(*map(sa.literal, _parse_cursor(after))))
    if task is not None:
        query = query.where(c.task == task)
    with database.begin() as connection:
        rows = connection.execute(query.order_by(*order).limit(limit)).all()
    return [
        DeadLetter(
            *(as_text(id), as_text(task), attempts, as_text(error or "")),
            cursor="_".join(map(repr, place)),
            arguments=show_arguments(payload) if arguments else None,
        )
        for attempts, id, task, error, payload, *place in rows
    ]


def _parse_cursor(cursor: str) -> tuple[float, int, int]:
    try:
        created_at, position, id = cursor.split("_")
        place = float(created_at), int(position), int(id)
        if math.isfinite(place[0]) and all(-(2**63) <= number < 2**63 for number in place[1:]):
            return place
    except (AttributeError, ValueError):
        pass
    raise ValueError(f"after must be the cursor of a dead letter, not {cursor!r}")


def _choose(database: Database, connection: Connection, ids: Collection[str] | None) -> list[Any]:
    c = database.table.c
    query = sa.select(c.id, c.chain, raw(database.kind, c.delivery_id))
    query = query.where(c.dead_at.is_not(None)).order_by(c.chain, c.position)
    if database.kind != "mysql":  # There it would wait for every row that the search passes.
        query = query.with_for_update()
    if ids is None:
        return list(connection.execute(query))
    wanted = {ids} if isinstance(ids, str) else set(ids)
    if len(wanted) <= _FEW and all(type(id) is str and _is_plain(id) for id in wanted):
        query = query.where(c.delivery_id.in_(wanted))
    rows = [row for row in connection.execute(query) if as_text(row.delivery_id) in wanted]
    if unknown := wanted - {as_text(row.delivery_id) for row in rows}:
        raise LookupError(f"No dead letter has the id {', '.join(sorted(map(str, unknown)))}")
    return rows


def _is_plain(text: str) -> bool:
    """Whether every database takes it, whatever its encoding."""
    return text.isascii() and text.isprintable()


def _change(connection: Connection, statement: Any, ids: list[int]) -> None:
    c = statement.table.c
    statement = statement.where(c.id.in_(sa.bindparam("ids")), c.dead_at.is_not(None))
    for start in range(0, len(ids), _FEW):
        connection.execute(statement, {"ids": ids[start : start + _FEW]})


def retry(database: Database, ids: Collection[str] | None) -> int:
    table = database.table
    # Each scope's dead letters form a new chain: the old one has moved on, and may be running.
    new_chain = sa.literal(uuid4().hex[:8]).concat(sa.func.substr(table.c.chain, 9))
    revive = sa.update(table).values(chain=new_chain, attempts=0, dead_at=None, error=None)
    with database.begin() as connection:
        heads: dict[str, int] = {}
        rows = _choose(database, connection, ids)
        behind = [id for id, chain, _ in rows if heads.setdefault(chain, id) != id]
        _change(connection, revive.values(due_at=clock(database.kind)), list(heads.values()))
        _change(connection, revive, behind)
    return len(rows)


def purge(database: Database, ids: Collection[str] | None) -> int:
    with database.begin() as connection:
        chosen = [row.id for row in _choose(database, connection, ids)]
        _change(connection, sa.delete(database.table), chosen)
    return len(chosen)
