"""Pieces of the relay's statements that each database wants in its own form."""

from __future__ import annotations

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from .table import code_of

_MYSQL = ("mysql", "mariadb")
#: A deadlock, and a wait for a lock that timed out: in MySQL, and in PostgreSQL.
_LOCK_CONFLICTS = (1213, 1205, "40P01", "55P03")


def is_lock_conflict(error: BaseException) -> bool:
    return code_of(error) in _LOCK_CONFLICTS


def size_of(kind: str, column: Any) -> sa.ColumnElement[int]:
    """The bytes of a text column."""
    if kind == "sqlite":
        return sa.func.length(sa.cast(column, sa.LargeBinary))
    return sa.func.octet_length(column)


def unlocked(query: sa.Select[Any]) -> sa.Select[Any]:
    """Lock the rows that nobody else has locked, and leave out the rest."""
    return query.with_for_update(skip_locked=True)


def update_by_id(table: sa.Table) -> sa.Update:
    """MySQL would scan a small table, and wait for each uncommitted row that it met."""
    statement = sa.update(table)
    for dialect in _MYSQL:
        statement = statement.with_hint("FORCE INDEX (PRIMARY)", dialect_name=dialect)
    return statement


def delete_by_id(table: sa.Table) -> sa.Delete:
    """As `update_by_id`. Only MySQL's DELETE for several tables takes an index."""
    name = mysql.dialect().identifier_preparer.format_table(table)  # type: ignore[no-untyped-call]
    hint = f"USING {name} FORCE INDEX (PRIMARY)".replace("%", "%%")
    statement = sa.delete(table)
    for dialect in _MYSQL:
        statement = statement.with_hint(hint, dialect_name=dialect)
    return statement
