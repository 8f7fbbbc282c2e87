"""One try at one row, and what each kind of failure means for the row."""

from __future__ import annotations

import time
from contextvars import ContextVar
from random import SystemRandom

from .._delivery import Delivery, NotDeliverableYet
from .._payload.encryption import is_encrypted
from .._payload.formats import Call
from .._sql.claims import ASKED_FOR_LATER, FailedAttempt
from .._sql.table import Setbacks, as_text, without_setbacks
from .._tasks import TaskOptions
from .claim import Claim
from .options import RelayOptions
from .resources import RelayResources

#: After this many tries, a lapsed lease counts as a failure: the effect may be what kills relays.
#: The jitter of the backoff then parts it from the effects that only died beside it, which is why
#: none becomes a dead letter in this way before twice as many tries.
SUSPECT_AFTER = 3
#: Seconds for which an effect is retried after failures that are not its own.
LONGEST_POSTPONEMENT = 86_400

_NO_SETBACKS = Setbacks()
_LONGEST_ERROR = 2000
_jitter = SystemRandom().uniform

#: Set only in a relay, for the library's own tasks.
current_attempt: ContextVar[Attempt | None] = ContextVar("airlock_green.attempt", default=None)


class Attempt:
    """The try at a claim's next row. Each method for a failure returns what to write to the row."""

    def __init__(
        self,
        claim: Claim,
        task: str,
        options: TaskOptions,
        relay: RelayOptions,
        resources: RelayResources,
    ) -> None:
        self.claim = claim
        self.row = row = claim.rows[claim.next]
        self.task = task
        self._options, self._relay = options, relay
        self.resources = resources
        self._setbacks = Setbacks.read(as_text(row.error)) if row.error else _NO_SETBACKS
        # A try that was cut short uses up no attempt, but the effect must know that it began.
        number = row.attempts + self._setbacks.interrupted
        self.delivery = Delivery(as_text(row.delivery_id), number)
        self.started = time.monotonic()
        #: None until the payload is read.
        self.call: Call | None = None

    @property
    def not_after(self) -> float | None:
        """By the database's clock."""
        return None if self.call is None else self.call.not_after

    @property
    def is_encrypted(self) -> bool:
        return is_encrypted(as_text(self.row.payload or ""))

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
        return self._dead_letter(why, self.row.attempts - 1)

    def failed(self, why: str) -> FailedAttempt:
        """The effect's own failure, which uses up the attempt."""
        return self._use_up(why, self.row.attempts)

    def killed_its_relay(self) -> FailedAttempt:
        why = "The relay died, or lost its lease, while it held this effect"
        return self._use_up(why, self.row.attempts - 1, lowest_limit=2 * SUSPECT_AFTER)

    def hopeless(self, why: str) -> FailedAttempt:
        """A dead letter at once."""
        return self._dead_letter(why, self.row.attempts)

    def asked_for_later(self, seconds: float) -> FailedAttempt:
        setbacks = Setbacks(interrupted=self._setbacks.interrupted)
        return self._retry(ASKED_FOR_LATER, self.row.attempts - 1, setbacks, seconds)

    def postponed(self, error: NotDeliverableYet) -> FailedAttempt:
        """A failure that is not the effect's own."""
        why = str(error)
        before, age = self._setbacks, self.waited + time.monotonic() - self.started
        since = before.since if before.postponed else int(age) + 1
        if age - since >= LONGEST_POSTPONEMENT:
            return self.hopeless(why)
        setbacks = before._replace(postponed=before.postponed + 1, since=since)
        delay = min(max(self._backoff(setbacks.postponed), error.shortest), error.longest)
        return self._retry(why, self.row.attempts - 1, setbacks, delay)

    def cut_short(self) -> FailedAttempt:
        why = "The effect was cut short, because its relay was stopping"
        setbacks = self._setbacks._replace(interrupted=self._setbacks.interrupted + 1)
        delay = self._backoff(setbacks.interrupted)
        return self._retry(why, self.row.attempts - 1, setbacks, delay)

    def _use_up(self, why: str, used: int, lowest_limit: int = 1) -> FailedAttempt:
        if used >= max(self._options.max_attempts or self._relay.max_attempts, lowest_limit):
            return self._dead_letter(why, used)
        setbacks = Setbacks(interrupted=self._setbacks.interrupted)
        return self._retry(why, used, setbacks, self._backoff(used))

    def _retry(self, why: str, used: int, setbacks: Setbacks, delay: float) -> FailedAttempt:
        if self.is_too_late(delay):
            why = f"The effect's next try would come after its not_after. Its last error: {why}"
            return self._dead_letter(why, used)
        return FailedAttempt(self.row.id, used, setbacks.added_to(_storable(why)), delay)

    def _dead_letter(self, why: str, used: int) -> FailedAttempt:
        describe = self._options.describe
        if describe and self.call and (what := describe(self.call, self.is_encrypted)):
            why = f"{why[: _LONGEST_ERROR // 2]} ({what})"
        return FailedAttempt(self.row.id, used, _storable(why), None)

    def _backoff(self, failures: int) -> float:
        first, longest = self._options.backoff, self._options.max_backoff
        if first is None:
            first = self._relay.backoff
        if longest is None:
            longest = self._relay.max_backoff
        return min(first * 2.0 ** min(failures - 1, 60), longest) * _jitter(0.5, 1)


def _storable(text: str) -> str:
    """PostgreSQL's text takes no NUL, and no driver takes a lone surrogate."""
    escaped = text[:_LONGEST_ERROR].encode(errors="backslashreplace").decode()
    return escaped.replace("\0", "\\x00")
