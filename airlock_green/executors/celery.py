"""Celery: an executor, and an app and a task class for code that calls ``.delay()``."""

from __future__ import annotations

import inspect
from collections import UserList
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any
from weakref import WeakSet

from .._arguments import copied
from .._core import (
    Executor,
    Intent,
    Nesting,
    Scope,
    Surroundings,
    check_intent,
    checked_by,
    each_call_in,
    frames,
    make_scope,
    metadata_of,
    run_inline,
)
from .._validation import needs_extra
from ._options import check_not_before, queue_options, take_wait, warn
from ._publishing import PublishLimiter, hold, snapshot, unpack
from ._queues import BrokerAdvice, Runner, StoredTask, TaskQueue, find_one, known_tasks

with needs_extra("celery"):
    from celery import Celery, Signature, Task, _state, signature, uuid, version_info
    from celery.backends.redis import RedisBackend
    from celery.result import AsyncResult
    from kombu import serialization
    from kombu.entity import Queue
    from kombu.exceptions import OperationalError

__all__ = ["AirlockCelery", "AirlockTask", "celery_executor"]

_VERSION = tuple(version_info[:2])


# Publishing


_limiter = PublishLimiter(OperationalError)


def _check(intent: Intent) -> None:
    if hasattr(unpack(intent)[0], "apply_async"):
        check_not_before(intent)
    else:
        check_intent(run_inline, intent)


@checked_by(_check)
def celery_executor(intent: Intent) -> None:
    """An executor that publishes Celery tasks and signatures, and runs any other callable inline.

    An effect's ``_dispatch_options`` are ``not_before`` and those of Celery's ``apply_async``.

    Args:
        intent: The effect. Its scope passes it.

    Example:
        >>> from celery import Celery
        >>> from airlock_green import enqueue, scope
        >>> from airlock_green.executors.celery import celery_executor
        >>> celery = Celery(broker="memory://", set_as_current=False)
        >>> @celery.task(name="ship", shared=False)
        ... def ship(order): ...
        >>> with scope(executor=celery_executor):
        ...     enqueue(ship, 7, _dispatch_options={"countdown": 60})
    """
    task = unpack(intent)[0]
    if metadata_of(intent).runner is None and hasattr(task, "apply_async"):
        _publish(intent, task.apply_async)
    else:
        run_inline(intent)


def _publish(intent: Intent, send: Callable[..., Any]) -> None:
    """Publish the intent by calling `send`, which takes the keywords of ``apply_async``."""
    task, args, kwargs = unpack(intent)
    is_own_call = metadata_of(intent).runner is not None
    options = _celery_options(intent, is_own_call)
    is_eager = task.app.conf.task_always_eager and not isinstance(task, NamedTask)
    if is_eager and (options.get("countdown") or options.get("eta")):
        warn(intent, "runs now: under task_always_eager, Celery ignores its countdown or eta")
    if options.get("delay"):
        warn(intent, "has the option delay, which Celery ignores. Use not_before or countdown")
    with _limiter.turn(is_eager), _not_subscribing(task.app, is_eager), ExitStack() as stack:
        if is_own_call and options.get("connection"):
            options["connection"] = stack.enter_context(options["connection"].clone())
        _throw_away(send(args=args, kwargs=kwargs, **options))


def _options_of_own_call(task: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options for Celery of a call such as ``apply_async`` that is published at once."""
    return _celery_options(Intent(task, (), None, dispatch_options=options), is_own_call=True)


def _celery_options(intent: Intent, is_own_call: bool) -> dict[str, Any]:
    options = queue_options(intent, is_own_call)
    wait = take_wait(intent, options)
    if wait is not None:
        options["countdown"] = wait
    return options


@contextmanager
def _not_subscribing(app: Celery, is_eager: bool) -> Iterator[None]:
    """Leave it to ``result.get()`` to subscribe to a result in Redis, which it does anyway.

    Each greenlet has a backend of its own, and would open a connection to subscribe.
    """
    backend = None if is_eager else app.backend
    if not isinstance(backend, RedisBackend):
        yield
        return
    backend.on_task_call = lambda producer, task_id: None
    try:
        yield
    finally:
        vars(backend).pop("on_task_call", None)


def _throw_away(result: object) -> None:
    """Before 5.7, a result that is collected ends every wait on its id, such as a group's."""
    if _VERSION < (5, 7) and isinstance(result, AsyncResult):
        result.backend = None


# The classes that hold a call back


@dataclass(frozen=True)
class NamedTask:
    """A Celery task of which this process may know only the name, as in ``send_task``."""

    app: Any
    name: str

    def __call__(self, /, *args: Any, **kwargs: Any) -> None:
        self.apply_async(args, kwargs)

    def apply_async(self, args: Any, kwargs: Any, **options: Any) -> Any:
        return self.app.send_task(self.name, args, kwargs, **options)

    def __repr__(self) -> str:
        return f"<Celery task {self.name}>"


def _publish_held(intent: Intent) -> None:
    """Go on below this module's classes: the overrides above them ran at the call."""
    task: Any = intent.task
    if isinstance(task, AirlockTask):
        below: Any = super(AirlockTask, task)
        _publish(intent, below.apply_async)
    elif isinstance(task, NamedTask) and isinstance(app := task.app, AirlockCelery):
        _publish(intent, partial(super(AirlockCelery, app).send_task, task.name))
    else:
        _publish(intent, task.apply_async)


_RUNNER = Runner({"by": "celery"}, _publish_held)


class AirlockTask(Task):  # type: ignore[misc]
    """A Celery task whose ``delay`` and ``apply_async`` are effects inside a scope.

    Such a call returns its ``AsyncResult`` at once, with the final id, and is published when the
    scope runs its effects. Outside a scope it is published at once. The task's body runs in a scope
    of its own, so what the body sends is published only if the body returns.

    Use it as ``Celery(task_cls=AirlockTask)``, or as a base of your own task class.
    `AirlockCelery` does that for every task of an app.
    """

    _airlock_holds_sends = True  # For the leak finder.

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # On `run`, since many a `__call__` goes straight there, as in Flask's own recipe. The
        # effects then run inside whatever that `__call__` has set up, such as an app context.
        if cls.run is not Task.run:
            cls.run = _in_a_scope(inspect.getattr_static(cls, "run"))

    def apply_async(self, args: Any = None, kwargs: Any = None, *more: Any, **options: Any) -> Any:
        """Do as Celery does, but inside a scope hold the message until its effects run.

        The arguments are copied here, and Celery's errors for bad ones are raised here.
        """
        options = dict(**_named_options(Task.apply_async, 3, more), **options)
        if not Surroundings().holds_back:
            options = _options_of_own_call(self, options)
            with _not_subscribing(self.app, self.app.conf.task_always_eager):
                return super().apply_async(args, kwargs, **options)
        serializer = None
        # An override that is still to run may add arguments, or turn them into what can be sent.
        if not _has_override_below(self, "apply_async"):
            _check_time_limits(self)
            if self.typing and hasattr(self, "__header__"):
                self.__header__(*(args or ()), **(kwargs or {}))
            shadow = options.get("shadow") or self.shadow_name(args, kwargs, options)
            if shadow:
                options["shadow"] = shadow
            serializer = options.get("serializer") or self.serializer
            args, kwargs = _dump_models(self, args, kwargs, serializer)
        result = self.AsyncResult(_hold(self, args, kwargs, options, serializer))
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

    _airlock_holds_sends = True  # For the leak finder.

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
        options = dict(**_named_options(Celery.send_task, 4, more), **options)
        if options.get("task_type") is not None:  # From `apply_async`, which has decided.
            return super().send_task(name, args, kwargs, **options)
        task = NamedTask(self, name)
        if not Surroundings().holds_back:
            options = _options_of_own_call(task, options)
            with _not_subscribing(self, is_eager=False):
                return super().send_task(name, args, kwargs, **options)
        make_result = options.pop("result_cls", None) or self.AsyncResult
        serializer = options.get("serializer") or self._serializer_of(name, args, kwargs, options)
        result = make_result(_hold(task, args, kwargs, options, serializer))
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


# What Celery does at a call before it talks to the broker, done ahead for a call that waits

_serializers: Any = serialization
_IN_THE_BODY = ("link", "link_error", "chain", "chord")


def _named_options(
    method: Callable[..., Any], skip: int, values: tuple[Any, ...]
) -> dict[str, Any]:
    """Options that were given by position, after the first `skip` parameters of `method`."""
    if not values:
        return {}
    declared = inspect.signature(method)
    given = list(declared.bind(*[None] * skip, *values).arguments.items())[skip:]
    return {name: value for name, value in given if value != declared.parameters[name].default}


def _hold(
    task: Any, args: Any, kwargs: Any, options: dict[str, Any], serializer: str | None
) -> Any:
    """Hold the call as it is now, and return its id. Without a `serializer` nothing is checked."""
    options = copied(options, _copy_signature)
    options["task_id"] = options.get("task_id") or uuid()
    _keep_the_broker(task.app, options)
    call = (args or (), kwargs or {})
    if serializer is None:
        args, kwargs = copied(call)
    else:
        args, kwargs = _checked(task, call, options, serializer)
    hold(Intent(task, args, kwargs, dispatch_options=options), _RUNNER)
    return options["task_id"]


def _checked(task: Any, call: tuple[Any, Any], options: dict[str, Any], serializer: str) -> Any:
    times = {name: options.get(name) for name in ("countdown", "eta", "expires")}
    task.app.amqp.create_task_message(
        options["task_id"], task.name, *call, argsrepr="", kwargsrepr="", **times
    )
    body = (*call, {name: options.get(name) for name in _IN_THE_BODY})
    kind, encoding, data = _serializers.dumps(body, serializer)
    return snapshot(call, lambda: _serializers.loads(data, kind, encoding, accept=[kind])[:2])


def _copy_signature(value: Any) -> Any:
    if not isinstance(value, Signature):
        return value
    # Not `clone`, which shares the arguments.
    copy: Any = dict.__new__(type(value))
    vars(copy).update(vars(value))
    dict.update(copy, copied(dict(value), _copy_signature))
    return copy


def _keep_the_broker(app: Any, options: dict[str, Any]) -> None:
    """A producer or a connection is lent for one call: by the flush it is closed, or another's."""
    publisher = options.pop("publisher", None)  # The old name of the option `producer`.
    producer = options.pop("producer", None) or publisher
    connection = options.pop("connection", None) or getattr(producer, "connection", None)
    if connection is not None:
        own = app.producer_pool.connections.connection
        if connection.as_uri(include_password=True) != own.as_uri(include_password=True):
            options["connection"] = connection.clone()


def _check_time_limits(task: Any) -> None:
    soft, hard = task.soft_time_limit, task.time_limit
    if _VERSION >= (5, 5) and soft and hard and soft > hard:
        raise ValueError("soft_time_limit must be less than or equal to time_limit")


def _dump_models(task: Any, args: Any, kwargs: Any, serializer: str | None) -> tuple[Any, Any]:
    """Newer versions take models as the arguments of a task that has ``pydantic=True``."""
    dump = getattr(task, "_dump_pydantic_arguments", None)
    if dump is not None and serializer != "pickle":
        args, kwargs = dump(args, kwargs)
    return args, kwargs


# The scope around the body of a task

#: If it captured a unit, the unit's effects would not go to the app's executor.
_OF_A_BODY = Nesting(captures="unless independent", is_implicit=True)

_scoped: WeakSet[Callable[..., Any]] = WeakSet()


def _in_a_scope(run: Any) -> Any:
    """What takes the place of `run`, which is as it stands in a class."""
    if isinstance(run, staticmethod | classmethod):
        return type(run)(_scoped_function(run.__func__))
    if isinstance(run, FunctionType):
        return _scoped_function(run)
    if hasattr(run, "__get__") or not callable(run):
        return run
    return staticmethod(_scoped_function(run))


def _new_scope() -> Scope:
    return make_scope()._describe_(_OF_A_BODY)


def _scoped_function(function: Callable[..., Any]) -> Callable[..., Any]:
    if function in _scoped:  # A subclass has inherited it.
        return function
    wrapper = each_call_in(_new_scope, function)
    # Lock mixins make their keys with `inspect.getcallargs`, which does not follow `__wrapped__`.
    with suppress(ValueError):
        vars(wrapper)["__signature__"] = inspect.signature(function)
    _scoped.add(wrapper)
    return wrapper


# How the outbox stores and finds tasks and signatures, and what the doctor checks

_AMQP_SCHEMES = ("amqp", "amqps", "pyamqp")


class _Celery(TaskQueue):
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
        declared = task.app.tasks.get(task.name) if isinstance(task, NamedTask) else task
        return None if declared is None else super().body_of(declared)

    def resume(
        self, task: Any, note: Mapping[str, Any], options: dict[str, Any], executor: Executor
    ) -> Runner | None:
        if note:
            return _RUNNER
        # A row of the first release has no note. That release knew a held `.delay()` by its id.
        was_held = "task_id" in options and isinstance(task, AirlockTask)
        return _RUNNER if was_held and executor is not celery_executor else None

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
        names = sorted({str(app.main) for app in _live_apps() if _lacks_confirms(app)})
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
    return [app for app in _live_apps() if app.main == app_name]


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


def _live_apps() -> list[Any]:
    """Every Celery app of this process, with the current one first."""
    current = _state.get_current_app()
    return sorted(_state._get_active_apps(), key=lambda app: app is not current)  # noqa: SLF001


QUEUE = _Celery()
