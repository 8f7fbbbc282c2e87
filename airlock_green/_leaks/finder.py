"""Turning the watch on and off."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._core import Host
from . import children, clients, flask_requests
from .patches import Patches
from .watching import Guard, Leak, listeners, state_here

#: How long the end of a watch waits for the threads and greenlets that watched code started.
GRACE_SECONDS = 1.0


class _Installation:
    """The patches, which are in place while anybody needs them."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._users = 0
        self._patches: Patches | None = None

    def acquire(self) -> None:
        with self._lock:
            self._users += 1
            if self._patches is None:
                self._patches = Patches(
                    [*clients.PATCHES, *children.PATCHES, *flask_requests.PATCHES]
                )

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._patches is not None:
                self._patches.remove()
                self._patches = None


_installation = _Installation()


class Collector:
    """A listener that hands each leak to `found`."""

    def __init__(self, found: Callable[[Leak], None]) -> None:
        self.found = found
        self.children: list[weakref.ref[object]] = []

    def started(self, child: object) -> None:
        self.children.append(weakref.ref(child))


@contextmanager
def listening(collector: Collector) -> Iterator[None]:
    _installation.acquire()
    listeners.append(collector)
    try:
        yield
    finally:
        listeners.remove(collector)
        state_here().call = None
        _installation.release()


@contextmanager
def find_leaks() -> Iterator[list[Leak]]:
    """List the side effects that scopes and Flask requests make directly during the block.

    It watches the whole process, and stops no call. The block's end waits up to a second for the
    threads and greenlets that those scopes started.
    """
    leaks: list[Leak] = []
    with listening(collector := Collector(leaks.append)):
        yield leaks
        children.wait_for((child() for child in collector.children), GRACE_SECONDS)


def guard(host: Host, refuses: bool) -> Guard:
    """A watcher for an app's scopes. The patches then stay until the process ends."""
    _installation.acquire()
    return Guard(host, refuses)
