"""The outbox's page."""

from .views import outbox_page

__all__ = ["outbox_page"]
