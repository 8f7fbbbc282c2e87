"""What Celery does at a call before it talks to the broker, done ahead for a call that waits."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from celery import Signature, uuid
from kombu import serialization

from ..._arguments import copied
from ..._core import Intent
from .._held import snapshot

_serializers: Any = serialization
_IN_THE_BODY = ("link", "link_error", "chain", "chord")


class NamedTask:
    """A Celery task of which this process may know only the name, as in ``send_task``."""

    def __init__(self, app: Any, name: str) -> None:
        self.app, self.name = app, name

    def __call__(self, /, *args: Any, **kwargs: Any) -> None:
        self.apply_async(args, kwargs)

    def apply_async(self, args: Any, kwargs: Any, **options: Any) -> Any:
        return self.app.send_task(self.name, args, kwargs, **options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NamedTask) and (self.app, self.name) == (other.app, other.name)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"<Celery task {self.name}>"


def named_options(method: Callable[..., Any], skip: int, values: tuple[Any, ...]) -> dict[str, Any]:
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
