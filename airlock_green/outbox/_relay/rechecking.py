"""A last look at an effect with a `replace` key, which may have gone since it was claimed.

Where a task has a `concurrency`, its claims can wait long for their turn.
"""

from __future__ import annotations

from gevent.event import AsyncResult, Event

from .._sql.claims import ClaimQueries
from .connection import RelayConnection


class Rechecks:
    """The claims' greenlets ask, and the relay's loop answers, since it has the connection."""

    def __init__(self, statements: ClaimQueries, deadline: float, wake: Event) -> None:
        self._statements = statements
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
            wanted = connection.run(self._statements.still_newest, ids)
            for row_id in ids:
                self._answers.pop(row_id).set(row_id in wanted)
