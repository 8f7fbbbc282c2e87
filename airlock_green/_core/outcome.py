"""How intents end: a scope's verdict on them, and the one place that logs and signals each end."""

from __future__ import annotations

import logging
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from blinker import NamedSignal

from .._errors import Refusal
from .._reporting import log, logger, send_signal
from ..signals import intent_dispatched, intent_dropped, intent_failed
from .buffer import END, Buffer, Slot, intents_in
from .intent import DISPATCHED, DropCause, Intent, IntentStatus, metadata_of

if TYPE_CHECKING:
    from .scope import Scope


@dataclass(eq=False, slots=True)
class OutcomeReporter:
    """Tells of the ends of one scope's intents, and never raises while doing so.

    Receivers and log handlers may yield to the hub, so a Timeout or a kill can land in them. It is
    kept in `interrupt`, for the caller to raise once every intent is accounted for.
    """

    sender: Scope
    interrupt: BaseException | None = field(default=None, init=False)
    #: False once an intent has failed or been dropped.
    all_went: bool = field(default=True, init=False)

    def dispatched(self, intent: Intent) -> None:
        metadata_of(intent).status = DISPATCHED
        self._send(intent_dispatched, intent=intent)

    def failed(self, intent: Intent, error: BaseException, *, log: bool = True) -> None:
        metadata_of(intent).status = IntentStatus("failed", error=type(error).__name__)
        self.all_went = False
        self.sender.failures.append((intent, error))
        if log:
            self.log_failure(intent, error)
        self._send(intent_failed, intent=intent, error=error)

    def dropped(
        self, intents: list[Intent], why: DropCause | IntentStatus, level: int = logging.DEBUG
    ) -> None:
        """Drop intents for a cause, or with a status that holds the cause."""
        status = IntentStatus("dropped", why) if isinstance(why, DropCause) else why
        for intent in intents:
            metadata = metadata_of(intent)
            if metadata.is_stored:  # It left with a commit, which nothing takes back.
                self.dispatched(intent)
                continue
            metadata.status = status
            self.all_went = False
            if level >= logging.WARNING or logger.isEnabledFor(level):
                self.log(intent, level, "Effect %s dropped (%s)", intent.name, status.why)
            self._send(intent_dropped, intent=intent, reason=status.why)

    def undispatched(self, intents: list[Intent], why: str, level: int = logging.ERROR) -> None:
        """Drop intents that should have run, and were never tried."""
        self.sender.undispatched.extend(i for i in intents if not metadata_of(i).is_stored)
        self.dropped(intents, DropCause("undispatched", why), level)

    def log_failure(self, intent: Intent, error: BaseException) -> None:
        self.log(intent, logging.ERROR, "Effect %s failed", intent.name, error=error)

    def log(self, intent: Intent, level: int, *message: Any, error: Any = None) -> None:
        self._call_safely(log, metadata_of(intent).host, level, *message, error=error)

    def raise_interrupt(self) -> None:
        if self.interrupt is not None:
            try:
                raise self.interrupt
            finally:
                self.interrupt = None

    def _send(self, signal: NamedSignal, **payload: object) -> None:
        if signal.receivers:
            self._call_safely(send_signal, signal, self.sender, **payload)

    def _call_safely(self, call: Callable[..., object], /, *args: Any, **kwargs: Any) -> None:
        try:
            call(*args, **kwargs)
        except Exception:
            pass  # A broken log handler must not stop the accounting.
        except BaseException as interrupt:
            self.interrupt = self.interrupt or interrupt


def report_dropped(
    sender: Scope, intents: list[Intent], why: DropCause | IntentStatus, level: int
) -> None:
    report = OutcomeReporter(sender)
    report.dropped(intents, why, level)
    report.raise_interrupt()


def drop_undone(
    scope: Scope, entries: Iterable[Intent | Slot], cause: DropCause, level: int
) -> None:
    """Drop intents, and with a slot what its job has not made owed, wherever they are now.

    Jobs that are still running learn of it from their slots.
    """
    status = IntentStatus("undone", cause)
    intents = []
    for entry in entries:
        if isinstance(entry, Slot):
            from_job = intents_in([entry], status=status)
            intents += [each for each in from_job if not metadata_of(each).is_owed]
        else:
            intents.append(entry)
    report_dropped(scope, [each for each in intents if metadata_of(each).is_waiting], status, level)


# Verdicts.

#: What a job learns from its slot, if the scope that submitted it is discarded while it runs.
OUTLIVED = IntentStatus("dropped", DropCause("outlived", "its scope was discarded"))


class Verdict(NamedTuple):
    """Whether a scope flushes, and if not, how its intents are reported."""

    flush: bool
    cause: DropCause = DropCause("discarded")
    level: int = logging.DEBUG
    #: Whether the intents that are owed go on all the same.
    spares_owed: bool = True
    #: An executor's refusal, which fails all that was to go with the refused intent.
    refusal: Refusal | None = None

    def because(self, cause: DropCause) -> Verdict:
        """Take `cause`, unless it has a more telling one than a bare discard already."""
        return self if self.cause.detail else self._replace(cause=cause)

    def after(self, error: BaseException | None) -> Verdict:
        """Take into account what the scope's block has raised."""
        if error is None:
            return self
        verdict = self._replace(refusal=error) if isinstance(error, Refusal) else self
        return verdict.because(DropCause("discarded", type(error).__name__))

    def report_dropped(self, intents: list[Intent], report: OutcomeReporter) -> None:
        if self.refusal is None:
            report.dropped(intents, self.cause, self.level)
        else:
            for intent in intents:
                report.failed(intent, self.refusal, log=False)


def split_off_owed(intents: list[Intent], spare_owed: bool) -> tuple[list[Intent], list[Intent]]:
    """Divide intents that are about to be dropped into those that go on and those that do not."""
    if not spare_owed:
        return [], intents
    owed = [each for each in intents if metadata_of(each).is_owed]
    return owed, [each for each in intents if not metadata_of(each).is_owed]


# Scopes that the app's code has not ended as it should.


@dataclass(eq=False)
class ForgottenScopeWarning:
    """Reports the intents of a scope that was entered by hand, and then forgotten.

    It is an object of its own, because a ``__del__`` on Scope would slow every ``with`` block.
    """

    _buffer: Buffer
    #: The scope itself is gone by then, so a new one sends the signals.
    _new_sender: type[Scope]

    def cancel(self) -> None:
        self._buffer = []

    def __del__(self) -> None:
        if self._buffer and not any(entry is END for entry in self._buffer):
            cause = DropCause("abandoned", "its scope was never flushed or discarded")
            report_dropped(self._new_sender(), intents_in(self._buffer), cause, logging.WARNING)


def warn_of_closed_generator(error: GeneratorExit, intents: list[Intent]) -> None:
    """Name the generator whose scope is about to drop `intents`."""
    names = [each.name for each in intents if not metadata_of(each).is_owed]
    if names:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        logger.warning(
            "The generator %s was closed while it held a scope open across a yield. That "
            "scope took what the generator's consumer enqueued too: %s",
            frames[-1].f_code.co_qualname if frames else "",
            ", ".join(dict.fromkeys(names)),
        )
