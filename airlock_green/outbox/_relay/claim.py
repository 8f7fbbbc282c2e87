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

from .._sql.claiming import FailedAttempt, Progress, Row


class Claim:
    __slots__ = (
        "_delivered",
        "_failed",
        "_has_ended",
        "_keyed",
        "_recorded",
        "is_lost",
        "lease_until",
        "made",
        "rows",
        "token",
    )

    def __init__(self, rows: list[Row], token: str, made: float, lease_until: float) -> None:
        self.rows = rows
        self.token = token
        #: Both are by `time.monotonic()`. The lease in the database ends no earlier than this one.
        self.made = made
        self.lease_until = lease_until
        self.is_lost = False
        #: How many of the rows have run, and how many of those the database knows of.
        self._delivered = self._recorded = 0
        self._keyed: tuple[int, ...] = ()
        self._failed: FailedAttempt | None = None
        self._has_ended = False

    @property
    def next_row(self) -> Row:
        return self.rows[self._delivered]

    @property
    def is_over(self) -> bool:
        """Whether no more of its effects will run. Its greenlet may still be logging."""
        return self._has_ended or self._delivered == len(self.rows)

    @property
    def unloaded(self) -> list[int]:
        """The rows whose payloads are still in the database."""
        return [row.id for row in self.rows if row.payload is None]

    def load(self, payloads: Mapping[int, str | bytes]) -> None:
        self.rows = [row._replace(payload=payloads.get(row.id, row.payload)) for row in self.rows]

    def deliver(self, keeps_key: bool) -> None:
        """The next row has run. With `keeps_key` it stays in the table, to hold its `once` key."""
        if keeps_key:
            self._keyed += (self.next_row.id,)
        self._delivered += 1

    def fail(self, failed: FailedAttempt) -> None:
        """The next row has failed, so those behind it must wait."""
        self._failed = failed
        self._has_ended = True

    def end(self) -> None:
        """The rows that have not run are to be given back."""
        self._has_ended = True

    def lose(self) -> None:
        """Another relay has the rows. An effect that is running goes on to its end."""
        self.is_lost = True
        self.lease_until = -math.inf

    def progress(self) -> Progress:
        """What the database has yet to be told."""
        rows, delivered = self.rows, self._delivered
        head = rows[0]
        done = [row.id for row in rows[self._recorded : delivered]]
        keyed = self._keyed and [id for id in done if id in self._keyed]
        if not self.is_over:
            return Progress(head.chain, self.token, done, keyed, running=rows[delivered].id)
        if delivered == len(rows) and rows[-1].position == head.last:
            return Progress(head.chain, self.token, done, keyed)
        first_untried = delivered if self._failed is None else delivered + 1
        untried = [row.id for row in rows[first_untried:]]
        return Progress(
            head.chain, self.token, done, keyed, None, self._failed, untried, needs_head=True
        )

    def record(self, progress: Progress) -> None:
        """The database has been told of `progress`."""
        self._recorded += len(progress.done)
