"""What a running effect can know about its delivery."""

from contextvars import ContextVar
from typing import NamedTuple


class Delivery(NamedTuple):
    #: The same for every delivery of one effect, and for no other effect.
    id: str
    #: From 1. After a crash it may count a try that never began, but it misses none.
    attempt: int


running: ContextVar[Delivery | None] = ContextVar("airlock_green.delivery", default=None)


def current_delivery() -> Delivery | None:
    """The delivery that a relay is making here, or None outside one."""
    return running.get()
