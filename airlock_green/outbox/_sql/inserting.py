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
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.engine import Connection

from .database import Database, unprepared
from .table import DELIVERED, NAME, Seconds, clock, code_of, explained

_UNIQUE_VIOLATION = "23505"
_STRICT = "innodb_snapshot_isolation"
#: Seconds to wait for the turn at a key, before trying without it.
_LONGEST_TURN = 30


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
        self._database = database
        self._kind = kind = database.kind
        c, now = table.c, clock(kind)
        start = now + sa.bindparam("delay", type_=Seconds)
        dialect: Any = {"mysql": mysql, "postgresql": postgresql, "sqlite": sqlite}[kind]
        self._insert = insert = (
            dialect.insert(table)
            .values(
                created_at=start,
                due_at=sa.case((sa.bindparam("is_head", type_=sa.Boolean), start)),
                attempts=0,
                lapsed=False,
            )
            .inline()
        )
        this = c.id == sa.bindparam("row")
        if kind == "mysql":
            self._offer = insert.on_duplicate_key_update(id=c.id)
        elif kind == "sqlite":
            self._offer = insert.on_conflict_do_nothing()
        else:  # Before SQLAlchemy 2.0.28, psycopg's count of an INSERT is lost.
            self._offer = insert.on_conflict_do_nothing().returning(c.id)
        self._holder = sa.select(c.delivery_id).where(this).with_for_update()
        self._free = sa.delete(table).where(this, c.position == DELIVERED, c.due_at <= now)
        self._lead = sa.update(table).where(this).values(due_at=c.created_at)

    def write(self, connection: Connection, rows: Sequence[NewRow]) -> set[int]:
        """Insert `rows`, and return the indexes of those left out as duplicates."""
        with explained(), unprepared(connection):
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
        store = self._store_in_turn if self._kind == "mysql" else self._store
        if self._kind == "postgresql":
            level = connection.exec_driver_sql("SHOW transaction_isolation").scalar()
            if level in ("repeatable read", "serializable"):
                store = self._store_past_snapshot
        duplicates, previous = set(), None
        # In the order of the ids, so that two transactions with several keys cannot deadlock.
        for id, index in sorted(keyed):
            if id == previous or not store(connection, values[index]):
                duplicates.add(index)
            previous = id
        return duplicates

    def _store_in_turn(self, connection: Connection, row: dict[str, Any]) -> bool:
        """In MySQL, two that wait for one key deadlock if its holder rolls back. So one waits."""
        name = f"{NAME}{row['id']}"
        connection.execute(sa.select(sa.func.get_lock(name, _LONGEST_TURN)))
        # With this, MariaDB fails a transaction that meets a row newer than its snapshot.
        found = connection.exec_driver_sql(f"SHOW VARIABLES LIKE '{_STRICT}'").first()
        is_strict = found is not None and found[1] == "ON"
        try:
            if is_strict:
                connection.exec_driver_sql(f"SET {_STRICT} = OFF")
            return self._store(connection, row)
        finally:
            if not connection.invalidated:
                if is_strict:
                    connection.exec_driver_sql(f"SET {_STRICT} = ON")
                connection.execute(sa.select(sa.func.release_lock(name)))

    def _store(self, connection: Connection, row: dict[str, Any]) -> bool:
        if self._is_admitted(connection, row):
            return True
        # The key may have expired, and a relay may be clearing it just now.
        connection.execute(self._free, {"row": row["id"]})
        return self._is_admitted(connection, row)

    def _is_admitted(self, connection: Connection, row: dict[str, Any]) -> bool:
        result = connection.execute(self._offer, row)
        if self._kind != "mysql":
            return bool(result.rowcount if self._kind == "sqlite" else result.all())
        # Its count is 1 for a row that was there, too.
        return bool(connection.scalar(self._holder, {"row": row["id"]}) == row["delivery_id"])

    def _store_past_snapshot(self, connection: Connection, row: dict[str, Any]) -> bool:
        """At these levels ON CONFLICT fails over a row that is newer than the snapshot."""
        if self._is_inserted(connection, row):
            return True
        # Even a look at that row could fail this transaction, so another one looks.
        with self._database.apart() as other, other.begin():
            other.execute(self._free, {"row": row["id"]})
        return self._is_inserted(connection, row)

    def _is_inserted(self, connection: Connection, row: dict[str, Any]) -> bool:
        # Not `begin_nested()`: the app's listeners would take it for a savepoint of the app's.
        connection.exec_driver_sql("SAVEPOINT airlock_once")
        is_inserted = True
        try:
            connection.execute(self._insert, row)
        except sa.exc.IntegrityError as error:
            if code_of(error) != _UNIQUE_VIOLATION:
                raise
            is_inserted = False
            connection.exec_driver_sql("ROLLBACK TO SAVEPOINT airlock_once")
        connection.exec_driver_sql("RELEASE SAVEPOINT airlock_once")
        return is_inserted
