"""What a relay does now and then, between its claims.

It tidies the table in small steps, each of which waits for no row and goes on from the last.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .._delivery import new_id
from .._sql import heartbeats
from .._sql.claims import ClaimQueries
from .._sql.database import Database
from .._sql.dialect import Dialect, unindexed, unlocked
from .._sql.keys import has_key
from .._sql.table import DELIVERED, DUE_INDEX, Seconds, suppress_lock_conflict
from .connection import Link, RelayConnection

#: Seconds between the looks for expired keys: after one that found some, and one that found none.
CLEAR_EVERY, CLEAR_WHILE_IDLE = 1.0, 10.0
MEND_EVERY = 60.0
KEYS_IN_A_STEP = 1000
ROWS_IN_A_STEP = 25_000
_LOWEST_ID, _HIGHEST_ID = -(2**63), 2**63 - 1


class Housekeeping:
    """Deletes expired `once` keys and mends chains, a step at a time so that no delivery waits."""

    def __init__(self, queries: ClaimQueries, connection: RelayConnection) -> None:
        self._connection = connection
        self._keys = ExpiredKeys(queries.dialect, queries.table)
        self._chains = HeadlessChains(queries)
        self._clear_at = self._mend_at = -math.inf

    def take_turn(self, is_idle: bool, seconds: float) -> bool:
        """Do what is due, for a step or for about `seconds`. Returns whether there is more.

        Each claim reads past the expired keys, so deleting them gets as much time as a claim takes.
        """
        now = time.monotonic()
        if now >= self._clear_at:
            while self._connection.run(self._keys.step):
                if time.monotonic() >= now + seconds:
                    return True
            self._clear_at = now + (CLEAR_EVERY if self._keys.found_any else CLEAR_WHILE_IDLE)
        if is_idle and now >= self._mend_at:
            if self._connection.run(self._mend):
                return True
            self._mend_at = now + MEND_EVERY
            self._keys.start_over()
        return False

    def _mend(self, link: Link) -> bool:
        with link.transaction() as connection:
            return self._chains.step(connection)


class Heartbeat:
    """Keeps the relay in the list that operators see. The lease thread uses it too."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._id = str(new_id())
        self._send_at = -math.inf
        self._is_listed = False

    def send_if_due(self, connection: RelayConnection) -> None:
        now = time.monotonic()
        if now >= self._send_at:
            self._send_at = now + heartbeats.INTERVAL
            self._is_listed |= bool(connection.run(self._write, heartbeats.send))

    def end(self, connection: RelayConnection) -> None:
        if self._is_listed and connection.is_open:
            connection.run(self._write, heartbeats.end)

    def _write(self, link: Link, write: Callable[[Connection, Database, str], object]) -> object:
        # No delivery should wait for this list.
        with suppress_lock_conflict(), link.statements() as connection:
            return write(connection, self._database, self._id)
        return None


class ExpiredKeys:
    """Deletes the delivered rows whose `once` window has ended."""

    def __init__(self, dialect: Dialect, table: sa.Table) -> None:
        c, now = table.c, dialect.now
        self._now = sa.select(now)
        is_expired = (c.position == DELIVERED) & (c.due_at <= now)
        found = sa.select(c.id, c.due_at).where(is_expired)
        found = found.where(c.due_at >= sa.bindparam("after", type_=Seconds))
        self._find = (
            dialect.by_index(found, table, DUE_INDEX).order_by(c.due_at).limit(KEYS_IN_A_STEP)
        )
        these = dialect.among(c.id, "ids")
        self._lock = unlocked(dialect.by_index(sa.select(c.id), table, "PRIMARY").where(these))
        self._delete = dialect.delete_by_id(table).where(these, is_expired)
        self.found_any = False
        self.start_over()

    def start_over(self) -> None:
        """Look again at what earlier steps have passed, such as a row that was locked."""
        # Keys share their index with the due effects, and no step should read a backlog again.
        self._after = 0.0

    def step(self, link: Link) -> bool:
        """Delete a batch. Returns whether there may be more."""
        with link.reading() as connection:
            now = connection.execute(self._now).scalar_one()
            found = connection.execute(self._find, {"after": self._after}).all()
        ids = [row.id for row in found]
        self.found_any = bool(ids)
        if ids:
            with link.transaction() as connection:
                ids = list(connection.execute(self._lock, {"ids": ids}).scalars())
                connection.execute(self._delete, {"ids": ids})
        has_more = bool(ids) and len(found) == KEYS_IN_A_STEP
        self._after = found[-1].due_at if has_more else now
        return has_more


class HeadlessChains:
    """Gives a head to each chain that has lost its own, as to a DELETE by hand."""

    def __init__(self, queries: ClaimQueries) -> None:
        self._queries, table = queries, queries.table
        c, other = table.c, table.alias("other")
        # By id, since that reads the table in the order in which it is stored.
        is_ahead = c.id >= sa.bindparam("first", type_=sa.BigInteger)
        self._start_of_next = (
            sa.select(c.id).where(is_ahead).order_by(c.id).offset(ROWS_IN_A_STEP).limit(1)
        )
        is_in_step = is_ahead & (c.id <= sa.bindparam("last", type_=sa.BigInteger))
        without_due_time = (
            sa.select(c.chain, sa.func.min(c.position).label("position"))
            .where(is_in_step, c.due_at.is_(None), c.dead_at.is_(None))
            .group_by(c.chain)
        )
        waiting = queries.dialect.by_index(without_due_time, table, "PRIMARY").subquery()
        # From the end, since the many rows that may wait for a key have negative positions.
        head = queries.dialect.from_end_of_chain(other, waiting.c.chain, other.c.id)
        head = head.where(unindexed(other.c.due_at).is_not(None))
        self._headless = sa.select(waiting).where(head.scalar_subquery().is_(None))
        #: Where the next step begins. None at the end of the table.
        self._first: int | None = _LOWEST_ID

    def step(self, connection: Connection) -> bool:
        """Mend the next chains, in a transaction. Returns False if none were left."""
        if self._first is None:
            self._first = _LOWEST_ID
            return False
        following = connection.execute(self._start_of_next, {"first": self._first}).scalar()
        last = _HIGHEST_ID if following is None else following - 1
        found = connection.execute(self._headless, {"first": self._first, "last": last})
        plain: list[str] = []
        keyed: list[str] = []
        for chain, position in found.all():
            # An older release's `retry` moves a row that waits for its key to a plain chain.
            if has_key(chain) or position < DELIVERED:
                keyed.append(chain)
            else:
                plain.append(chain)
        self._queries.give_heads(connection, dict.fromkeys(plain, 0))
        self._queries.turns.mend(connection, keyed)
        self._first = following
        return True
