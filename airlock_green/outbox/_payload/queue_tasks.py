"""The tasks and options of task queues in a row. It imports no queue that the app has not."""

from __future__ import annotations

import gc
import sys
from collections import UserList
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from ..._core.intent import Executor
from ...executors._held import NamedTask, RQFunction, Runner, copied, runner_for
from .._delivery import Unknown
from .values import Reference

#: RQ's options that are plain records.
_RQ_RECORDS = {
    "Retry": "rq",
    "Callback": "rq",
    "Repeat": "rq",
    "RateLimit": "rq",
    "Webhook": "rq",
    "Dependency": "rq.job",
}
_CELERY = "airlock_green.executors.celery"
_RQ_CALLBACKS = ("on_success", "on_failure", "on_stopped")


class Address(NamedTuple):
    """A task as its queue knows it."""

    kind: str
    #: Tells the Celery apps, or the Huey instances, of one process apart.
    app: str | None
    name: str


#: Each task as it was last stored or found here.
_seen: WeakValueDictionary[Address, Any] = WeakValueDictionary()


def _is(value: object, module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_celery_task(task: object) -> bool:
    return _is(task, "celery.app.task", "Task")


def is_canvas(task: object) -> bool:
    return _is(task, "celery.canvas", "Signature")


def is_actor(task: object) -> bool:
    return _is(getattr(task, "__actor__", task), "dramatiq.actor", "Actor")


def _address(task: Any) -> Address | None:
    if is_celery_task(task):
        return Address("celery", task.app.main, task.name)
    if _is(task, "huey.api", "TaskWrapper"):
        kind = task.task_class
        return Address("huey", task.huey.name, f"{kind.__module__}.{kind.__name__}")
    if is_actor(task):
        return Address("dramatiq", None, getattr(task, "__actor__", task).actor_name)
    return None


def describe(
    task: Any, executor: Executor, held: Mapping[str, Any] | None
) -> tuple[str, dict[str, Any]] | None:
    """The queue's name for a task, and what `find` needs besides. None for any other callable."""
    if is_canvas(task) or isinstance(task, NamedTask):
        _seen[Address("celery app", task.app.main, "")] = task.app
        if is_canvas(task):
            return task.task, {"kind": "canvas", "app": task.app.main, "canvas": task}
        return task.name, {"kind": "send_task", "app": task.app.main}
    if address := _address(task):
        # `@shared_task` gives a proxy, which takes no weak reference.
        _seen[address] = task.app.tasks[task.name] if address.kind == "celery" else task
        return address.name, {"kind": address.kind, "app": address.app}
    if ((held and held["by"] == "rq") or _is_rq_executor(executor)) and (
        path := _import_path(task)
    ):
        return path, {"kind": "rq"}
    return None


def _is_rq_executor(executor: Executor) -> bool:
    return _is(executor, "airlock_green.executors.rq", "RQExecutor")


def _import_path(task: object) -> str | None:
    """Where an RQ worker would find a function."""
    if isinstance(task, RQFunction):
        return task.import_path
    if type(task) is not FunctionType or "<" in task.__qualname__ or task.__module__ == "__main__":
        return None
    return f"{task.__module__}.{task.__qualname__}"


def find(name: str, queue: Mapping[str, Any]) -> Any:
    """Look among the tasks that this process has declared. Nothing is imported by its name."""
    kind, app = queue["kind"], queue.get("app")
    if kind == "rq":
        return RQFunction(name)
    is_by_name = kind in ("canvas", "send_task")
    address = Address("celery app", app, "") if is_by_name else Address(kind, app, name)
    if (found := _seen.get(address)) is None:
        if address.kind not in _SEARCHES or not (candidates := _SEARCHES[address.kind](address)):
            raise Unknown(f"No {kind} task is known as {name!r} in this relay. Import its module")
        if len(candidates) > 1:
            raise Unknown(f"Several {kind} tasks are known as {name!r}. Use @outbox.task on one")
        found = _seen[address] = candidates[0]
    if kind == "canvas":
        return found.signature(dict(queue["canvas"]))
    return NamedTask(found, name) if kind == "send_task" else found


def resume(
    task: Any, note: Mapping[str, Any] | None, options: dict[str, Any], executor: Executor
) -> Runner | None:
    """What finishes a held call. Where an RQExecutor has to, `options` gets the call's queue."""
    if not note:
        # The first release kept no note: it knew a held `.delay()` by its id.
        is_held = "task_id" in options and _is(task, _CELERY, "AirlockTask")
        if is_held and executor is not sys.modules[_CELERY].celery_executor:
            return runner_for({"by": "celery"})
        return None
    if (runner := runner_for(note)) is not None:
        return runner
    if note["by"] != "rq":
        raise Unknown(f"This relay has not imported airlock_green.executors.{note['by']}")
    if not _is_rq_executor(executor):
        raise Unknown(
            f"This relay has made no AirlockQueue on {note['server']}, for the queue "
            f"{note['queue']!r}. Make one as the app starts, or give the outbox an RQExecutor"
        )
    options["queue"] = note["queue"]
    return None


def _celery_apps(address: Address) -> list[Any]:
    if (state := sys.modules.get("celery._state")) is None:
        return []
    apps = [app for app in state._get_active_apps() if app.main == address.app]  # noqa: SLF001
    return [app for app in apps if app is state.get_current_app()] + [
        app for app in apps if app is not state.get_current_app()
    ]


def _celery_tasks(address: Address) -> list[Any]:
    apps = _celery_apps(address)
    if not any(address.name in app.tasks for app in apps):
        for app in apps:  # The modules that its own settings name, as its workers do.
            app.loader.import_default_modules()
    tasks = [app.tasks[address.name] for app in apps if address.name in app.tasks]
    return _one_for_each_broker(tasks)


def _one_for_each_broker(found: list[Any]) -> list[Any]:
    by_broker = {str(getattr(each, "app", each).conf.broker_url): each for each in reversed(found)}
    return list(by_broker.values())


def _declared(module: str, name: str, address: Address) -> list[Any]:
    """Huey keeps no list of its instances, nor Dramatiq of its brokers, so ask the collector."""
    if (kind := getattr(sys.modules.get(module), name, None)) is None:
        return []
    tasks = [each for each in gc.get_objects() if issubclass(type(each), kind)]
    return [task for task in tasks if _address(task) == address]


def _dramatiq_actors(address: Address) -> list[Any]:
    broker = getattr(sys.modules.get("dramatiq.broker"), "global_broker", None)
    if broker is not None and address.name in broker.actors:
        return [broker.actors[address.name]]
    return _declared("dramatiq.actor", "Actor", address)


_SEARCHES: dict[str, Callable[[Address], list[Any]]] = {
    "celery": _celery_tasks,
    "celery app": lambda address: _one_for_each_broker(_celery_apps(address)),
    "huey": lambda address: _declared("huey.api", "TaskWrapper", address),
    "dramatiq": _dramatiq_actors,
}


def simplify_options(options: dict[str, Any]) -> None:
    """Put names in place of the objects for which a queue takes a name as well."""
    for key, value in options.items():
        if _is(value, "rq.queue", "Queue") or _is(value, "kombu.entity", "Queue"):
            options[key] = value.name
        elif key in ("on_success", "on_failure") and is_actor(value):
            options[key] = getattr(value, "__actor__", value).actor_name
        elif key in _RQ_CALLBACKS and "rq" in sys.modules and _import_path(value):
            options[key] = sys.modules["rq"].Callback(value)
        elif key == "depends_on":
            options[key] = _job_ids(value)


def _job_ids(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_job_ids, value))
    return value.id if _is(value, "rq.job", "Job") else value


def refer(value: Any) -> Reference | None:
    if is_canvas(value):
        fields = dict(value)
        if isinstance(tasks := fields["kwargs"].get("tasks"), UserList):  # A group of a generator.
            fields["kwargs"] = {**fields["kwargs"], "tasks": list(tasks)}
        return Reference("queue", ["celery.Signature", fields])
    name = type(value).__name__
    if name in _RQ_RECORDS and _is(value, _RQ_RECORDS[name], name):
        fields = {key: _import_path(each) or each for key, each in vars(value).items()}
        if name == "Dependency":
            fields["dependencies"] = _job_ids(fields["dependencies"])
        return Reference("queue", [f"rq.{name}", fields])
    return None


def make(name: str, fields: dict[str, Any]) -> object:
    if name == "celery.Signature" and "celery.canvas" in sys.modules:
        signature = sys.modules["celery.canvas"].signature({**copied(fields), "args": ()})
        dict.update(signature, fields)  # Making it has rearranged them.
        return signature
    short = name.removeprefix("rq.")
    kind: Any = getattr(sys.modules.get(_RQ_RECORDS.get(short, "")), short, None)
    if kind is None:
        raise Unknown(f"This relay has not imported {name}")
    record = object.__new__(kind)
    vars(record).update(fields)
    return record
