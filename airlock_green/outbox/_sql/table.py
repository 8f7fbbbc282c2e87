"""The table, which formats 1 and 2 share. docs/reference/outbox-format.md describes it.

The rows of one flush are a chain, ordered by position. Only the first live row of a chain, its
head, has a `due_at`, so only heads can be claimed and a chain runs in order.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from ..._core.errors import UsageError

NAME = "airlock_outbox"
#: The position of a delivered row that stays only to hold its `once` key.
DELIVERED = -1

_MYSQL = ("mysql", "mariadb")


def _double() -> Any:
    if hasattr(sa, "Double"):  # New in SQLAlchemy 2.
        return sa.Double()
    double: Any = sa.Float(53)
    for name in _MYSQL:  # Which makes a DOUBLE of it too, and Alembic would see a change.
        double = double.with_variant(mysql.DOUBLE(asdecimal=False), name)
    return double


Seconds = _double()


class Text(sa.Text):
    """MySQL's LONGTEXT, since its TEXT ends at 64 KiB.

    Alembic writes this class as ``sa.Text(length=...)``, of which MySQL makes a LONGTEXT, so that a
    migration imports nothing. With ``sa.Text`` itself it would find a change of type at each run.
    """

    __module__ = sa.Text.__module__
    __visit_name__ = "LONGTEXT"


def make_table(metadata: sa.MetaData, schema: str | None = None) -> sa.Table:
    has_due_time = sa.text("due_at IS NOT NULL")
    long_text: Any = sa.Text()
    mysql_options: dict[str, Any] = {}
    for name in _MYSQL:
        long_text = long_text.with_variant(Text(2**32 - 1), name)
        mysql_options |= {f"{name}_engine": "InnoDB", f"{name}_collate": "utf8mb4_bin"}
    return sa.Table(
        NAME,
        metadata,
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("version", sa.SmallInteger, nullable=False),
        sa.Column("delivery_id", sa.String(36), nullable=False),
        sa.Column("chain", sa.String(36), nullable=False),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("task", sa.Text, nullable=False),
        sa.Column("payload", long_text, nullable=False),
        sa.Column("created_at", Seconds, nullable=False),
        sa.Column("due_at", Seconds),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("owner", sa.String(36)),
        sa.Column("lapsed", sa.Boolean, nullable=False),
        sa.Column("dead_at", Seconds),
        sa.Column("error", sa.Text),
        sa.Index(f"{NAME}_chain", "chain", "position"),
        sa.Index(f"{NAME}_due", "due_at", postgresql_where=has_due_time, sqlite_where=has_due_time),
        schema=schema,
        **mysql_options,
    )


def kind_of(dialect_name: str) -> str:
    """MariaDB goes by two names."""
    return "mysql" if dialect_name in _MYSQL else dialect_name


_CLOCKS = {
    "sqlite": "((julianday('now') - 2440587.5) * 86400.0)",
    "postgresql": "date_part('epoch', statement_timestamp())",
    # UNIX_TIMESTAMP(NOW()) goes through local time, which repeats an hour each autumn.
    "mysql": "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) / 1e6)",
}
KINDS = frozenset(_CLOCKS)


def clock(kind: str) -> sa.ColumnElement[float]:
    """Seconds since 1970 by the database's clock, which all relays share."""
    return sa.literal_column(_CLOCKS[kind], Seconds)


def raw(kind: str, column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
    """A text column as stored. sqlite3 would fail a whole query over one row of bad UTF-8."""
    return sa.cast(column, sa.LargeBinary).label(column.name) if kind == "sqlite" else column


def as_text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode(errors="replace")


def code_of(error: BaseException) -> object:
    """PostgreSQL's SQLSTATE, or MySQL's error number."""
    cause = getattr(error, "orig", None)
    state = getattr(cause, "pgcode", None) or getattr(cause, "errno", None)
    first = next(iter(getattr(cause, "args", ())), None)
    return first if isinstance(first, int) else state or getattr(cause, "sqlstate", None)


@contextmanager
def explained() -> Iterator[None]:
    """Say what to do about a missing table, and keep payloads out of database errors."""
    try:
        yield
    except sa.exc.StatementError as error:
        error.hide_parameters = True
        if code_of(error) in ("42P01", 1146) or "no such table" in str(error.orig):
            raise UsageError(
                f"The table {NAME} is missing. Call outbox.create_table(), or add "
                f"outbox.table to your migrations."
            ) from error
        raise
