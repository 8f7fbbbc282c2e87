"""What a task is called, whether it is a function, a partial, an object or a queue's task."""

from functools import partial
from types import FunctionType
from typing import Any


def unwrap(task: Any) -> Any:
    """The callable under any partials."""
    while isinstance(task, partial):
        task = task.func
    return task


def _queue_name(task: Any) -> str | None:
    """The name under which a queue has registered the task, if it has."""
    for attribute in ("name", "actor_name"):
        name = getattr(task, attribute, None)
        if isinstance(name, str) and name:
            return name
    return None


def _definition(task: Any) -> Any:
    """The function or class whose name and module stand for the task."""
    # A queue's task object may have no `__name__`, and keep its function as `func` or `fn`.
    for candidate in (task, getattr(task, "func", None), getattr(task, "fn", None)):
        if isinstance(getattr(candidate, "__name__", None), str):
            return candidate
    return type(task)


def short_name(task: Any) -> str:
    """The last part of the task's name in its queue, or else the name of its function."""
    if type(task) is FunctionType:
        return task.__name__
    task = unwrap(task)
    name: str = _queue_name(task) or _definition(task).__name__
    return name.rpartition(".")[2]


def dotted_names(task: Any) -> list[str]:
    """The long names of a task, the best first: its queue's, then its import path."""
    task = unwrap(task)
    definition = _definition(task)
    module = getattr(definition, "__module__", None)
    qualified = getattr(definition, "__qualname__", definition.__name__)
    names = [f"{module}.{qualified}", f"{module}.{definition.__name__}"]
    queued = _queue_name(task)
    return [queued, *names] if queued and "." in queued else names


def worker_task(task: Any) -> Any:
    """The queue's task whose body a call of `task` would run here and not in a worker, or None."""
    task = unwrap(task)
    if hasattr(task, "__actor__"):  # Dramatiq's GenericActor, whose class cannot be asked.
        return task
    kind = task.__class__  # A proxy passes this on, unlike `type`.
    if not hasattr(kind, "apply_async"):
        return task if hasattr(kind, "send_with_options") else None
    if issubclass(kind, dict):  # A signature. One that has a type, such as a chain, publishes.
        return None if task.get("subtask_type") else task.type
    return task if hasattr(kind, "run") else None
