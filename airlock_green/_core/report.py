"""Accounting: the one place where an intent's end is logged and signalled."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from ..signals import intent_dispatched, intent_dropped, intent_failed

if TYPE_CHECKING:
    from blinker import NamedSignal

    from .intent import Intent
    from .scope import Scope

logger = logging.getLogger("airlock_green")

#: How each intent under a scope ended, with the error's class or the reason for a drop.
Journal: TypeAlias = list[tuple["Intent", Literal["dispatched", "failed", "dropped"], str]]


class Report:
    """Tells of the ends of one scope's intents, and never raises while doing so.

    Receivers and log handlers may yield to the hub, so a Timeout or a kill can land in them. It is
    kept in `interrupt`, for the caller to raise once every intent is accounted for.
    """

    __slots__ = ("interrupt", "journals", "scope")

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.interrupt: BaseException | None = None
        self.journals: list[Journal] = []
        each: Scope | None = scope
        while each is not None:
            if each._journal is not None:
                self.journals.append(each._journal)
            each = each._parent

    def dispatched(self, intent: Intent) -> None:
        for journal in self.journals:
            journal.append((intent, "dispatched", ""))
        if intent_dispatched.receivers:
            self._send(intent_dispatched, intent=intent)

    def failed(self, intent: Intent, error: BaseException, *, log: bool = True) -> None:
        self.scope.failures.append((intent, error))
        for journal in self.journals:
            journal.append((intent, "failed", type(error).__name__))
        if log:
            self.log_failure(intent, error)
        self._send(intent_failed, intent=intent, error=error)

    def log_failure(self, intent: Intent, error: BaseException) -> None:
        self.log_error(error, "Effect %s failed", intent.name)

    def log_error(self, error: BaseException, *message: object) -> None:
        self._guard(logger.error, *message, exc_info=error)

    def dropped(self, intents: Iterable[Intent], reason: str, level: int = logging.DEBUG) -> None:
        log = logger.isEnabledFor(level)
        for intent in intents:
            for journal in self.journals:
                journal.append((intent, "dropped", reason))
            if log:
                self._guard(logger.log, level, "Effect %s dropped (%s)", intent.name, reason)
            if intent_dropped.receivers:
                self._send(intent_dropped, intent=intent, reason=reason)

    def undispatched(self, intents: list[Intent], why: str) -> None:
        self.scope.undispatched.extend(intents)
        self.dropped(intents, f"undispatched: {why}", logging.ERROR)

    def raise_interrupt(self) -> None:
        if self.interrupt is not None:
            try:
                raise self.interrupt
            finally:
                self.interrupt = None

    def _send(self, signal: NamedSignal, **payload: object) -> None:
        # Not `signal.send`, where the first receiver to raise would silence the rest.
        if not signal.is_muted:
            for receiver in signal.receivers_for(self.scope):
                if error := self._guard(receiver, self.scope, **payload):
                    self.log_error(error, "A %s receiver failed", signal.name)

    def _guard(self, call: Callable[..., object], /, *args: Any, **kwargs: Any) -> Exception | None:
        try:
            call(*args, **kwargs)
        except Exception as error:
            return error
        except BaseException as interrupt:
            self.interrupt = self.interrupt or interrupt
        return None


def report_dropped(
    scope: Scope, intents: list[Intent], reason: str, level: int = logging.DEBUG
) -> None:
    if intents:
        report = Report(scope)
        report.dropped(intents, reason, level)
        report.raise_interrupt()
