"""The habits of database drivers: some block the gevent hub, and sqlite3 begins late."""

from __future__ import annotations

import os
import random
import sqlite3
import sys
import time
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

import gevent
from sqlalchemy import event
from sqlalchemy.engine import Connection, Dialect, Engine

from .._greenlets.hub import is_patched
from .._reporting import logger
from .._validation import check_seconds
from ._compat import driver_of

_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_BUSY_RECOVERY)
_random = random.Random()  # An app's tests may mock or seed the module's own.
_cooperative: WeakSet[Dialect] = WeakSet()
_examined: WeakSet[Dialect] = WeakSet()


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
                "Drop --preload, or make this the app's first line: from gevent import monkey; "
                "monkey.patch_all(os=False, signal=False, subprocess=False)",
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
            gevent.sleep(_random.uniform(0, pause))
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


def sqlite_path(engine: Engine) -> str:
    return os.path.realpath(str(engine.url.database).removeprefix("file:"))


def begin_before_savepoint(connection: Connection) -> bool:
    """sqlite3 sends no BEGIN before a SAVEPOINT, whose release would then commit for good.

    Returns whether this has sent one.
    """
    if connection.dialect.name != "sqlite":
        return False
    driver = driver_of(connection)
    if driver.in_transaction or driver.isolation_level is None:
        return False
    connection.exec_driver_sql("BEGIN IMMEDIATE")
    return True
