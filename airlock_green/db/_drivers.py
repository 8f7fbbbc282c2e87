"""What only a database's driver can tell."""

from __future__ import annotations

import sqlite3
import sys
from typing import Any
from weakref import WeakSet

from sqlalchemy import Connection, Dialect, Engine, RootTransaction, event
from sqlalchemy.engine import ExceptionContext

from .._core.outcome import logger
from .._greenlets.hub import is_patched
from ._sqlite import is_cooperative, is_in_memory

_PQTRANS_INERROR = 3
_undone: WeakSet[RootTransaction] = WeakSet()
_examined: WeakSet[Dialect] = WeakSet()


def is_doomed(connection: Connection) -> bool:
    """Whether COMMIT would report success for a transaction that the database has given up."""
    if connection.invalidated:
        return False  # SQLAlchemy refuses to commit, and says why.
    if connection.dialect.name == "postgresql":
        info = getattr(connection.connection.dbapi_connection, "info", None)
        return getattr(info, "transaction_status", None) == _PQTRANS_INERROR
    return connection.get_transaction() in _undone


@event.listens_for(Engine, "handle_error")
def _notice_sqlite_rollback(context: ExceptionContext) -> None:
    # ON CONFLICT ROLLBACK and RAISE(ROLLBACK) end the transaction without SQLAlchemy knowing.
    connection = context.connection
    if connection is not None and isinstance(context.original_exception, sqlite3.IntegrityError):
        driver: Any = connection.connection.dbapi_connection
        transaction = connection.get_transaction()
        if transaction and not driver.in_transaction and driver.isolation_level is not None:
            _undone.add(transaction)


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
