"""A scope for every request of any WSGI app."""

from ._exchange import Exchange
from ._middleware import AirlockMiddleware

__all__ = ["AirlockMiddleware", "Exchange"]
