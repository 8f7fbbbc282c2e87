"""What only a driver or its database knows about a transaction.

Questions go through the driver's own cursor, so that the app's listeners and its log of SQL see
none of them. No question can fail the app's transaction.
"""

from __future__ import annotations

from contextlib import closing
from typing import Any

from sqlalchemy.engine import Connection, Dialect

from .._compat import driver_of
from .sql_classifier import MYSQL

# libpq's states of a transaction.
_IDLE, _ABORTED = 0, 3
_PSYCOPG2_BEGUN = 2
# MySQL's flag for an open transaction, and its errors.
_IN_TRANSACTION = 1
_DEADLOCK, _LOCK_TABLE_FULL, _SNAPSHOT_CONFLICT = 1213, 1206, 1020
_LOCK_WAIT_TIMEOUT = 1205

_LOCK_MODES = """
SELECT DISTINCT mode FROM pg_catalog.pg_locks
WHERE pid = pg_catalog.pg_backend_pid() AND locktype = 'relation'
"""
_STORED_FUNCTIONS = """
SELECT 1 FROM information_schema.routines WHERE routine_type = 'FUNCTION' AND routine_name IN %s
"""
_VOLATILE_FUNCTIONS = """
SELECT 1 FROM pg_catalog.pg_proc WHERE provolatile = 'v' AND pg_catalog.lower(proname) = ANY(%s)
    AND pronamespace <> 'pg_catalog'::regnamespace
"""
#: In a pooled connection's `info`: what `_can_any_write` has found out.
_ANSWERS = "airlock_green.can_write"


def _driver(connection: Connection) -> Any:
    """None if the connection is gone. SQLAlchemy then refuses to commit, and says why."""
    return None if connection.closed or connection.invalidated else driver_of(connection)


def _postgresql_state(connection: Connection) -> int | None:
    if connection.dialect.name != "postgresql":
        return None
    return getattr(getattr(_driver(connection), "info", None), "transaction_status", None)


def is_aborted(connection: Connection) -> bool:
    """Whether PostgreSQL would answer COMMIT with a rollback, and report success."""
    return _postgresql_state(connection) == _ABORTED


def is_in_transaction(connection: Connection) -> bool | None:
    """Whether the database has a transaction open. None if this driver does not tell."""
    if connection.dialect.name == "sqlite":
        return getattr(_driver(connection), "in_transaction", None)
    if connection.dialect.name in MYSQL:
        status = getattr(_driver(connection), "server_status", None)
        return None if status is None else bool(status & _IN_TRANSACTION)
    state = _postgresql_state(connection)
    return None if state is None else state != _IDLE


def is_autocommit(connection: Connection) -> bool:
    """Whether the driver will begin no transaction for the next statement."""
    driver = _driver(connection)
    if connection.dialect.name in MYSQL:
        return hasattr(driver, "get_autocommit") and bool(driver.get_autocommit())
    if connection.dialect.name == "sqlite" and getattr(driver, "isolation_level", "") is None:
        return True
    if connection.dialect.driver == "psycopg2" and getattr(driver, "status", 0) == _PSYCOPG2_BEGUN:
        # After a COMMIT in SQL text it believes that its transaction goes on, and sends no BEGIN.
        return _postgresql_state(connection) == _IDLE
    return getattr(driver, "autocommit", False) is True


def is_busy(connection: Connection) -> bool:
    """Whether PyMySQL has rows on their way to the app, which a question would throw away."""
    result = getattr(_driver(connection), "_result", None)
    return bool(getattr(result, "unbuffered_active", False) or getattr(result, "has_next", False))


def ask(connection: Connection, sql: str, *parameters: object) -> list[Any]:
    """Run `sql`, and return the last column of each row."""
    try:
        return _fetch(_driver(connection), connection.dialect, sql, parameters)
    except BaseException as error:
        if not isinstance(error, Exception):
            # After a kill or a Timeout the answer is still on its way. SQLAlchemy does this too.
            connection.invalidate(error)
        raise


def _ask_elsewhere(connection: Connection, sql: str, *parameters: object) -> list[Any]:
    """Like `ask`, on a new connection. The app's pool may have none to spare."""
    pool = connection.engine.pool.recreate()
    try:
        with closing(pool.connect()) as other:
            return _fetch(other, connection.dialect, sql, parameters)
    finally:
        pool.dispose()


def _fetch(driver: Any, dialect: Dialect, sql: str, parameters: tuple[object, ...]) -> list[Any]:
    # A prepared statement would fail behind PgBouncer.
    options = {"prepare": False} if dialect.driver == "psycopg" else {}
    arguments = (sql, parameters) if parameters else (sql,)
    with closing(driver.cursor()) as cursor:
        cursor.execute(*arguments, **options)
        return [row[-1] for row in cursor.fetchall()] if cursor.description else []


def can_tell_raw_writes(connection: Connection) -> bool:
    """Whether `has_written` knows of statements that SQLAlchemy never saw."""
    return connection.dialect.name == "postgresql"


def has_written(connection: Connection, calls: frozenset[str] | None, had_rollback: bool) -> bool:
    """Whether the open transaction has written. True, too, if there is no way to find out.

    `calls` are the functions that its doubtful statements may have called, or None if they may have
    done more. `had_rollback` says whether it has been rolled back to a savepoint.
    """
    dialect = connection.dialect
    if _driver(connection) is None or is_busy(connection):
        return True
    try:
        if dialect.name in MYSQL or is_aborted(connection):
            return calls is None or _can_any_write(connection, calls)
        if not _can_name_transaction(dialect):
            return True
        if is_in_transaction(connection) is False:  # As in autocommit mode.
            return calls is not None and _can_any_write(connection, calls)
        return _has_postgresql_written(connection, had_rollback)
    except Exception:
        return True  # If the connection is broken, the app's next statement will say so.


def _can_name_transaction(dialect: Dialect) -> bool:
    return dialect.name == "postgresql" and (dialect.server_version_info or ()) >= (10,)


def _can_any_write(connection: Connection, calls: frozenset[str]) -> bool:
    """Where the transaction cannot tell: whether one of these is a function that may write.

    That is a stored function in MySQL, and a volatile one that is not built in in PostgreSQL.
    """
    answers: dict[frozenset[str], bool] = connection.info.setdefault(_ANSWERS, {})
    if calls not in answers:
        if connection.dialect.name in MYSQL:
            found = ask(connection, _STORED_FUNCTIONS, tuple(calls))
        elif is_aborted(connection):  # It answers nothing until it is rolled back.
            found = _ask_elsewhere(connection, _VOLATILE_FUNCTIONS, list(calls))
        else:
            found = ask(connection, _VOLATILE_FUNCTIONS, list(calls))
        answers[calls] = bool(found)
    return answers[calls]


def _has_postgresql_written(connection: Connection, had_rollback: bool) -> bool:
    if ask(connection, "SELECT pg_catalog.txid_current_if_assigned()") == [None]:
        return False
    # A transaction also gets an id by SELECT FOR UPDATE, and keeps one whose writes were rolled
    # back to a savepoint. Its locks tell these apart. The app may have no right to read them.
    ask(connection, "SAVEPOINT airlock_question")
    try:
        modes = set(ask(connection, _LOCK_MODES))
    except Exception:
        ask(connection, "ROLLBACK TO airlock_question; RELEASE airlock_question")
        raise
    ask(connection, "RELEASE airlock_question")
    if modes - {"AccessShareLock", "RowShareLock"}:
        return True
    return not (had_rollback or "RowShareLock" in modes)


def has_rolled_back(connection: Connection, error: BaseException) -> bool:
    """Whether `error` ended a transaction with writes, so that later statements begin another."""
    if connection.dialect.name == "sqlite":  # A full disk, ON CONFLICT ROLLBACK, RAISE(ROLLBACK).
        return is_in_transaction(connection) is False
    if connection.dialect.name not in MYSQL or not error.args or _driver(connection) is None:
        return False
    if error.args[0] == _LOCK_WAIT_TIMEOUT:
        return bool(ask(connection, "SELECT @@innodb_rollback_on_timeout")[0])
    return error.args[0] in (_DEADLOCK, _LOCK_TABLE_FULL, _SNAPSHOT_CONFLICT)
