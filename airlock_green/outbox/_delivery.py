"""What a running effect can know about its delivery, and what it can ask of the relay."""

from contextvars import ContextVar
from datetime import timedelta
from typing import NamedTuple

from .._errors import AirlockError
from .._validation import check_seconds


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
    """A row needs a codec, model or carrier that this relay lacks. The attempt fails as usual."""


class NotDeliverableYet(Exception):
    """A failure that is not the effect's own, such as an unknown task or a server that is away.

    It uses up no attempt. The backoff grows, and the effect becomes a dead letter if it still fails
    in this way a day after the first time. The message is the row's error, and the traceback of
    the ``__cause__``, if there is one, is logged.
    """


running: ContextVar[Delivery | None] = ContextVar("airlock_green.delivery", default=None)


def current_delivery() -> Delivery | None:
    """The delivery that a relay is making here, or None outside one."""
    return running.get()
