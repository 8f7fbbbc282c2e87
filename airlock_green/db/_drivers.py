"""Database drivers that would block the gevent hub."""

from __future__ import annotations

import sys
from weakref import WeakSet

from sqlalchemy.engine import Dialect, Engine

from .._greenlets.hub import is_patched
from .._reporting import logger
from ._sqlite import is_cooperative, is_in_memory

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
