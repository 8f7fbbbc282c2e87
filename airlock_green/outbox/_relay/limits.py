"""How many effects a relay runs, and of which tasks, so that no task stops the others."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable

from gevent.lock import Semaphore

from .._sql.claiming import Claim

#: An effect that has run for this many seconds may be hanging.
SLOW = 1.0


class ConcurrencyLimits:
    def __init__(self, concurrency: int, on_room: Callable[[], None]) -> None:
        self._concurrency = concurrency
        self._on_room = on_room
        #: The task of each claim's running effect, and when it started.
        self._running: dict[Claim, tuple[str, float]] = {}
        self._counts: Counter[str] = Counter()
        self._waiting: Counter[str] = Counter()
        self._bounds: dict[str, Semaphore] = {}

    def enter(self, claim: Claim, task: str, bound: int | None) -> bool:
        """Wait for the task's `bound`. False if the task has so many here that the row must go."""
        if self._counts[task] >= self._concurrency:
            return False
        self._counts[task] += 1
        if bound is not None:
            try:
                self._wait(task, bound)
            except BaseException:
                self._counts[task] -= 1
                raise
        self._running[claim] = task, time.monotonic()
        return True

    def _wait(self, task: str, bound: int) -> None:
        if task not in self._bounds:
            self._bounds[task] = Semaphore(bound)
        if not self._bounds[task].acquire(blocking=False):
            self._waiting[task] += 1
            self._on_room()  # One that waits takes no place.
            try:
                self._bounds[task].acquire()
            finally:
                self._waiting[task] -= 1

    def leave(self, claim: Claim) -> None:
        task, _ = self._running.pop(claim)
        self._counts[task] -= 1
        if task in self._bounds:
            self._bounds[task].release()

    def room(self, held: int) -> tuple[int, list[str]]:
        """How many chains to claim beside the `held` ones, and the tasks to pass over."""
        busy = held - self._waiting.total()
        without = {task for task, count in self._counts.items() if count >= self._concurrency}
        without.update(+self._waiting)
        room = self._concurrency - busy
        if room <= 0:
            # Where slow effects fill the relay, the other tasks get a few places beyond them.
            since = time.monotonic() - SLOW
            slow = [task for task, started in self._running.values() if started < since]
            without.update(slow)
            room = max(1, self._concurrency // 10) - (busy - len(slow))
        return max(room, 0), sorted(without)
