"""Celery: an executor, and an app and a task class for code that calls ``.delay()``."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from .._core import Unscoped, check_inline, holds_back, metadata_of, option_checks, run_inline
from .._core.errors import needs_extra
from .._core.intent import Intent
from ._celery_bodies import in_a_scope
from ._held import NamedTask, Runner, finders, hold
from ._options import check_not_before, queue_options, take_wait, warn
from ._publishing import PublishLimiter, unpack

with needs_extra("celery"):
    from celery import Celery, Task
    from celery.backends.redis import RedisBackend

    from ._celery_calls import held_call, named
    from ._celery_versions import check_time_limits, dump_models, throw_away

__all__ = ["AirlockCelery", "AirlockTask", "celery_executor"]

_turnstile = PublishLimiter()


def celery_executor(intent: Intent) -> None:
    """Publish a Celery task, with the options of ``apply_async``. Run any other callable inline."""
    task = unpack(intent)[0]
    if metadata_of(intent).runner is None and hasattr(task, "apply_async"):
        _publish(intent, task.apply_async)
    else:
        run_inline(intent)


def _check(intent: Intent) -> None:
    if hasattr(unpack(intent)[0], "apply_async"):
        check_not_before(intent)
    else:
        check_inline(intent)


option_checks[celery_executor] = _check


def _publish(intent: Intent, send: Callable[..., Any]) -> None:
    task, args, kwargs = unpack(intent)
    options = _for_celery(intent)
    is_eager = task.app.conf.task_always_eager and not isinstance(task, NamedTask)
    if is_eager and (options.get("countdown") or options.get("eta")):
        warn(intent, "runs now: under task_always_eager, Celery ignores its countdown or eta")
    if options.get("delay"):
        warn(intent, "has the option delay, which Celery ignores. Use not_before or countdown")
    with _turnstile.turn(is_eager), _not_subscribing(task.app, is_eager), ExitStack() as stack:
        if metadata_of(intent).runner is not None and options.get("connection"):
            options["connection"] = stack.enter_context(options["connection"].clone())
        throw_away(send(args=args, kwargs=kwargs, **options))


def _for_celery(intent: Intent) -> dict[str, Any]:
    options = queue_options(intent)
    if (wait := take_wait(intent, options)) is not None:
        options["countdown"] = wait
    return options


@contextmanager
def _not_subscribing(app: Celery, is_eager: bool) -> Iterator[None]:
    """Leave it to ``result.get()`` to subscribe to a result in Redis, which it does anyway.

    Each greenlet has a backend of its own, and would open a connection to subscribe.
    """
    if is_eager or not isinstance(backend := app.backend, RedisBackend):
        yield
        return
    backend.on_task_call = lambda producer, task_id: None
    try:
        yield
    finally:
        vars(backend).pop("on_task_call", None)


class _Resume(Runner):
    """Goes on below this module's classes: the overrides above them ran at the call."""

    def __init__(self) -> None:
        self.note = {"by": "celery"}

    def __call__(self, intent: Intent) -> None:
        task: Any = intent.task
        if isinstance(task, AirlockTask):
            below: Any = super(AirlockTask, task)
            _publish(intent, below.apply_async)
        elif isinstance(task, NamedTask) and isinstance(app := task.app, AirlockCelery):
            _publish(intent, partial(super(AirlockCelery, app).send_task, task.name))
        else:
            _publish(intent, task.apply_async)


_RESUME = _Resume()
finders["celery"] = lambda note: _RESUME


class AirlockTask(Task):  # type: ignore[misc]
    """Inside a scope, ``delay`` and ``apply_async`` wait for the flush. The body has a scope."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # On `run`, since many a `__call__` goes straight there, as in Flask's own recipe. The
        # effects then run inside whatever that `__call__` has set up, such as an app context.
        if cls.run is not Task.run:
            cls.run = in_a_scope(inspect.getattr_static(cls, "run"))

    def apply_async(self, args: Any = None, kwargs: Any = None, *more: Any, **options: Any) -> Any:
        options = dict(**named(Task.apply_async, 3, more), **options)
        if not holds_back():
            options = _for_celery(Intent(self, (), None, dispatch_options=options))
            with _not_subscribing(self.app, self.app.conf.task_always_eager):
                return super().apply_async(args, kwargs, **options)
        serializer = None
        # An override that is still to run may add arguments, or turn them into what can be sent.
        if not _has_override_below(self, "apply_async"):
            check_time_limits(self)
            if self.typing and hasattr(self, "__header__"):
                self.__header__(*(args or ()), **(kwargs or {}))
            if shadow := options.get("shadow") or self.shadow_name(args, kwargs, options):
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
        with Unscoped():
            return super().retry(*args, **kwargs)

    def replace(self, sig: Any) -> Any:
        with Unscoped():
            return super().replace(sig)


def _has_override_below(task: AirlockTask, method: str) -> bool:
    order = type(task).__mro__
    return any(
        method in vars(cls) for cls in order[order.index(AirlockTask) + 1 : order.index(Task)]
    )


def _hold(intent: Intent) -> Any:
    """Returns the task's id."""
    hold(intent, _RESUME)
    return intent.dispatch_options["task_id"]


class AirlockCelery(Celery):  # type: ignore[misc]
    """Its tasks are `AirlockTask`s, and ``send_task`` waits for the flush too.

    A task that is declared with ``base=celery.Task`` itself is left as it is.
    """

    def create_task_cls(self) -> Any:
        return _mixed(super().create_task_cls())

    def _task_from_fun(self, fun: Any, name: Any = None, base: Any = None, **options: Any) -> Any:
        # Not `task`, which `shared_task` does not call.
        base = Task if base is Task else _mixed(base or self.Task)  # Apps assign to `self.Task`.
        return super()._task_from_fun(fun, name=name, base=base, **options)

    def register_task(self, task: Any, **options: Any) -> Any:
        task = task() if inspect.isclass(task) else task
        if not isinstance(task, AirlockTask):
            task.__class__ = _mixed(task.__class__)
        return super().register_task(task, **options)

    def send_task(
        self, name: str, args: Any = None, kwargs: Any = None, *more: Any, **options: Any
    ) -> Any:
        options = dict(**named(Celery.send_task, 4, more), **options)
        if options.get("task_type") is not None:  # From `apply_async`, which has decided.
            return super().send_task(name, args, kwargs, **options)
        task = NamedTask(self, name)
        if not holds_back():
            options = _for_celery(Intent(task, (), None, dispatch_options=options))
            with _not_subscribing(self, is_eager=False):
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
