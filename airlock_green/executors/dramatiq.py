"""Dramatiq: its executor, and how the outbox finds its actors."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

from .._core import Executor, Intent, check_intent, checked_by, run_inline
from .._validation import needs_extra
from ._options import queue_options, take_wait
from ._publishing import PublishLimiter, is_connection_error, unpack
from ._queues import BrokerAdvice, StoredTask, TaskQueue, find_one, instances_of, known_tasks

with needs_extra("dramatiq"):
    import dramatiq.broker
    from dramatiq import Actor, ConnectionClosed, ConnectionFailed

__all__ = ["dramatiq_executor"]


def _is_unreachable(error: BaseException) -> bool:
    return isinstance(error, ConnectionFailed | ConnectionClosed) or is_connection_error(error)


_limiter = PublishLimiter(_is_unreachable)


def _check(intent: Intent) -> None:
    if _actor_of(unpack(intent)[0]) is None:
        check_intent(run_inline, intent)
    else:
        _take_delay(intent, intent.dispatch_options)


@checked_by(_check)
def dramatiq_executor(intent: Intent) -> None:
    """An executor that sends messages to Dramatiq actors, and runs any other callable inline.

    An effect's ``_dispatch_options`` are ``not_before``, ``queue_name`` and those of Dramatiq's
    ``send_with_options``. ``delay`` is in milliseconds, or a timedelta.

    Args:
        intent: The effect. Its scope passes it.
    """
    task, args, kwargs = unpack(intent)
    actor = _actor_of(task)
    if actor is None:
        run_inline(intent)
        return
    options = queue_options(intent)
    delay = _take_delay(intent, options)
    # `send_with_options` would store `queue_name` as an option, and ignore it.
    queue_name = options.pop("queue_name", actor.queue_name)
    message = actor.message_with_options(args=args, kwargs=kwargs, **options)
    with _limiter.turn():
        actor.broker.enqueue(message.copy(queue_name=queue_name), delay=delay)


def _actor_of(task: object) -> Actor[..., Any] | None:
    actor = getattr(task, "__actor__", task)  # A GenericActor holds its actor.
    return actor if isinstance(actor, Actor) else None


def _take_delay(intent: Intent, options: dict[str, Any]) -> int | None:
    """In milliseconds. Dramatiq ignores ``countdown``, and knows ``eta`` only as a time stamp."""
    ignored = ["countdown", "eta"] if isinstance(options.get("eta"), datetime) else ["countdown"]
    wait = take_wait(intent, options, *ignored)
    delay: int | timedelta | None = options.pop("delay", None)
    if isinstance(delay, timedelta):
        return int(delay.total_seconds() * 1000)
    return math.ceil(wait * 1000) if wait else delay


class _Dramatiq(TaskQueue):
    kinds = ("dramatiq",)
    delay_unit = 0.001

    def has_task(self, task: object) -> bool:
        return _actor_of(task) is not None

    def describe(self, task: Any, executor: Executor, note: Mapping[str, Any]) -> StoredTask | None:
        actor = _actor_of(task)
        if actor is None:
            return None
        known_tasks["dramatiq", actor.actor_name] = task
        return StoredTask(actor.actor_name, {"kind": "dramatiq", "app": None})

    def find(self, name: str, address: Mapping[str, Any]) -> Any:
        def search() -> list[Any]:
            broker = dramatiq.broker.global_broker  # `get_broker()` would make one.
            if broker is not None and name in broker.actors:
                return [broker.actors[name]]
            return [actor for actor in instances_of(Actor) if actor.actor_name == name]

        return find_one(("dramatiq", name), search, "dramatiq", name)

    def simplify_option(self, name: str, value: Any) -> Any:
        actor = _actor_of(value) if name in ("on_success", "on_failure") else None
        return value if actor is None else actor.actor_name

    def unconfirmed_brokers(self) -> list[BrokerAdvice]:
        rabbitmq = sys.modules.get("dramatiq.brokers.rabbitmq")  # Importing it needs pika.
        brokers = [] if rabbitmq is None else instances_of(rabbitmq.RabbitmqBroker)
        if all(broker.confirm_delivery for broker in brokers):
            return []
        problem = "Dramatiq publishes to RabbitMQ without confirms, so a message can be lost"
        return [BrokerAdvice(problem, "Pass confirm_delivery=True to RabbitmqBroker.")]


QUEUE = _Dramatiq()
