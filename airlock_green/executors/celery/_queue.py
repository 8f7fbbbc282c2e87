"""How the outbox stores and finds Celery's tasks and signatures, and what the doctor checks."""

from __future__ import annotations

from collections import UserList
from collections.abc import Callable, Mapping
from typing import Any

from celery import Signature, Task, signature
from kombu.entity import Queue

from ..._arguments import copied
from ..._core import Executor
from .._held import Runner
from .._queues import BrokerAdvice, StoredTask, TaskQueue, find_one, known_tasks
from ._calls import NamedTask
from ._classes import RUNNER, AirlockTask
from ._executor import celery_executor
from ._versions import live_apps

_AMQP_SCHEMES = ("amqp", "amqps", "pyamqp")


class CeleryQueue(TaskQueue):
    kinds = ("celery", "canvas", "send_task")

    def has_task(self, task: object) -> bool:
        return isinstance(task, Task | NamedTask)

    def describe(self, task: Any, executor: Executor, note: Mapping[str, Any]) -> StoredTask | None:
        if not isinstance(task, Task | NamedTask | Signature):
            return None
        app = task.app
        if isinstance(task, Task):
            # `@shared_task` gives a proxy, which takes no weak reference.
            known_tasks["celery", app.main, task.name] = app.tasks[task.name]
            return StoredTask(task.name, {"kind": "celery", "app": app.main})
        known_tasks["celery", app.main] = app
        if isinstance(task, NamedTask):
            return StoredTask(task.name, {"kind": "send_task", "app": app.main})
        return StoredTask(task.task, {"kind": "canvas", "app": app.main, "canvas": task})

    def find(self, name: str, address: Mapping[str, Any]) -> Any:
        kind, app_name = address["kind"], address.get("app")
        if kind == "celery":
            key = ("celery", app_name, name)
            return find_one(key, lambda: _tasks_named(app_name, name), kind, name)
        app = find_one(
            ("celery", app_name), lambda: _one_for_each_broker(_apps_named(app_name)), kind, name
        )
        return app.signature(dict(address["canvas"])) if kind == "canvas" else NamedTask(app, name)

    def registry_key(self, task: Any) -> object:
        # `@shared_task` gives a proxy, which is another task in each app.
        return ("celery", task.name) if isinstance(task, Task) else task

    def body_of(self, task: Any) -> Callable[..., Any] | None:
        body: Callable[..., Any] | None = task
        if isinstance(task, NamedTask):
            body = task.app.tasks.get(task.name)
        return body

    def resume(
        self, task: Any, note: Mapping[str, Any], options: dict[str, Any], executor: Executor
    ) -> Runner | None:
        if note:
            return RUNNER
        # A row of the first release has no note. That release knew a held `.delay()` by its id.
        was_held = "task_id" in options and isinstance(task, AirlockTask)
        return RUNNER if was_held and executor is not celery_executor else None

    def simplify_option(self, name: str, value: Any) -> Any:
        return value.name if isinstance(value, Queue) else value

    def dump(self, value: Any) -> tuple[str, dict[str, Any]] | None:
        if not isinstance(value, Signature):
            return None
        fields = dict(value)
        tasks = fields["kwargs"].get("tasks")
        if isinstance(tasks, UserList):  # It is a group that was made from a generator.
            fields["kwargs"] = {**fields["kwargs"], "tasks": list(tasks)}
        return "celery.Signature", fields

    def load(self, class_name: str, fields: dict[str, Any]) -> object:
        if class_name != "Signature":
            return super().load(class_name, fields)
        made = signature({**copied(fields), "args": ()})
        dict.update(made, fields)  # Making it has rearranged them.
        return made

    def unconfirmed_brokers(self) -> list[BrokerAdvice]:
        names = sorted({str(app.main) for app in live_apps() if _lacks_confirms(app)})
        return [
            BrokerAdvice(
                f"The Celery app {name!r} publishes to AMQP without confirms, so a message can "
                f"be lost",
                'Set broker_transport_options = {"confirm_publish": True} in its configuration.',
            )
            for name in names
        ]


def _lacks_confirms(app: Any) -> bool:
    urls = app.conf.broker_write_url or app.conf.broker_url
    if not urls:  # Celery makes a default app for itself, which nothing publishes to.
        return False
    first_url = urls if isinstance(urls, str) else urls[0]
    is_confirmed = (app.conf.broker_transport_options or {}).get("confirm_publish")
    return first_url.partition("://")[0] in _AMQP_SCHEMES and not is_confirmed


def _apps_named(app_name: str | None) -> list[Any]:
    return [app for app in live_apps() if app.main == app_name]


def _tasks_named(app_name: str | None, name: str) -> list[Any]:
    apps = _apps_named(app_name)
    if not any(name in app.tasks for app in apps):
        for app in apps:  # Import the modules that its own settings name, as its workers do.
            app.loader.import_default_modules()
    having_it = [app for app in apps if name in app.tasks]
    return [app.tasks[name] for app in _one_for_each_broker(having_it)]


def _one_for_each_broker(apps: list[Any]) -> list[Any]:
    """A factory makes several apps that are alike. Of those, the first will do."""
    by_broker = {str(app.conf.broker_url): app for app in reversed(apps)}
    return list(by_broker.values())
