"""Huey: its executor, and how the outbox finds its tasks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from .._core import Executor, Intent, check_intent, checked_by, run_inline
from .._validation import needs_extra
from ._options import check_not_before, queue_options, take_wait
from ._publishing import PublishLimiter, unpack
from ._queues import StoredTask, TaskQueue, find_one, instances_of, known_tasks

with needs_extra("huey"):
    from huey.api import TaskWrapper

__all__ = ["huey_executor"]

_limiter = PublishLimiter()


def _check(intent: Intent) -> None:
    if isinstance(unpack(intent)[0], TaskWrapper):
        check_not_before(intent)
    else:
        check_intent(run_inline, intent)


@checked_by(_check)
def huey_executor(intent: Intent) -> None:
    """An executor that puts Huey tasks on their queue, and runs any other callable inline.

    An effect's ``_dispatch_options`` are ``not_before`` and those of Huey's ``schedule``, of which
    ``delay`` and ``eta`` are optional here.

    Args:
        intent: The effect. Its scope passes it.

    Example:
        >>> from huey import MemoryHuey
        >>> from airlock_green import enqueue, scope
        >>> from airlock_green.executors.huey import huey_executor
        >>> huey = MemoryHuey()
        >>> @huey.task()
        ... def remind(order): ...
        >>> with scope(executor=huey_executor):
        ...     enqueue(remind, 7, _dispatch_options={"priority": 3})
        >>> [(task.args, task.priority) for task in huey.pending()]
        [((7,), 3)]
    """
    task, args, kwargs = unpack(intent)
    if not isinstance(task, TaskWrapper):
        run_inline(intent)
        return
    options = queue_options(intent)
    delay = take_wait(intent, options) or options.get("delay")
    options.pop("delay", None)
    with _limiter.turn(task.huey.immediate):
        # Not `task(...)` or `task.s(...)`, which take `id`, `timeout` and others out of `kwargs`.
        if delay is None and options.get("eta") is None:
            task.huey.enqueue(task.task_class(args, kwargs, **options))
        else:
            task.schedule(args=args, kwargs=kwargs, delay=delay, **options)


def _key_of(task: Any) -> tuple[str, str, str]:
    """The name of its Huey instance tells tasks of one name apart."""
    return "huey", task.huey.name, f"{task.task_class.__module__}.{task.task_class.__name__}"


class _Huey(TaskQueue):
    kinds = ("huey",)

    def has_task(self, task: object) -> bool:
        return isinstance(task, TaskWrapper)

    def describe(self, task: Any, executor: Executor, note: Mapping[str, Any]) -> StoredTask | None:
        if not self.has_task(task):
            return None
        kind, app, name = key = _key_of(task)
        known_tasks[key] = task
        return StoredTask(name, {"kind": kind, "app": app})

    def find(self, name: str, address: Mapping[str, Any]) -> Any:
        key = ("huey", address.get("app"), name)

        def search() -> list[Any]:
            return [task for task in instances_of(TaskWrapper) if _key_of(task) == key]

        return find_one(key, search, "huey", name)

    def body_of(self, task: Any) -> Callable[..., Any] | None:
        body: Callable[..., Any] = task.call_local
        return body

    def calling_publishes(self, task: Any) -> bool:
        return not task.huey.immediate


QUEUE = _Huey()
