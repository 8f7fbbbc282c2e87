"""The table of format 1. docs/outbox-format.md describes it; what users stored must stay readable.

The rows of one flush are a chain, ordered by position. Only the first live row of a chain, its
head, has a `due_at`, so only heads can be claimed and a chain runs in order.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from .._core.errors import UsageError

FORMAT = 1


def make_table() -> sa.Table:
    has_due_time = sa.text("due_at IS NOT NULL")
    return sa.Table(
        "airlock_outbox",
        sa.MetaData(),
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("version", sa.SmallInteger, nullable=False),
        sa.Column("delivery_id", sa.String(36), nullable=False),
        sa.Column("chain", sa.String(36), nullable=False),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("task", sa.Text, nullable=False),
        sa.Column("payload", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("due_at", sa.Double),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("owner", sa.String(36)),
        sa.Column("lapsed", sa.Boolean, nullable=False),
        sa.Column("dead_at", sa.Double),
        sa.Column("error", sa.Text),
        sa.Index("airlock_outbox_chain", "chain", "position"),
        sa.Index(
            "airlock_outbox_due", "due_at", postgresql_where=has_due_time, sqlite_where=has_due_time
        ),
    )


def clock(engine: sa.Engine) -> sa.ColumnElement[float]:
    """Seconds since 1970 by the database's clock, which all relays share."""
    if engine.dialect.name == "sqlite":
        return sa.literal_column("((julianday('now') - 2440587.5) * 86400.0)", sa.Double)
    return sa.literal_column("date_part('epoch', statement_timestamp())", sa.Double)


def raw(engine: sa.Engine, column: sa.Column[Any]) -> sa.ColumnElement[Any]:
    """A text column as stored. sqlite3 would fail a whole query over one row of bad UTF-8."""
    if engine.dialect.name == "sqlite":
        return sa.cast(column, sa.LargeBinary).label(column.name)
    return column


def as_text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode(errors="replace")


@contextmanager
def explained() -> Iterator[None]:
    """Say what to do about a missing table, and keep payloads out of database errors."""
    try:
        yield
    except sa.exc.StatementError as error:
        error.hide_parameters = True
        state = getattr(error.orig, "sqlstate", None) or getattr(error.orig, "pgcode", None)
        if state == "42P01" or "no such table" in str(error.orig):
            raise UsageError(
                "The table airlock_outbox is missing. Call outbox.create_table(), or add "
                "outbox.table to your migrations."
            ) from error
        raise
