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

from .._core.errors import check_seconds
from ._sqlalchemy import driver_of

_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_BUSY_RECOVERY)
_cooperative: WeakSet[Dialect] = WeakSet()


def cooperative_sqlite(engine: Engine, timeout: float = 30) -> Engine:
    """Make a SQLite engine wait for its lock in the gevent hub, for up to `timeout` seconds.

    SQLite's own wait stops every greenlet, the lock's holder included. This also puts the database
    in WAL mode, where readers and the writer do not wait for each other. Returns `engine`, and
    leaves other databases alone.
    """
    check_seconds("timeout", timeout)
    if engine.dialect.name != "sqlite" or is_cooperative(engine):
        return engine
    _cooperative.add(engine.dialect)

    def patiently(call: Callable[..., object], *args: Any) -> bool:
        deadline = time.monotonic() + timeout
        pause = 0.001
        while True:
            try:
                call(*args)
            except sqlite3.OperationalError as error:
                if (
                    getattr(error, "sqlite_errorcode", 0) not in _BUSY
                    or time.monotonic() > deadline
                ):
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
            patiently(connection.execute, "PRAGMA journal_mode = WAL")
            # With the write lock taken by BEGIN, a statement that met a lock has changed nothing
            # and can run again.
            if connection.isolation_level is not None:
                connection.isolation_level = "IMMEDIATE"
            record.info["airlock_green"] = True

    @event.listens_for(engine, "do_execute")
    def execute(cursor: Any, statement: str, parameters: Any, context: object) -> bool:
        return patiently(cursor.execute, statement, parameters)

    @event.listens_for(engine, "do_executemany")
    def execute_many(cursor: Any, statement: str, parameters: Any, context: object) -> bool:
        return patiently(cursor.executemany, statement, parameters)

    @event.listens_for(engine, "do_execute_no_params")
    def execute_bare(cursor: Any, statement: str, context: object) -> bool:
        return patiently(cursor.execute, statement)

    return engine


def is_cooperative(engine: Engine) -> bool:
    return engine.dialect in _cooperative


def is_in_memory(engine: Engine) -> bool:
    url = engine.url
    return engine.dialect.name == "sqlite" and (
        url.database in (None, "", ":memory:") or url.query.get("mode") == "memory"
    )


def is_in_transaction(connection: Connection) -> bool:
    """False for any other database."""
    is_open = connection.dialect.name == "sqlite" and not connection.invalidated
    return is_open and bool(driver_of(connection).in_transaction)


def begin_before_savepoint(connection: Connection) -> None:
    """sqlite3 sends no BEGIN before a SAVEPOINT, whose release would then commit for good."""
    if connection.dialect.name == "sqlite":
        driver = driver_of(connection)
        if not driver.in_transaction and driver.isolation_level is not None:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
