"""RQ's executor."""

import inspect
from datetime import timedelta

from .._core import details, run_inline
from .._core.errors import needs_extra
from .._core.intent import Intent
from ._publishing import Turnstile, unpack

with needs_extra("rq"):
    from rq import Queue

__all__ = ["RQExecutor"]

_OPTIONS = {*inspect.signature(Queue.enqueue_call).parameters, "job_timeout"}
_OPTIONS -= {"self", "func", "args", "kwargs"}


class RQExecutor:
    """Puts every intent on `queue`.

    The options are those of ``Queue.enqueue``, and three that stand for RQ's other calls: ``delay``
    (seconds or a timedelta), ``eta`` (a datetime) and ``queue`` (a name or a Queue).
    """

    def __init__(self, queue: Queue) -> None:
        if not isinstance(queue, Queue):
            raise TypeError(f"RQExecutor takes an rq.Queue, not {queue!r}")
        self._queue = queue
        self._turnstile = Turnstile()

    def __call__(self, intent: Intent) -> None:
        if details(intent).runner is not None:
            run_inline(intent)
            return
        task, args, kwargs = unpack(intent)
        if "<" in getattr(task, "__qualname__", ""):
            raise TypeError(f"An RQ worker cannot import {intent.name}: define it at module level.")
        options = intent.dispatch_options
        queue = self._choose(options.pop("queue", self._queue))
        delay, eta = options.pop("delay", None), options.pop("eta", None)
        if unknown := options.keys() - _OPTIONS:  # RQ would ignore them.
            raise TypeError(f"{intent.name}: RQ has no option {', '.join(sorted(unknown))}")
        if delay is not None and eta is not None:
            raise TypeError(f"{intent.name}: give either delay or eta")
        if "timeout" in options:
            options["job_timeout"] = options.pop("timeout")
        options |= {"args": args, "kwargs": kwargs}
        with self._turnstile.turn():
            if eta is not None:
                queue.enqueue_at(eta, task, **options)
            elif delay is not None:
                wait = delay if isinstance(delay, timedelta) else timedelta(seconds=delay)
                queue.enqueue_in(wait, task, **options)
            else:
                queue.enqueue(task, **options)

    def _choose(self, queue: Queue | str) -> Queue:
        if isinstance(queue, Queue):
            return queue
        own = self._queue
        return type(own)(
            queue,
            connection=own.connection,
            default_timeout=own._default_timeout,
            is_async=own.is_async,
            job_class=own.job_class,
            serializer=own.serializer,
        )
