"""A relay's own connection, and how its transactions begin on each database."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from ...db._sqlalchemy import driver_of
from .._sql.database import Database, is_direct


def _settings(is_local: bool) -> str:
    # A queue is usually empty when PostgreSQL takes its statistics, so under a backlog the planner
    # would read the whole table for each claim. And no commit of a relay has to wait for the disk:
    # one that is lost in a crash only makes an effect run again.
    names = ("enable_seqscan", "enable_bitmapscan", "jit", "synchronous_commit")
    return "SELECT " + ", ".join(f"set_config('{name}', 'off', {is_local})" for name in names)


class RelayConnection:
    def __init__(self, database: Database, connection: Connection) -> None:
        self._database = database
        self._connection = connection
        self._driver = driver = driver_of(connection)
        #: Whether it has a session of PostgreSQL to itself, with no pooler between.
        self.is_direct = False
        if database.knows_driver:
            with connection.begin():
                if is_direct(connection):
                    connection.exec_driver_sql(_settings(is_local=False))
                    self.is_direct = True
        if self.is_direct and hasattr(driver, "prepare_threshold"):
            driver.prepare_threshold = 1

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        connection, kind = self._connection, self._database.kind
        with connection.begin():
            if kind == "postgresql" and not self.is_direct:
                connection.exec_driver_sql(_settings(is_local=True))
            elif kind == "sqlite":  # It locks no rows, so take its write lock before reading.
                if self._driver.in_transaction:
                    connection.execute(sa.delete(self._database.table).where(sa.false()))
                else:
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def statements(self) -> AbstractContextManager[Connection]:
        """For work that need not be atomic, where BEGIN and COMMIT would triple the round trips."""
        return self._autocommit() if self.is_direct else self.transaction()

    @contextmanager
    def _autocommit(self) -> Iterator[Connection]:
        self._driver.autocommit = True
        try:
            with self._connection.begin():
                yield self._connection
        finally:
            if not self._connection.invalidated:
                self._driver.autocommit = False


@contextmanager
def open_relay_connection(database: Database) -> Iterator[RelayConnection]:
    """Outside the app's pool, since the effects may take all of that."""
    with database.apart() as connection:
        yield RelayConnection(database, connection)
