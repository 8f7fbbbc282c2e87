"""Effects that share the fate of a SQLAlchemy session's writes."""

from .._validation import needs_extra

with needs_extra("sqlalchemy"):
    from . import _listeners  # noqa: F401 - It starts to listen to SQLAlchemy.
    from ._drivers import cooperative_sqlite
    from ._follow import follow
    from ._models import origin  # noqa: F401 - So does this.
    from ._transaction import Transaction, transaction

__all__ = ["Transaction", "cooperative_sqlite", "follow", "transaction"]
