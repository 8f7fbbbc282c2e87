"""What the doctor asks the outbox's database about itself."""

from __future__ import annotations

from typing import NamedTuple

import sqlalchemy as sa

from .database import Database

#: A transaction is old after this many seconds, or once this many others have written since.
OLD_SECONDS, OLD_TRANSACTIONS = 300, 10_000

# A snapshot holds back the clean-up of its own database, and a write that of every database.
# Other roles' sessions show their transaction ids but not their times, so both are looked at.
_OLDEST_TRANSACTION = sa.text("""
SELECT * FROM (
    SELECT pid,
        date_part('epoch', statement_timestamp() - xact_start) AS seconds,
        greatest(age(backend_xid), age(backend_xmin)) AS transactions
    FROM pg_stat_activity
    WHERE usesysid IS NOT NULL
        AND (backend_xid IS NOT NULL OR (backend_xmin IS NOT NULL AND datname = current_database()))
        AND pid <> pg_backend_pid()
) AS open_transactions
WHERE seconds > :seconds OR transactions > :transactions
ORDER BY transactions DESC, seconds DESC NULLS LAST LIMIT 1
""")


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
            # MySQL lets a privileged user write to a replica, where it would do harm.
            if database.kind == "mysql" and connection.scalar(sa.text("SELECT @@read_only = 1")):
                return "the server has read_only set"
    except sa.exc.DBAPIError as error:
        return str(error.orig).strip()
    return None


def old_transaction(database: Database) -> OldTransaction | None:
    """On PostgreSQL, the oldest of the transactions that keep deleted rows in the claims' way."""
    if database.kind != "postgresql":
        return None
    limits = {"seconds": OLD_SECONDS, "transactions": OLD_TRANSACTIONS}
    with database.begin() as connection:
        row = connection.execute(_OLDEST_TRANSACTION, limits).first()
    return None if row is None else OldTransaction(*row)
