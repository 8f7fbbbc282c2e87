"""A transactional outbox: effects are stored with the commit, and a relay delivers them."""

from .._validation import needs_extra

with needs_extra("sqlalchemy"):
    from ._delivery import Delivery, GiveUp, RetryAfter, current_delivery
    from ._outbox import Outbox
    from ._records import DeadLetter, LiveRelay, Status, WaitingEffect
    from ._relay.options import RelayOptions

__all__ = [
    "DeadLetter",
    "Delivery",
    "GiveUp",
    "LiveRelay",
    "Outbox",
    "RelayOptions",
    "RetryAfter",
    "Status",
    "WaitingEffect",
    "current_delivery",
]
