"""The one path from a flushed buffer to the executor."""

from __future__ import annotations

from collections.abc import Container, Generator, Iterable, Iterator
from operator import length_hint
from typing import TYPE_CHECKING

import greenlet

from ..signals import intent_dispatched
from .buffer import Buffer, bare_calls, intents_in
from .executor import (
    BatchExecutor,
    Executor,
    JobContext,
    call_within,
    refuse_unstarted,
    run_inline,
)
from .frames import NOWHERE, Judging, current, set_current, unwind
from .intent import Intent
from .report import Report

if TYPE_CHECKING:
    from .policies import Policy
    from .scope import Scope

FATAL = (KeyboardInterrupt, SystemExit)
_JUDGING = Judging(NOWHERE)


def call_bare(scope: Scope) -> bool:
    """The fast path of a root scope's flush: loop over the bare calls and build no Intent.

    Returns False, having done nothing, if a policy, executor, receiver or context has a part to
    play. A failure is handed to `Flush`, so both paths report it alike.
    """
    if scope._custom or scope._policies or intent_dispatched.receivers or current() is not NOWHERE:
        return False
    # A copy, because an effect may read `scope.intents`, which rewrites the buffer.
    calls = bare_calls(scope._buffer) if scope._mixed else scope._buffer[:]
    if calls is None:
        return False
    cells = iter(calls)
    try:
        for task in cells:
            args, kwargs = next(cells), next(cells)
            result = task(*args) if kwargs is None else task(*args, **kwargs)
            if result is not None:
                refuse_unstarted(task, result)
    except BaseException as error:
        failed, *untried = scope.intents[-1 - length_hint(cells) // 3 :]
        flush = Flush(scope, scope)
        flush.fail(failed, error)
        flush.conclude(untried)
    finally:
        if current() is not NOWHERE:
            unwind(NOWHERE, NOWHERE)
    return True


def refusing_policy(intent: Intent) -> Policy | None:
    """The policy that drops `intent`, if any. Policies are asked only the first time."""
    for policy in intent._policies:
        if not policy.allows(intent):
            intent._refused_by = policy
            break
    intent._policies = ()
    return intent._refused_by


def policy_reason(policy: Policy) -> str:
    return f"policy: {type(policy).__name__}"


def allowed(intents: list[Intent]) -> list[Intent]:
    """Judge ahead of the flush, which keeps these verdicts and reports the drops."""
    outer = current()
    set_current(Judging(outer))
    try:
        return [intent for intent in intents if refusing_policy(intent) is None]
    finally:
        set_current(outer)


def dispatch(scope: Scope, ruler: Scope, buffer: Buffer, *, late: bool = False) -> list[Intent]:
    """Send `buffer` through the executor of `ruler`, and report on `scope`."""
    context = ruler.job_context if late or ruler._flush_in_context else None
    # `with Unscoped():` in line, which spares each flush an object and two calls.
    outer = current()
    if outer is not NOWHERE:
        set_current(NOWHERE)
    try:
        return Flush(scope, ruler).run(intents_in(buffer), context)
    finally:
        if current() is not outer:
            unwind(NOWHERE, outer)


def attempt(
    executor: Executor, intents: Iterable[Intent], done: list[Intent]
) -> tuple[Intent, BaseException] | None:
    """Run intents, adding each to `done`, until one fails. Returns that one and its error."""
    # A frame that ends keeps a link to its caller, so the traceback of a failure would lead back to
    # the scope that keeps it: a cycle. A generator can end later, on a stack that holds nothing.
    frame = _attempt(executor, intents, done)
    failure = next(frame, None)
    if failure is not None:
        greenlet.greenlet(frame.close).switch()
    return failure


def _attempt(
    executor: Executor, intents: Iterable[Intent], done: list[Intent]
) -> Generator[tuple[Intent, BaseException]]:
    for intent in intents:
        try:
            result = executor(intent)
            if result is not None:
                refuse_unstarted(executor, result)
        except BaseException as error:
            yield intent, error
        done.append(intent)


class Flush:
    """Judges intents, runs them, and applies ``on_error``."""

    __slots__ = ("collected", "dispatched", "halt", "report", "ruler", "waiting")

    #: The intents that have not been tried.
    waiting: Iterator[Intent]

    def __init__(self, scope: Scope, ruler: Scope) -> None:
        self.report = Report(scope)
        self.ruler = ruler
        self.dispatched: list[Intent] = []
        #: The failures that "continue" will raise together.
        self.collected: list[tuple[Intent, Exception]] = []
        #: The failure that stopped the flush.
        self.halt: BaseException | None = None

    def run(self, intents: list[Intent], context: JobContext | None) -> list[Intent]:
        report, executor = self.report, self.ruler._executor
        if executor is None:
            executor = run_inline
        for intent in intents:
            if intent._policies or intent._refused_by is not None:
                intents = self.judge(intents)
                break
        if stored := report.scope._stored:
            intents = self.skip_stored(intents, stored)
        self.waiting = iter(intents)
        if intents and self.halt is None:
            try:
                if isinstance(executor, BatchExecutor):
                    self.waiting = iter(())
                    executor._accept(intents, report, self.ruler.job_context)
                    self.dispatched += intents
                elif context is None:
                    self.execute(executor)
                else:
                    call_within(context, self.execute, executor)
            except BaseException as error:
                self.broke(error, always_raise=isinstance(executor, BatchExecutor))
        self.conclude(list(self.waiting))
        return self.dispatched

    def judge(self, intents: list[Intent]) -> list[Intent]:
        kept: list[Intent] = []
        refused, failed = [], []
        remaining = iter(intents)
        set_current(_JUDGING)
        try:
            for intent in remaining:
                try:
                    policy = refusing_policy(intent)
                except BaseException as error:
                    failed.append((intent, error))
                    if self.stops_at(error):
                        kept += remaining
                else:
                    if policy is None:
                        kept.append(intent)
                    else:
                        refused.append((intent, policy))
        finally:
            set_current(NOWHERE)
        for intent, policy in refused:
            self.report.dropped([intent], policy_reason(policy))
        for intent, failure in failed:
            self.fail(intent, failure)
        return kept

    def skip_stored(self, intents: list[Intent], stored: Container[int]) -> list[Intent]:
        """Intents that went into the outbox with the commit have been dispatched already."""
        self.dispatched = [intent for intent in intents if id(intent) in stored]
        for intent in self.dispatched:
            self.report.dispatched(intent)
        return [intent for intent in intents if id(intent) not in stored]

    def execute(self, executor: Executor) -> None:
        report, waiting = self.report, self.waiting
        while (
            length_hint(waiting) and self.halt is None and not isinstance(report.interrupt, FATAL)
        ):
            # With nobody to tell of each success, all that is left can run in one go.
            heard = report.journals or intent_dispatched.receivers
            if failure := attempt(executor, [next(waiting)] if heard else waiting, self.dispatched):
                self.fail(*failure)
            elif heard:
                report.dispatched(self.dispatched[-1])

    def stops_at(self, error: BaseException) -> bool:
        return self.ruler._on_error == "raise" or isinstance(error, FATAL)

    def fail(self, intent: Intent, error: BaseException) -> None:
        # A kill or a Timeout is often swallowed further up, so it is logged in every mode.
        log = self.ruler._on_error == "log" or not isinstance(error, Exception)
        self.report.failed(intent, error, log=log)
        if self.stops_at(error):
            self.halt = error
        elif not isinstance(error, Exception):
            self.report.interrupt = self.report.interrupt or error
        elif not log:
            self.collected.append((intent, error))

    def broke(self, error: BaseException, *, always_raise: bool) -> None:
        """The job context or a batch executor failed, rather than one effect."""
        if always_raise or self.ruler._on_error != "log" or not isinstance(error, Exception):
            self.halt = error
        else:
            self.report.log_error(error, "The job context around a flush failed")

    def conclude(self, untried: list[Intent]) -> None:
        """Account for what was never tried, and raise what is due."""
        report = self.report
        if untried:
            report.undispatched(untried, "the flush stopped")
        if self.halt is not None:
            self.halt.add_note(f"airlock-green: {len(untried)} effect(s) left undispatched")
        if self.halt is not None or report.interrupt is not None:
            for intent, error in self.collected:  # Their group will not be raised.
                report.log_failure(intent, error)
            try:
                if self.halt is not None:
                    raise self.halt
            finally:
                if not isinstance(self.halt, FATAL):
                    report.raise_interrupt()
        if self.collected:
            names = ", ".join(dict.fromkeys(intent.name for intent, _ in self.collected))
            raise ExceptionGroup(f"Effects failed: {names}", [error for _, error in self.collected])
