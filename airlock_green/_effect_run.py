"""One run of one effect, inline or in a relay: its contexts, its models, and what its end means."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from ._core import (
    Executor,
    FallbackScope,
    Intent,
    JobContext,
    NotStarted,
    call_within,
    metadata_of,
    refuse_unstarted,
)
from ._reporting import log

if TYPE_CHECKING:
    from .db._models import ModelLoader


@dataclass(slots=True)
class ModelArguments:
    """The models of an effect, which it must get from its own session."""

    #: It is called in the effect's context.
    open_loader: Callable[[], ModelLoader]
    #: Returns a value with the effect's own instances in the place of what stands for them.
    load: Callable[[ModelLoader, Any], Any]
    #: The carried values that hold a model. The others come first, as they may choose the tenant.
    carried: Mapping[str, Any]
    restore_carried: Callable[[str, Any], None] | None

    def give_to(self, intent: Intent, loader: ModelLoader) -> Intent:
        """Restore the carried models, and return a copy of `intent` that has the passed ones."""
        for name, value in self.carried.items():
            if self.restore_carried is not None:
                self.restore_carried(name, self.load(loader, value))
        task, args, kwargs = self.load(loader, (intent.task, intent.args, intent.kwargs))
        intent = intent._copy_()
        intent._set_call_(args, kwargs, task)
        return intent


@dataclass
class EffectRun:
    """Calls ``executor(intent)``. An effect that has returned has succeeded, whatever follows."""

    executor: Executor
    intent: Intent
    job_context: JobContext | None = None
    models: ModelArguments | None = None
    #: It covers loading the models and the call.
    time_limit: JobContext | None = None
    #: Whether any error would make a relay repeat the effect, even a Timeout in its teardown.
    is_retried: bool = False
    _stage: Literal["entering", "started", "returned"] = field(default="entering", init=False)

    def run(
        self,
        fallback: FallbackScope,
        app_context: JobContext = nullcontext,
        carried_values: JobContext = nullcontext,
    ) -> None:
        """Enter `fallback`, `app_context`, the job context and `carried_values`, and call.

        The fallback scope is outermost, because a teardown function may still commit or enqueue.
        """
        interrupt = None
        with fallback:
            try:
                with app_context():
                    call_within(self.job_context, self._start, fallback, carried_values)
            except BaseException as error:
                if self._stage == "entering" and not self.is_retried:
                    raise NotStarted from error
                if self._stage != "returned":
                    raise
                interrupt = self._after_teardown_failed(error)
        if interrupt is not None:  # What the effect has enqueued was due, so that has gone first.
            raise interrupt

    def call(self) -> None:
        """Load the models and call, for a caller that has entered the effect's contexts."""
        if self.models is None:
            self._execute(self.intent)
        else:
            with self.models.open_loader() as loader:
                self._execute(self.models.give_to(self.intent, loader))

    def _start(self, fallback: FallbackScope, carried_values: JobContext) -> None:
        self._stage = "started"
        with carried_values():
            if self.time_limit is None:
                self.call()
            else:
                with self.time_limit():
                    self.call()
            fallback.after_job()

    def _execute(self, intent: Intent) -> None:
        result = self.executor(intent)
        if result is not None:
            refuse_unstarted(self.executor, result)
        self._stage = "returned"

    def _after_teardown_failed(self, error: BaseException) -> BaseException | None:
        """Log the error, or return it if it must still be raised."""
        is_logged = self.is_retried or isinstance(error, Exception)
        if not is_logged or isinstance(error, KeyboardInterrupt):
            return error
        message = "Effect %s has run, and its job context or teardown failed afterwards"
        log(metadata_of(self.intent).host, logging.ERROR, message, self.intent.name, error=error)
        return None
