"""What only a database's driver can tell."""

from __future__ import annotations

import sys
from weakref import WeakSet

from sqlalchemy.engine import Connection, Dialect, Engine

from .._core import logger
from .._greenlets.hub import is_patched
from ._sqlalchemy import driver_of
from ._sqlite import is_cooperative, is_in_memory

_PQTRANS_IDLE, _PQTRANS_INERROR = 0, 3
_MYSQL = ("mysql", "mariadb")
#: A deadlock, a full lock table, and MariaDB's conflict with a snapshot.
_ROLLS_BACK = (1213, 1206, 1020)
_LOCK_WAIT_TIMEOUT = 1205
_examined: WeakSet[Dialect] = WeakSet()


def is_aborted(connection: Connection) -> bool:
    """Whether PostgreSQL would answer COMMIT with a rollback, and report success."""
    return _postgresql_status(connection) == _PQTRANS_INERROR


def _postgresql_status(connection: Connection) -> int | None:
    if connection.dialect.name != "postgresql" or connection.closed or connection.invalidated:
        return None
    return getattr(getattr(driver_of(connection), "info", None), "transaction_status", None)


def has_committed(connection: Connection, is_definition: bool) -> bool:
    """Whether the write that has just run is committed already."""
    if connection.dialect.name == "sqlite":
        return not getattr(driver_of(connection), "in_transaction", True)
    if connection.dialect.name in _MYSQL:
        return is_definition or bool(getattr(driver_of(connection), "get_autocommit", bool)())
    return _postgresql_status(connection) == _PQTRANS_IDLE


def has_rolled_back(connection: Connection, error: BaseException, held_writes: bool) -> bool:
    """Whether `error` ended the whole transaction, so that later statements begin another."""
    if connection.closed or connection.invalidated:
        return False  # SQLAlchemy refuses to commit, and says why.
    if connection.dialect.name == "sqlite":  # A full disk, ON CONFLICT ROLLBACK, RAISE(ROLLBACK).
        return held_writes and not getattr(driver_of(connection), "in_transaction", True)
    if connection.dialect.name not in _MYSQL or not error.args:
        return False
    if error.args[0] != _LOCK_WAIT_TIMEOUT:
        return error.args[0] in _ROLLS_BACK
    with driver_of(connection).cursor() as cursor:
        cursor.execute("SELECT @@innodb_rollback_on_timeout")
        return bool(cursor.fetchone()[0])


def how_it_blocks(engine: Engine) -> tuple[str, str] | None:
    """How this engine's driver would stop every greenlet of a patched process, and the fix."""
    driver = engine.dialect.driver
    if engine.dialect.name == "sqlite" and not (is_cooperative(engine) or is_in_memory(engine)):
        return (
            "sqlite3 blocks the gevent hub while it waits for a lock",
            "Call airlock_green.db.cooperative_sqlite(engine).",
        )
    if driver == "psycopg2" and not sys.modules["psycopg2.extensions"].get_wait_callback():
        return (
            "psycopg2 blocks the gevent hub during every query",
            "Use psycopg 3 (postgresql+psycopg://), or call psycogreen.gevent.patch_psycopg().",
        )
    if driver == "psycopg" and is_patched():
        waiting = sys.modules["psycopg.waiting"]
        if waiting.wait is getattr(waiting, "wait_c", None):
            return (
                "psycopg was imported before gevent patched, so it blocks the gevent hub",
                "Drop --preload, or call gevent.monkey.patch_all() before any other import.",
            )
    if driver == "mysqldb":
        return "mysqlclient blocks the gevent hub during every query", "Use PyMySQL."
    return None


def warn_if_blocking(engine: Engine) -> None:
    """Once for each engine, and only after patching: under --preload it is made before."""
    if engine.dialect not in _examined and is_patched():
        _examined.add(engine.dialect)
        if problem := how_it_blocks(engine):
            logger.warning("%s. %s", *problem)
