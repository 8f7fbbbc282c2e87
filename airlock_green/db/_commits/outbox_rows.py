"""Writing outbox rows inside a session's commit."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, NamedTuple

from sqlalchemy import event
from sqlalchemy.engine import Connection, Transaction
from sqlalchemy.orm import Session

from ..._core import BatchExecutor, Intent, Scope, allowed, metadata_of
from .._compat import commit_others, has_changes, outer_transaction
from .._writes.session_tracker import ROLLED_BACK, Work, tracker_of, unnoticed
from .session_source import SessionSource

#: As many as SQLAlchemy makes in one commit, before it gives up.
_MOST_FLUSHES = 100
_STORES = "_airlock_green_stores"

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
    return isinstance(scope._root_._executor_, TransactionalExecutor)


class Rows:
    """The intents that have rows in a transaction which has yet to commit."""

    def __init__(self, work: Work) -> None:
        self.work = work
        #: The connection that holds them.
        self.connection: Connection | None = None
        self._batches: list[tuple[list[Intent], Stored]] = []

    def write(self, session: Session, executor: TransactionalExecutor, due: list[Intent]) -> None:
        written = {id(intent) for intents, _ in self._batches for intent in intents}
        waiting = [each for each in due if metadata_of(each).is_waiting]
        intents = allowed([each for each in waiting if id(each) not in written])
        if not intents:
            return
        with unnoticed(session):
            stored = executor._store_in_(session, intents)
        if stored is not None:
            self.connection = stored.connection
            self._batches.append((intents, stored))

    def confirm(self, scope: Scope) -> None:
        for intents, stored in self._batches:
            for index, intent in enumerate(intents):
                if index not in stored.duplicates:
                    metadata_of(intent).mark_stored()
        for intents, stored in self._batches:
            stored.committed()
            if stored.duplicates:
                duplicates = [intents[n] for n in sorted(stored.duplicates)]
                scope._undo_(duplicates, "duplicate", ROLLED_BACK.level)


def store_at_commit(session: Session) -> None:
    """Rows are written after the app's ``before_commit`` listeners, which must see no flush."""
    vars(session)[_STORES] = True
    if len(session.dispatch.before_commit) > 1:
        _listen_last(session)  # A session's first listener cannot be added during a commit.


def store_last(session: Session) -> None:
    """For the library's own ``before_commit`` listener, which comes first."""
    # A savepoint's commit may come from inside one of the listeners, so it leaves them alone.
    if _STORES not in vars(session) or session.in_nested_transaction():
        return
    if len(session.dispatch.before_commit) > 1:
        _listen_last(session)
    else:
        _store_rows(session)


def _listen_last(session: Session) -> None:
    listeners = list(session.dispatch.before_commit)
    if listeners[-1] is not _store_rows:
        if _store_rows in listeners:
            event.remove(session, "before_commit", _store_rows)
        event.listen(session, "before_commit", _store_rows)


def _store_rows(session: Session) -> None:
    tracker = tracker_of(session)
    listeners: list[Any] = tracker.listeners
    bindings = [each for each in listeners if each.stores(tracker)]
    if not bindings or session.in_nested_transaction():
        return
    for _ in range(_MOST_FLUSHES):  # The commit would do so next, and ORM events may enqueue.
        if not has_changes(session):
            break
        session.flush()
    if tracker.has_aborted_writes():
        return
    for rows in [each.store(tracker, session) for each in bindings]:
        if rows is not None and rows.connection is not None:
            commit_others(session, rows.connection)
            return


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
