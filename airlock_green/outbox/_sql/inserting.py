"""Inserting the rows of one flush.

A row with a `once` key takes a hash of its task and key as its id, so the primary key admits only
the first, in every state, and a rollback or a DELETE frees the key.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any, NamedTuple
from uuid import uuid4

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .database import Database
from .table import Seconds, explained


class NewRow(NamedTuple):
    version: int
    task: str
    payload: str
    #: Seconds to hold it back.
    delay: float
    once: str | None


def key_id(task: str, once: str) -> int:
    """Negative, to keep out of the way of the table's sequence."""
    digest = hashlib.sha256(json.dumps([task, once]).encode()).digest()
    return -1 - (int.from_bytes(digest[:8]) >> 1)


class Writer:
    def __init__(self, database: Database, table: sa.Table) -> None:
        self.table = table
        self._dialect = dialect = database.dialect
        c = table.c
        start = dialect.now + sa.bindparam("delay", type_=Seconds)
        values = {
            "created_at": start,
            "due_at": sa.case((sa.bindparam("is_head", type_=sa.Boolean), start)),
            "attempts": 0,
            "lapsed": False,
        }
        self._insert = sa.insert(table).values(values).inline()
        self._once_keys = dialect.once_keys(table, values, database.apart)
        self._lead = sa.update(table).where(c.id == sa.bindparam("row")).values(due_at=c.created_at)

    def write(self, connection: Connection, rows: Sequence[NewRow]) -> set[int]:
        """Insert `rows`, and return the indexes of those left out as duplicates."""
        with explained(), self._dialect.through_any_pooler(connection):
            return self._write(connection, rows)

    def _write(self, connection: Connection, rows: Sequence[NewRow]) -> set[int]:
        chain = uuid4().hex
        values: list[dict[str, Any]] = []
        chained: list[int] = []
        keyed: list[tuple[int, int]] = []
        for index, row in enumerate(rows):
            position = 0 if row.delay else len(chained)
            values.append(
                {
                    "version": row.version,
                    "delivery_id": str(uuid4()),
                    # One that is held back is a chain by itself, and so holds up no other.
                    "chain": uuid4().hex if row.delay else chain,
                    "position": position,
                    "task": row.task,
                    "payload": row.payload,
                    "delay": row.delay,
                    "is_head": not position,
                }
            )
            if not row.delay:
                chained.append(index)
            if row.once is not None:
                values[index]["id"] = key_id(row.task, row.once)
                keyed.append((values[index]["id"], index))
        duplicates = self._write_keyed(connection, values, keyed) if keyed else set()
        head = next((values[index] for index in chained if index not in duplicates), None)
        if head is not None and not head["is_head"]:
            head["is_head"] = True
            if "id" in head:
                connection.execute(self._lead, {"row": head["id"]})
        if plain := [each for each in values if "id" not in each]:
            connection.execute(self._insert, plain)
        return duplicates

    def _write_keyed(
        self, connection: Connection, values: list[dict[str, Any]], keyed: list[tuple[int, int]]
    ) -> set[int]:
        firsts = dict(reversed(keyed))
        # In the order of the ids, so that two transactions with several keys cannot deadlock.
        indexes = [firsts[id] for id in sorted(firsts)]
        offers = self._once_keys.offer_all(connection, [values[index] for index in indexes])
        stored = {index for index, offer in zip(indexes, offers, strict=True) if offer.is_stored}
        return {index for _, index in keyed} - stored
