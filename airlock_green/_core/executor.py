"""How one effect is run: the default executor, and what every executor can rely on."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

from .errors import Refusal
from .intent import DISPATCHED, Executor, Intent, IntentMetadata, JobContext, metadata_of
from .naming import short_name
from .outcome import OutcomeReporter, log

P = ParamSpec("P")
R = TypeVar("R")


class BatchExecutor:
    """An executor that takes a whole flush at once, and reports on each intent itself."""

    def _accept(
        self, intents: list[Intent], report: OutcomeReporter, context: JobContext | None
    ) -> None:
        """Account for all of `intents`, now or later, whether this returns or raises."""
        raise NotImplementedError

    def _check(self, intent: Intent, nested: bool) -> None:
        """Raise, at the ``enqueue`` line, if `_accept` would refuse the intent.

        A `nested` intent is in an inner scope that may yet drop it.
        """


class NotStarted(Exception):
    """From a host whose context could not be entered. The cause says why."""


def check_executor(executor: object) -> None:
    if isinstance(executor, type):
        raise TypeError(f"executor must be an instance: write {executor.__name__}(...)")
    if not callable(executor):
        raise TypeError(f"executor must be a callable that takes an Intent, not {executor!r}")


def is_batch(executor: object) -> bool:
    """Whether it takes a whole flush at once. Raises for what is no executor."""
    if type(executor) is FunctionType:
        return False
    check_executor(executor)
    return isinstance(executor, BatchExecutor)


def run_inline(intent: Intent) -> None:
    """Call the task here and now."""
    if intent._metadata is not None and _runs_otherwise(intent, intent._metadata):
        return
    if intent._kwargs:
        result = intent._task(*intent._args, **intent._kwargs)
    else:
        result = intent._task(*intent._args)
    if result is not None:
        refuse_unstarted(intent._task, result)


def _runs_otherwise(intent: Intent, more: IntentMetadata) -> bool:
    if more.runner is not None:
        more.runner(intent)
    elif more.options:
        check_inline(intent)
        if ignored := [key for key in ("delay", "countdown", "eta") if more.options.get(key)]:
            message = "Effect %s runs now: its %s needs a task queue's executor or the outbox"
            log(more.host, logging.WARNING, message, intent.name, ignored[0])
        if more.options.get("once") is not None:
            message = "Effect %s may be a duplicate: its option once needs the outbox"
            log(more.host, logging.WARNING, message, intent.name)
    return more.runner is not None


def check_inline(intent: Intent) -> None:
    if intent.dispatch_options.get("not_before") is not None and metadata_of(intent).runner is None:
        raise Refusal(
            f"{intent.name} has not_before, but would run in this process, which cannot hold an "
            f"effect back. Use the outbox, or a task of a queue with that queue's executor."
        )


#: By an executor's function or class: what refuses, at the ``enqueue`` line, options that it would.
option_checks: dict[object, Callable[[Intent], None]] = {run_inline: check_inline}


def option_check(executor: Executor) -> Callable[[Intent], None] | None:
    return option_checks.get(executor if type(executor) is FunctionType else type(executor))


def run_effect(executor: Executor, intent: Intent, context: JobContext | None) -> None:
    """Call ``executor(intent)`` inside `context`, and in the intent's app if it has one."""
    more = metadata_of(intent)
    if more.host is None:
        result = call_within(context, executor, intent)
    else:
        result = more.host.run(executor, intent, context)
    if result is not None:
        refuse_unstarted(executor, result)
    more.status = DISPATCHED


def refuse_unstarted(task: Callable[..., Any], result: object) -> None:
    """Raise if calling `task` only made a coroutine or a generator, and so did none of its work."""
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError(
            f"{short_name(task)} is a coroutine function, which nothing here can await. Wrap it "
            f"in a function that calls asyncio.run(), or use an executor that awaits."
        )
    if (inspect.isgenerator(result) and inspect.isgeneratorfunction(task)) or (
        inspect.isasyncgen(result) and inspect.isasyncgenfunction(task)
    ):
        raise TypeError(
            f"{short_name(task)} is a generator function, so calling it does nothing. Wrap it in "
            f"a function that iterates it."
        )


def call_within(
    context: JobContext | None, call: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs
) -> R:
    """Call inside `context`, which sees a failure but cannot swallow it."""
    if context is None:
        return call(*args, **kwargs)
    failure = []
    try:
        with context():
            try:
                return call(*args, **kwargs)
            except BaseException as error:
                failure.append(error)
                raise
        raise failure[0]
    finally:
        failure.clear()
