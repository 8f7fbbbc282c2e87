"""Putting a relay together, to run in the foreground or inside a web worker."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any
from weakref import WeakMethod, WeakSet

import gevent

from ..._errors import UsageError
from ..._greenlets import gunicorn
from ..._greenlets.forks import not_in_forks
from ..._greenlets.hub import at_exit, hub_will_run
from ..._greenlets.threads import Threads, native_sleep
from ..._process import PerProcess
from ...db._writes import is_in_memory
from .._apps import Apps, Store
from .._payload.encryption import Encryption
from .deliverer import Deliverer
from .effect_runner import EffectRunner
from .leases import start_thread_with_hub
from .logs import RelayLog
from .options import RelayOptions
from .pool_quota import share_pool
from .relay import LONGEST_PAUSE, Relay
from .resources import RelayResources


@dataclass(eq=False)
class RelayStarter:
    """Starts the relays of one outbox."""

    #: The sender of the relays' signals.
    outbox: object
    apps: Apps
    make_runner: Callable[[Store], EffectRunner]
    encryption: Encryption
    once_window: float

    def __post_init__(self) -> None:
        self._embedded = PerProcess(dict[Store, EmbeddedRelay])

    def run(self, options: Mapping[str, Any], once: bool, should_stop: Callable[[], bool]) -> int:
        """Run a relay here, and return how many effects it delivered."""
        chosen, store = RelayOptions(**options), self.apps.store()
        _apps_kept_alive = self.apps.using(store)  # The relay itself holds them weakly.
        return self._run(store, chosen, should_stop, once=once)

    def embed(
        self, options: Mapping[str, Any], may_use_thread: bool = False, user: object = None
    ) -> None:
        """Run a relay beside this process's requests, unless one is running already.

        It ends once each `user`, which is an app, has been freed. With none it runs for good.
        """
        chosen, store = RelayOptions(**options), self.apps.store()
        running = self._embedded.get()
        earlier = running.get(store)
        if earlier is not None and earlier.add_user(user, self.apps.using(store)):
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

        log = RelayLog(lambda: self.make_runner(store).host_of(None))
        embedded = EmbeddedRelay(relay, chosen.grace, log, forget=lambda: running.pop(store, None))
        embedded.add_user(user, self.apps.using(store))
        if running.setdefault(store, embedded) is embedded:  # Two threads may come at once.
            embedded.start(in_thread)

    def has_embedded(self, store: Store) -> bool:
        return store in self._embedded.get()

    def _share_pools(self, store: Store) -> None:
        share_pool(store.database.engine)
        for app in self.apps.using(store):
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
            runner = self.make_runner(store)
            deliverer = Deliverer(
                sender=self.outbox,
                effects=runner,
                encryption=self.encryption,
                options=options,
                resources=resources,
                threads=threads,
            )
            Relay(
                database=store.database,
                deliverer=deliverer,
                options=options,
                once_window=self.once_window,
                once=once,
                should_stop=should_stop,
            ).run()
        return deliverer.delivered


@dataclass(eq=False)
class EmbeddedRelay:
    """Keeps a relay running until its worker is told to stop, its process exits or its apps go."""

    #: It runs until the function that it is given returns true.
    relay: Callable[[Callable[[], bool]], object]
    grace: float
    log: RelayLog
    #: Is called when the last app has been freed, so that the next one starts a new relay.
    forget: Callable[[], object]

    def __post_init__(self) -> None:
        self._worker = gunicorn.current_worker()
        self._is_exiting = False
        self._users: WeakSet[object] = WeakSet()
        self._is_unused = False
        self._kept_alive: Sequence[object] = ()

    def add_user(self, user: object, apps: Sequence[object]) -> bool:
        """Returns False if the relay is ending. With no user, it and `apps` stay for good."""
        if user is None:
            user, self._kept_alive = self, apps
        self._users.add(user)
        return not self._is_unused

    def start(self, in_thread: bool) -> None:
        if in_thread:
            self._is_running = start_thread_with_hub(self._keep_relaying)
        else:
            greenlet = gevent.spawn(self._keep_relaying)
            self._is_running = lambda: not greenlet.dead
        weak_finish = WeakMethod(self._finish)

        @at_exit
        def finish_if_running() -> None:
            if (finish := weak_finish()) is not None:
                finish(native_sleep if in_thread else gevent.sleep)

    def _should_stop(self) -> bool:
        if not (self._users or self._is_unused):
            self._is_unused = True
            self.forget()
        is_told = self._is_exiting or (self._worker is not None and not self._worker.alive)
        return is_told or self._is_unused

    @not_in_forks()
    def _keep_relaying(self) -> None:
        last_error = None
        while not self._should_stop():
            try:
                self.relay(self._should_stop)
            except Exception as error:
                if repr(error) != last_error:  # A table may be missing for a long time.
                    last_error = repr(error)
                    self._report(error)
                self._pause()

    def _report(self, error: Exception) -> None:
        message = "The relay failed, and starts again every %g s: %s"
        details = None if isinstance(error, UsageError) else error
        self.log.say(logging.ERROR, message, LONGEST_PAUSE, error, error=details)

    def _pause(self) -> None:
        until = time.monotonic() + LONGEST_PAUSE
        while time.monotonic() < until and not self._should_stop():
            gevent.sleep(0.1)

    def _finish(self, sleep: Callable[[float], None]) -> None:
        self._is_exiting = True
        give_up = time.monotonic() + self.grace + LONGEST_PAUSE
        while self._is_running() and time.monotonic() < give_up:
            sleep(0.005)
