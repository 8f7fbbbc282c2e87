"""What the doctor asks the outbox's database about itself."""

from __future__ import annotations

from typing import NamedTuple

import sqlalchemy as sa

from .database import Database

#: A transaction is old after this many seconds, or once this many others have written since.
OLD_SECONDS, OLD_TRANSACTIONS = 300, 10_000


class OldTransaction(NamedTuple):
    pid: int
    #: None if it belongs to a role whose sessions this one may not see.
    seconds: float | None
    #: How many transactions have written since it began.
    transactions: int


def why_not_writable(database: Database) -> str | None:
    """Try an UPDATE that matches no row, and return what the database has against it."""
    table = database.table
    try:
        with database.begin() as connection:
            connection.execute(sa.update(table).where(sa.false()).values(attempts=0))
            if database.dialect.is_read_only(connection):
                return "the server has read_only set"
    except sa.exc.DBAPIError as error:
        return str(error.orig).strip()
    return None


def old_transaction(database: Database) -> OldTransaction | None:
    """On PostgreSQL, the oldest of the transactions that keep deleted rows in the claims' way."""
    with database.begin() as connection:
        row = database.dialect.oldest_transaction(connection, OLD_SECONDS, OLD_TRANSACTIONS)
    return None if row is None else OldTransaction(*row)
