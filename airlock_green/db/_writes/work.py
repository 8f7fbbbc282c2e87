"""Pieces of a session's work, and the ways in which they can be undone."""

from __future__ import annotations

import itertools
import logging
from typing import NamedTuple

from sqlalchemy.engine import Connection
from sqlalchemy.orm import SessionTransaction

#: Numbers that tell which of two things came first.
sequence = itertools.count(1)


class Work:
    """Writes that stand or fall together: a transaction's, a savepoint's, or the unflushed ones."""

    savepoint: SessionTransaction | None = None
    wrote = False
    #: Whether its end, unless that is a commit, is a rollback that the app knows of.
    is_failing = False
    #: The connections that hold its writes, and those on which it ran something that may write.
    writers: frozenset[Connection] = frozenset()
    doubtful: frozenset[Connection] = frozenset()

    def absorb(self, inner: Work) -> None:
        """Take over the writes of a savepoint that has been released."""
        self.wrote |= inner.wrote
        self.writers |= inner.writers
        self.doubtful |= inner.doubtful


class Undoing(NamedTuple):
    """Why writes were undone, and how loudly to say so."""

    reason: str
    level: int


ROLLED_BACK = Undoing("rollback", logging.DEBUG)
TO_A_SAVEPOINT = Undoing("rollback: to a savepoint", logging.DEBUG)
CLOSED = Undoing("rollback: the transaction ended without a commit", logging.WARNING)
LOST = Undoing("rollback: the database undid the transaction after an error", logging.WARNING)
NEVER_FLUSHED = Undoing("rollback: the changes before it were never flushed", logging.WARNING)
UNCOMMITTED = Undoing("rollback: the writes before it were never committed", logging.WARNING)
