"""A relay that lives in a web worker, on a greenlet."""

from __future__ import annotations

import os
from collections.abc import Callable

import gevent
from gevent.event import Event

from ..._core.errors import UsageError
from ..._core.outcome import logger
from ..._greenlets.hub import at_exit, hub_will_run
from .._apps import Apps, Store
from .delivering import RelayOptions
from .loop import LONGEST_PAUSE
from .pool_quota import share_pool

Run = Callable[[Store, RelayOptions, bool, Callable[[], bool]], int]


class EmbeddedRelay:
    def __init__(self, apps: Apps, run: Run) -> None:
        self._apps = apps
        self._run = run
        self._started: set[tuple[Store, int]] = set()

    def start(self, options: RelayOptions) -> None:
        store = self._apps.store()
        if (store, os.getpid()) in self._started:
            return
        if not hub_will_run():
            raise UsageError(
                "No gevent hub runs in this process, so a relay here would deliver nothing. Use "
                "gunicorn's gevent worker, or run the relay as a command."
            )
        self._started.add((store, os.getpid()))
        stop = Event()

        def keep_relaying() -> None:
            while not stop.is_set():
                try:
                    share_pool(store.database.engine)
                    for app in self._apps.using(store):
                        for engine in app.engines():
                            share_pool(engine)
                    self._run(store, options, False, stop.is_set)
                except Exception:
                    logger.exception("The relay failed, and starts again")
                    stop.wait(LONGEST_PAUSE)

        def finish() -> None:
            stop.set()
            greenlet.join(options.grace + LONGEST_PAUSE)

        greenlet = gevent.spawn(keep_relaying)
        at_exit(finish)
