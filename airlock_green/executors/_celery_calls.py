"""What Celery does at a call before it talks to the broker, done ahead for a call that waits."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from celery import Signature, uuid
from kombu import serialization

from .._core.intent import Intent
from ._held import copied, fixed

_serializers: Any = serialization
_IN_THE_BODY = ("link", "link_error", "chain", "chord")


def named(method: Callable[..., Any], skip: int, values: tuple[Any, ...]) -> dict[str, Any]:
    """Options that were given by position, after the first `skip` parameters of `method`."""
    if not values:
        return {}
    signature = inspect.signature(method)
    given = list(signature.bind(*[None] * skip, *values).arguments.items())[skip:]
    return {name: value for name, value in given if value != signature.parameters[name].default}


def held_call(
    task: Any, args: Any, kwargs: Any, options: dict[str, Any], serializer: str | None
) -> Intent:
    """The call as it is now, with its final id. Without a `serializer` nothing is checked."""
    options = copied(options, _copy_signature)
    options["task_id"] = options.get("task_id") or uuid()
    _keep_the_broker(task.app, options)
    call = (args or (), kwargs or {})
    if serializer is None:
        args, kwargs = copied(call)
    else:
        args, kwargs = _checked(task, call, options, serializer)
    return Intent(task, args, kwargs, dispatch_options=options)


def _checked(task: Any, call: tuple[Any, Any], options: dict[str, Any], serializer: str) -> Any:
    times = {name: options.get(name) for name in ("countdown", "eta", "expires")}
    task.app.amqp.create_task_message(
        options["task_id"], task.name, *call, argsrepr="", kwargsrepr="", **times
    )
    body = (*call, {name: options.get(name) for name in _IN_THE_BODY})
    kind, encoding, data = _serializers.dumps(body, serializer)
    return fixed(call, lambda: _serializers.loads(data, kind, encoding, accept=[kind])[:2])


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
    producer, old_name = options.pop("producer", None), options.pop("publisher", None)
    connection = options.pop("connection", None) or getattr(
        producer or old_name, "connection", None
    )
    if connection is not None:
        own = app.producer_pool.connections.connection
        if connection.as_uri(include_password=True) != own.as_uri(include_password=True):
            options["connection"] = connection.clone()
