"""Renewing leases from a real thread, so that an effect that blocks the hub keeps its claim."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from gevent import monkey
from gevent.threadpool import ThreadPool

from ...db._sqlite import is_in_memory
from .._sql.claiming import Claim, Claims
from .._sql.database import Database
from .connection import open_relay_connection

_native_lock = monkey.get_original("_thread", "allocate_lock")


@contextmanager
def renewing(
    database: Database, claims: Claims, held: Collection[Claim], lease: float
) -> Iterator[list[Exception]]:
    """Renew what is in `held` three times a lease. Yields a list that receives its errors."""
    errors: list[Exception] = []
    if is_in_memory(database.engine):  # Its one connection is not for another thread.
        yield errors
        return
    stopped = _native_lock()
    stopped.acquire()

    def renew() -> None:
        while not stopped.acquire(timeout=lease / 3):
            # Each `list()` is atomic. `left` is read first, since a row moves on to `done`.
            now_held = list(held)
            ids = [row.id for claim in now_held for row in list(claim.left)]
            ids += [id for claim in now_held for id in list(claim.done)]
            ids += [claim.failed_attempt.id for claim in now_held if claim.failed_attempt]
            try:
                if ids:
                    with (
                        open_relay_connection(database) as channel,
                        channel.transaction() as connection,
                    ):
                        claims.renew(connection, ids, list({c.token for c in now_held}))
            except Exception as error:
                errors.append(error)  # Logging's locks belong to the other thread's hub.

    thread = ThreadPool(1)
    renewer = thread.spawn(renew)
    try:
        yield errors
    finally:
        stopped.release()
        renewer.wait(lease)
        if renewer.ready():
            thread.kill()
