"""Until its importers have switched."""

from ._drivers import cooperative_sqlite, is_in_memory

__all__ = ["cooperative_sqlite", "is_in_memory"]
