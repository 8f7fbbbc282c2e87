"""Checking each task of a definition by itself, with the policy of the region that it starts."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from .._validation import check_count
from ._conditions import Condition, check_condition, names_in
from ._data import fresh
from ._errors import WorkflowDefinitionError, refusal
from ._handlers import Handler, HandlerCall, Handlers, system_composite, system_end, system_start
from ._names import DEPENDENCY, ENTRY, TASK, check_keys, hint, normal, suggestion

MAX_TASKS = 100_000
NO_VALUE: Any = object()
_POLICY_KEYS = {
    "retry_policy": ("retries", "on_failure", "backoff"),
    "while_policy": ("condition", "max_iterations"),
}


class DataEntry(NamedTuple):
    """A param, an input or an output."""

    name: str
    value: Any
    #: Its ``get_from`` or ``set_to``.
    key: str | None


class TaskDefinition:
    """One task, read from its mapping. `ids` has each task's id, by its normal spelling."""

    def __init__(self, task: Mapping[str, Any], handlers: Handlers, ids: Mapping[str, str]) -> None:
        check_keys(task, TASK)
        if task.get("state") in ("RUNNING", "SUCCEEDED", "FAILED", "SKIPPED"):
            raise ValueError(f"the state {task['state']!r} would be ignored: each run starts anew")
        policy, start = task.get("scope_start"), task.get("scope_end")
        if not isinstance(start, str | None):
            raise ValueError("'scope_end' must be the id of the task that starts the region")
        self.id: str = task["id"]
        params = {p.name: p.value for p in _entries(task, "params") if p.value is not NO_VALUE}
        self.params = params
        self.outputs = _entries(task, "outputs")
        self.writes_when_skipped = not isinstance(task.get("outputs"), Mapping)
        self.condition = _condition(task.get("condition"), params.get("condition"))
        handler = handlers.find("type", task.get("type"))
        #: The id of the inner blueprint that it runs.
        self.blueprint = _inner_blueprint(params) if handler is system_composite else None
        #: The output, if any, that gets the time at which the task ran.
        self.time_stamp = _time_stamp(handler, self.outputs)
        # `execution_mode` chooses among Antikythera's agents. Here there is one.
        spare = {"execution_mode", *names_in(self.condition)} if params else set()
        self.compensate: HandlerCall | None = None
        if task.get("compensate") is not None:
            undo = handlers.find("compensate", task["compensate"])
            if undo is system_composite:
                raise ValueError("'compensate' cannot be a system.composite")
            given = {k: v for k, v in params.items() if not (self.blueprint and k == "blueprint")}
            self.compensate = handlers.bind("compensate", undo, given, spare)
        dependencies = (_known(_dependency(each), ids) for each in _list(task, "depends_on"))
        self.call = handlers.bind("type", handler, params, spare)
        self.depends_on = tuple(dict.fromkeys(dependencies))
        self.inputs = _entries(task, "inputs")
        #: The policy of the region that it starts.
        self.scope_start = None if policy is None else read_policy(policy)
        self.scope_end = None if start is None else _known(start, ids)


def read_tasks(definitions: object, handlers: Handlers) -> dict[str, TaskDefinition]:
    if not isinstance(definitions, list | tuple):
        raise WorkflowDefinitionError("a workflow needs 'tasks', a list")
    if len(definitions) > MAX_TASKS:
        raise WorkflowDefinitionError(f"{len(definitions)} tasks are over the limit of {MAX_TASKS}")
    ids = _read_ids(definitions)
    tasks = {}
    for task_id, definition in zip(ids.values(), definitions, strict=True):
        try:
            tasks[task_id] = TaskDefinition(definition, handlers, ids)
        except (TypeError, ValueError, OverflowError) as error:
            raise refusal(task_id, str(error)) from None
        except RecursionError:
            raise refusal(task_id, "a value is nested too deeply") from None
    return tasks


def _read_ids(definitions: Iterable[object]) -> dict[str, str]:
    """Each task's id, by its normal spelling."""
    ids: dict[str, str] = {}
    for number, definition in enumerate(definitions, start=1):
        task_id = definition.get("id") if isinstance(definition, Mapping) else None
        if not (isinstance(task_id, str) and task_id):
            raise WorkflowDefinitionError(f"task number {number} must be an object with an 'id'")
        if normal(task_id) in ids:
            raise refusal(task_id, "duplicate id")
        ids[normal(task_id)] = task_id
    return ids


def _known(task_id: str, ids: Mapping[str, str]) -> str:
    if (found := ids.get(normal(task_id))) is None:
        raise ValueError(f"unknown task id {task_id!r}.{suggestion(task_id, ids.values())}")
    return found


def _condition(*places: Any) -> Condition | None:
    given = [c for c in places if not (c is None or (isinstance(c, str) and not c.strip()))]
    if given[1:] and given[0] != given[1]:
        raise ValueError("it has a 'condition' and another one as a param; join them with 'and'")
    for condition in given:
        check_condition(condition)
    return given[0] if given else None


def _inner_blueprint(params: Mapping[str, Any]) -> str:
    match params.get("blueprint"):
        case {"dynamic": how} if how is not None:
            raise ValueError("a dynamic system.composite is not supported, only a static one")
        case {"static": str(name)}:
            return name
    raise ValueError(
        'inner blueprints are named by a param: {"name": "blueprint", "value": {"static": ID}}'
    )


def _time_stamp(handler: Handler, outputs: Collection[DataEntry]) -> str | None:
    if handler is system_start or handler is system_end:
        name = "process_start_time" if handler is system_start else "process_end_time"
        if any(each.name == name and each.value is NO_VALUE for each in outputs):
            return name
    return None


def _list(task: Mapping[str, Any], key: str) -> Collection[Any]:
    items = task.get(key)
    if not isinstance(items, list | tuple | None):
        raise ValueError(f"{key!r} must be a list")
    return items or ()


def _dependency(entry: Any) -> str:
    if isinstance(entry, Mapping):
        check_keys(entry, DEPENDENCY)
        if entry.get("type") not in (None, "FS"):
            raise ValueError(f"the dependency type {entry['type']!r} is not supported, only 'FS'")
        entry = entry.get("id")
    if not isinstance(entry, str):
        raise ValueError("each entry of 'depends_on' must be an id, or an object with an 'id'")
    return entry


def _entries(task: Mapping[str, Any], key: str) -> tuple[DataEntry, ...]:
    """From a list of ``{"name": ..., "value": ...}``, or from a plain mapping."""
    if task.get(key) is None:
        return ()
    if isinstance(task[key], Mapping):
        listed: Collection[Any] = [{"name": k, "value": v} for k, v in task[key].items()]
    else:
        listed = _list(task, key)
    entries: dict[str, DataEntry] = {}
    link = "get_from" if key == "inputs" else "set_to"
    for entry in listed:
        if not (isinstance(entry, Mapping) and isinstance(name := entry.get("name"), str)):
            raise ValueError(f"each entry of {key!r} must be an object with a 'name', a string")
        check_keys(entry, ENTRY[key])
        if not isinstance(other := entry.get(link) or None, str | None):
            raise ValueError(f"the {link!r} of {name!r} must be a string, not {other!r}")
        # One output may be stored under two keys, but no key can take two outputs.
        target = other if other and key == "outputs" else name
        if normal(target) in entries:
            raise ValueError(f"{target!r} appears twice in {key!r}")
        entries[normal(target)] = DataEntry(name, fresh(entry.get("value", NO_VALUE)), other)
    return tuple(entries.values())


def _section(name: str, value: object, known: Collection[str]) -> dict[str, Any]:
    """A part of a policy, where every key must be known. A null stands for a key left out."""
    if not isinstance(value, Mapping):
        raise ValueError(f"{name!r} must be an object")
    for key in value.keys() - {*known, "name", "description"}:
        raise ValueError(f"unknown key {key!r} in {name!r}.{hint(key, known, 'keys')}")
    section = {key: item for key, item in value.items() if item is not None}
    for key in section.keys() & {"retries", "max_iterations"}:
        if isinstance(section[key], float) and section[key].is_integer():
            section[key] = int(section[key])  # To JSON, 3.0 is 3.
    return section


def read_policy(value: object) -> dict[str, Any]:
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
