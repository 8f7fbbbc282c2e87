"""Celery: an executor, and a task base class for code that calls ``.delay()``."""

from __future__ import annotations

from typing import Any

from .._core import Unscoped, add, details, holds_back, run_inline
from .._core.errors import needs_extra
from .._core.factory import scope
from .._core.intent import Intent
from ._publishing import Turnstile, unpack

with needs_extra("celery"):
    from celery import Task, uuid

__all__ = ["AirlockTask", "celery_executor"]

_turnstile = Turnstile()


def celery_executor(intent: Intent) -> None:
    """Publish a Celery task, with the options of ``apply_async``. Run any other callable inline."""
    task, args, kwargs = unpack(intent)
    if not hasattr(task, "apply_async"):
        run_inline(intent)
    elif task.app.conf.task_always_eager:  # The body runs here, and may need a turn of its own.
        task.apply_async(args=args, kwargs=kwargs, **intent.dispatch_options)
    else:
        with _turnstile.turn():
            task.apply_async(args=args, kwargs=kwargs, **intent.dispatch_options)


class AirlockTask(Task):  # type: ignore[misc]
    """Inside a scope, ``delay`` and ``apply_async`` wait for the flush. The body has a scope."""

    def apply_async(
        self, args: Any = None, kwargs: Any = None, task_id: str | None = None, **options: Any
    ) -> Any:
        if not holds_back():
            return super().apply_async(args, kwargs, task_id, **options)
        if self.typing and hasattr(self, "__header__"):
            self.__header__(*(args or ()), **(kwargs or {}))  # Celery's own check, at the call.
        # A group lends its producer for this call only; it is back in the pool by the flush.
        options.pop("producer", None)
        options["task_id"] = task_id = task_id or uuid()
        intent = Intent(self, args or (), kwargs, dispatch_options=options)
        details(intent).runner = celery_executor
        add(intent)
        result = self.AsyncResult(task_id)
        result.ignored = options.get("ignore_result", self.ignore_result)
        return result

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        with scope():
            request = self.request
            if request.called_directly or request._protected:
                return super().__call__(*args, **kwargs)
            # A worker or `apply()` has pushed the request. The base class would push a blank one
            # over it, outside a worker, and `retry` would take this for a direct call.
            request._protected = 1
            return self.run(*args, **kwargs)

    # Both publish a message and then end the body with an exception, which discards its scope.

    def retry(self, *args: Any, **kwargs: Any) -> Any:
        with Unscoped():
            return super().retry(*args, **kwargs)

    def replace(self, sig: Any) -> Any:
        with Unscoped():
            return super().replace(sig)
