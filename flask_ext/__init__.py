"""The Flask extension of airlock-green."""

from ._extension import Airlock
from ._page import outbox_page

__all__ = ["Airlock", "outbox_page"]
