"""Running the rows of one claim in order, and reporting how each attempt ended."""

from __future__ import annotations

import signal
import time
import traceback
from collections.abc import Callable, Collection
from contextvars import Context
from dataclasses import dataclass
from functools import partial

from blinker import NamedSignal

from ..._greenlets.threads import Threads
from ..._reporting import send_signal
from ...signals import effect_dead, effect_delivered, effect_retried
from .._delivery import ExplainedFailure, GiveUp, NotDeliverableYet, RetryAfter, Unknown, running
from .._payload import formats
from .._payload.encryption import Encryption
from .._sql.claims import FailedAttempt
from .._sql.keys import ORDER, REPLACE
from .._sql.table import as_text, without_setbacks
from .attempt import Attempt, current_attempt
from .claim import Claim
from .effect_runner import EffectRunner
from .limits import ConcurrencyLimits, Rechecks
from .logs import FailureLog, RelayLog
from .options import RelayOptions
from .resources import RelayResources


class _Expired(Exception):
    """The row's `not_after` has passed."""


@dataclass(eq=False, kw_only=True)
class Deliverer:
    #: The sender of the signals.
    sender: object
    effects: EffectRunner
    encryption: Encryption
    options: RelayOptions
    resources: RelayResources
    #: With these, each effect runs on one of them, where nothing can interrupt it.
    threads: Threads | None

    def __post_init__(self) -> None:
        run = self.effects.run
        self._run = run if self.threads is None else partial(self.threads.call, run)
        self.can_interrupt = self.threads is None
        self.log = RelayLog(partial(self.effects.host_of, None))
        self.failures = FailureLog(self.log)
        #: Once set, no further effect starts.
        self.stopping = False
        #: Once set, whatever an effect raises is put down to the stop.
        self.is_interrupting = False
        #: No effect of these tasks starts.
        self.paused: Collection[str] = ()
        self.delivered = 0
        #: Attempts that ended, other than by asking for later.
        self.attempts = 0

    def work(
        self,
        limits: ConcurrencyLimits,
        rechecks: Rechecks,
        progressed: Callable[[Claim], None],
        claim: Claim,
    ) -> None:
        """Deliver the claim's rows, until one fails or may not start."""
        while not self.stopping:
            row = claim.rows[claim.next]
            name = as_text(row.task)
            task, options = self.effects.options_of(name)
            if not limits.enter(claim, task, options.concurrency):
                return
            try:
                may_be_gone = options.concurrency is not None and row.chain.startswith(REPLACE)
                if may_be_gone and not rechecks.is_still_wanted(row.id):
                    return
                if not self._start(Attempt(claim, name, options, self.options, self.resources)):
                    return
            finally:
                limits.leave(claim)
            # A row that has had trouble is recorded before the next can kill the relay.
            if claim.is_over or row.attempts > 1:
                return
            progressed(claim)

    def _start(self, attempt: Attempt) -> bool:
        """Make the attempt. Returns False if it may not start."""
        has_lease = attempt.started < attempt.claim.lease_until
        if self.stopping or not has_lease or attempt.task in self.paused:
            return False
        if attempt.row.chain.startswith(ORDER):  # Its rows come from different requests.
            Context().run(self._deliver, attempt)
        else:
            self._deliver(attempt)
        return True

    def _deliver(self, attempt: Attempt) -> None:
        if attempt.may_kill_relays:
            self._fail(attempt, attempt.killed_its_relay())
            return
        running.set(attempt.delivery)
        try:
            attempt.call = call = self._read(attempt)
            current_attempt.set(attempt)
            if call.not_after is not None and attempt.is_too_late():
                raise _Expired
            self._run(call, self.options.job_context)
        except BaseException as error:
            if _ends_the_process(error):
                self._fail(attempt, attempt.cut_short())
                raise
            self._handle(attempt, error)
            return
        attempt.claim.deliver(keeps_key=call.extras.once is not None)
        self.delivered += 1
        self.attempts += 1
        self.failures.delivered(attempt.task)
        self._tell(effect_delivered, attempt)

    def _handle(self, attempt: Attempt, error: BaseException) -> None:
        if isinstance(error, RetryAfter):
            failed = attempt.asked_for_later(error.seconds)
            if failed.delay is None:  # It has asked for a time after its `not_after`.
                self._fail(attempt, failed)
            else:
                self._set_back(attempt, failed)
        elif isinstance(error, _Expired):
            self._fail(attempt, attempt.expired())
        elif isinstance(error, GiveUp):
            self._fail(attempt, attempt.hopeless(_describe(error)), error)
        elif isinstance(error, ExplainedFailure) and error.is_final:
            self._fail(attempt, attempt.hopeless(str(error)))
        elif isinstance(error, ExplainedFailure | Unknown):
            self._fail(attempt, attempt.failed(str(error)))
        elif isinstance(error, NotDeliverableYet):
            self._fail(attempt, attempt.postponed(error), error.__cause__)
        elif self.is_interrupting:
            self._fail(attempt, attempt.cut_short())
        else:
            self._fail(attempt, attempt.failed(_describe(error)), error)

    def _read(self, attempt: Attempt) -> formats.Call:
        row = attempt.row
        if row.version not in formats.FORMATS:
            newest = max(formats.FORMATS)
            why = f"The row has format {row.version!r}; this release reads formats 1 to {newest}"
            raise ExplainedFailure(why, is_final=True)
        try:
            return formats.decode(attempt.task, row.payload or "", row.version, self.encryption)
        except (NotDeliverableYet, Unknown) as error:  # This relay lacks the row's key.
            raise NotDeliverableYet(str(error)) from None
        except Exception as error:
            why = f"Corrupt payload: {type(error).__name__}: {error}"
            raise ExplainedFailure(why, is_final=True) from None

    def _fail(
        self, attempt: Attempt, failed: FailedAttempt, error: BaseException | None = None
    ) -> None:
        self.attempts += 1
        self._set_back(attempt, failed)
        why = without_setbacks(failed.error)
        self.failures.failed(attempt.task, attempt.delivery, why, failed.delay, error)

    def _set_back(self, attempt: Attempt, failed: FailedAttempt) -> None:
        attempt.claim.fail(failed)
        outcome = effect_dead if failed.delay is None else effect_retried
        self._tell(outcome, attempt, error=without_setbacks(failed.error))

    def _tell(self, outcome: NamedSignal, attempt: Attempt, **details: object) -> None:
        if outcome.receivers:
            details.update(waited=attempt.waited, ran=time.monotonic() - attempt.started)
            send_signal(
                outcome, self.sender, task=attempt.task, delivery=attempt.delivery, **details
            )


def _ends_the_process(error: BaseException) -> bool:
    """Ctrl-C does, and ``sys.exit()`` in a signal handler, but not ``sys.exit()`` in an effect."""
    if not isinstance(error, SystemExit):
        return isinstance(error, KeyboardInterrupt)
    # A handler runs on top of whatever code the signal finds running.
    handlers = {getattr(signal.getsignal(each), "__code__", None) for each in signal.Signals}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def _describe(error: BaseException) -> str:
    if type(error) is GiveUp:
        return f"GiveUp: {error}"
    return traceback.format_exception_only(error)[0].strip()
