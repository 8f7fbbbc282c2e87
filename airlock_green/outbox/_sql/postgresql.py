"""PostgreSQL, reached directly or through a pooler such as PgBouncer."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.engine import URL, Connection, Engine

from ...db._writes import driver_of
from .dialect import Connect, Dialect, Offer, OnceKeys, Values
from .table import NAME, Seconds, code_of

#: Keys of a pooled connection's `info`.
_USES, _IS_DIRECT = "airlock_green.uses", "airlock_green.is_direct"
#: A connection that has been used this often lasts long enough to gain from prepared statements.
_WORTH_ASKING = 5
_UNIQUE_VIOLATION = "23505"
_to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode

_FIND_SCHEMA = f"""
SELECT current_schema(), (
    SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
    WHERE pg_class.oid = to_regclass('{NAME}'))
"""
# It reads the catalogue, since a statement on a missing table would abort the transaction.
_PRIVILEGES = sa.text("""
SELECT has_table_privilege(t.oid, 'SELECT'),
    has_table_privilege(t.oid, 'INSERT') AND has_table_privilege(t.oid, 'UPDATE')
        AND has_table_privilege(t.oid, 'DELETE')
FROM pg_class t JOIN pg_namespace n ON n.oid = t.relnamespace
WHERE t.relname = :name AND n.nspname = :schema
""")
_TRY_LOCKS = sa.text("""
SELECT name FROM unnest(string_to_array(:names, ' ')) AS name
WHERE pg_try_advisory_xact_lock(hashtextextended(name, 0))
""")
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


class _Array(sa.types.TypeDecorator):  # type: ignore[type-arg]  # Not generic in SQLAlchemy 1.4.
    """A list of integers or strings as the text of an array, which psycopg is slow to make."""

    impl = sa.types.NullType  # So that the server reads the text as an array at once.
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: object) -> str:
        # JSON quotes printable text as an array does.
        return "{" + _to_json(list(value))[1:-1] + "}"


class PostgreSQL(Dialect):
    name = extra = "postgresql"
    now = sa.literal_column("date_part('epoch', statement_timestamp())", Seconds)
    can_notify = True
    can_update_and_return = True
    not_granted = ("42501", "25006")  # The second is that of a read-only server.

    def create_engine(self, url: URL) -> Engine:
        if url.drivername == "postgresql":
            # SQLAlchemy 1.4 knows no psycopg 3.
            driver = "psycopg2" if sa.__version__.startswith("1.") else "psycopg"
            url = url.set(drivername=f"postgresql+{driver}")
        arguments = {"prepare_threshold": None} if url.drivername.endswith("+psycopg") else {}
        return sa.create_engine(url, pool_pre_ping=True, connect_args=arguments)

    def find_schema(
        self, engine: Engine, ask: Callable[[str, str], Any]
    ) -> tuple[str | None, bool]:
        current, found = ask(_FIND_SCHEMA, "SET LOCAL search_path TO DEFAULT")
        return found or current, found is not None

    def read_committed(self, connection: Connection) -> Connection:
        driver_of(connection).rollback()  # A ``checkout`` listener may have begun a transaction.
        return super().read_committed(connection)

    @contextmanager
    def through_any_pooler(self, connection: Connection) -> Iterator[None]:
        # psycopg prepares statements, which fails behind PgBouncer in transaction mode.
        driver, known = driver_of(connection), connection.info
        threshold = getattr(driver, "prepare_threshold", None)
        if threshold is None or known.get(_IS_DIRECT):
            yield
            return
        driver.prepare_threshold = None
        try:
            yield
            known[_USES] = known.get(_USES, 0) + 1
            if known[_USES] == _WORTH_ASKING:
                known[_IS_DIRECT] = is_direct(connection)
        finally:
            driver.prepare_threshold = threshold

    def prepare_for_relay(self, connection: Connection, longest_idle: int) -> bool:
        if not (knows_driver(connection.engine) and is_direct(connection)):
            return False
        connection.exec_driver_sql(_relay_settings(longest_idle, is_local=False))
        driver = driver_of(connection)
        if hasattr(driver, "prepare_threshold"):
            driver.prepare_threshold = 1
        return True

    def begin_for_relay(self, connection: Connection, table: sa.Table, longest_idle: int) -> None:
        connection.exec_driver_sql(_relay_settings(longest_idle, is_local=True))

    def prepare_to_scan(self, connection: Connection) -> None:
        # Statistics that were taken of an empty queue would make it join row by row. The cost of a
        # plan that it cannot avoid then looks so high that it would compile the statement.
        connection.exec_driver_sql(
            "SELECT set_config('enable_nestloop', 'off', true), set_config('jit', 'off', true)"
        )

    def oldest_transaction(self, connection: Connection, seconds: float, transactions: int) -> Any:
        limits = {"seconds": seconds, "transactions": transactions}
        return connection.execute(_OLDEST_TRANSACTION, limits).first()

    def create_tables(self, connection: Connection, tables: Sequence[sa.Table]) -> None:
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock(hashtext('{NAME}'))")
        for table in tables:
            table.create(connection, checkfirst=True)

    def can_use(self, connection: Connection, table: sa.Table, to_write: bool) -> bool:
        found = connection.execute(_PRIVILEGES, {"name": table.name, "schema": table.schema})
        can_read, can_write = found.first() or (False, False)
        return bool(can_read and (can_write or not to_write))

    def once_keys(self, table: sa.Table, values: Values, connect: Connect) -> OnceKeys:
        return _PostgreSQLOnceKeys(table, values, connect)

    def try_locks(self, connection: Connection, names: Collection[str]) -> set[str]:
        return set(connection.execute(_TRY_LOCKS, {"names": " ".join(names)}).scalars().all())

    def among(self, column: Any, parameter: str) -> sa.ColumnElement[bool]:
        # One array is far cheaper than a parameter for each value.
        item: Any = sa.BigInteger if column.name == "id" else sa.Text
        array = sa.cast(sa.bindparam(parameter, type_=_Array), sa.ARRAY(item))
        is_among = column == sa.func.any(array)
        # Without the brackets, its negation would be "differs from any".
        grouped: sa.ColumnElement[bool] = is_among.self_group(against=sa.sql.operators.inv)
        return grouped


def knows_driver(engine: Engine) -> bool:
    """Whether it has a driver whose own API the outbox can use."""
    return engine.dialect.driver in ("psycopg", "psycopg2")


def _relay_settings(longest_idle: int, is_local: bool) -> str:
    settings = {
        # A queue is usually empty when PostgreSQL takes its statistics, so under a backlog the
        # planner would read the whole table for each claim.
        "enable_seqscan": "off",
        "enable_bitmapscan": "off",
        "jit": "off",
        # A commit of a relay that is lost in a crash only makes an effect run again.
        "synchronous_commit": "off",
        "lock_timeout": "250ms",
        "idle_in_transaction_session_timeout": f"{longest_idle}s",
    }
    calls = [f"set_config('{name}', '{value}', {is_local})" for name, value in settings.items()]
    return "SELECT " + ", ".join(calls)


def is_direct(connection: Connection) -> bool:
    """Whether no pooler is between psycopg and PostgreSQL. One makes up the process id."""
    pid = connection.exec_driver_sql("SELECT pg_backend_pid()").scalar_one()
    return bool(pid == driver_of(connection).info.backend_pid)


class _PostgreSQLOnceKeys(OnceKeys):
    def __init__(self, table: sa.Table, values: Values, connect: Connect) -> None:
        super().__init__(table, PostgreSQL.now)
        # It returns the id since, before SQLAlchemy 2.0.28, psycopg's count of an INSERT is lost.
        self._insert = (
            insert(table).values(values).inline().on_conflict_do_nothing().returning(table.c.id)
        )
        self._under_snapshot = _SnapshotOnceKeys(table, values, connect)

    def offer_all(self, connection: Connection, rows: Sequence[Values]) -> list[Offer]:
        level = connection.exec_driver_sql("SHOW transaction_isolation").scalar()
        if level in ("repeatable read", "serializable"):
            return self._under_snapshot.offer_all(connection, rows)
        return super().offer_all(connection, rows)

    def _insert_if_free(self, connection: Connection, row: Values) -> bool:
        return bool(connection.execute(self._insert, row).all())


class _SnapshotOnceKeys(OnceKeys):
    """For the levels at which ON CONFLICT fails over a row that is newer than the snapshot."""

    def __init__(self, table: sa.Table, values: Values, connect: Connect) -> None:
        super().__init__(table, PostgreSQL.now)
        self._insert = insert(table).values(values).inline()
        self._connect = connect

    def _insert_if_free(self, connection: Connection, row: Values) -> bool:
        # Not `begin_nested()`: the app's listeners would take it for a savepoint of the app's.
        connection.exec_driver_sql("SAVEPOINT airlock_once")
        is_inserted = True
        try:
            connection.execute(self._insert, row)
        except sa.exc.IntegrityError as error:
            if code_of(error) != _UNIQUE_VIOLATION:
                raise
            is_inserted = False
            connection.exec_driver_sql("ROLLBACK TO SAVEPOINT airlock_once")
        connection.exec_driver_sql("RELEASE SAVEPOINT airlock_once")
        return is_inserted

    def _free_if_expired(self, connection: Connection, row: Values) -> str | None:
        # Even a look at the key's row could fail this transaction, so another one looks.
        with self._connect() as other, other.begin():
            return super()._free_if_expired(other, row)
