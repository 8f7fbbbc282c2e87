"""Moved to table.py."""

from .table import Setbacks, without_setbacks

__all__ = ["Setbacks", "without_setbacks"]
