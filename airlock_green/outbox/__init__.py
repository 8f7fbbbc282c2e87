"""A transactional outbox: effects are stored with the commit, and a relay delivers them."""

from .._core.errors import needs_extra

with needs_extra("sqlalchemy"):
    from ._delivery import Delivery, GiveUp, RetryAfter, current_delivery
    from ._outbox import Outbox
    from ._relay.delivering import RelayOptions
    from ._sql.admin import DeadLetter, Status

__all__ = [
    "DeadLetter",
    "Delivery",
    "GiveUp",
    "Outbox",
    "RelayOptions",
    "RetryAfter",
    "Status",
    "current_delivery",
]
