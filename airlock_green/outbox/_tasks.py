"""The tasks of one outbox, by the names that rows hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from .._core import BatchExecutor, Executor, check_executor, run_inline
from .._effect_functions import EffectBody, body_of
from .._errors import UsageError
from .._naming import dotted_names
from .._validation import check_count, check_seconds
from ..executors._queues import registry_key
from ._delivery import BULK_MAIL_TASKS

if TYPE_CHECKING:
    from ._hosts import OutboxHost
    from ._payload.formats import Call


@dataclass(frozen=True, slots=True)
class TaskOptions:
    """Each that is None is left to the relay, or to the outbox."""

    max_attempts: int | None = None
    timeout: float | None = None
    concurrency: int | None = None
    executor: Executor | None = None
    backoff: float | None = None
    max_backoff: float | None = None
    # The last two are for the library's own tasks.
    #: Gives `concurrency` for a relay, from the apps that it serves.
    concurrency_for: Callable[[Sequence[OutboxHost]], int] | None = None
    #: Gives the words that end a dead letter's error, from its call and whether that is encrypted.
    describe: Callable[[Call, bool], str] | None = None

    def __post_init__(self) -> None:
        for name in ("max_attempts", "concurrency"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        for name in ("backoff", "max_backoff"):
            if getattr(self, name) is not None:
                check_seconds(name, getattr(self, name))
        if self.timeout is not None:
            check_seconds("timeout", self.timeout, allow_zero=False)
        check_forwarding(self.executor)


def check_forwarding(executor: Executor | None) -> None:
    if executor is not None:
        check_executor(executor)
    if isinstance(executor, BatchExecutor):
        raise TypeError(
            f"The relay cannot send to a {type(executor).__name__}: it would delete a row "
            f"before its effect had run. Leave executor out, or give it a task queue's."
        )


NO_OPTIONS = TaskOptions()
#: These are not public, so ``outbox.task`` refuses them.
BUILT_IN_OPTIONS = ("concurrency_for", "describe")


@dataclass(slots=True)
class Task:
    """One callable, under however many names."""

    fn: Callable[..., Any]
    #: Its first name, which new rows get.
    name: str
    options: TaskOptions = NO_OPTIONS
    #: Whether it is one of the library's own, such as sending a mail. Its rows are format 3, and
    #: limit their own size.
    is_built_in: bool = False

    @property
    def stands_alone(self) -> bool:
        """Whether its rows neither wait for the other rows of their scope nor hold them up."""
        return self.is_built_in or isinstance(self.fn, EffectBody)


class Tasks:
    def __init__(self) -> None:
        self._by_name: dict[str, Task] = {}
        self._by_callable: dict[object, Task] = {}

    def add(self, fn: Any, name: str | None, options: TaskOptions) -> Task:
        if not callable(fn):
            raise TypeError(f"A task must be callable, not {fn!r}. Give a name as name=...")
        body = body_of(fn)
        if name is None:
            name = _import_path(fn if body is None else body.plain)
        if body is not None:
            fn, options = body, _options_of(body, options)
        if not (isinstance(name, str) and name and name.isprintable()):
            raise ValueError(f"A task's name must be printable text, not {name!r}")
        task = self.of(fn) or Task(fn, name)
        if self._by_name.get(name, task) is not task:
            raise UsageError(f"Another task is registered as {name!r}. Give this one name=...")
        task.fn = fn  # A factory makes its Celery tasks anew for each app.
        if options != NO_OPTIONS:
            task.options = options
        self._by_name[name] = self._by_callable[registry_key(fn)] = task
        return task

    def of(self, fn: object) -> Task | None:
        key = registry_key(fn)
        return self._by_callable.get(key) or _built_in._by_callable.get(key)

    def named(self, name: str) -> Task | None:
        return self._by_name.get(name) or _built_in._by_name.get(name)

    def names_like(self, name: str) -> list[str]:
        """All the names of the task that has this one. Bulk mail counts as mail."""
        if name in BULK_MAIL_TASKS:
            return [name, BULK_MAIL_TASKS[name]]
        task = self.named(name)
        return [each for each, other in self._by_name.items() if other is task] or [name]


def _import_path(fn: Callable[..., Any]) -> str:
    name = dotted_names(fn)[0]
    if "<lambda>" in name or isinstance(fn, partial):
        raise UsageError("A lambda or a partial has no name of its own: give it name=...")
    return name


def _options_of(body: EffectBody, given: TaskOptions) -> TaskOptions:
    """Those of the decorator. ``outbox.task`` may only give such a function one more name."""
    if given != NO_OPTIONS:
        raise TypeError("Give these options to @airlock.effect, and not to @outbox.task.")
    return TaskOptions(executor=run_inline, **body.options)


_built_in = Tasks()


def add_built_in(fn: Callable[..., Any], name: str, **options: Any) -> None:
    """Register one of the library's own tasks with every outbox. The relay runs it itself."""
    _built_in.add(fn, name, TaskOptions(executor=run_inline, **options)).is_built_in = True
