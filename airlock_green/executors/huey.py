"""Huey's executor."""

from .._core.errors import needs_extra
from .._core.executor import run_inline
from .._core.intent import Intent
from ._publishing import Turnstile, unpack

with needs_extra("huey"):
    from huey.api import TaskWrapper

__all__ = ["huey_executor"]

_turnstile = Turnstile()


def huey_executor(intent: Intent) -> None:
    """Enqueue a Huey task, with the options of ``schedule``. Run any other callable inline."""
    task, args, kwargs = unpack(intent)
    if not isinstance(task, TaskWrapper):
        run_inline(intent)
    elif task.huey.immediate:  # The body runs here, and may need a turn of its own.
        _enqueue(task, args, kwargs, **intent.dispatch_options)
    else:
        with _turnstile.turn():
            _enqueue(task, args, kwargs, **intent.dispatch_options)


def _enqueue(
    task: TaskWrapper, args: object, kwargs: object, /, delay: object = None, **options: object
) -> None:
    # Not `task(...)` or `task.s(...)`, which take `id`, `timeout` and others out of the keywords.
    if delay is None and options.get("eta") is None:
        task.huey.enqueue(task.task_class(args, kwargs, **options))
    else:
        task.schedule(args=args, kwargs=kwargs, delay=delay, **options)
