"""Deadlines for a relay's waits, by a clock that stands still while the hub is blocked.

A plain Timeout would fire after an effect had blocked the hub, though the answer had long arrived.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import gevent

from ..._process import OwnerProcess

T = TypeVar("T")

TICK = 0.1


class _Overdue(BaseException):
    """Not an Exception, so that no driver takes it for an error of its socket."""


class Watchdog:
    """While it is entered, it ticks in this thread's hub. `on_tick` must not wait."""

    def __init__(self, on_tick: Callable[[], None] = lambda: None) -> None:
        self._on_tick = on_tick
        self._owner = OwnerProcess()
        #: Seconds for which the hub has run, and when it last did by `time.monotonic()`.
        self.hub_time = 0.0
        self.ticked_at = time.monotonic()
        #: By `time.monotonic()`, when every wait ends, however much time it has left.
        self.cut_off = math.inf
        #: Each waiting greenlet, with its deadline in hub time.
        self._deadlines: dict[Any, float] = {}

    def __enter__(self) -> Watchdog:
        self._timer = gevent.get_hub().loop.timer(TICK, TICK)
        self._timer.start(self._tick)
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.close()

    def call(self, seconds: float, wait: Callable[..., T], *args: Any) -> T:
        """Return ``wait(*args)``, or interrupt it after `seconds` and raise TimeoutError."""
        greenlet, started = gevent.getcurrent(), time.monotonic()
        self._deadlines[greenlet] = self.hub_time + seconds
        try:
            return wait(*args)
        except _Overdue:
            raise TimeoutError(f"no answer for {time.monotonic() - started:.1f} s") from None
        finally:
            del self._deadlines[greenlet]

    def _tick(self) -> None:
        if not self._owner.is_current:
            self._timer.stop()
            return
        now = time.monotonic()
        self.hub_time += min(now - self.ticked_at, 3 * TICK)
        self.ticked_at = now
        self._on_tick()
        for greenlet in list(self._deadlines):
            deadline = self._deadlines.get(greenlet)
            # Again at each tick, since a driver that cleans up may begin another wait.
            if deadline is not None and (self.hub_time > deadline or now > self.cut_off):
                greenlet.throw(_Overdue())
