"""Until the Outbox has switched."""

from ._row_builder import Cancellation

__all__ = ["Cancellation"]
