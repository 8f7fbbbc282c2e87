"""What a relay does now and then, between its claims."""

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
from .._sql.dialect import Dialect
from .._sql.housekeeping import ExpiredKeys, HeadlessChains
from .._sql.table import is_lock_conflict
from .connection import Link, RelayConnection

CLEAR_EVERY = 1.0
MEND_EVERY = 60.0


class Housekeeping:
    """Deletes expired `once` keys and mends chains, a step at a time so that no delivery waits."""

    def __init__(
        self,
        dialect: Dialect,
        table: sa.Table,
        statements: ClaimQueries,
        connection: RelayConnection,
    ) -> None:
        self._connection = connection
        self._keys = ExpiredKeys(dialect, table)
        self._chains = HeadlessChains(table, statements)
        self._clear_at = self._mend_at = -math.inf

    def take_turn(self, is_idle: bool, seconds: float) -> bool:
        """Do what is due, for a step or for about `seconds`. Returns whether there is more.

        Each claim reads past the expired keys, so deleting them gets as much time as a claim takes.
        """
        now = time.monotonic()
        if now >= self._clear_at:
            while self._connection.run(_in_transaction, self._keys.step):
                if time.monotonic() >= now + seconds:
                    return True
            self._clear_at = now + CLEAR_EVERY
        if is_idle and now >= self._mend_at:
            if self._connection.run(_in_transaction, self._chains.step):
                return True
            self._mend_at = now + MEND_EVERY
            self._keys.start_over()
        return False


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
        try:
            with link.transaction() as connection:
                return write(connection, self._database, self._id)
        except sa.exc.DBAPIError as error:
            if not is_lock_conflict(error):
                raise
            return None  # No delivery should wait for this list.


def _in_transaction(link: Link, step: Callable[[Connection], bool]) -> bool:
    with link.transaction() as connection:
        return step(connection)
