"""What the rest of the library needs to know about a task queue.

To add a queue, add one module to this package. Name it after the queue's own package, and give it
an executor and a `TaskQueue` called ``QUEUE``. It is imported once the app has imported the queue,
so nothing here imports a queue that the app does not use.
"""

from __future__ import annotations

import gc
import importlib
import pkgutil
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from .._core import Executor, Intent

T = TypeVar("T")

#: Each task as it was last stored or found in this process, by a key that its queue chooses.
known_tasks: WeakValueDictionary[tuple[object, ...], Any] = WeakValueDictionary()


class TaskNotFound(LookupError):
    """This process has declared no task, or several, under the name that a row holds."""


class QueueNotSetUp(LookupError):
    """This process lacks the queue, or the queue's object, that a row needs."""


class StoredTask(NamedTuple):
    """A queue's task, as an outbox row holds it."""

    name: str
    #: What else `TaskQueue.find` needs. Its ``kind`` is one of `TaskQueue.kinds`.
    address: dict[str, Any]


class BrokerAdvice(NamedTuple):
    problem: str
    fix: str


class Runner(NamedTuple):
    """Finishes a held call, such as ``.delay()``, so that no override of it runs twice."""

    #: Plain data, from which `TaskQueue.resume` makes such a runner in another process. Its ``by``
    #: is the name of the queue's module.
    note: dict[str, Any]
    publish: Callable[[Intent], None]

    def __call__(self, intent: Intent) -> None:
        self.publish(intent)


class TaskQueue:
    """One kind of task queue. A subclass overrides the first three methods, and others at need."""

    #: The values of ``kind`` that it writes into the addresses of its tasks.
    kinds: tuple[str, ...] = ()
    #: How many seconds a 1 in its option ``delay`` stands for.
    delay_unit = 1.0

    def has_task(self, task: object) -> bool:
        """Whether `task` is a task of this queue."""
        raise NotImplementedError

    def describe(self, task: Any, executor: Executor, note: Mapping[str, Any]) -> StoredTask | None:
        """Say how a relay can find `task`, or return None if it is not for this queue.

        `executor` is where the relay will send it. `note` is the `Runner.note` of a held call.
        """
        raise NotImplementedError

    def find(self, name: str, address: Mapping[str, Any]) -> Any:
        """Return the task that `describe` described, or raise `TaskNotFound`.

        Look only among the tasks that this process has declared. Never import a name from a row.
        """
        raise NotImplementedError

    def registry_key(self, task: Any) -> object:
        """What ``@outbox.task`` recognises one of its tasks by."""
        return task

    def body_of(self, task: Any) -> Callable[..., Any] | None:
        """What a worker would call for one of its tasks, or None if another service has that."""
        body: Callable[..., Any] = task.__call__  # To run the task itself inline logs a warning.
        return body

    def calling_publishes(self, task: Any) -> bool:
        """Whether calling one of its tasks talks to the broker, in place of running the body."""
        return False

    def resume(
        self, task: Any, note: Mapping[str, Any], options: dict[str, Any], executor: Executor
    ) -> Runner | None:
        """Return what finishes a held call in a relay, or None to leave the call to `executor`.

        It may change `options`, and it raises `QueueNotSetUp` if neither can finish the call.
        """
        return None

    def simplify_option(self, name: str, value: Any) -> Any:
        """Return plain data in place of an object, where the queue takes either for this option."""
        return value

    def dump(self, value: Any) -> tuple[str, dict[str, Any]] | None:
        """Return a name and the fields of an object of this queue's, or None for any other value.

        The name is that of the queue's module, a dot, and that of the object's class.
        """
        return None

    def load(self, class_name: str, fields: dict[str, Any]) -> object:
        """Make the object that `dump` took apart, or raise `QueueNotSetUp`."""
        raise QueueNotSetUp(f"This relay cannot make a {class_name}")

    def unconfirmed_brokers(self) -> list[BrokerAdvice]:
        """Its AMQP brokers that do not confirm a message. It only reads settings."""
        return []


_NAMES = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if not module.name.startswith("_")
]


def queue_named(name: str) -> TaskQueue | None:
    """The queue whose module has this name, if the app has imported that queue."""
    if name in _NAMES and sys.modules.get(name) is not None:
        return _import_queue(name)
    return None


@cache
def _import_queue(name: str) -> TaskQueue | None:
    try:
        module = importlib.import_module(f"{__package__}.{name}")
    except ImportError:  # The app has a version that is too old, or another package of that name.
        return None
    queue: TaskQueue = module.QUEUE
    return queue


def queues_in_use() -> list[TaskQueue]:
    """The queues that the app has imported."""
    return [queue for queue in map(queue_named, _NAMES) if queue is not None]


def queue_of(task: object) -> TaskQueue | None:
    """The queue that `task` is a task of, or None for a plain callable."""
    if type(task) is FunctionType:
        return None
    return next((queue for queue in queues_in_use() if queue.has_task(task)), None)


def registry_key(task: Any) -> object:
    """A hashable value by which any callable can be recognised again."""
    queue = queue_of(task)
    key: Any = task if queue is None else queue.registry_key(task)
    return id(key) if key.__hash__ is None else key


def delay_unit(task: object) -> float:
    """How many seconds a 1 in the option ``delay`` stands for, with this task."""
    queue = queue_of(task)
    return 1.0 if queue is None else queue.delay_unit


def unconfirmed_brokers() -> list[BrokerAdvice]:
    """The AMQP brokers of this process that may lose a message after it was published."""
    return [advice for queue in queues_in_use() for advice in queue.unconfirmed_brokers()]


def find_one(key: tuple[object, ...], search: Callable[[], list[T]], kind: str, name: str) -> T:
    """For `TaskQueue.find`: the task known by `key`, or else the one that `search` finds."""
    known: T | None = known_tasks.get(key)
    if known is not None:
        return known
    candidates = search()
    if not candidates:
        raise TaskNotFound(f"No {kind} task is known as {name!r} in this relay. Import its module")
    if len(candidates) > 1:
        raise TaskNotFound(f"Several {kind} tasks are known as {name!r}. Use @outbox.task on one")
    known_tasks[key] = candidates[0]
    return candidates[0]


def instances_of(kind: type[T]) -> list[T]:
    """Every instance of a class, for a queue that keeps no list of them. This is slow."""
    objects = gc.get_objects()
    # That list lacks what `gc.freeze()` has frozen, as an app may do before gunicorn forks.
    for module in list(sys.modules.values()):
        if issubclass(type(module), ModuleType):  # `vars()` would load a lazy module.
            objects += object.__getattribute__(module, "__dict__").values()
    return list({id(each): each for each in objects if issubclass(type(each), kind)}.values())
