"""The options of a scope that say how it dispatches."""

from __future__ import annotations

from types import FunctionType
from typing import Final, Literal, TypeAlias, TypedDict

from .._validation import check_count
from .executor import BatchExecutor, CheckingExecutor, check_executor, run_inline
from .intent import Executor, JobContext

OnError: TypeAlias = Literal["raise", "continue", "log"]
MAX_INTENTS = 1_000_000


class ScopeOptions(TypedDict, total=False):
    on_error: OnError
    max_intents: int
    job_context: JobContext | None


class DispatchSettings:
    """How a scope dispatches. It never changes, so scopes can share one."""

    __slots__ = (
        "batch_executor",
        "executor",
        "in_context",
        "is_checking",
        "max_intents",
        "on_error",
    )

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
