"""SQLite's habits: it waits for a lock in C, and its driver begins transactions late."""

from __future__ import annotations

import random
import sqlite3
import time
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

import gevent
from sqlalchemy import event
from sqlalchemy.engine import Connection, Dialect, Engine

from .._reporting import logger
from .._validation import check_seconds
from ._compat import driver_of, roll_back_all
from ._writes.driver_state import is_in_transaction
from ._writes.session_tracker import WriteTracker

_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_BUSY_RECOVERY)
_cooperative: WeakSet[Dialect] = WeakSet()


def cooperative_sqlite(engine: Engine, timeout: float = 30) -> Engine:
    """Make a SQLite engine let other greenlets run while it waits for the database's lock.

    SQLite's own wait stops every greenlet, the lock's holder included. This also puts the database
    in WAL mode, which stays set in the file, and makes writes begin with ``BEGIN IMMEDIATE``.

    Args:
        engine: Any engine. One for another database is left alone, and a second call does nothing.
        timeout: How many seconds a statement waits before it fails with "database is locked".

    Returns:
        The same engine.

    Raises:
        ValueError: If ``timeout`` is not a number of seconds.

    Example:
        >>> from sqlalchemy import create_engine
        >>> from airlock_green.db import cooperative_sqlite
        >>> engine = cooperative_sqlite(create_engine("sqlite://"), timeout=10)
    """
    check_seconds("timeout", timeout)
    if engine.dialect.name != "sqlite" or is_cooperative(engine):
        return engine
    _cooperative.add(engine.dialect)

    def retry_while_locked(call: Callable[..., object], *args: Any) -> bool:
        deadline = time.monotonic() + timeout
        pause = 0.001
        while True:
            try:
                call(*args)
            except sqlite3.OperationalError as error:
                is_locked = getattr(error, "sqlite_errorcode", 0) in _BUSY
                if not is_locked or time.monotonic() > deadline:
                    raise
            else:
                return True  # Tells SQLAlchemy that the statement has run.
            gevent.sleep(random.uniform(0, pause))
            pause = min(pause * 2, 0.016)

    # At checkout, not at connect: the pool may hold connections already.
    @event.listens_for(engine, "checkout")
    def prepare(connection: Any, record: Any, proxy: object) -> None:
        if "airlock_green" not in record.info:
            connection.execute("PRAGMA busy_timeout = 0")
            retry_while_locked(connection.execute, "PRAGMA journal_mode = WAL")
            # With the write lock taken by BEGIN, a statement that met a lock has changed nothing
            # and can run again.
            if connection.isolation_level is not None:
                connection.isolation_level = "IMMEDIATE"
            record.info["airlock_green"] = True

    @event.listens_for(engine, "do_execute")
    def execute(cursor: Any, statement: str, parameters: Any, context: object) -> bool:
        return retry_while_locked(cursor.execute, statement, parameters)

    @event.listens_for(engine, "do_executemany")
    def execute_many(cursor: Any, statement: str, parameters: Any, context: object) -> bool:
        return retry_while_locked(cursor.executemany, statement, parameters)

    @event.listens_for(engine, "do_execute_no_params")
    def execute_bare(cursor: Any, statement: str, context: object) -> bool:
        return retry_while_locked(cursor.execute, statement)

    return engine


def is_cooperative(engine: Engine) -> bool:
    return engine.dialect in _cooperative


def is_in_memory(engine: Engine) -> bool:
    url = engine.url
    return engine.dialect.name == "sqlite" and (
        url.database in (None, "", ":memory:") or url.query.get("mode") == "memory"
    )


def give_up_lock(tracker: WriteTracker) -> None:
    """Roll back writes that were left uncommitted, if the outbox would wait for their lock."""
    session = tracker.session()
    on_sqlite = [each for each in tracker.connections if each.dialect.name == "sqlite"]
    has_lock = tracker.holds_known_writes() and any(map(is_in_transaction, on_sqlite))
    if session is not None and has_lock:
        logger.warning("Uncommitted writes are rolled back, so that SQLite can store effects")
        roll_back_all(session)


def begin_before_savepoint(connection: Connection) -> None:
    """sqlite3 sends no BEGIN before a SAVEPOINT, whose release would then commit for good."""
    if connection.dialect.name == "sqlite":
        driver = driver_of(connection)
        if not driver.in_transaction and driver.isolation_level is not None:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
