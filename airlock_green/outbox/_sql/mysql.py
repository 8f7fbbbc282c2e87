"""MySQL and MariaDB, with InnoDB. It locks each row that a statement reads to find its own."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql
from sqlalchemy.engine import URL, Connection, Engine

from .dialect import Connect, Dialect, Offer, OnceKeys, Values
from .table import NAME, Seconds, code_of

_INDEX_EXISTS, _NO_SUCH_TABLE = 1061, 1146
_STRICT = "innodb_snapshot_isolation"
#: Seconds to wait for the turn at a `once` key, before trying without it.
_LONGEST_TURN = 30
#: A key of a connection's `info`: the named locks that it may hold.
_LOCKS = "airlock_green.locks"


class MySQL(Dialect):
    name = extra = "mysql"
    # UNIX_TIMESTAMP(NOW()) goes through local time, which repeats an hour each autumn.
    now = sa.literal_column(
        "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) / 1e6)", Seconds
    )
    limits_statements = True
    not_granted = (1044, 1142, 1143)  # For a database, a table and a column.

    def create_engine(self, url: URL) -> Engine:
        if "+" not in url.drivername:
            url = url.set(drivername=f"{url.drivername}+pymysql")
        return sa.create_engine(url, pool_pre_ping=True)

    def prepare_for_relay(self, connection: Connection, longest_idle: int) -> bool:
        settings = "SET innodb_lock_wait_timeout = 1, lock_wait_timeout = 1"
        if getattr(connection.dialect, "is_mariadb", False):
            # A search also locks the index entry after its last, which is that of a claimed row.
            # If this relay hangs there, that row's relay must get to it before its lease ends.
            settings += f", idle_transaction_timeout = {max(longest_idle // 2, 2)}"
        connection.exec_driver_sql(settings)
        return False

    def is_read_only(self, connection: Connection) -> bool:
        return bool(connection.exec_driver_sql("SELECT @@read_only = 1").scalar())

    def create_tables(self, connection: Connection, tables: Sequence[sa.Table]) -> None:
        for table in tables:
            connection.execute(sa.schema.CreateTable(table, if_not_exists=True))
            for index in table.indexes:
                try:  # MySQL has no IF NOT EXISTS for an index.
                    connection.execute(sa.schema.CreateIndex(index))
                except sa.exc.DBAPIError as error:
                    if code_of(error) != _INDEX_EXISTS:
                        raise

    def can_use(self, connection: Connection, table: sa.Table, to_write: bool) -> bool:
        # The catalogue leaves out what roles grant. These statements touch no row, and their
        # errors leave the transaction as it was.
        nothing = sa.select(table).where(sa.false())
        probes: list[Any] = [nothing]
        if to_write:
            probes += [
                sa.insert(table).from_select(list(table.c), nothing),
                sa.update(table).where(sa.false()).values({each: each for each in table.c}),
                sa.delete(table).where(sa.false()),
            ]
        try:
            for probe in probes:
                connection.execute(probe).close()
        except sa.exc.DBAPIError as error:
            if code_of(error) not in (_NO_SUCH_TABLE, *self.not_granted):
                raise
            return False
        return True

    def once_keys(self, table: sa.Table, values: Values, connect: Connect) -> OnceKeys:
        return _MySQLOnceKeys(table, values)

    def largest_statement(self, connection: Connection) -> int:
        return int(connection.exec_driver_sql("SELECT @@max_allowed_packet").scalar_one())

    def try_locks(self, connection: Connection, names: Collection[str]) -> set[str]:
        connection.info[_LOCKS] = True
        calls = ", ".join(f"GET_LOCK(:name_{n}, 0)" for n in range(len(names)))
        parameters = {f"name_{n}": name for n, name in enumerate(names)}
        answers = connection.execute(sa.text(f"SELECT {calls}"), parameters).one()
        return {name for name, is_taken in zip(names, answers, strict=True) if is_taken}

    def release_locks(self, connection: Connection) -> None:
        if not connection.invalidated and connection.info.pop(_LOCKS, False):
            with connection.begin():
                connection.exec_driver_sql("DO RELEASE_ALL_LOCKS()")

    def groupable(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
        return sa.func.left(column, sa.literal_column("500"))  # A TEXT column is grouped on disk.

    def by_index(self, query: sa.Select[Any], table: sa.FromClause, index: str) -> sa.Select[Any]:
        return query.with_hint(table, f"FORCE INDEX ({index})")

    def update_by_id(self, table: sa.Table) -> sa.Update:
        # It would scan a small table, and wait for each uncommitted row that it met.
        return sa.update(table).with_hint("FORCE INDEX (PRIMARY)")

    def delete_by_id(self, table: sa.Table) -> sa.Delete:
        # Only the DELETE for several tables takes an index.
        quoted = mysql.dialect().identifier_preparer.format_table(table)
        hint = f"USING {quoted} FORCE INDEX (PRIMARY)".replace("%", "%%")
        return sa.delete(table).with_hint(hint)

    def lock_search(self, query: sa.Select[Any], table: sa.Table) -> sa.Select[Any]:
        return query  # It would wait for every row that the search passes.


class _MySQLOnceKeys(OnceKeys):
    def __init__(self, table: sa.Table, values: Values) -> None:
        super().__init__(table, MySQL.now)
        self._insert = (
            mysql.insert(table).values(values).inline().on_duplicate_key_update(id=table.c.id)
        )
        self._holder = self._holder.with_for_update()  # Only a locking read sees past the snapshot.

    def _offer(self, connection: Connection, row: Values) -> Offer:
        # Two transactions that wait for one key deadlock if its holder rolls back. So one waits.
        name = f"{NAME}{row['id']}"
        connection.execute(sa.select(sa.func.get_lock(name, _LONGEST_TURN)))
        # With this, MariaDB fails a transaction that meets a row newer than its snapshot.
        found = connection.exec_driver_sql(f"SHOW VARIABLES LIKE '{_STRICT}'").first()
        is_strict = found is not None and found[1] == "ON"
        try:
            if is_strict:
                connection.exec_driver_sql(f"SET {_STRICT} = OFF")
            return super()._offer(connection, row)
        finally:
            if not connection.invalidated:
                if is_strict:
                    connection.exec_driver_sql(f"SET {_STRICT} = ON")
                connection.execute(sa.select(sa.func.release_lock(name)))

    def _insert_if_free(self, connection: Connection, row: Values) -> bool:
        connection.execute(self._insert, row)
        # The count of that statement is 1 for a row that was there, too.
        return bool(connection.scalar(self._holder, {"row": row["id"]}) == row["delivery_id"])
