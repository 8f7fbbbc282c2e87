"""Inserting the rows of one scope.

A row with a `once` key takes a hash of its task and key as its id, so the primary key admits only
the first, in every state, and a rollback or a DELETE frees the key.
"""

from __future__ import annotations

import hashlib
import json
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.engine import Connection, Dialect
from sqlalchemy.sql.compiler import SQLCompiler

from ..._core import Host
from ..._errors import Refusal
from ..._reporting import log
from .._delivery import new_id
from .._options import NO_OUTBOX_OPTIONS, OutboxOptions
from .._payload.formats import with_not_after
from . import keys
from .database import Database
from .dialect import Values
from .table import CANCELLATION, PLACED, WAITING, Seconds, explained

#: Escaped, a payload of this length still fits in the smallest limit that servers have: 1 MiB.
LARGE_PAYLOAD = 500_000
#: More bytes than the rest of an INSERT has.
_ROOM_FOR_SQL = 4096
#: How many rows one INSERT may have, and how long their payloads may be together.
_MOST_ROWS, _MOST_TEXT = 50, LARGE_PAYLOAD // 2
#: The columns whose values are given for each row.
_GIVEN = ("version", "delivery_id", "chain", "position", "task", "payload")


class NewRow(NamedTuple):
    version: int
    task: str
    payload: str
    options: OutboxOptions = NO_OUTBOX_OPTIONS
    #: Whether it neither waits for the other rows of its scope nor holds them up.
    stands_alone: bool = False
    #: Whether it is no effect, and only removes the one that has its `replace` key.
    is_cancellation: bool = False
    #: The app on whose behalf warnings about it are logged.
    host: Host | None = None

    @property
    def is_delayed(self) -> bool:
        """Whether its `not_before` is still to come, as far as this host's clock can tell."""
        not_before = self.options.not_before
        return not_before is not None and not_before.seconds_from(time.time()) > 0


def key_id(task: str, once: str) -> int:
    """Negative, to keep out of the way of the table's sequence."""
    digest = hashlib.sha256(json.dumps([task, once]).encode()).digest()
    return -1 - (int.from_bytes(digest[:8]) >> 1)


class Written(NamedTuple):
    #: The indexes of the rows that were left out, because their `once` keys were taken.
    duplicates: set[int]
    #: The task of the first row of each chain.
    heads: list[str]


class Writer:
    def __init__(self, database: Database, table: sa.Table) -> None:
        self.table = table
        self._dialect = dialect = database.dialect
        self._translations = database.engine.get_execution_options().get("schema_translate_map")
        #: Relays take rows in the order of their `due_at`. Where that is equal, the indexes of the
        #: other databases keep the order of the ids, but PostgreSQL's do not.
        self._seconds_between_rows = 1e-6 if dialect.name == "postgresql" else 0.0
        #: By the driver, and the number of rows.
        self._inserts: dict[tuple[str, int], SQLCompiler] = {}
        c = table.c
        self._once_keys = dialect.once_keys(table, self._computed_columns(""), database.apart)
        self._lead = sa.update(table).where(c.id == sa.bindparam("row")).values(due_at=c.created_at)
        self._now = sa.select(dialect.now)

    def _computed_columns(self, suffix: str) -> Values:
        start = self._dialect.now + sa.bindparam(f"delay{suffix}", type_=Seconds)
        return {
            "created_at": start,
            "due_at": sa.case((sa.bindparam(f"is_head{suffix}", type_=sa.Boolean), start)),
            "attempts": sa.literal_column("0"),
            "lapsed": sa.false(),
        }

    def write(self, connection: Connection, rows: Sequence[NewRow]) -> Written:
        """Insert `rows`, in the transaction that is open on `connection`."""
        with explained(), self._dialect.through_any_pooler(connection):
            needs_clock = has_once_keys = False
            for row in rows:
                needs_clock |= row.options.need_clock
                has_once_keys |= row.options.once is not None
                if len(row.payload) > LARGE_PAYLOAD:
                    _check_size(row, self._dialect.largest_statement(connection))
            now = connection.execute(self._now).scalar_one() if needs_clock else 0.0
            values = _values_of(rows, now)
            duplicates = set()
            if has_once_keys:
                duplicates = self._insert_once_rows(connection, rows, values)
                values = [each for index, each in enumerate(values) if index not in duplicates]
            return Written(duplicates, self._insert_the_rest(connection, values))

    def _insert_once_rows(
        self, connection: Connection, rows: Sequence[NewRow], values: list[Values]
    ) -> set[int]:
        """Returns the indexes of the duplicates."""
        indexes = [index for index, each in enumerate(values) if "id" in each]
        first_by_id = {values[index]["id"]: index for index in reversed(indexes)}
        # In the order of the ids, so that two transactions with several keys cannot deadlock.
        offered = [first_by_id[id] for id in sorted(first_by_id)]
        offers = self._once_keys.offer_all(connection, [values[index] for index in offered])
        duplicates = set(indexes)
        for index, offer in zip(offered, offers, strict=True):
            if offer.is_stored:
                duplicates.remove(index)
            elif offer.dead_letter is not None:
                log(
                    rows[index].host,
                    logging.WARNING,
                    "Effect %s is dropped as a duplicate, but its once key is held by the dead "
                    "letter %s, which was not delivered. Retry that, or purge it to free the key.",
                    rows[index].task,
                    offer.dead_letter,
                )
        return duplicates

    def _insert_the_rest(self, connection: Connection, stored: list[Values]) -> list[str]:
        """Insert the rows that have no `once` key, and make the first row of each chain due.

        Returns the tasks of those first rows.
        """
        heads: dict[str, str] = {}
        rest = []
        for each in stored:
            chain = each["chain"]
            # Any row of a `replace` key may be the newest, and be due before the older ones.
            is_head = chain not in heads or chain.startswith(keys.REPLACE)
            heads.setdefault(chain, each["task"])
            if "id" not in each:
                each["is_head"] = is_head
                rest.append(each)
            elif each["position"] == PLACED:
                note = keys.note_for(chain, each["id"], each["delivery_id"])
                rest.append({**note, "delay": 0.0, "is_head": is_head})
            elif is_head and not each["is_head"]:  # Those before it were duplicates.
                connection.execute(self._lead, {"row": each["id"]})
        for batch in _batches(rest):
            self._insert(connection, batch)
        return list(heads.values())

    def _insert(self, connection: Connection, rows: list[Values]) -> None:
        """Send one statement. A Timeout inside psycopg's ``executemany`` ruins the connection."""
        key = connection.dialect.driver, len(rows)
        if key not in self._inserts:
            self._inserts[key] = self._compile(connection.dialect, len(rows))
        compiled = self._inserts[key]
        parameters: Any = {}
        for number, row in enumerate(rows):
            for name, value in row.items():
                parameters[f"{name}{number}"] = value
            parameters[f"delay{number}"] += number * self._seconds_between_rows
        if compiled.positional:
            parameters = tuple(map(parameters.__getitem__, compiled.positiontup or ()))
        connection.exec_driver_sql(compiled.string, parameters)

    def _compile(self, dialect: Dialect, count: int) -> SQLCompiler:
        """SQLAlchemy would compile an INSERT of several rows anew each time."""
        rows: list[Values] = [
            {name: sa.bindparam(f"{name}{number}") for name in _GIVEN}
            | self._computed_columns(str(number))
            for number in range(count)
        ]
        statement = sa.insert(self.table).values(rows).inline()
        return statement.compile(
            dialect=dialect,
            schema_translate_map=self._translations,
            render_schema_translate=bool(self._translations),
        )


def _batches(rows: list[Values]) -> list[list[Values]]:
    batches: list[list[Values]] = []
    length = 0
    for row in rows:
        length += len(row["payload"])
        if not batches or len(batches[-1]) == _MOST_ROWS or length > _MOST_TEXT:
            batches.append([])
            length = len(row["payload"])
        batches[-1].append(row)
    return batches


def _values_of(rows: Sequence[NewRow], now: float) -> list[Values]:
    scopes_chain, length = new_id().hex, 0
    values = []
    for row in rows:
        once, _, _, not_before, not_after = row.options
        delay = 0.0 if not_before is None else not_before.seconds_from(now)
        place = _place_apart(row, delay)
        if place is None:
            place, length = (scopes_chain, length), length + 1
        each = {
            "version": row.version,
            "delivery_id": str(new_id()),
            "chain": place[0],
            "position": place[1],
            "task": row.task,
            "payload": row.payload,
            "delay": delay,
            "is_head": place[1] == 0,
        }
        if not_after is not None:
            each["payload"] = with_not_after(row.payload, not_after.at(now))
        if once is not None:
            each["id"] = key_id(row.task, once)
        values.append(each)
    return values


def _place_apart(row: NewRow, delay: float) -> tuple[str, int] | None:
    """The chain and position of a row that does not join the chain of its scope."""
    options = row.options
    if options.replace is not None:
        position = CANCELLATION if row.is_cancellation else WAITING
        return keys.replace_chain(row.task, options.replace), position
    if options.order is not None:
        return keys.order_chain(options.order), WAITING if options.once is None else PLACED
    if delay or row.stands_alone:
        return new_id().hex, 0
    return None


def check_size(database: Database, row: NewRow) -> None:
    """Refuse a large row that the server would not take, before a transaction depends on it."""
    if database.dialect.limits_statements:
        # If the server cannot be asked just now, storing the row will ask.
        with suppress(sa.exc.DBAPIError), database.apart() as connection:
            _check_size(row, database.dialect.largest_statement(connection))


def _check_size(row: NewRow, limit: int | None) -> None:
    if limit is None:
        return
    escapes = sum(map(row.payload.count, "\"'\\"))
    size = len(row.payload) + escapes + _ROOM_FOR_SQL
    if size > limit:
        raise Refusal(
            f"The outbox cannot store {row.task}: its row needs {size} bytes, and the database's "
            f"max_allowed_packet is {limit}. Raise that setting of the server, or store the data "
            f"elsewhere and pass its id."
        )
