"""One try at one row, and what each kind of failure means for the row."""

from __future__ import annotations

import random
import time

from .._delivery import Delivery
from .._sql.claims import ASKED_FOR_LATER, FailedAttempt
from .._sql.setbacks import Setbacks, without_setbacks
from .._sql.table import as_text
from .._tasks import TaskOptions
from .claim import Claim
from .options import RelayOptions

#: After this many tries, a lapsed lease counts as a failure: the effect may be what kills relays.
#: The jitter of the backoff then parts it from the effects that only died beside it, which is why
#: none becomes a dead letter in this way before twice as many tries.
SUSPECT_AFTER = 3
#: Seconds for which an effect is retried after failures that are not its own.
LONGEST_POSTPONEMENT = 86_400

_NO_SETBACKS = Setbacks()


class Attempt:
    """The try at a claim's next row. Each method for a failure returns what to write to the row."""

    __slots__ = (
        "_options",
        "_relay",
        "_setbacks",
        "claim",
        "delivery",
        "not_after",
        "row",
        "started",
        "task",
    )

    def __init__(self, claim: Claim, task: str, options: TaskOptions, relay: RelayOptions) -> None:
        self.claim = claim
        self.row = row = claim.rows[claim.next]
        self.task = task
        self._options, self._relay = options, relay
        self._setbacks = Setbacks.read(as_text(row.error)) if row.error else _NO_SETBACKS
        # A try that was cut short uses up no attempt, but the effect must know that it began.
        number = row.attempts + self._setbacks.interrupted
        self.delivery = Delivery(as_text(row.delivery_id), number)
        self.started = time.monotonic()
        #: By the database's clock. It is known once the payload is read.
        self.not_after: float | None = None

    @property
    def waited(self) -> float:
        """The row's age at the start of this try."""
        return max(self.row.age, 0.0) + self.started - self.claim.made

    @property
    def may_kill_relays(self) -> bool:
        return self.row.lapsed and self.row.attempts > SUSPECT_AFTER

    def is_too_late(self, seconds: float = 0) -> bool:
        """Whether the effect may not start so many seconds from now."""
        if self.not_after is None:
            return False
        return self.row.claimed_at + time.monotonic() - self.claim.made + seconds > self.not_after

    def expired(self) -> FailedAttempt:
        why = "The effect was not started, because its not_after had passed"
        if self.row.error:
            why += f". Its last error: {without_setbacks(as_text(self.row.error))}"
        return FailedAttempt(self.row.id, self.row.attempts - 1, _storable(why), None)

    def failed(self, why: str) -> FailedAttempt:
        """The effect's own failure, which uses up the attempt."""
        return self._use_up(why, self.row.attempts, self._max_attempts())

    def killed_its_relay(self) -> FailedAttempt:
        why = "The relay died, or lost its lease, while it held this effect"
        limit = max(self._max_attempts(), 2 * SUSPECT_AFTER)
        return self._use_up(why, self.row.attempts - 1, limit)

    def hopeless(self, why: str) -> FailedAttempt:
        """A dead letter at once."""
        return FailedAttempt(self.row.id, self.row.attempts, _storable(why), None)

    def asked_for_later(self, seconds: float) -> FailedAttempt:
        setbacks = Setbacks(interrupted=self._setbacks.interrupted)
        return self._retry(ASKED_FOR_LATER, self.row.attempts - 1, setbacks, seconds)

    def postponed(self, why: str) -> FailedAttempt:
        """A failure that is not the effect's own."""
        before, age = self._setbacks, self.waited + time.monotonic() - self.started
        since = before.since if before.postponed else int(age) + 1
        if age - since >= LONGEST_POSTPONEMENT:
            return self.hopeless(why)
        setbacks = before._replace(postponed=before.postponed + 1, since=since)
        return self._retry(why, self.row.attempts - 1, setbacks, self._backoff(setbacks.postponed))

    def cut_short(self) -> FailedAttempt:
        why = "The effect was cut short, because its relay was stopping"
        setbacks = self._setbacks._replace(interrupted=self._setbacks.interrupted + 1)
        delay = self._backoff(setbacks.interrupted)
        return self._retry(why, self.row.attempts - 1, setbacks, delay)

    def _use_up(self, why: str, used: int, limit: int) -> FailedAttempt:
        if used >= limit:
            return FailedAttempt(self.row.id, used, _storable(why), None)
        setbacks = Setbacks(interrupted=self._setbacks.interrupted)
        return self._retry(why, used, setbacks, self._backoff(used))

    def _retry(self, why: str, used: int, setbacks: Setbacks, delay: float) -> FailedAttempt:
        if self.is_too_late(delay):
            why = f"The effect's next try would come after its not_after. Its last error: {why}"
            return FailedAttempt(self.row.id, used, _storable(why), None)
        return FailedAttempt(self.row.id, used, setbacks.added_to(_storable(why)), delay)

    def _max_attempts(self) -> int:
        return self._options.max_attempts or self._relay.max_attempts

    def _backoff(self, failures: int) -> float:
        first, longest = self._options.backoff, self._options.max_backoff
        if first is None:
            first = self._relay.backoff
        if longest is None:
            longest = self._relay.max_backoff
        return min(first * 2.0 ** min(failures - 1, 60), longest) * random.uniform(0.5, 1)


def _storable(text: str) -> str:
    """PostgreSQL's text takes no NUL, and no driver takes a lone surrogate."""
    return text[:2000].encode(errors="backslashreplace").decode().replace("\0", "\\x00")
