"""How many effects and bytes a relay holds, of each task, so that no task stops the others."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable

from gevent.event import AsyncResult, Event
from gevent.lock import Semaphore

from .._sql.claims import CLAIM_BYTES, ClaimQueries
from .._sql.table import as_text
from .claim import Claim
from .connection import RelayConnection

#: An effect that has run for this many seconds may be hanging.
SLOW = 1.0
#: The bytes of large payloads that a relay holds at once.
LARGE_BYTES = 32 * 1024 * 1024
#: With this many claims waiting for those bytes, the relay claims no more of their tasks.
_MOST_WAITING = 10


class ConcurrencyLimits:
    def __init__(self, concurrency: int, on_room: Callable[[], None]) -> None:
        self._concurrency = concurrency
        self._on_room = on_room
        #: The task of each claim's running effect, and when it started.
        self.running: dict[Claim, tuple[str, float]] = {}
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
        self.running[claim] = task, time.monotonic()
        return True

    def _wait(self, task: str, bound: int) -> None:
        if task not in self._bounds:
            self._bounds[task] = Semaphore(bound)
        if not self._bounds[task].acquire(blocking=False):
            self._waiting[task] += 1
            self._on_room()  # A claim that waits does not count against `concurrency`.
            try:
                self._bounds[task].acquire()
            finally:
                self._waiting[task] -= 1

    def leave(self, claim: Claim) -> None:
        task, _ = self.running.pop(claim)
        self._counts[task] -= 1
        if task in self._bounds:
            self._bounds[task].release()

    def is_at_bound(self, task: str) -> bool:
        return task in self._bounds and self._bounds[task].locked()

    def release_waiting(self) -> None:
        """Let all that wait for a bound enter, so that they find that the relay is stopping."""
        for task, count in self._waiting.items():
            for _ in range(count):
                self._bounds[task].release()

    def room(self, held: int) -> tuple[int, set[str]]:
        """How many chains to claim beside the `held` ones, and the tasks to pass over."""
        busy = held - self._waiting.total()
        without = {task for task, count in self._counts.items() if count >= self._concurrency}
        without.update(+self._waiting)
        room = self._concurrency - busy
        if room <= 0:
            # Where slow effects fill the relay, it allows 10% more for other tasks.
            since = time.monotonic() - SLOW
            slow = [task for task, started in self.running.values() if started < since]
            without.update(slow)
            room = max(1, self._concurrency // 10) - (busy - len(slow))
        return max(room, 0), without


class PayloadBudget:
    """Decides when a claim's payloads are loaded.

    A claim of up to `CLAIM_BYTES` never waits, since `concurrency` bounds those. Nor does the first
    larger one of each task, so that any row fits and a task that hangs stops no other.
    """

    def __init__(self) -> None:
        #: The claims that are not loaded yet, oldest first.
        self.waiting: list[Claim] = []
        self._large: set[Claim] = set()

    def hold_back_unloaded(self, claims: list[Claim]) -> list[Claim]:
        """Let those of the new claims wait that lack a payload, and return the others."""
        if None not in [row.payload for claim in claims for row in claim.rows]:
            return claims
        self.waiting += [claim for claim in claims if claim.unloaded()]
        return [claim for claim in claims if not claim.unloaded()]

    def admissible(self) -> list[Claim]:
        """Those of the waiting claims that there is room for."""
        total = sum(claim.rows[0].size for claim in self._large)
        tasks = {claim.rows[0].task for claim in self._large}
        chosen = []
        for claim in self.waiting:
            head = claim.rows[0]
            if head.size > CLAIM_BYTES:
                if head.task in tasks and total + head.size > LARGE_BYTES:
                    continue
                total += head.size
                tasks.add(head.task)
            chosen.append(claim)
        return chosen

    def admit(self, claim: Claim) -> None:
        self.waiting.remove(claim)
        if claim.rows[0].size > CLAIM_BYTES:
            self._large.add(claim)

    def release(self, claims: list[Claim]) -> None:
        self._large.difference_update(claims)

    def crowded_tasks(self) -> set[str]:
        if len(self.waiting) < _MOST_WAITING:
            return set()
        return {as_text(claim.rows[0].task) for claim in self.waiting}


class Rechecks:
    """A last look at an effect with a `replace` key, which may have gone while it waited its turn.

    The claims' greenlets ask, and the relay's loop answers, since it has the connection.
    """

    def __init__(self, queries: ClaimQueries, deadline: float, wake: Event) -> None:
        self._queries = queries
        self._deadline = deadline
        self._wake = wake
        #: By the id of the row.
        self._answers: dict[int, AsyncResult[bool]] = {}

    def is_still_wanted(self, row_id: int) -> bool:
        """Wait for the loop's answer. Without one in time, the row is better given back."""
        answer: AsyncResult[bool] = AsyncResult()
        self._answers[row_id] = answer
        self._wake.set()
        return bool(answer.wait(self._deadline))

    def answer(self, connection: RelayConnection) -> None:
        ids = list(self._answers)
        if ids:
            wanted = connection.run(self._queries.still_newest, ids)
            for row_id in ids:
                self._answers.pop(row_id).set(row_id in wanted)
