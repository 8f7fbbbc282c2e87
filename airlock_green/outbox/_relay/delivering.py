"""Running the rows of one claim, and deciding what a failure means."""

from __future__ import annotations

import logging
import random
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass

from blinker import NamedSignal

from ..._core.dispatch import FATAL
from ..._core.errors import check_count, check_seconds
from ..._core.intent import JobContext
from ..._core.outcome import log, logger
from ...signals import effect_dead, effect_delivered, effect_retried
from .._delivery import Delivery, GiveUp, RetryAfter, Unknown, running
from .._payload import formats
from .._sql.claiming import ASKED_FOR_LATER, Claim, FailedAttempt, Row
from .._sql.table import as_text
from .limits import ConcurrencyLimits
from .running import EffectRunner

#: After this many tries, a lapsed lease counts as a failure: the effect may be what kills relays.
#: The jitter of the backoff then parts it from the effects that only died beside it, which is why
#: none becomes a dead letter in this way before twice as many tries.
SUSPECT_AFTER = 3


@dataclass(frozen=True, kw_only=True)
class RelayOptions:
    """The keywords that a relay takes, with their defaults. Making one checks their values."""

    concurrency: int = 100
    lease: float = 60
    poll_interval: float = 0.5
    max_attempts: int = 10
    backoff: float = 2
    max_backoff: float = 600
    grace: float = 20
    job_context: JobContext | None = None

    def __post_init__(self) -> None:
        for name in ("concurrency", "max_attempts"):
            check_count(name, getattr(self, name))
        for name in ("backoff", "max_backoff", "grace"):
            check_seconds(name, getattr(self, name))
        for name in ("lease", "poll_interval"):
            check_seconds(name, getattr(self, name), allow_zero=False)


class _Attempt:
    __slots__ = ("claim", "delivery", "row", "started", "task")

    def __init__(self, claim: Claim) -> None:
        self.claim = claim
        self.row = row = claim.left[0]
        self.task = as_text(row.task)
        self.delivery = Delivery(as_text(row.delivery_id), row.attempts)
        self.started = time.monotonic()


class _Unreadable(Exception):
    """No relay of this release could deliver the row."""


class Deliverer:
    def __init__(self, sender: object, effects: EffectRunner, options: RelayOptions) -> None:
        self.effects = effects
        self._sender = sender
        self._options = options
        #: Once set, no further effect starts.
        self.stopping = False
        self.delivered = 0
        #: Attempts that ended, other than by asking for later.
        self.attempts = 0

    def work(
        self, claim: Claim, limits: ConcurrencyLimits, progressed: Callable[[Claim], None]
    ) -> None:
        while claim.left and not self.stopping:
            row = claim.left[0]
            task, options = self.effects.options_of(as_text(row.task))
            if not limits.enter(claim, task, options.concurrency):
                return
            try:
                limit = options.max_attempts or self._options.max_attempts
                if self.stopping or not self._deliver(_Attempt(claim), limit):
                    return
            finally:
                limits.leave(claim)
            if row.attempts > 1:
                return  # It has had trouble: record it before the next can kill the relay.
            progressed(claim)

    def _deliver(self, attempt: _Attempt, limit: int) -> bool:
        claim, row = attempt.claim, attempt.row
        if row.lapsed and row.attempts > SUSPECT_AFTER:
            why = "The relay died, or lost its lease, while it held this effect"
            return self._fail(attempt, why, row.attempts - 1, max(limit, 2 * SUSPECT_AFTER))
        running.set(attempt.delivery)
        try:
            call = _read(attempt.task, row)
            self.effects.run(call, self._options.job_context)
        except _Unreadable as error:
            return self._fail(attempt, str(error), row.attempts, limit=0)
        except Unknown as error:
            return self._fail(attempt, str(error), row.attempts, limit)
        except RetryAfter as error:
            failed_attempt = FailedAttempt(row.id, row.attempts - 1, ASKED_FOR_LATER, error.seconds)
            return self._set_back(attempt, failed_attempt)
        except BaseException as error:
            if isinstance(error, GiveUp):
                limit = 0
            elif self.stopping and not isinstance(error, Exception):
                limit = row.attempts + 1  # Cut short by the shutdown, through no fault of its own.
            self._fail(attempt, _describe(error), row.attempts, limit, error)
            if isinstance(error, FATAL):
                raise
            return False
        if call.extras.once is not None:
            claim.keyed += (row.id,)
        claim.done.append(row.id)
        claim.left.popleft()
        self.delivered += 1
        self.attempts += 1
        self._tell(effect_delivered, attempt)
        return True

    def _fail(
        self,
        attempt: _Attempt,
        why: str,
        tries: int,
        limit: int,
        error: BaseException | None = None,
    ) -> bool:
        self.attempts += 1
        delay, fate = None, "is a dead letter"
        if tries < limit:
            longest = self._options.backoff * 2 ** min(tries - 1, 60)
            delay = min(longest, self._options.max_backoff) * random.uniform(0.5, 1)
            fate = f"runs again in {delay:.1f} s"
        # PostgreSQL's text takes no NUL, and no driver takes a lone surrogate.
        why = why[:2000].encode(errors="backslashreplace").decode().replace("\0", "\\x00")
        self._set_back(attempt, FailedAttempt(attempt.row.id, tries, why, delay))
        log(
            self.effects.host_of(None),
            logging.ERROR,
            "Effect %s (delivery %s) failed on attempt %d and %s%s",
            *(attempt.task, attempt.delivery.id, tries, fate),
            "" if error else f": {why}",
            error=error,
        )
        return False

    def _set_back(self, attempt: _Attempt, failed_attempt: FailedAttempt) -> bool:
        attempt.claim.failed_attempt = failed_attempt
        attempt.claim.left.popleft()
        signal = effect_dead if failed_attempt.delay is None else effect_retried
        self._tell(signal, attempt, error=failed_attempt.error)
        return False

    def _tell(self, signal: NamedSignal, attempt: _Attempt, **more: object) -> None:
        if not signal.receivers or getattr(signal, "is_muted", False):  # New in blinker 1.6.
            return
        waited = max(attempt.row.age, 0.0) + attempt.started - attempt.claim.made
        more.update(waited=waited, ran=time.monotonic() - attempt.started)
        # Not `signal.send`, where the first receiver to raise would silence the rest.
        for receiver in signal.receivers_for(self._sender):
            try:
                receiver(self._sender, task=attempt.task, delivery=attempt.delivery, **more)
            except Exception:
                logger.exception("A %s receiver failed", signal.name)


def _read(task: str, row: Row) -> formats.Call:
    if row.version not in formats.FORMATS:
        raise _Unreadable(f"The row has format {row.version!r}; this release reads formats 1 and 2")
    try:
        return formats.decode(task, row.payload, row.version)
    except Exception as error:
        raise _Unreadable(f"Corrupt payload: {type(error).__name__}: {error}") from None


def _describe(error: BaseException) -> str:
    if type(error) is GiveUp:
        return f"GiveUp: {error}"
    return traceback.format_exception_only(error)[0].strip()
