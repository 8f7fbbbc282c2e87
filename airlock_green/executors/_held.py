"""`Runner` is in `_queues`."""

from ._queues import Runner

__all__ = ["Runner"]
