"""Writing outbox rows inside a session's commit."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlalchemy import event
from sqlalchemy.engine import Connection, Transaction
from sqlalchemy.orm import Session

from ..._core import (
    BatchExecutor,
    DropCause,
    Intent,
    Scope,
    allowed,
    drop_undone,
    metadata_of,
    root_executor,
)
from .._compat import outer_transaction
from .._writes.session_tracker import WriteTracker
from .session_source import SessionSource

#: By the id of an intent, which is unhashable.
_outer_transactions: dict[int, Transaction] = {}


class Stored(NamedTuple):
    #: The session's connection that holds the rows.
    connection: Connection
    #: The indexes of the intents that were left out, because their keys were taken.
    duplicates: Collection[int]
    #: Called once the commit has happened.
    committed: Callable[[], object]


class TransactionalExecutor(BatchExecutor):
    """An executor that can take its intents as part of the commit."""

    def _store_in_(self, session: Session, intents: list[Intent]) -> Stored | None:
        """None leaves the intents to the end of their scope."""
        raise NotImplementedError


def has_outbox(scope: Scope) -> bool:
    return isinstance(root_executor(scope), TransactionalExecutor)


@dataclass(slots=True)
class OutboxRows:
    """The intents of `scope` that have rows in one transaction, which has yet to be committed."""

    scope: Scope
    #: The connection that holds them.
    connection: Connection | None = None
    _batches: list[tuple[list[Intent], Stored]] = field(default_factory=list)
    #: The ids of the intents in those.
    _written: set[int] = field(default_factory=set)

    def write(
        self,
        session: Session,
        tracker: WriteTracker,
        executor: TransactionalExecutor,
        due: list[Intent],
    ) -> None:
        new = [
            each for each in due if id(each) not in self._written and metadata_of(each).is_waiting
        ]
        intents = allowed(new)
        if not intents:
            return
        with tracker.unnoticed():
            stored = executor._store_in_(session, intents)
        if stored is not None:
            self.connection = stored.connection
            self._batches.append((intents, stored))
            self._written.update(map(id, intents))

    def confirm(self) -> None:
        """The commit has happened."""
        duplicates = []
        for intents, stored in self._batches:
            for index, intent in enumerate(intents):
                if index in stored.duplicates:
                    duplicates.append(intent)
                else:
                    metadata_of(intent).mark_stored()
            stored.committed()
        if duplicates:
            drop_undone(self.scope, duplicates, DropCause("duplicate"), logging.DEBUG)


def listen_last(session: Session, listener: Callable[[Session], None]) -> bool:
    """Put `listener` behind the app's ``before_commit`` listeners. False if the app has none."""
    if len(session.dispatch.before_commit) == 1:  # That one is the library's, and comes first.
        return False
    listeners = list(session.dispatch.before_commit)
    if listeners[-1] is not listener:
        if listener in listeners:
            event.remove(session, "before_commit", listener)
        event.listen(session, "before_commit", listener)
    return True


def note_outer_transaction(intent: Intent, sessions: SessionSource) -> None:
    """Tests often bind the session to a connection whose transaction they roll back.

    An outbox row must then go into that transaction, even if it is stored without a commit of the
    session's. By that time the session is gone, so it is asked at the ``enqueue`` line.
    """
    transaction = None
    with suppress(Exception):  # A session need not have a default bind.
        session = sessions.sample()
        transaction = None if session is None else outer_transaction(session)
    if transaction is not None:
        _outer_transactions[id(intent)] = transaction
        weakref.finalize(intent, _outer_transactions.pop, id(intent), None)


def outer_connection_of(intent: Intent) -> Connection | None:
    """The connection that `note_outer_transaction` found, if that transaction is still open."""
    transaction = _outer_transactions.get(id(intent))
    return transaction.connection if transaction is not None and transaction.is_active else None
