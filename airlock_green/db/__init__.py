"""Effects that share the fate of a SQLAlchemy session's writes."""

from .._validation import needs_extra

with needs_extra("sqlalchemy"):
    from . import _events, _origins  # noqa: F401 - They listen to every session from here on.
    from ._following import follow
    from ._sqlite import cooperative_sqlite
    from ._transaction import Transaction, transaction

__all__ = ["Transaction", "cooperative_sqlite", "follow", "transaction"]
