"""The table in which each relay says that it is alive. It is for operators: no claim reads it."""

from __future__ import annotations

import os
import socket

import sqlalchemy as sa
from sqlalchemy.engine import Connection

from .._records import LiveRelay
from .database import Database
from .dialect import unlocked
from .table import as_datetime

#: Seconds between two heartbeats of a relay.
INTERVAL = 10.0
#: A relay counts as alive until it has missed this many seconds' worth.
_ALIVE_FOR = 3 * INTERVAL


def send(connection: Connection, database: Database, relay_id: str) -> bool:
    """Record that this relay is alive. Returns False if the table is missing or not granted."""
    relays, now = database.relays, database.dialect.now
    if not database.can_write(connection, relays):
        return False
    times = {"seen_at": now, "expires_at": now + _ALIVE_FOR}
    renewal = sa.update(relays).where(relays.c.id == relay_id).values(times)
    if connection.execute(renewal).rowcount:
        return True
    _forget_the_dead(connection, database)
    host = socket.gethostname().encode("ascii", "replace").decode()[:255]
    newcomer = {"id": relay_id, "host": host, "pid": os.getpid(), "started_at": now, **times}
    connection.execute(sa.insert(relays).values(newcomer))
    return True


def _forget_the_dead(connection: Connection, database: Database) -> None:
    """A relay that is killed leaves its row behind, so each new one clears such rows."""
    relays = database.relays
    expired = sa.select(relays.c.id).where(relays.c.expires_at < database.dialect.now)
    # Relays often start together, and none should wait for another here.
    for relay_id in connection.execute(unlocked(expired)).scalars().all():
        connection.execute(sa.delete(relays).where(relays.c.id == relay_id))


def end(connection: Connection, database: Database, relay_id: str) -> None:
    """Record that this relay has stopped."""
    relays = database.relays
    if database.can_write(connection, relays):
        connection.execute(sa.delete(relays).where(relays.c.id == relay_id))


def live_relays(connection: Connection, database: Database) -> list[LiveRelay] | None:
    """None if the table is missing or not granted."""
    relays = database.relays
    c = relays.c
    query = sa.select(c.host, c.pid, c.seen_at).where(c.expires_at >= database.dialect.now)
    if not database.can_read(connection, relays):
        return None
    rows = connection.execute(query.order_by(c.host, c.pid)).all()
    return [
        LiveRelay(host=host, pid=pid, last_heartbeat=as_datetime(seen_at))
        for host, pid, seen_at in rows
    ]
