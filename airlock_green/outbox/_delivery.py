"""What a running effect can know about its delivery, and what it can ask of the relay."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from os import urandom
from typing import NamedTuple
from uuid import UUID

from .._errors import AirlockError
from .._validation import check_seconds

#: The task for the bulk mail of each mail task. A process that sends no mail may pause them too.
BULK_MAIL_TASKS = {
    "airlock_green.flask_mail": "airlock_green.flask_mail.bulk",
    "airlock_green.flask_mailman": "airlock_green.flask_mailman.bulk",
}


def new_id() -> UUID:
    """A random id, even while a test of the app has mocked ``uuid.uuid4`` or ``os.urandom``."""
    return UUID(bytes=urandom(16), version=4)


class Delivery(NamedTuple):
    """One try at delivering an effect. :func:`current_delivery` returns it."""

    #: The same for every try at one effect, and for no other effect.
    id: str
    #: Counts from 1. After a relay's crash it may count a try that never began. It leaves out the
    #: tries that ended in :class:`RetryAfter`, and those that found a broker or mail server away.
    attempt: int


class GiveUp(AirlockError):
    """Raise this in an effect that can never succeed, to make it a dead letter at once.

    The message becomes the dead letter's error.

    Example:
        >>> from airlock_green.outbox import GiveUp
        >>> def send_receipt(address):
        ...     if "@" not in address:
        ...         raise GiveUp(f"{address!r} is not an address")
    """


class RetryAfter(AirlockError):
    """Raise this in an effect to run it again later. It uses up no attempt, and is not logged.

    Args:
        seconds: How long to wait, as a number or a timedelta.

    Raises:
        TypeError: If `seconds` is neither.
        ValueError: If it is negative, or not finite.

    Example:
        >>> from datetime import timedelta
        >>> from airlock_green.outbox import RetryAfter
        >>> RetryAfter(timedelta(minutes=2)).seconds
        120.0
    """

    def __init__(self, seconds: float | timedelta) -> None:
        if isinstance(seconds, timedelta):
            seconds = seconds.total_seconds()
        check_seconds("RetryAfter's delay", seconds)
        super().__init__(seconds)
        self.seconds = float(seconds)


class Unknown(Exception):
    """A row needs a codec, model or carrier that this relay lacks. The attempt fails as usual."""


class ExplainedFailure(Exception):
    """A failure whose message says all, so that no traceback is logged. It uses up the attempt."""

    def __init__(self, why: str, *, is_final: bool) -> None:
        super().__init__(why)
        #: Whether it makes a dead letter at once.
        self.is_final = is_final


class NotDeliverableYet(Exception):
    """A failure that is not the effect's own, such as an unknown task or a server that is away.

    It uses up no attempt. The backoff grows, and the effect becomes a dead letter if it still fails
    in this way a day after the first time. The message is the row's error, and the traceback of
    the ``__cause__``, if there is one, is logged.
    """

    def __init__(self, why: str, *, shortest: float = 0.0) -> None:
        super().__init__(why)
        #: The bounds of the backoff, in seconds.
        self.shortest, self.longest = shortest, math.inf


running: ContextVar[Delivery | None] = ContextVar("airlock_green.delivery", default=None)


def current_delivery() -> Delivery | None:
    """Return the delivery of the effect that a relay is running here, or None anywhere else.

    An effect may run more than once. Pass the delivery's ``id`` to a service as its idempotency
    key, so that the service can ignore a repeat.

    Example:
        >>> from airlock_green import enqueue, scope
        >>> from airlock_green.outbox import Outbox, current_delivery
        >>> outbox = Outbox("sqlite://")
        >>> outbox.create_table()
        >>> @outbox.task(name="charge")
        ... def charge():
        ...     print("Attempt", current_delivery().attempt)
        >>> with scope(executor=outbox):
        ...     _ = enqueue(charge)
        >>> _ = outbox.relay(once=True)
        Attempt 1
    """
    return running.get()


@contextmanager
def first_attempt() -> Iterator[None]:
    """Give an effect that runs without a row the `current_delivery` that a relay would."""
    token = running.set(Delivery(str(new_id()), attempt=1))
    try:
        yield
    finally:
        running.reset(token)
