"""The one way out: policies judge, the executor runs what they allow, and ``on_error`` applies."""

from __future__ import annotations

import logging
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import greenlet

from .._errors import FATAL
from ..signals import intent_dispatched
from .executor import (
    BatchExecutor,
    DispatchSettings,
    NotStarted,
    call_within,
    refuse_unstarted,
    run_effect,
)
from .frames import NOWHERE, current, judging, set_current, unwind
from .intent import DISPATCHED, OWED, STORED, Executor, Intent, JobContext, metadata_of
from .outcome import OutcomeReporter
from .policies import next_stopped

if TYPE_CHECKING:
    from .scope import Scope

Failure: TypeAlias = tuple[Intent, BaseException]


def dispatch(
    intents: list[Intent], sender: Scope, settings: DispatchSettings, context: JobContext | None
) -> list[Intent]:
    """Account for each of `intents`, and return those dispatched. They run in no scope."""
    flush = _Flush(sender, settings)
    outer = current()
    if outer is not NOWHERE:
        set_current(NOWHERE)
    try:
        due = intents
        for intent in intents:
            if intent._policies_ or (intent._metadata_ is not None and intent._metadata_.status):
                due = flush.sift(intents)
                break
        waiting = iter(due)
        if due and flush.halt is None:
            if settings.batch_executor is not None:
                flush.hand_over(settings.batch_executor, list(waiting), context)
            elif context is None or metadata_of(due[0]).host is not None:
                flush.execute(waiting, context)  # A host enters the context for each effect.
            else:
                flush.execute_within(context, waiting, due[0])
        if flush.all_went and flush.interrupt is None:
            return intents
        return flush.conclude(intents, list(waiting))
    finally:
        if current() is not outer:
            unwind(NOWHERE, outer)


def run_until_failure(
    executor: Executor, intents: Iterator[Intent], context: JobContext | None
) -> Failure | None:
    """Run intents until one fails, and return that one and its error."""
    # A frame that ends keeps a link to its caller, so the failure's traceback would lead back to
    # the scope that keeps it: a cycle. A generator can end later, on an empty stack.
    running = _run_until_failure(executor, intents, context)
    failure = next(running, None)
    if failure is not None:
        greenlet.greenlet(running.close).switch()
    return failure


def _run_until_failure(
    executor: Executor, intents: Iterator[Intent], context: JobContext | None
) -> Generator[Failure, None, None]:
    try:
        for intent in intents:
            if intent._metadata_ is not None or context is not None:
                run_effect(executor, intent, context)
                continue
            result = executor(intent)
            if result is not None:
                refuse_unstarted(executor, result)
    except BaseException as error:
        yield intent, error


@dataclass(eq=False, slots=True)
class _Flush(OutcomeReporter):
    """What has gone wrong in one flush so far, and what follows from that."""

    settings: DispatchSettings
    #: The failure that stopped the flush.
    halt: BaseException | None = field(default=None, init=False)
    #: The failures that "continue" will raise together.
    collected: list[tuple[Intent, Exception]] | None = field(default=None, init=False)

    def sift(self, intents: list[Intent]) -> list[Intent]:
        """Report what a policy drops or a commit has stored, and return the rest."""
        remaining = iter(intents)
        are_all_due = True
        while self.halt is None and (stopped := judging(next_stopped, remaining)):
            are_all_due = False
            self._report_stopped(*stopped)
        return intents if are_all_due else [i for i in intents if not metadata_of(i).has_ended]

    def _report_stopped(self, intent: Intent, error: BaseException | None) -> None:
        metadata = metadata_of(intent)
        if error is not None:
            self.fail(intent, error)
        elif metadata.status is STORED:
            self.dispatched(intent)
        else:
            self.all_went = False
            if metadata.drop_cause is not None and not metadata.is_undone:
                self.dropped([intent], metadata.drop_cause)

    def execute(self, waiting: Iterator[Intent], context: JobContext | None) -> None:
        if intent_dispatched.receivers:
            waiting = self._signal_each(waiting)
        while self.halt is None:
            failure = run_until_failure(self.settings.executor, waiting, context)
            if failure is None:
                return
            self.fail(*failure)
            if isinstance(self.interrupt, FATAL):
                return

    def _signal_each(self, waiting: Iterator[Intent]) -> Iterator[Intent]:
        """Signal each success before the next effect starts."""
        for intent in waiting:
            metadata = metadata_of(intent)  # Only an intent that has metadata gets a status.
            yield intent
            if metadata.status is DISPATCHED:
                self.dispatched(intent)
                if isinstance(self.interrupt, FATAL):
                    return

    def execute_within(self, context: JobContext, waiting: Iterator[Intent], first: Intent) -> None:
        try:
            call_within(context, self.execute, waiting, None)
        except BaseException as error:
            self._context_failed(first, error)

    def hand_over(
        self, executor: BatchExecutor, intents: list[Intent], context: JobContext | None
    ) -> None:
        try:
            executor._accept_(intents, self, context)
        except BaseException as error:
            self.halt = error
            self.all_went = False

    def fail(self, intent: Intent, error: BaseException) -> None:
        if isinstance(error, NotStarted) and error.__cause__ is not None:
            self._context_failed(intent, error.__cause__)
            self.undispatched([intent], "the flush stopped")
            return
        on_error = self.settings.on_error
        # A kill or a Timeout is often swallowed further up, so it is logged in every mode.
        self.failed(intent, error, log=on_error == "log" or not isinstance(error, Exception))
        if on_error == "raise" or isinstance(error, FATAL):
            self.halt = error
        elif not isinstance(error, Exception):
            self.interrupt = self.interrupt or error
        elif on_error == "continue":
            self.collected = self.collected or []
            self.collected.append((intent, error))

    def _context_failed(self, intent: Intent, error: BaseException) -> None:
        self.all_went = False
        if self.settings.on_error == "log" and isinstance(error, Exception):
            self.log(intent, logging.ERROR, "The job context around a flush failed", error=error)
        else:
            self.halt = error

    def conclude(self, intents: list[Intent], untried: list[Intent]) -> list[Intent]:
        """Account for what was never tried. Raise what is due, or return what was dispatched."""
        self.undispatched(untried, "the flush stopped")
        self._raise_failures(len(untried))
        return [each for each in intents if metadata_of(each).status in (None, OWED, DISPATCHED)]

    def _raise_failures(self, untried: int) -> None:
        if self.collected and self.halt is None and self.interrupt is None:
            names = ", ".join(dict.fromkeys(intent.name for intent, _ in self.collected))
            raise ExceptionGroup(f"Effects failed: {names}", [e for _, e in self.collected])
        for intent, error in self.collected or ():  # Their group will not be raised.
            self.log_failure(intent, error)
        try:
            if self.halt is not None:
                with suppress(Exception):  # An exception that is a frozen dataclass takes no note.
                    self.halt.add_note(f"airlock-green: {untried} effect(s) left undispatched")
                raise self.halt
        finally:
            if not isinstance(self.halt, FATAL):
                self.raise_interrupt()
