"""Accounting: the one place where an intent's end is logged and signalled."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from blinker import NamedSignal

from .._reporting import log, logger, send_signal
from ..signals import intent_dispatched, intent_dropped, intent_failed
from .buffer import Slot, undone_with
from .intent import DISPATCHED, DropCause, Intent, IntentStatus, metadata_of


class SignalSender(Protocol):
    """The scope that sends the signals, and keeps the lists of what went wrong."""

    @property
    def failures(self) -> list[tuple[Intent, BaseException]]: ...
    @property
    def undispatched(self) -> list[Intent]: ...


class OutcomeReporter:
    """Tells of the ends of one scope's intents, and never raises while doing so.

    Receivers and log handlers may yield to the hub, so a Timeout or a kill can land in them. It is
    kept in `interrupt`, for the caller to raise once every intent is accounted for.
    """

    __slots__ = ("all_went", "interrupt", "sender")

    def __init__(self, sender: SignalSender) -> None:
        self.sender = sender
        self.interrupt: BaseException | None = None
        #: False once an intent has failed or been dropped.
        self.all_went = True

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
        self,
        intents: Iterable[Intent],
        why: str | DropCause | IntentStatus,
        level: int = logging.DEBUG,
    ) -> None:
        """Drop intents for a cause, or with a status that holds the cause."""
        if isinstance(why, str):
            why = DropCause("duplicate")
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
    sender: SignalSender,
    intents: list[Intent],
    why: DropCause | IntentStatus,
    level: int = logging.DEBUG,
) -> None:
    report = OutcomeReporter(sender)
    report.dropped(intents, why, level)
    report.raise_interrupt()


def drop_undone(
    scope: SignalSender, entries: Iterable[Intent | Slot], cause: DropCause, level: int
) -> None:
    """Drop intents, and with a slot what its job has not made owed, wherever they are now."""
    status = IntentStatus("undone", cause)
    report_dropped(scope, undone_with(entries, status), status, level)
