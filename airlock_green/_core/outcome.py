"""Accounting: the one place where an intent's end is logged and signalled."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from blinker import NamedSignal

from ..signals import intent_dispatched, intent_dropped, intent_failed
from .intent import DISPATCHED, STORED, Host, Intent, IntentStatus, metadata_of

logger = logging.getLogger("airlock_green")


def log(host: Host | None, level: int, message: str, *args: object, error: Any = None) -> None:
    """Log on behalf of an app, which then has a say in where a warning or an error goes."""
    if host is None or level < logging.WARNING:
        logger.log(level, message, *args, exc_info=error)
    elif level >= logger.getEffectiveLevel() and level > logger.manager.disable:
        # Even if the logger is disabled, which `dictConfig` does to all that it does not name.
        info = None if error is None else (type(error), error, error.__traceback__)
        file, line, function, _ = logger.findCaller()
        host.log(logger.makeRecord(logger.name, level, file, line, message, args, info, function))


class Sender(Protocol):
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

    def __init__(self, sender: Sender) -> None:
        self.sender = sender
        self.interrupt: BaseException | None = None
        #: False once an intent has failed or been dropped.
        self.all_went = True

    def dispatched(self, intent: Intent) -> None:
        metadata_of(intent).status = DISPATCHED
        self.send(intent_dispatched, intent=intent)

    def failed(self, intent: Intent, error: BaseException, *, log: bool = True) -> None:
        metadata_of(intent).status, self.all_went = (
            IntentStatus("failed", type(error).__name__),
            False,
        )
        self.sender.failures.append((intent, error))
        if log:
            self.log_failure(intent, error)
        self.send(intent_failed, intent=intent, error=error)

    def dropped(
        self, intents: Iterable[Intent], status: IntentStatus, level: int = logging.DEBUG
    ) -> None:
        for intent in intents:
            if (
                metadata_of(intent).status is STORED
            ):  # It left with a commit, which nothing takes back.
                self.dispatched(intent)
                continue
            metadata_of(intent).status, self.all_went = status, False
            if level >= logging.WARNING or logger.isEnabledFor(level):
                self.log(intent, level, "Effect %s dropped (%s)", intent.name, status.why)
            self.send(intent_dropped, intent=intent, reason=status.why)

    def undispatched(self, intents: list[Intent], why: str, level: int = logging.ERROR) -> None:
        self.sender.undispatched.extend(i for i in intents if metadata_of(i).status is not STORED)
        self.dropped(intents, IntentStatus("dropped", f"undispatched: {why}"), level)

    def log_failure(self, intent: Intent, error: BaseException) -> None:
        self.log(intent, logging.ERROR, "Effect %s failed", intent.name, error=error)

    def log(self, intent: Intent, level: int, *message: Any, error: Any = None) -> None:
        self._guard(log, metadata_of(intent).host, level, *message, error=error)

    def raise_interrupt(self) -> None:
        if self.interrupt is not None:
            try:
                raise self.interrupt
            finally:
                self.interrupt = None

    def send(self, signal: NamedSignal, **payload: object) -> None:
        # Not `signal.send`, where the first receiver to raise would silence the rest.
        if signal.receivers and not getattr(signal, "is_muted", False):  # New in blinker 1.6.
            for receiver in signal.receivers_for(self.sender):
                if error := self._guard(receiver, self.sender, **payload):
                    self._guard(logger.error, "A %s receiver failed", signal.name, exc_info=error)

    def _guard(self, call: Callable[..., object], /, *args: Any, **kwargs: Any) -> Exception | None:
        try:
            call(*args, **kwargs)
        except Exception as error:
            return error
        except BaseException as interrupt:
            self.interrupt = self.interrupt or interrupt
        return None


def report_dropped(
    sender: Sender, intents: list[Intent], status: IntentStatus, level: int = logging.DEBUG
) -> None:
    report = OutcomeReporter(sender)
    report.dropped(intents, status, level)
    report.raise_interrupt()
