"""Publishing to Celery."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from celery import Celery
from celery.backends.redis import RedisBackend
from kombu.exceptions import OperationalError

from ..._core import Intent, check_intent, checked_by, metadata_of, run_inline
from .._options import check_not_before, queue_options, take_wait, warn
from .._publishing import PublishLimiter, is_connection_error, unpack
from ._calls import NamedTask
from ._versions import throw_away


def _is_unreachable(error: BaseException) -> bool:
    return isinstance(error, OperationalError) or is_connection_error(error)


_limiter = PublishLimiter(_is_unreachable)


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
        publish(intent, task.apply_async)
    else:
        run_inline(intent)


def publish(intent: Intent, send: Callable[..., Any]) -> None:
    """Publish the intent by calling `send`, which takes the keywords of ``apply_async``."""
    task, args, kwargs = unpack(intent)
    is_own_call = metadata_of(intent).runner is not None
    options = _celery_options(intent, is_own_call)
    is_eager = task.app.conf.task_always_eager and not isinstance(task, NamedTask)
    if is_eager and (options.get("countdown") or options.get("eta")):
        warn(intent, "runs now: under task_always_eager, Celery ignores its countdown or eta")
    if options.get("delay"):
        warn(intent, "has the option delay, which Celery ignores. Use not_before or countdown")
    with _limiter.turn(is_eager), not_subscribing(task.app, is_eager), ExitStack() as stack:
        if is_own_call and options.get("connection"):
            options["connection"] = stack.enter_context(options["connection"].clone())
        throw_away(send(args=args, kwargs=kwargs, **options))


def options_of_own_call(task: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options for Celery of a call such as ``apply_async`` that is published at once."""
    return _celery_options(Intent(task, (), None, dispatch_options=options), is_own_call=True)


def _celery_options(intent: Intent, is_own_call: bool) -> dict[str, Any]:
    options = queue_options(intent, is_own_call)
    wait = take_wait(intent, options)
    if wait is not None:
        options["countdown"] = wait
    return options


@contextmanager
def not_subscribing(app: Celery, is_eager: bool) -> Iterator[None]:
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
