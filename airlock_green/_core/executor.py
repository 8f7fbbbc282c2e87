"""Executors: the default one, what each can rely on, and the settings that a scope has for one."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any, Final, Literal, ParamSpec, TypeAlias, TypedDict, TypeVar

from .._errors import Refusal
from .._naming import short_name, worker_task
from .._reporting import log
from .._validation import check_count
from .buffer import MAX_INTENTS
from .intent import DISPATCHED, Executor, Intent, JobContext, metadata_of
from .outcome import OutcomeReporter

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])
OptionsCheck: TypeAlias = Callable[[Intent], None]
OnError: TypeAlias = Literal["raise", "continue", "log"]

#: The options that only the outbox honours, each with what becomes of an effect without it.
_OUTBOX_OPTIONS = {
    "once": "may be a duplicate",
    "replace": "replaces no other",
    "order": "may run out of order",
    "not_after": "may run too late",
}
#: The attribute that marks a queue's task. It may be a proxy, which no weak set can hold.
_HAS_WARNED = "_airlock_has_warned"
#: By an executor that is a function, the check that `checked_by` has given it.
_option_checks: dict[object, OptionsCheck] = {}


class CheckingExecutor:
    """An executor that is asked about every intent at its ``enqueue`` line."""

    def _check_(self, intent: Intent, nested: bool) -> None:
        """Raise if the executor would refuse the intent.

        A `nested` intent is in an inner scope that may yet drop it.
        """


class BatchExecutor(CheckingExecutor):
    """An executor that takes a whole flush at once, and reports on each intent itself."""

    def _accept_(
        self, intents: list[Intent], report: OutcomeReporter, context: JobContext | None
    ) -> None:
        """Account for all of `intents`, now or later, whether this returns or raises."""
        raise NotImplementedError


class NotStarted(Exception):
    """From a host whose context could not be entered. The cause says why."""


def check_executor(executor: object) -> None:
    if isinstance(executor, type):
        raise TypeError(f"executor must be an instance: write {executor.__name__}(...)")
    if not callable(executor):
        raise TypeError(f"executor must be a callable that takes an Intent, not {executor!r}")


def checked_by(check: OptionsCheck) -> Callable[[F], F]:
    """Give an executor that is a function a check, for the intents that have options.

    It is kept apart from the function, so that an app's wrapper of the executor does not get it.
    """

    def register(executor: F) -> F:
        _option_checks[executor] = check
        return executor

    return register


def check_intent(executor: Executor, intent: Intent, nested: bool = False) -> None:
    """Raise what `executor` would raise for an intent that it cannot take."""
    if isinstance(executor, CheckingExecutor):
        executor._check_(intent, nested)
        return
    check = _option_checks.get(executor) if type(executor) is FunctionType else None
    if check is not None and intent.dispatch_options:
        check(intent)


def refusal_by(executor: Executor, intent: Intent) -> Exception | None:
    try:
        check_intent(executor, intent)
    except Exception as error:
        return error
    return None


def _refuse_waiting(intent: Intent) -> None:
    if intent.dispatch_options.get("not_before") is not None and metadata_of(intent).runner is None:
        raise Refusal(
            f"{intent.name} has not_before, but would run in this process, which cannot hold an "
            f"effect back. Use the outbox, or a task of a queue with that queue's executor."
        )


@checked_by(_refuse_waiting)
def run_inline(intent: Intent) -> None:
    """Call the task here and now. This is the default executor.

    It has no use for dispatch options, and logs a warning for those that ask for a queue or the
    outbox.

    Args:
        intent: The effect to run.

    Raises:
        UsageError: The intent has the option ``not_before``.
        TypeError: The task is a coroutine function or a generator function.
    """
    if intent._metadata_ is not None:
        if intent._metadata_.runner is not None:
            intent._metadata_.runner(intent)
            return
        if intent._metadata_.options:
            _refuse_waiting(intent)
            _warn_of_delay(intent, intent.dispatch_options)
            drop_outbox_options(intent, intent.dispatch_options)
    if intent._task_.__class__ is not FunctionType:
        _warn_of_worker_task(intent)
    if intent._kwargs_ is None:
        result = intent._task_(*intent._args_)
    else:
        result = intent._task_(*intent._args_, **intent._kwargs_)
    if result is not None:
        refuse_unstarted(intent.task, result)


def _warn_of_worker_task(intent: Intent) -> None:
    if type(intent._task_) in (MethodType, BuiltinFunctionType):
        return
    with suppress(Exception):  # An object that raises when it is asked must still be called.
        task = worker_task(intent.task)
        if task is not None and not hasattr(task, _HAS_WARNED):
            setattr(task, _HAS_WARNED, True)
            message = (
                "Effect %s is a queue's task, but its body runs in this process and not in a "
                "worker. To publish it, use that queue's executor, or enqueue its delay or send "
                "method."
            )
            log(metadata_of(intent).host, logging.WARNING, message, intent.name)


def _warn_of_delay(intent: Intent, options: Mapping[str, Any]) -> None:
    delays = [name for name in ("delay", "countdown", "eta") if options.get(name)]
    if delays:
        message = "Effect %s runs now: its %s needs a task queue's executor or the outbox"
        log(metadata_of(intent).host, logging.WARNING, message, intent.name, delays[0])


def drop_outbox_options(intent: Intent, options: dict[str, Any]) -> None:
    """Take the options that only the outbox honours out of `options`, with a warning for each."""
    for name, consequence in _OUTBOX_OPTIONS.items():
        if options.pop(name, None) is not None:
            message = "Effect %s %s: its option %s needs the outbox"
            log(metadata_of(intent).host, logging.WARNING, message, intent.name, consequence, name)


def run_effect(executor: Executor, intent: Intent, context: JobContext | None) -> None:
    """Call ``executor(intent)`` inside `context`, and in the intent's app if it has one."""
    metadata = metadata_of(intent)
    if metadata.host is not None:
        metadata.host.run(executor, intent, context)
    elif (result := call_within(context, executor, intent)) is not None:
        refuse_unstarted(executor, result)
    metadata.status = DISPATCHED


def refuse_unstarted(task: Callable[..., Any], result: object) -> None:
    """Raise if calling `task` only made a coroutine or a generator, and so did none of its work."""
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError(
            f"{short_name(task)} is a coroutine function, and effects are never awaited. Wrap it "
            f"in a plain function that calls asyncio.run()."
        )
    made_generator = inspect.isgenerator(result) and inspect.isgeneratorfunction(task)
    made_async_generator = inspect.isasyncgen(result) and inspect.isasyncgenfunction(task)
    if made_generator or made_async_generator:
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
        failure.clear()  # The error's traceback leads back to this frame.


# The options of a scope that say how it dispatches.


class ScopeOptions(TypedDict, total=False):
    on_error: OnError
    max_intents: int
    job_context: JobContext | None


class DispatchSettings:
    """How a scope dispatches. It never changes, so scopes can share one."""

    def __init__(
        self,
        executor: Executor,
        on_error: OnError = "raise",
        max_intents: int = MAX_INTENTS,
        in_context: bool = False,
    ) -> None:
        self.executor: Final = executor
        self.on_error: Final = on_error
        self.max_intents: Final = max_intents
        #: Whether effects get the job context. An app's do, and those of a batch executor.
        self.in_context = in_context
        #: Whether the executor is asked about every intent, and not only those with options.
        self.is_checking = False
        #: The executor again, if it takes a whole flush at once.
        self.batch_executor: BatchExecutor | None = None
        if type(executor) is not FunctionType:
            check_executor(executor)
            self.is_checking = isinstance(executor, CheckingExecutor)
            if isinstance(executor, BatchExecutor):
                self.batch_executor = executor
                self.in_context = True


DEFAULT_SETTINGS = DispatchSettings(run_inline)


def read_options(
    executor: Executor,
    /,
    on_error: OnError = "raise",
    max_intents: int = MAX_INTENTS,
    job_context: JobContext | None = None,
    **unknown: object,
) -> tuple[DispatchSettings, JobContext | None]:
    """Check the options of a scope, and return its settings and its job context."""
    if unknown:
        raise TypeError(f"A scope has no option {', '.join(unknown)}")
    check_on_error(on_error)
    check_count("max_intents", max_intents, minimum=0)
    if job_context is not None and not callable(job_context):
        raise TypeError(
            f"job_context must be a callable that makes a context manager, not {job_context!r}"
        )
    return DispatchSettings(executor, on_error, max_intents), job_context


def check_on_error(on_error: object) -> None:
    if on_error not in ("raise", "continue", "log"):
        raise ValueError(f"on_error must be 'raise', 'continue' or 'log', not {on_error!r}")
