"""Dramatiq's executor."""

import math
from datetime import datetime, timedelta
from typing import Any

from .._core import check_inline, option_checks, run_inline
from .._core.errors import needs_extra
from .._core.intent import Intent
from ._options import queue_options, take_wait
from ._publishing import PublishLimiter, unpack

with needs_extra("dramatiq"):
    from dramatiq import Actor

__all__ = ["dramatiq_executor"]

_turnstile = PublishLimiter()


def dramatiq_executor(intent: Intent) -> None:
    """Send to an actor, with the options of ``send_with_options``. Run other callables inline."""
    task, args, kwargs = unpack(intent)
    if (actor := _actor_of(task)) is None:
        run_inline(intent)
        return
    options = queue_options(intent)
    delay = _take_delay(intent, options)
    # `send_with_options` would store `queue_name` as an option, and ignore it.
    queue_name = options.pop("queue_name", actor.queue_name)
    message = actor.message_with_options(args=args, kwargs=kwargs, **options)
    with _turnstile.turn():
        actor.broker.enqueue(message.copy(queue_name=queue_name), delay=delay)


def _actor_of(task: object) -> "Actor[..., Any] | None":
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


def _check(intent: Intent) -> None:
    if _actor_of(unpack(intent)[0]) is None:
        check_inline(intent)
    else:
        _take_delay(intent, intent.dispatch_options)


option_checks[dramatiq_executor] = _check
