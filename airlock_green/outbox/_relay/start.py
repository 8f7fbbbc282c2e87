"""Putting a relay together, to run in the foreground or inside a web worker."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from typing import Any

from ..._errors import UsageError
from ..._greenlets.hub import hub_will_run
from ..._greenlets.threads import Threads
from ..._process import PerProcess
from ...db._writes import is_in_memory
from .._apps import Apps, Store
from .._payload.encryption import Encryption
from .deliverer import Deliverer
from .effect_runner import EffectRunner
from .embedded import EmbeddedRelay
from .logs import RelayLog
from .options import RelayOptions
from .pool_quota import share_pool
from .relay import Relay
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
                store.database,
                deliverer,
                options,
                once_window=self._once_window,
                once=once,
                should_stop=should_stop,
            ).run()
        return deliverer.delivered
