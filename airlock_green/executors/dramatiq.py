"""Dramatiq's executor."""

from datetime import timedelta

from .._core.errors import needs_extra
from .._core.executor import run_inline
from .._core.intent import Intent
from ._publishing import Turnstile, unpack

with needs_extra("dramatiq"):
    from dramatiq import Actor

__all__ = ["dramatiq_executor"]

_turnstile = Turnstile()


def dramatiq_executor(intent: Intent) -> None:
    """Send to an actor, with the options of ``send_with_options``. Run other callables inline."""
    actor, args, kwargs = unpack(intent)
    actor = getattr(actor, "__actor__", actor)  # A GenericActor holds its actor.
    if not isinstance(actor, Actor):
        run_inline(intent)
        return
    options = intent.dispatch_options
    delay = options.pop("delay", None)
    if isinstance(delay, timedelta):
        delay = int(delay.total_seconds() * 1000)
    # `send_with_options` would store `queue_name` as an option, and ignore it.
    queue_name = options.pop("queue_name", actor.queue_name)
    message = actor.message_with_options(args=args, kwargs=kwargs, **options)
    with _turnstile.turn():
        actor.broker.enqueue(message.copy(queue_name=queue_name), delay=delay)
