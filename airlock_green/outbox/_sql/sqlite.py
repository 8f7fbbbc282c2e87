"""SQLite. It has one writer at a time, so it needs no locks of ours."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.sqlite import insert
from sqlalchemy.engine import URL, Connection, Engine

from ...db._writes import driver_of
from .dialect import Connect, Dialect, OnceKeys, Values
from .table import Seconds


class SQLite(Dialect):
    name = "sqlite"
    extra = "sqlalchemy"
    has_server = False
    now = sa.literal_column("((julianday('now') - 2440587.5) * 86400.0)", Seconds)

    def create_engine(self, url: URL) -> Engine:
        return sa.create_engine(url)

    def database_name(self, engine: Engine) -> str:
        return os.path.realpath(str(engine.url.database).removeprefix("file:"))

    def find_schema(self, engine: Engine, ask: Callable[[str, str], Any]) -> tuple[str, bool]:
        return "main", True

    def read_committed(self, connection: Connection) -> Connection:
        return connection

    def begin_for_relay(self, connection: Connection, table: sa.Table, longest_idle: int) -> None:
        # It locks no rows, so take its write lock before reading.
        if driver_of(connection).in_transaction:  # A listener of the app's has sent BEGIN.
            connection.execute(sa.delete(table).where(sa.false()))
        else:
            connection.exec_driver_sql("BEGIN IMMEDIATE")

    def create_tables(self, connection: Connection, tables: Sequence[sa.Table]) -> None:
        for table in tables:
            connection.execute(sa.schema.CreateTable(table, if_not_exists=True))
            for index in table.indexes:
                connection.execute(sa.schema.CreateIndex(index, if_not_exists=True))

    def can_use(self, connection: Connection, table: sa.Table, to_write: bool) -> bool:
        return connection.dialect.has_table(connection, table.name, schema=table.schema)

    def once_keys(self, table: sa.Table, values: Values, connect: Connect) -> OnceKeys:
        return _SQLiteOnceKeys(table, values)

    def try_locks(self, connection: Connection, names: Collection[str]) -> set[str]:
        return set(names)

    def raw(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
        # sqlite3 would fail a whole query over one row of bad UTF-8.
        return sa.cast(column, sa.LargeBinary).label(column.name)

    def size_of(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[int]:
        return sa.func.length(sa.cast(column, sa.LargeBinary))


class _SQLiteOnceKeys(OnceKeys):
    def __init__(self, table: sa.Table, values: Values) -> None:
        super().__init__(table, SQLite.now)
        self._insert = insert(table).values(values).inline().on_conflict_do_nothing()

    def _insert_if_free(self, connection: Connection, row: Values) -> bool:
        return bool(connection.execute(self._insert, row).rowcount)
