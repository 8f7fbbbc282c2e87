"""Huey's executor."""

from .._core import check_inline, option_checks, run_inline
from .._core.errors import needs_extra
from .._core.intent import Intent
from ._options import check_not_before, queue_options, take_wait
from ._publishing import PublishLimiter, unpack

with needs_extra("huey"):
    from huey.api import TaskWrapper

__all__ = ["huey_executor"]

_turnstile = PublishLimiter()


def huey_executor(intent: Intent) -> None:
    """Enqueue a Huey task, with the options of ``schedule``. Run any other callable inline."""
    task, args, kwargs = unpack(intent)
    if not isinstance(task, TaskWrapper):
        run_inline(intent)
        return
    options = queue_options(intent)
    delay = take_wait(intent, options) or options.get("delay")
    options.pop("delay", None)
    with _turnstile.turn(task.huey.immediate):
        # Not `task(...)` or `task.s(...)`, which take `id`, `timeout` and others out of `kwargs`.
        if delay is None and options.get("eta") is None:
            task.huey.enqueue(task.task_class(args, kwargs, **options))
        else:
            task.schedule(args=args, kwargs=kwargs, delay=delay, **options)


def _check(intent: Intent) -> None:
    if isinstance(unpack(intent)[0], TaskWrapper):
        check_not_before(intent)
    else:
        check_inline(intent)


option_checks[huey_executor] = _check
