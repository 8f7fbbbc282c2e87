"""The outbox's tables. docs/reference/outbox-format.md describes them.

The rows that one scope stores are a chain, ordered by position. Only the first live row of a
chain, its head, has a `due_at`, so only heads can be claimed and a chain runs in order.

The tables of pauses and of relays are optional: effects are stored and delivered without them.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from ..._errors import UsageError

NAME = "airlock_outbox"
PAUSES = f"{NAME}_pauses"
RELAYS = f"{NAME}_relays"
#: The longest name of a task that can be paused. MySQL cannot index much more.
LONGEST_PAUSED_NAME = 500

CHAIN_INDEX, DUE_INDEX = f"{NAME}_chain", f"{NAME}_due"

# A negative position says that a row has no place in a chain. keys.py uses all but the first.
#: A delivered effect, which stays only to hold its `once` key.
DELIVERED = -1
#: An effect with an `order` or `replace` key, whose turn comes by its id.
WAITING = -2
#: No effect. It has a relay look at a key, and it may hold the place of a PLACED row.
NOTE = -3
#: An effect with an `order` key, whose turn comes by the id of a NOTE. Its own id is too old, or
#: is the hash of a `once` key.
PLACED = -4
#: No effect. It makes the older rows of its `replace` key obsolete.
CANCELLATION = -5

#: For LIKE: the error of a row whose last failure used up no attempt.
POSTPONED = "% [postponed=%"

_SUFFIX = re.compile(r" \[(?:postponed=(\d{1,9}) since=(\d{1,12}) )?interrupted=(\d{1,9})\]\Z")

HOW_TO_CREATE = (
    "Call outbox.create_table(), or run `flask airlock create-table`. With Flask-Migrate, run "
    "`flask db migrate` and `flask db upgrade`."
)

_EPOCH_RANGE = (0.0, datetime(9999, 1, 1, tzinfo=UTC).timestamp())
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


# A table is defined before its engine is known, so it has the options of every database.
_TABLE_OPTIONS: dict[str, Any] = {
    f"{name}_{option}": value
    for name in _MYSQL
    for option, value in (("engine", "InnoDB"), ("collate", "utf8mb4_bin"))
}


def make_table(metadata: sa.MetaData, schema: str | None = None) -> sa.Table:
    """Define the table of effects."""
    has_due_time = sa.text("due_at IS NOT NULL")
    long_text: Any = sa.Text()
    for name in _MYSQL:
        long_text = long_text.with_variant(Text(2**32 - 1), name)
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
        sa.Index(CHAIN_INDEX, "chain", "position"),
        sa.Index(DUE_INDEX, "due_at", postgresql_where=has_due_time, sqlite_where=has_due_time),
        schema=schema,
        **_TABLE_OPTIONS,
    )


def declare_optional_tables(table: sa.Table) -> tuple[sa.Table, sa.Table]:
    """Define the tables of pauses and of relays beside `table`, unless they are there already."""
    pauses = _declare_beside(
        table,
        PAUSES,
        sa.Column("task", sa.String(LONGEST_PAUSED_NAME), primary_key=True),
        sa.Column("paused_at", Seconds, nullable=False),
    )
    relays = _declare_beside(
        table,
        RELAYS,
        sa.Column("id", sa.String(36), primary_key=True),
        sa.Column("host", sa.String(255), nullable=False),
        sa.Column("pid", sa.Integer, nullable=False),
        sa.Column("started_at", Seconds, nullable=False),
        sa.Column("seen_at", Seconds, nullable=False),
        sa.Column("expires_at", Seconds, nullable=False),
    )
    return pauses, relays


def _declare_beside(table: sa.Table, name: str, *columns: sa.Column[Any]) -> sa.Table:
    known = table.metadata.tables.get(f"{table.schema}.{name}" if table.schema else name)
    if known is not None:
        return known
    return sa.Table(name, table.metadata, *columns, schema=table.schema, **_TABLE_OPTIONS)


class Setbacks(NamedTuple):
    """What a row remembers of the failures that used up no attempt.

    The table has no column for them, so they are a suffix of the row's `error`. Relays of every
    release can share such a row, and clearing the error, as `retry` does, forgets them.
    """

    #: How often in a row the effect could not be delivered, through no fault of its own.
    postponed: int = 0
    #: The row's age in seconds at the first of those times.
    since: int = 0
    #: How often a stop has cut the effect short.
    interrupted: int = 0

    @classmethod
    def read(cls, error: str) -> Setbacks:
        found = _SUFFIX.search(error)
        return cls() if found is None else cls(*map(int, found.groups("0")))

    def added_to(self, error: str) -> str:
        if not (self.postponed or self.interrupted):
            return error
        postponed = f"postponed={self.postponed} since={self.since} " if self.postponed else ""
        return f"{error} [{postponed}interrupted={self.interrupted}]"


def without_setbacks(error: str) -> str:
    """A row's error, as people should see it."""
    return _SUFFIX.sub("", error)


def as_text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode(errors="replace")


def as_datetime(seconds: float) -> datetime:
    """A `not_before` in seconds can lie beyond the years that a datetime has."""
    earliest, latest = _EPOCH_RANGE
    return datetime.fromtimestamp(min(max(seconds, earliest), latest), UTC)


def code_of(error: BaseException) -> object:
    """PostgreSQL's SQLSTATE, or MySQL's error number."""
    cause = getattr(error, "orig", None)
    state = getattr(cause, "pgcode", None) or getattr(cause, "errno", None)
    first = next(iter(getattr(cause, "args", ())), None)
    return first if isinstance(first, int) else state or getattr(cause, "sqlstate", None)


def is_lock_conflict(error: BaseException) -> bool:
    """Whether it is a deadlock, or a wait for a lock that timed out."""
    return code_of(error) in (1213, 1205, "40P01", "55P03")


@contextmanager
def suppress_lock_conflict() -> Iterator[None]:
    try:
        yield
    except sa.exc.DBAPIError as error:
        if not is_lock_conflict(error):
            raise


def is_missing_table(error: sa.exc.StatementError) -> bool:
    return code_of(error) in ("42P01", 1146) or "no such table" in str(error.orig)


@contextmanager
def explained() -> Iterator[None]:
    """Say what to do about a missing table, and keep payloads out of database errors."""
    try:
        yield
    except sa.exc.StatementError as error:
        error.hide_parameters = True
        if is_missing_table(error):
            raise UsageError(f"The table {NAME} is missing. {HOW_TO_CREATE}") from error
        raise
