"""Effects that wait for a SQLAlchemy commit."""

from .._core.errors import needs_extra

with needs_extra("sqlalchemy"):
    from ._sqlite import cooperative_sqlite
    from ._transaction import Transaction, transaction

__all__ = ["Transaction", "cooperative_sqlite", "transaction"]
