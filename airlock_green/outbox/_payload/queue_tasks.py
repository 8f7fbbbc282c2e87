"""The tasks, options and objects of task queues in a row. Each queue stores its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..._core import Executor
from ...executors._queues import (
    QueueNotSetUp,
    Runner,
    StoredTask,
    TaskNotFound,
    TaskQueue,
    queue_named,
    queue_of,
    queues_in_use,
)
from .._delivery import NotDeliverableYet, Unknown
from .values import Reference


def describe(task: Any, executor: Executor, note: Mapping[str, Any] | None) -> StoredTask | None:
    """The queue's name for a task, and what `find` needs besides. None for any other callable."""
    for queue in queues_in_use():
        stored = queue.describe(task, executor, note or {})
        if stored is not None:
            return stored
    return None


def find(name: str, address: Mapping[str, Any]) -> Any:
    """Look among the tasks that this process has declared. Nothing is imported by its name."""
    kind = address["kind"]
    for queue in queues_in_use():
        if kind in queue.kinds:
            try:
                return queue.find(name, address)
            except TaskNotFound as error:
                raise NotDeliverableYet(str(error)) from None
    raise NotDeliverableYet(f"No {kind} task is known as {name!r} in this relay. Import its module")


def resume(
    task: Any, note: Mapping[str, Any] | None, options: dict[str, Any], executor: Executor
) -> Runner | None:
    """What finishes a held call, such as ``.delay()``. None leaves the call to `executor`."""
    queue = _imported(note["by"]) if note else queue_of(task)
    if queue is None:
        return None
    try:
        return queue.resume(task, note or {}, options, executor)
    except QueueNotSetUp as error:
        raise Unknown(str(error)) from None


def simplify_options(options: dict[str, Any]) -> None:
    """Put names in place of the objects for which a queue takes a name as well."""
    for queue in queues_in_use():
        for name, value in options.items():
            options[name] = queue.simplify_option(name, value)


def refer(value: Any) -> Reference | None:
    """What stands in a row for an object of a queue's. None for any other value."""
    for queue in queues_in_use():
        dumped = queue.dump(value)
        if dumped is not None:
            return Reference("queue", list(dumped))
    return None


def make(name: str, fields: dict[str, Any]) -> object:
    """The object that `refer` referred to."""
    queue_name, _, class_name = name.partition(".")
    try:
        return _imported(queue_name).load(class_name, fields)
    except QueueNotSetUp as error:
        raise Unknown(str(error)) from None


def _imported(name: str) -> TaskQueue:
    queue = queue_named(name)
    if queue is None:
        raise Unknown(f"This relay has not imported {name}")
    return queue
