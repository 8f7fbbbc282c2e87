"""The one way out: policies judge, the executor runs what they allow, and ``on_error`` applies."""

from __future__ import annotations

import logging
from collections.abc import Generator, Iterator
from typing import Final, Literal, TypeAlias, cast

import greenlet

from ..signals import intent_dispatched
from .errors import add_note
from .executor import (
    BatchExecutor,
    NotStarted,
    call_within,
    is_batch,
    refuse_unstarted,
    run_effect,
    run_inline,
)
from .frames import NOWHERE, current, judging, set_current, unwind
from .intent import (
    DISPATCHED,
    OWED,
    STORED,
    Executor,
    Intent,
    IntentStatus,
    JobContext,
    is_waiting,
    metadata_of,
    status_of,
)
from .outcome import OutcomeReporter, Sender

OnError: TypeAlias = Literal["raise", "continue", "log"]
Failure: TypeAlias = tuple[Intent, BaseException]

FATAL = (KeyboardInterrupt, SystemExit)
MAX_INTENTS = 1_000_000


class Settings:
    """How a scope dispatches. It never changes, so scopes can share one."""

    __slots__ = ("executor", "in_context", "is_batch", "max_intents", "on_error")

    def __init__(
        self,
        executor: Executor,
        on_error: OnError = "raise",
        max_intents: int = MAX_INTENTS,
        in_context: bool = False,
    ) -> None:
        self.executor: Final = executor
        self.is_batch: Final = is_batch(executor)
        self.on_error: Final = on_error
        self.max_intents: Final = max_intents
        #: Whether effects get the job context: a request's do, and those of a batch executor.
        self.in_context: Final = in_context or self.is_batch


DEFAULTS = Settings(run_inline)


def dispatch(
    intents: list[Intent], sender: Sender, settings: Settings, context: JobContext | None
) -> list[Intent]:
    """Account for each of `intents`, and return those dispatched. They run in no scope."""
    flush = _Flush()
    flush.sender, flush.settings, flush.all_went = sender, settings, True
    flush.interrupt = flush.halt = flush.collected = None
    outer, due = current(), intents
    if outer is not NOWHERE:
        set_current(NOWHERE)
    try:
        for intent in intents:
            if intent._policies or intent._metadata is not None:
                due = flush.sift(intents)
                break
        waiting = iter(due)
        if due and flush.halt is None:
            if settings.is_batch:
                flush.hand_over(list(waiting), context)
            elif context is None or metadata_of(due[0]).host is not None:  # It enters one for each.
                flush.execute(waiting, context)
            else:
                flush.execute_within(context, waiting, due[0])
        if flush.all_went and flush.interrupt is None:
            return intents
        flush.conclude(list(waiting))
        return [each for each in intents if status_of(each) in (None, OWED, DISPATCHED)]
    finally:
        if current() is not outer:
            unwind(NOWHERE, outer)


def allowed(intents: list[Intent]) -> list[Intent]:
    """Judge ahead of the flush, which keeps these verdicts and reports the drops."""
    remaining = iter(intents)
    while stopped := judging(_next_stopped, remaining):
        if stopped[1] is not None:
            raise stopped[1]
    for intent in intents:
        intent._policies = ()
    return list(filter(_is_due, intents))


def _next_stopped(intents: Iterator[Intent]) -> tuple[Intent, BaseException | None] | None:
    """Ask policies until an intent is not to be run. The error is that of a policy that raised."""
    try:
        for intent in intents:
            for policy in intent._policies:
                if not policy.allows(intent):
                    metadata_of(intent).status = IntentStatus(
                        "refused", f"policy: {type(policy).__name__}"
                    )
                    break
            if intent._metadata is not None and not _is_due(intent):
                return intent, None
    except BaseException as error:
        return intent, error
    return None


def _is_due(intent: Intent) -> bool:
    return status_of(intent) in (None, OWED)


def attempt(
    executor: Executor, intents: Iterator[Intent], context: JobContext | None
) -> Failure | None:
    """Run intents until one fails, and return that one and its error."""
    # A frame that ends keeps a link to its caller, so the failure's traceback would lead back to
    # the scope that keeps it: a cycle. A generator can end later, on an empty stack.
    if failure := next(frame := _attempt(executor, intents, context), None):
        greenlet.greenlet(frame.close).switch()
    return failure


def _attempt(
    executor: Executor, intents: Iterator[Intent], context: JobContext | None
) -> Generator[Failure, None, None]:
    try:
        for intent in intents:
            if intent._metadata is not None or context is not None:
                run_effect(executor, intent, context)
            elif (result := executor(intent)) is not None:
                refuse_unstarted(executor, result)
    except BaseException as error:
        yield intent, error


class _Flush(OutcomeReporter):
    """What has gone wrong in one flush so far, and what follows from that."""

    __slots__ = ("collected", "halt", "settings")
    __init__ = object.__init__  # A constructor's call would be a tenth of a small scope's time.

    settings: Settings
    #: The failure that stopped the flush.
    halt: BaseException | None
    #: The failures that "continue" will raise together.
    collected: list[tuple[Intent, Exception]] | None

    def sift(self, intents: list[Intent]) -> list[Intent]:
        """Report what a policy drops or a commit has stored, and return the rest."""
        remaining, all_due = iter(intents), True
        while self.halt is None and (stopped := judging(_next_stopped, remaining)):
            (intent, error), all_due, self.all_went = stopped, False, False
            if error is not None:
                self.fail(intent, error)
            elif (end := status_of(intent)) and end.kind != "undone":
                self.dropped([intent], IntentStatus("dropped", end.why))
        return (
            intents if all_due else [i for i in intents if is_waiting(i) or status_of(i) is STORED]
        )

    def execute(self, waiting: Iterator[Intent], context: JobContext | None) -> None:
        if intent_dispatched.receivers:
            waiting = self._telling(waiting)
        while failure := attempt(self.settings.executor, waiting, context):
            self.fail(*failure)
            if self.halt is not None or isinstance(self.interrupt, FATAL):
                break

    def _telling(self, waiting: Iterator[Intent]) -> Iterator[Intent]:
        """Signal each success before the next effect starts."""
        for intent in waiting:
            more = metadata_of(intent)
            yield intent
            if more.status is DISPATCHED:
                self.dispatched(intent)
                if isinstance(self.interrupt, FATAL):
                    return

    def execute_within(self, context: JobContext, waiting: Iterator[Intent], first: Intent) -> None:
        try:
            call_within(context, self.execute, waiting, None)
        except BaseException as error:
            self._context_failed(first, error)

    def hand_over(self, intents: list[Intent], context: JobContext | None) -> None:
        try:
            cast(BatchExecutor, self.settings.executor)._accept(intents, self, context)
        except BaseException as error:
            self.halt, self.all_went = error, False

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

    def conclude(self, untried: list[Intent]) -> None:
        """Account for what was never tried, and raise what is due."""
        self.undispatched(untried, "the flush stopped")
        if self.collected and self.halt is None and self.interrupt is None:
            names = ", ".join(dict.fromkeys(intent.name for intent, _ in self.collected))
            raise ExceptionGroup(f"Effects failed: {names}", [e for _, e in self.collected])
        for intent, error in self.collected or ():  # Their group will not be raised.
            self.log_failure(intent, error)
        try:
            if self.halt is not None:
                add_note(self.halt, f"airlock-green: {len(untried)} effect(s) left undispatched")
                raise self.halt
        finally:
            if not isinstance(self.halt, FATAL):
                self.raise_interrupt()
