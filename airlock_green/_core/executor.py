"""What an executor is, and the default one."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeAlias, TypeVar, runtime_checkable

from .intent import Intent
from .naming import short_name

if TYPE_CHECKING:
    from .report import Report

P = ParamSpec("P")
R = TypeVar("R")

JobContext: TypeAlias = Callable[[], AbstractContextManager[Any]]


@runtime_checkable
class Executor(Protocol):
    """Runs an intent, or hands it to something that will."""

    def __call__(self, intent: Intent, /) -> object: ...


class BatchExecutor:
    """An executor that takes a whole flush at once, and reports on each intent itself."""

    def _accept(self, intents: list[Intent], report: Report, context: JobContext | None) -> None:
        """Account for all of `intents`, now or later, whether this returns or raises."""
        raise NotImplementedError


def check_executor(executor: object) -> None:
    if isinstance(executor, type):
        raise TypeError(f"executor must be an instance: write {executor.__name__}(...)")
    if not callable(executor):
        raise TypeError(f"executor must be a callable that takes an Intent, not {executor!r}")


def is_buffered_message(intent: Intent) -> bool:
    """Whether this is an `AirlockTask`'s ``.delay()``, which is to be published, not called."""
    return "task_id" in (intent._options or ()) and _publishes(intent._task)


def _publishes(task: object) -> bool:
    return hasattr(task.__class__, "_airlock_publish")  # `__class__` sees through Celery's proxy.


def run_inline(intent: Intent) -> None:
    """Call the task here and now."""
    task: Any = intent._task
    if intent._options and is_buffered_message(intent):
        task._airlock_publish(intent)
        return
    result = task(*intent._args, **intent._kwargs) if intent._kwargs else task(*intent._args)
    if result is not None:
        refuse_unstarted(task, result)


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
