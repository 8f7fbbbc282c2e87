"""Finding the connection on which a session can write to the outbox's table."""

from __future__ import annotations

from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import Session

from ..._errors import UsageError
from ..._flask_sqlalchemy import engines_known_to
from ...db._writes import binds_of, tracker_of
from .database import identity, is_same


def connection_in(session: Session, engine: Engine, table: sa.Table) -> Connection:
    """The connection for rows that are to be part of the session's commit.

    One that holds writes comes first, and then any other that is open: a second connection to the
    same database would be a second transaction.
    """
    tracker = tracker_of(session)
    writers = [each for each in tracker.connections if tracker.holds_writes_on(each)]
    connection: Connection | None = _closest(writers, engine)
    if connection is None:
        writable = [each for each in tracker.connections if not _is_for_reading(each, engine)]
        connection = _closest(writable, engine)
    if connection is None:
        connection = session.connection(bind_arguments={"bind": _bind_for(session, engine, table)})
    return connection


def _bind_for(session: Session, engine: Engine, table: sa.Table) -> Any:
    try:
        default = session.get_bind(clause=sa.insert(table))
    except (sa.exc.UnboundExecutionError, AssertionError, TypeError):
        default = None  # It has named binds only, or chooses a shard for each model.
    if default is not None and is_same(default.engine, engine):
        return engine if _is_for_reading(default, engine) else default
    named = _closest([*binds_of(session), *engines_known_to(session)], engine)
    if named is not None:
        return named
    if default is not None and identity(default.engine) == identity(engine):
        return default
    where = "other databases" if default is None else repr(default.engine.url)
    raise UsageError(
        f"The session uses {where} and the outbox {engine.url!r}, so no relay would see the rows. "
        f"Give the Outbox the session's engine."
    )


def _is_for_reading(bind: Engine | Connection, engine: Engine) -> bool:
    """A routing session often reads through a variant of the engine that must not get the rows."""
    options = bind.get_execution_options()
    is_restricted = options.get("postgresql_readonly") or (
        options.get("isolation_level") == "AUTOCOMMIT"
    )
    return bool(is_restricted) and bind.engine is not engine


def _closest(binds: list[Any], engine: Engine) -> Any:
    """The one that leads to the database of `engine`, and if several do, through the same pool."""
    same = [each for each in binds if is_same(each.engine, engine)]
    return min(same, key=lambda each: each.engine.pool is not engine.pool, default=None)
