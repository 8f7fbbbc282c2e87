"""SQLAlchemy's events, passed on to each session's tracker and to the notes on its models.

The listeners are on the classes: adding them to each request's session would cost more than the
request. They go first, so that a listener which raises after a commit cannot hide that commit.
"""

from __future__ import annotations

from typing import Any

from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine, ExceptionContext
from sqlalchemy.orm import Session, SessionTransaction

from ._commits.binding import bindings_here, store_rows
from ._commits.outbox_rows import listen_last
from ._compat import keep_listeners_in_subclasses, note_begin_blocks
from ._drivers import begin_before_savepoint, warn_if_blocking
from ._models.last_access import ask_for_schemas, note_begin, note_statement
from ._writes.connection_tracker import ConnectionTracker, connection_tracker_of
from ._writes.session_tracker import sequence, tracker_of

keep_listeners_in_subclasses(
    *("after_transaction_create", "after_begin", "after_flush", "before_commit"),
    *("after_commit", "after_rollback", "after_transaction_end"),
)
note_begin_blocks()


@event.listens_for(Session, "after_transaction_create", insert=True)
def _created(session: Session, transaction: SessionTransaction) -> None:
    tracker = tracker_of(session)
    if transaction.nested:
        tracker.savepoint_began(transaction)
        if tracker.listeners:
            for connection in tracker.connections:
                tracker.began_for_savepoint |= begin_before_savepoint(connection)
    elif transaction.parent is None:
        tracker.began_at = next(sequence)
        for binding in bindings_here():
            binding.session_began(session, tracker)
    else:  # A flush has a transaction of its own, and so does a bulk save.
        tracker.flush_began()


@event.listens_for(Session, "after_begin", insert=True)
def _began(session: Session, transaction: SessionTransaction, connection: Connection) -> None:
    if transaction.parent is None:
        note_begin(connection)
        tracker = tracker_of(session)
        if connection not in tracker.connections:
            tracker.began(ConnectionTracker(tracker, connection))
        if tracker.is_watched:
            warn_if_blocking(connection.engine)
        if tracker.listeners and len(tracker.levels) > 1:
            tracker.began_for_savepoint |= begin_before_savepoint(connection)


@event.listens_for(Session, "after_flush", insert=True)
def _flushed(session: Session, context: object) -> None:
    tracker = tracker_of(session)
    tracker.flushed()
    ask_for_schemas(tracker)


@event.listens_for(Session, "before_commit", insert=True)
def _committing(session: Session) -> None:
    tracker = tracker_of(session)
    for binding in bindings_here():  # The transaction may be older than they are.
        binding.session_began(session, tracker)
    tracker.committing()
    ask_for_schemas(tracker)
    # A savepoint's commit may come from inside one of the listeners, so it leaves them alone.
    is_storing = tracker.has_outbox and not session.in_nested_transaction()
    if is_storing and not listen_last(session, store_rows):
        store_rows(session)


@event.listens_for(Session, "after_commit", insert=True)
def _committed(session: Session) -> None:
    savepoint = session.get_nested_transaction()
    if savepoint is None:
        tracker_of(session).committed()
    else:
        tracker_of(session).savepoint_released(savepoint)


@event.listens_for(Session, "after_rollback", insert=True)
def _rolled_back(session: Session) -> None:
    tracker_of(session).rolling_back()


@event.listens_for(Session, "after_transaction_end", insert=True)
def _ended(session: Session, transaction: SessionTransaction) -> None:
    tracker = tracker_of(session)
    if transaction.nested:
        tracker.savepoint_ended(transaction)
        if tracker.is_commit_resuming():  # Its `before_commit` came too early, and comes only once.
            tracker.committing()
            ask_for_schemas(tracker)
            store_rows(session)
    elif transaction.parent is None:
        tracker.ended()
    else:
        tracker.flush_ended()


# These are a dialect's events, which cost a query far less than a connection's do.
@event.listens_for(Engine, "do_execute")
@event.listens_for(Engine, "do_executemany")
def _executing(cursor: object, sql: object, parameters: object, context: Any) -> None:
    if context is None:
        return
    note_statement(sql, parameters, context)
    tracker = connection_tracker_of(context.root_connection)
    if tracker is not None:
        tracker.executing(sql, context)


@event.listens_for(Engine, "do_execute_no_params")
def _executing_bare(cursor: object, sql: object, context: Any) -> None:
    _executing(cursor, sql, (), context)


@event.listens_for(Engine, "handle_error")
def _failed(context: ExceptionContext) -> None:
    tracker = None if context.connection is None else connection_tracker_of(context.connection)
    if tracker is not None:
        tracker.owner.levels[-1].has_error = True
        if not context.is_disconnect:
            tracker.failed(context.statement, context.original_exception)
