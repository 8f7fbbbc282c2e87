"""Putting a relay together, to run in the foreground or inside a web worker."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from typing import Any

import gevent

from ..._errors import UsageError
from ..._greenlets import gunicorn
from ..._greenlets.forks import not_in_forks
from ..._greenlets.hub import at_exit, hub_will_run
from ..._greenlets.threads import Threads, native_sleep, start_native_thread
from ..._process import PerProcess
from ...db._writes import is_in_memory
from .._apps import Apps, Store
from .._payload.encryption import Encryption
from .deliverer import Deliverer
from .effect_runner import EffectRunner
from .logs import RelayLog
from .options import RelayOptions
from .pool_quota import share_pool
from .relay import LONGEST_PAUSE, Relay
from .resources import RelayResources


class RelayStarter:
    """Starts the relays of one outbox."""

    def __init__(
        self,
        outbox: object,
        apps: Apps,
        make_runner: Callable[[Store], EffectRunner],
        encryption: Encryption,
        once_window: float,
    ) -> None:
        self._outbox = outbox
        self._apps = apps
        self._make_runner = make_runner
        self._encryption = encryption
        self._once_window = once_window
        self._embedded = PerProcess(dict[Store, EmbeddedRelay])

    def run(self, options: Mapping[str, Any], once: bool, should_stop: Callable[[], bool]) -> int:
        """Run a relay here, and return how many effects it delivered."""
        chosen = RelayOptions(**options)
        return self._run(self._apps.store(), chosen, should_stop, once=once)

    def embed(self, options: Mapping[str, Any], may_use_thread: bool = False) -> None:
        """Run a relay beside this process's requests, unless one is running already."""
        chosen, store = RelayOptions(**options), self._apps.store()
        running = self._embedded.get()
        if store in running:
            return
        in_thread = not hub_will_run()
        if in_thread and not may_use_thread:
            raise UsageError(
                "No gevent hub runs in this process, so a relay here would deliver nothing. Use "
                "gunicorn's gevent worker, or run the relay as a command."
            )
        if in_thread and is_in_memory(store.database.engine):
            raise UsageError(
                "The database is SQLite in memory, whose one connection a relay's thread cannot "
                "share with the requests. Keep the database in a file."
            )

        def relay(should_stop: Callable[[], bool]) -> None:
            self._share_pools(store)
            self._run(store, chosen, should_stop, in_threads=in_thread)

        log = RelayLog(lambda: self._make_runner(store).host_of(None))
        embedded = EmbeddedRelay(relay, chosen.grace, log)
        if running.setdefault(store, embedded) is embedded:  # Two threads may come at once.
            embedded.start(in_thread)

    def has_embedded(self, store: Store) -> bool:
        return store in self._embedded.get()

    def _share_pools(self, store: Store) -> None:
        share_pool(store.database.engine)
        for app in self._apps.using(store):
            for engine in app.engines():
                share_pool(engine)

    def _run(
        self,
        store: Store,
        options: RelayOptions,
        should_stop: Callable[[], bool],
        *,
        once: bool = False,
        in_threads: bool = False,
    ) -> int:
        with (
            RelayResources() as resources,
            closing(Threads()) if in_threads else nullcontext() as threads,
        ):
            runner = self._make_runner(store)
            deliverer = Deliverer(
                sender=self._outbox,
                effects=runner,
                encryption=self._encryption,
                options=options,
                resources=resources,
                threads=threads,
            )
            Relay(
                database=store.database,
                deliverer=deliverer,
                options=options,
                once_window=self._once_window,
                once=once,
                should_stop=should_stop,
            ).run()
        return deliverer.delivered


class EmbeddedRelay:
    """Keeps a relay running until its worker is told to stop, or its process exits."""

    def __init__(
        self, relay: Callable[[Callable[[], bool]], object], grace: float, log: RelayLog
    ) -> None:
        """`relay` runs until the function that it is given returns true."""
        self._relay = relay
        self._grace = grace
        self._log = log
        self._worker = gunicorn.current_worker()
        self._is_exiting = False
        self._has_ended = False

    def start(self, in_thread: bool) -> None:
        if in_thread:
            start_native_thread(self._keep_relaying, ())
        else:
            gevent.spawn(self._keep_relaying)
        at_exit(lambda: self._finish(native_sleep if in_thread else gevent.sleep))

    def _should_stop(self) -> bool:
        return self._is_exiting or (self._worker is not None and not self._worker.alive)

    def _keep_relaying(self) -> None:
        last_error = None
        try:
            with not_in_forks():
                while not self._should_stop():
                    try:
                        self._relay(self._should_stop)
                    except Exception as error:
                        if repr(error) != last_error:  # A table may be missing for a long time.
                            last_error = repr(error)
                            self._report(error)
                        self._pause()
        finally:
            self._has_ended = True

    def _report(self, error: Exception) -> None:
        message = "The relay failed, and starts again every %g s: %s"
        details = None if isinstance(error, UsageError) else error
        self._log.say(logging.ERROR, message, LONGEST_PAUSE, error, error=details)

    def _pause(self) -> None:
        until = time.monotonic() + LONGEST_PAUSE
        while time.monotonic() < until and not self._should_stop():
            gevent.sleep(0.1)

    def _finish(self, sleep: Callable[[float], None]) -> None:
        self._is_exiting = True
        give_up = time.monotonic() + self._grace + LONGEST_PAUSE
        while not self._has_ended and time.monotonic() < give_up:
            sleep(0.005)
