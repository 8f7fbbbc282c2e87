"""Checking each task of a definition by itself."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import gevent

from .._core.errors import check_count, check_seconds
from ._conditions import Condition, check_condition
from ._errors import WorkflowDefinitionError, closest, suggestion

Handler: TypeAlias = Callable[..., Mapping[str, Any] | None]

MAX_TASKS = 100_000

_TASK_KEYS = (
    *("id", "type", "depends_on", "condition", "params", "inputs", "outputs"),
    *("scope_start", "scope_end", "compensate", "name", "version", "description"),
)
_POLICY_KEYS = {
    "retry_policy": ("retries", "on_failure", "backoff"),
    "while_policy": ("condition", "max_iterations"),
}
_UNSUPPORTED = ("argument_mapping", "blueprint", "inner_blueprint", "get_from", "set_to")


def _nothing(data: object, /, **params: object) -> None:
    pass


def _sleep(data: object, /, duration: float) -> None:
    check_seconds("duration", duration)
    gevent.sleep(duration)


_BUILT_IN: dict[str, Handler] = {
    "system.start": _nothing,
    "system.end": _nothing,
    "system.sleep": _sleep,
}


@dataclass(frozen=True, slots=True)
class Task:
    id: str
    handler: Handler
    depends_on: tuple[str, ...]
    condition: Condition | None
    params: dict[str, Any]
    outputs: dict[str, Any]
    #: The policy of the region that it starts.
    scope_start: dict[str, Any] | None
    scope_end: str | None
    compensate: Handler | None


def refusal(task_id: str, problem: str) -> WorkflowDefinitionError:
    return WorkflowDefinitionError(f"task {task_id!r}: {problem}")


def fresh(value: Any) -> Any:
    """A copy of plain containers, so that runs share none. Other objects stay themselves."""
    if type(value) is dict:
        return {key: fresh(item) for key, item in value.items()}
    if type(value) in (list, tuple, set):
        return type(value)(map(fresh, value))
    return value


def read_tasks(definitions: object, handlers: Mapping[str, Handler]) -> dict[str, Task]:
    if not isinstance(definitions, list | tuple):
        raise WorkflowDefinitionError("a workflow needs 'tasks', a list")
    if len(definitions) > MAX_TASKS:
        raise WorkflowDefinitionError(f"{len(definitions)} tasks are over the limit of {MAX_TASKS}")
    handlers = {**_BUILT_IN, **handlers}
    tasks: dict[str, Task] = {}
    for number, definition in enumerate(definitions, start=1):
        task_id = definition.get("id") if isinstance(definition, Mapping) else None
        if not (isinstance(task_id, str) and task_id):
            raise WorkflowDefinitionError(f"task number {number} must be an object with an 'id'")
        if task_id in tasks:
            raise refusal(task_id, "duplicate id")
        try:
            tasks[task_id] = _read_task(definition, handlers)
        except (TypeError, ValueError) as error:
            raise refusal(task_id, str(error)) from None
        except RecursionError:
            raise refusal(task_id, "a value is nested too deeply") from None
    for task in tasks.values():
        for other in (*task.depends_on, task.scope_end):
            if other is not None and other not in tasks:
                raise refusal(task.id, f"unknown task id {other!r}.{suggestion(other, tasks)}")
    return tasks


def check_keys(mapping: Mapping[str, Any], known: Collection[str]) -> None:
    """Accept keys that mean nothing here, but no near miss of one that does."""
    for key in mapping.keys() - known:
        if key in _UNSUPPORTED:
            if mapping[key]:
                raise ValueError(f"{key!r} is not supported")
        elif match := closest(key, known):
            raise ValueError(f"unknown key {key!r}. Did you mean {match!r}?")
        elif match := closest(key, [*_POLICY_KEYS, "retries", "max_iterations"]):
            raise ValueError(f"{key!r} has no effect here: {match!r} belongs in 'scope_start'")


def _read_task(task: Mapping[str, Any], handlers: Mapping[str, Handler]) -> Task:
    check_keys(task, _TASK_KEYS)
    if (condition := task.get("condition")) is not None:
        check_condition(condition)
    if not isinstance(task.get("scope_end"), str | None):
        raise ValueError("'scope_end' must be the id of the task that starts the region")
    if any(value is not None for value in _values(task, "inputs").values()):
        raise ValueError("a 'value' in 'inputs' is not supported; use 'params'")
    params, policy, compensate = (
        _values(task, "params"),
        task.get("scope_start"),
        task.get("compensate"),
    )
    return Task(
        id=task["id"],
        handler=_handler("type", task.get("type"), handlers),
        depends_on=tuple(dict.fromkeys(map(_dependency, _list(task, "depends_on")))),
        condition=condition,
        params=params,
        outputs=_values(task, "outputs"),
        scope_start=None if policy is None else _policy(policy),
        scope_end=task.get("scope_end"),
        compensate=None if compensate is None else _handler("compensate", compensate, handlers),
    )


def _handler(key: str, name: Any, handlers: Mapping[str, Handler]) -> Handler:
    if isinstance(name, str) and name not in handlers:
        if name == "system.composite":
            raise ValueError("inner blueprints (system.composite) are not supported")
        raise ValueError(f"unknown {key} {name!r}: no such handler.{suggestion(name, handlers)}")
    handler: Handler = handlers[name] if isinstance(name, str) else name
    if not callable(handler):
        raise ValueError(f"{key!r} must name a handler that is callable, not {name!r}")
    if inspect.iscoroutinefunction(handler) or inspect.isgeneratorfunction(handler):
        raise ValueError(f"the handler of {key!r} is a coroutine or generator function")
    return handler


def _list(task: Mapping[str, Any], key: str) -> Collection[Any]:
    items = task.get(key)
    if not isinstance(items, list | tuple | None):
        raise ValueError(f"{key!r} must be a list")
    return items or ()


def _dependency(entry: Any) -> str:
    if isinstance(entry, Mapping):
        if entry.get("type") not in (None, "FS"):
            raise ValueError(f"the dependency type {entry['type']!r} is not supported, only 'FS'")
        entry = entry.get("id")
    if not isinstance(entry, str):
        raise ValueError("each entry of 'depends_on' must be an id, or an object with an 'id'")
    return entry


def _values(task: Mapping[str, Any], key: str) -> dict[str, Any]:
    """A list of ``{"name": ..., "value": ...}``, or a plain mapping."""
    if isinstance(task.get(key), Mapping):
        return dict(fresh(dict(task[key])))
    values, names = {}, set()
    for entry in _list(task, key):
        if not (isinstance(entry, Mapping) and isinstance(entry.get("name"), str)):
            raise ValueError(f"each entry of {key!r} must be an object with a 'name'")
        check_keys(entry, ("name", "value"))
        if entry["name"] in names:
            raise ValueError(f"{entry['name']!r} appears twice in {key!r}")
        names.add(entry["name"])
        if "value" in entry:
            values[entry["name"]] = fresh(entry["value"])
    return values


def _section(name: str, value: object, known: Collection[str]) -> dict[str, Any]:
    """A part of a policy, where every key must be known. A null stands for a key left out."""
    if not isinstance(value, Mapping):
        raise ValueError(f"{name!r} must be an object")
    for key in value.keys() - {*known, "name", "description"}:
        hint = suggestion(key, known) or f" The keys are {', '.join(known)}."
        raise ValueError(f"unknown key {key!r} in {name!r}.{hint}")
    return {key: item for key, item in value.items() if item is not None}


def _policy(value: object) -> dict[str, Any]:
    policy = _section("scope_start", value, _POLICY_KEYS)
    if _POLICY_KEYS.keys() <= policy.keys():
        raise ValueError("a region has a retry_policy or a while_policy; nest two to have both")
    for name in _POLICY_KEYS.keys() & policy.keys():
        policy[name] = _section(name, policy[name], _POLICY_KEYS[name])
    if (retry := policy.get("retry_policy")) is not None:
        check_count("retries", retry.get("retries"), minimum=0)
        if not isinstance(retry.get("on_failure", False), bool):
            raise ValueError("on_failure must be true or false")
        if "backoff" in retry:
            retry["backoff"] = _section("backoff", retry["backoff"], ("constant_ms",))
            wait = retry["backoff"].get("constant_ms")
            if not (type(wait) in (int, float) and 0 <= wait < math.inf):
                raise ValueError(f"constant_ms must be a number, 0 or more, not {wait!r}")
    if (loop := policy.get("while_policy")) is not None:
        check_condition(loop.get("condition"))
        check_count("max_iterations", loop.get("max_iterations", 1))
    return policy
