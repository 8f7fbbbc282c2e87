"""One claim: the first rows of a chain, from when a relay takes them until it has let them go.

A claim passes through these states, and skips those that it does not need:

1. Loading. It waits for its large payloads, until the relay has room for their bytes.
2. Running. Its effects run in order. Each starts only while the lease is known to last.
3. Over. No more of its effects will start: all have run, one has failed, the relay is stopping, or
   the lease has run out.
4. Recorded. Delivered rows are deleted, the others are given back, and the relay forgets it.

The relay owns the rows from the first state to the last, as long as it renews the lease. If another
relay takes them, the claim is lost: it starts nothing more, and writes nothing.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from .._sql.claims import FailedAttempt, Progress, Row


@dataclass(eq=False, slots=True)
class Claim:
    """Others read its attributes. Only `lease_until` is theirs to set."""

    rows: list[Row]
    token: str
    #: Both are by `time.monotonic()`. The lease in the database ends no earlier than this one.
    made: float
    lease_until: float
    #: The index of the first row that has not run.
    next: int = 0
    #: Whether no more of its effects will run. Its greenlet may still be logging.
    is_over: bool = False
    is_lost: bool = False
    #: The rows that have run since the last write, and those of them that hold a `once` key.
    _done: tuple[int, ...] = ()
    _keyed: tuple[int, ...] = ()
    _failed: FailedAttempt | None = None

    def unloaded(self) -> list[int]:
        """The rows whose payloads are still in the database."""
        return [row.id for row in self.rows if row.payload is None]

    def load(self, payloads: Mapping[int, str | bytes]) -> None:
        self.rows = [row._replace(payload=payloads.get(row.id, row.payload)) for row in self.rows]

    def deliver(self, keeps_key: bool) -> None:
        """The next row has run. With `keeps_key` it stays in the table, to hold its `once` key."""
        row = self.rows[self.next]
        self._done += (row.id,)
        if keeps_key:
            self._keyed += (row.id,)
        self.next += 1
        self.is_over = row is self.rows[-1]

    def fail(self, failed: FailedAttempt) -> None:
        """The next row has failed, so those behind it must wait."""
        self._failed = failed
        self.next += 1
        self.is_over = True

    def end(self) -> None:
        """The rows that have not run are to be given back."""
        self.is_over = True

    def lose(self) -> None:
        """Another relay has the rows. An effect that is running goes on to its end."""
        self.is_lost = True
        self.lease_until = -math.inf

    def progress(self) -> Progress:
        """What the database has yet to be told."""
        rows, done, keyed = self.rows, self._done, self._keyed
        head = rows[0]
        if not self.is_over:
            return Progress(head.chain, self.token, done, keyed, running=rows[self.next].id)
        untried = rows[self.next :]
        if not (untried or self._failed) and rows[-1].position == head.last:
            return Progress(head.chain, self.token, done, keyed)
        return Progress(
            head.chain,
            self.token,
            done,
            keyed,
            failed=self._failed,
            untried=[row.id for row in untried],
            needs_head=True,
            position=head.position,
        )

    def record(self, progress: Progress) -> None:
        """The database has been told of `progress`, and the claim goes on."""
        self._done = self._done[len(progress.done) :]
        self._keyed = self._keyed[len(progress.keyed) :]
