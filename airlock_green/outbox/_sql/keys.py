"""How the keys of `order` and `replace` are stored, and what an operator may do to their rows.

The app's transactions only insert such rows, so none of them waits or fails because of a key. A
row's `chain` is the hash of its key, and its id says which came first. Relays work out the rest, in
key_order.py.
"""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .._delivery import new_id
from .dialect import Dialect, Values
from .table import CANCELLATION, DELIVERED, NOTE, PLACED, WAITING, as_text

T = TypeVar("T")

ORDER, REPLACE = "order:", "replace:"
#: The `version` of the rows that are no effects. An older relay makes dead letters of them.
NOTE_FORMAT = 3
_CHAIN_LENGTH = 36
#: In any collation, the chains of `replace` keys lie between these. An index can find a range.
_AROUND_REPLACE = "replace", "replacf"
#: The positions that a version of a `replace` key can have.
_OF_VERSIONS = [CANCELLATION, WAITING, 0]
#: A statement takes only so many parameters.
_BATCH = 1000


def order_chain(key: str) -> str:
    return _chain(ORDER, [key])


def replace_chain(task: str, key: str) -> str:
    return _chain(REPLACE, [task, key])


def _chain(prefix: str, parts: list[str]) -> str:
    digest = hashlib.sha256(json.dumps(parts).encode()).hexdigest()
    return (prefix + digest)[:_CHAIN_LENGTH]


def has_key(chain: str) -> bool:
    """Whether the chain is that of an `order` or `replace` key."""
    return chain.startswith((ORDER, REPLACE))


def select_effects(table: sa.Table, *columns: Any) -> sa.Select[Any]:
    """A query of the rows that are effects: waiting, running or dead.

    One that was replaced or cancelled is none, even if no relay has deleted it yet.
    """
    c, version = table.c, table.alias("version").c
    # A join, since `has_successor` would read all the versions of a key for each one of them.
    newest = (
        sa.select(version.chain, sa.func.max(version.id).label("id"))
        .where(version.chain.between(*_AROUND_REPLACE), version.position.in_(_OF_VERSIONS))
        .group_by(version.chain)
        .having(sa.func.count() > 1)
        .subquery("newest")
    )
    is_running = c.owner.is_not(None) & (c.position == 0)
    return (
        sa.select(*columns)
        .select_from(table.outerjoin(newest, newest.c.chain == c.chain))
        .where(c.position.not_in([DELIVERED, NOTE, CANCELLATION]))
        .where(newest.c.id.is_(None) | (c.id >= newest.c.id) | is_running)
    )


def has_successor(table: sa.Table) -> sa.ColumnElement[bool]:
    """Whether a row of a `replace` key has been replaced or cancelled."""
    c, newer = table.c, table.alias("newer").c
    is_successor = sa.and_(
        newer.chain == c.chain, newer.position.in_(_OF_VERSIONS), newer.id > c.id
    )
    return sa.exists().where(is_successor).correlate(table)


def note(chain: str) -> Values:
    """The columns of a NOTE that only has a relay look at the key."""
    return {
        "version": NOTE_FORMAT,
        "delivery_id": str(new_id()),
        "chain": chain,
        "position": NOTE,
        "task": "",
        "payload": "",
    }


def note_for(chain: str, id: int, delivery_id: str) -> Values:
    """The columns of the NOTE that holds the place of a PLACED row."""
    return {**note(chain), "delivery_id": delivery_id, "payload": str(id)}


def batches(values: Sequence[T]) -> Iterator[Sequence[T]]:
    for start in range(0, len(values), _BATCH):
        yield values[start : start + _BATCH]


def ids_of(rows: Iterable[Any]) -> list[int]:
    return [row.id for row in rows]


def by_chain(rows: Iterable[Any]) -> dict[str, list[Any]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.chain].append(row)
    return grouped


def read_by_id(connection: Connection, query: Any, ids: list[int], **values: object) -> list[Any]:
    """The rows of a query that has the parameter "ids"."""
    found = (connection.execute(query, {"ids": some, **values}).all() for some in batches(ids))
    return [row for rows in found for row in rows]


def change_by_id(connection: Connection, statement: Any, ids: list[int], **values: object) -> int:
    """Run an UPDATE or a DELETE that has the parameter "ids". Returns how many rows it matched."""
    results = (connection.execute(statement, {"ids": some, **values}) for some in batches(ids))
    return sum(result.rowcount for result in results)


class KeyedRows:
    """Changes rows that have a key, in the caller's transaction. It takes no lock on a key."""

    def __init__(self, dialect: Dialect, table: sa.Table) -> None:
        self._dialect = dialect
        self._table = table
        self._these = dialect.among(table.c.id, "ids")

    def leave_notes(self, connection: Connection, notes: Sequence[Values]) -> None:
        """Insert notes, of which the first of each key is due."""
        chains: set[str] = set()
        rows = []
        for each in notes:
            rows.append({**each, "is_due": each["chain"] not in chains})
            chains.add(each["chain"])
        due_at = sa.case((sa.bindparam("is_due", type_=sa.Boolean), self._dialect.now))
        # They are as old as can be, so that a relay which runs once takes them too.
        insert = sa.insert(self._table).values(
            created_at=0, due_at=due_at, attempts=0, lapsed=False
        )
        if rows:
            connection.execute(insert.inline(), rows)

    def revive(self, connection: Connection, ids: list[int]) -> None:
        """Make dead letters pending. Those of an `order` key go behind the effects that wait."""
        c = self._table.c
        is_dead = c.dead_at.is_not(None)
        revive = self._dialect.update_by_id(self._table).where(self._these, is_dead)
        revive = revive.values(attempts=0, dead_at=None, error=None)
        replacing, ordering = self._read(connection, ids, is_dead)
        revive_as_due = revive.values(position=WAITING, due_at=self._dialect.now)
        change_by_id(connection, revive_as_due, ids_of(replacing))
        change_by_id(connection, revive.values(position=PLACED), ids_of(ordering))
        notes = [note_for(r.chain, r.id, as_text(r.delivery_id)) for r in _in_turn(ordering)]
        self.leave_notes(connection, notes)

    def remove(self, connection: Connection, ids: list[int]) -> int:
        """Remove the effects that no relay holds. Returns how many."""
        c = self._table.c
        is_free = c.owner.is_(None) & c.position.not_in([DELIVERED, NOTE, CANCELLATION])
        replacing, ordering = self._read(connection, ids, is_free)
        # Deleting the newest row of a `replace` key would bring an obsolete one back.
        cancel = self._dialect.update_by_id(self._table).where(self._these, is_free)
        cancel = cancel.values(
            position=CANCELLATION,
            payload="",
            created_at=0,
            due_at=self._dialect.now,
            dead_at=None,
            error=None,
        )
        delete = self._dialect.delete_by_id(self._table).where(self._these, is_free)
        count = change_by_id(connection, cancel, ids_of(replacing))
        count += change_by_id(connection, delete, ids_of(ordering))
        unblocked = {row.chain for row in ordering if row.dead_at is None}
        self.leave_notes(connection, list(map(note, unblocked)))
        return count

    def _read(
        self, connection: Connection, ids: list[int], condition: sa.ColumnElement[bool]
    ) -> tuple[list[Any], list[Any]]:
        """The rows that meet `condition`: those of `replace` keys, and those of `order` keys."""
        c = self._table.c
        query = sa.select(c.id, c.chain, self._dialect.raw(c.delivery_id), c.dead_at, c.created_at)
        rows = read_by_id(connection, query.where(self._these, condition), ids)
        return (
            [row for row in rows if row.chain.startswith(REPLACE)],
            [row for row in rows if not row.chain.startswith(REPLACE)],
        )


def _in_turn(dead_letters: list[Any]) -> Iterator[Any]:
    """Each key's dead letters, in the order that they had."""
    for rows in by_chain(sorted(dead_letters, key=lambda row: row.id)).values():
        if rows[0].id < 0:  # The id of a `once` row says nothing, but they died in their order.
            rows.sort(key=lambda row: (row.dead_at, row.created_at))
        yield from rows
