"""Renewing leases from a real thread, so that an effect that blocks the hub keeps its claim."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager

import sqlalchemy as sa
from gevent import monkey
from gevent.threadpool import ThreadPool

from ..db._sqlite import is_in_memory
from ._claims import Claim, Claims

_native_lock = monkey.get_original("_thread", "allocate_lock")


@contextmanager
def renewing(
    engine: sa.Engine, claims: Claims, held: Collection[Claim], lease: float
) -> Iterator[list[Exception]]:
    """Renew what is in `held` three times a lease. Yields a list that receives its errors."""
    errors: list[Exception] = []
    if is_in_memory(engine):  # A second connection would be a second database.
        yield errors
        return
    # A pool of its own: the effects may have taken all of the app's connections.
    own = sa.Engine(
        engine.pool.recreate(),
        engine.dialect,
        engine.url,
        execution_options=engine.get_execution_options(),
    )
    stopped = _native_lock()
    stopped.acquire()

    def renew() -> None:
        try:
            while not stopped.acquire(timeout=lease / 3):
                # Each `list()` is atomic. `left` is read first, since a row moves on to `done`.
                now_held = list(held)
                ids = [row.id for claim in now_held for row in list(claim.left)]
                ids += [id for claim in now_held for id in list(claim.done)]
                ids += [claim.setback.id for claim in now_held if claim.setback]
                try:
                    if ids:
                        with own.begin() as connection:
                            claims.renew(connection, ids, list({c.token for c in now_held}))
                except Exception as error:
                    errors.append(error)  # Logging's locks belong to the other thread's hub.
        finally:
            own.dispose()

    thread = ThreadPool(1)
    renewer = thread.spawn(renew)
    try:
        yield errors
    finally:
        stopped.release()
        renewer.wait(lease)
        if renewer.ready():
            thread.kill()
