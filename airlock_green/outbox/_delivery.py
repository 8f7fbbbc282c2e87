"""What a running effect can know about its delivery, and what it can ask of the relay."""

from contextvars import ContextVar
from datetime import timedelta
from typing import NamedTuple

from .._core.errors import AirlockError, check_seconds


class Delivery(NamedTuple):
    #: The same for every delivery of one effect, and for no other effect.
    id: str
    #: From 1. After a relay's crash it may count a try that never began, but it misses none.
    attempt: int


class GiveUp(AirlockError):
    """Raised by an effect, it makes a dead letter at once."""


class RetryAfter(AirlockError):
    """Raised by an effect, it runs the effect again after `seconds`, and uses up no attempt."""

    def __init__(self, seconds: float | timedelta) -> None:
        if isinstance(seconds, timedelta):
            seconds = seconds.total_seconds()
        check_seconds("RetryAfter's delay", seconds)
        super().__init__(seconds)
        self.seconds = float(seconds)


class Unknown(Exception):
    """A row names something that this relay lacks. It is retried, since a newer one may have it."""


running: ContextVar[Delivery | None] = ContextVar("airlock_green.delivery", default=None)


def current_delivery() -> Delivery | None:
    """The delivery that a relay is making here, or None outside one."""
    return running.get()
