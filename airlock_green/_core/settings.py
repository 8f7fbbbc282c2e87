"""The options of a scope that say how it dispatches."""

from __future__ import annotations

from types import FunctionType
from typing import Final, Literal, TypeAlias

from .executor import BatchExecutor, CheckingExecutor, check_executor, run_inline
from .intent import Executor

OnError: TypeAlias = Literal["raise", "continue", "log"]
MAX_INTENTS = 1_000_000


class DispatchSettings:
    """How a scope dispatches. It never changes, so scopes can share one."""

    __slots__ = ("executor", "in_context", "is_checking", "max_intents", "on_error")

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
        if type(executor) is not FunctionType:
            check_executor(executor)
            self.in_context = in_context or isinstance(executor, BatchExecutor)
            self.is_checking = isinstance(executor, CheckingExecutor)


DEFAULT_SETTINGS = DispatchSettings(run_inline)


def check_on_error(on_error: object) -> None:
    if on_error not in ("raise", "continue", "log"):
        raise ValueError(f"on_error must be 'raise', 'continue' or 'log', not {on_error!r}")
