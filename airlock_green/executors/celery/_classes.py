"""A Celery app and a task class for code that calls ``.delay()``."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any

from celery import Celery, Task

from ..._core import Intent, Surroundings, frames
from .._held import Runner, hold
from ._bodies import in_a_scope
from ._calls import NamedTask, held_call, named_options
from ._executor import not_subscribing, options_of_own_call, publish
from ._versions import check_time_limits, dump_models


class _CeleryRunner(Runner):
    """Goes on below this module's classes: the overrides above them ran at the call."""

    def __init__(self) -> None:
        self.note = {"by": "celery"}

    def __call__(self, intent: Intent) -> None:
        task: Any = intent.task
        if isinstance(task, AirlockTask):
            below: Any = super(AirlockTask, task)
            publish(intent, below.apply_async)
        elif isinstance(task, NamedTask) and isinstance(app := task.app, AirlockCelery):
            publish(intent, partial(super(AirlockCelery, app).send_task, task.name))
        else:
            publish(intent, task.apply_async)


RUNNER = _CeleryRunner()


class AirlockTask(Task):  # type: ignore[misc]
    """A Celery task whose ``delay`` and ``apply_async`` are effects inside a scope.

    Such a call returns its ``AsyncResult`` at once, with the final id, and is published when the
    scope runs its effects. Outside a scope it is published at once. The task's body runs in a scope
    of its own, so what the body sends is published only if the body returns.

    Use it as ``Celery(task_cls=AirlockTask)``, or as a base of your own task class.
    `AirlockCelery` does that for every task of an app.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # On `run`, since many a `__call__` goes straight there, as in Flask's own recipe. The
        # effects then run inside whatever that `__call__` has set up, such as an app context.
        if cls.run is not Task.run:
            cls.run = in_a_scope(inspect.getattr_static(cls, "run"))

    def apply_async(self, args: Any = None, kwargs: Any = None, *more: Any, **options: Any) -> Any:
        """Do as Celery does, but inside a scope hold the message until its effects run.

        The arguments are copied here, and Celery's errors for bad ones are raised here.
        """
        options = dict(**named_options(Task.apply_async, 3, more), **options)
        if not Surroundings().holds_back:
            options = options_of_own_call(self, options)
            with not_subscribing(self.app, self.app.conf.task_always_eager):
                return super().apply_async(args, kwargs, **options)
        serializer = None
        # An override that is still to run may add arguments, or turn them into what can be sent.
        if not _has_override_below(self, "apply_async"):
            check_time_limits(self)
            if self.typing and hasattr(self, "__header__"):
                self.__header__(*(args or ()), **(kwargs or {}))
            shadow = options.get("shadow") or self.shadow_name(args, kwargs, options)
            if shadow:
                options["shadow"] = shadow
            serializer = options.get("serializer") or self.serializer
            args, kwargs = dump_models(self, args, kwargs, serializer)
        result = self.AsyncResult(_hold(held_call(self, args, kwargs, options, serializer)))
        result.ignored = options.get("ignore_result", self.ignore_result)
        return result

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        request = self.request
        is_direct = request.called_directly or request._protected  # noqa: SLF001
        if is_direct or _has_override_below(self, "__call__"):
            return super().__call__(*args, **kwargs)
        # A worker or `apply()` has pushed the request. The base class would push a blank one
        # over it, outside a worker, and `retry` would take this for a direct call.
        request._protected = 1  # noqa: SLF001
        return self.run(*args, **kwargs)

    # Both publish a message and then end the body with an exception, which discards its scope.

    def retry(self, *args: Any, **kwargs: Any) -> Any:
        """Publish the retry at once, as Celery does. What the body has enqueued is dropped."""
        with frames.Unscoped():
            return super().retry(*args, **kwargs)

    def replace(self, sig: Any) -> Any:
        """Publish `sig` at once, as Celery does. What the body has enqueued is dropped."""
        with frames.Unscoped():
            return super().replace(sig)


def _has_override_below(task: AirlockTask, method: str) -> bool:
    order = type(task).__mro__
    return any(
        method in vars(cls) for cls in order[order.index(AirlockTask) + 1 : order.index(Task)]
    )


def _hold(intent: Intent) -> Any:
    """Returns the task's id."""
    hold(intent, RUNNER)
    return intent.dispatch_options["task_id"]


class AirlockCelery(Celery):  # type: ignore[misc]
    """A Celery app in which every task is an `AirlockTask`, and ``send_task`` is an effect too.

    It takes the arguments of ``Celery``. A task that is declared with ``base=celery.Task`` itself
    is left as it is, and so is published at once.

    Example:
        >>> from airlock_green import scope
        >>> from airlock_green.executors.celery import AirlockCelery
        >>> celery = AirlockCelery(broker="memory://", set_as_current=False)
        >>> with scope() as s:
        ...     result = celery.send_task("billing.charge", [7])
        ...     print(s.intents[0])  # Nothing has been published yet.
        charge(7)
    """

    def create_task_cls(self) -> Any:
        """Return the app's base class for tasks, with `AirlockTask` mixed in."""
        return _mixed(super().create_task_cls())

    def _task_from_fun(self, fun: Any, name: Any = None, base: Any = None, **options: Any) -> Any:
        # Not `task`, which `shared_task` does not call.
        base = Task if base is Task else _mixed(base or self.Task)  # Apps assign to `self.Task`.
        return super()._task_from_fun(fun, name=name, base=base, **options)

    def register_task(self, task: Any, **options: Any) -> Any:
        """Register a class-based task as Celery does, with `AirlockTask` mixed in."""
        task = task() if inspect.isclass(task) else task
        if not isinstance(task, AirlockTask):
            task.__class__ = _mixed(task.__class__)
        return super().register_task(task, **options)

    def send_task(
        self, name: str, args: Any = None, kwargs: Any = None, *more: Any, **options: Any
    ) -> Any:
        """Do as Celery does, but inside a scope hold the message until its effects run."""
        options = dict(**named_options(Celery.send_task, 4, more), **options)
        if options.get("task_type") is not None:  # From `apply_async`, which has decided.
            return super().send_task(name, args, kwargs, **options)
        task = NamedTask(self, name)
        if not Surroundings().holds_back:
            options = options_of_own_call(task, options)
            with not_subscribing(self, is_eager=False):
                return super().send_task(name, args, kwargs, **options)
        make_result = options.pop("result_cls", None) or self.AsyncResult
        serializer = options.get("serializer") or self._serializer_of(name, args, kwargs, options)
        result = make_result(_hold(held_call(task, args, kwargs, options, serializer)))
        result.ignored = options.get("ignore_result", False)
        return result

    def _serializer_of(self, name: str, args: Any, kwargs: Any, options: dict[str, Any]) -> Any:
        route = (options.get("router") or self.amqp.router).route(dict(options), name, args, kwargs)
        own = getattr(self._tasks.get(name), "serializer", None)
        return route.get("serializer") or own or self.conf.task_serializer


def _mixed(base: Any) -> Any:
    """`base` comes first, so that its overrides still run at the call, in the caller's context."""
    if issubclass(base, AirlockTask):
        return base
    return type(base.__name__, (base, AirlockTask), {"__module__": base.__module__})
