"""Finding the connection on which a session can write to the outbox's table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine import Connection, Engine
from sqlalchemy.orm import Session

from ..._core.errors import UsageError
from ...db._write_tracker import ledger_of
from .._flask import current_app, engines_of, extension_of
from .database import identity, is_same


def connection_in(session: Session, engine: Engine, table: sa.Table) -> Connection:
    """One that is open comes first: a second one to its database would be a second transaction."""
    connection: Connection | None = _closest(ledger_of(session).connections, engine)
    if connection is not None:
        return connection
    try:
        default = session.get_bind(clause=sa.insert(table))
    except sa.exc.UnboundExecutionError:  # It has named binds only.
        default = None
    bind = _closest([default] if default else [], engine) or _closest([*_binds(session)], engine)
    if bind is None and default is not None and identity(default.engine) == identity(engine):
        bind = default
    if bind is None:
        where = "other databases" if default is None else repr(default.engine.url)
        raise UsageError(
            f"The session uses {where} and the outbox {engine.url!r}, so no relay would see the "
            f"rows. Give the Outbox the session's engine."
        )
    return session.connection(bind_arguments={"bind": bind})


def _closest(binds: list[Any], engine: Engine) -> Any:
    same = [each for each in binds if is_same(each.engine, engine)]
    return min(same, key=lambda each: each.engine.pool is not engine.pool, default=None)


def _binds(session: Session) -> Iterator[Engine | Connection]:
    fields = vars(session)
    yield from fields.get("binds", fields.get("_Session__binds", {})).values()  # Public in 2.1.
    if app := current_app():
        yield from engines_of(extension_of(app), app).values()
