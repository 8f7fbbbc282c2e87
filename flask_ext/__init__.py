"""The Flask extension of airlock-green."""

from ._extension import Airlock

__all__ = ["Airlock"]
