"""SQLAlchemy's events, passed on to each session's ledger.

The listeners are on the classes: adding them to each request's session would cost more than the
request. They go first, so that a listener which raises after a commit cannot hide that commit.
"""

from __future__ import annotations

from sqlalchemy import event
from sqlalchemy.engine import Connection, Engine, ExceptionContext
from sqlalchemy.orm import Session, SessionTransaction

from ._commit_binding import store_rows
from ._drivers import is_aborted, warn_if_blocking
from ._following import followers_here
from ._sqlalchemy import call_last_before_commit, keep_listeners_in_subclasses
from ._sqlite import begin_before_savepoint
from ._write_tracker import ledger_of, ledger_using

keep_listeners_in_subclasses(
    *("after_transaction_create", "after_begin", "after_flush", "before_commit"),
    *("after_commit", "after_rollback", "after_transaction_end", "persistent_to_detached"),
)


@event.listens_for(Session, "after_transaction_create", insert=True)
def _created(session: Session, transaction: SessionTransaction) -> None:
    if transaction.parent is None:
        for follower in followers_here():
            follower.meet(session)
    elif transaction.nested:
        ledger = ledger_of(session)
        ledger.opened(transaction)
        if ledger.listeners:
            for connection in ledger.connections:
                begin_before_savepoint(connection)


@event.listens_for(Session, "after_begin", insert=True)
def _began(session: Session, transaction: SessionTransaction, connection: Connection) -> None:
    if transaction.parent is None:
        ledger = ledger_of(session)
        ledger.began(connection)
        if ledger.listeners:
            warn_if_blocking(connection.engine)
            if session.in_nested_transaction():
                begin_before_savepoint(connection)


@event.listens_for(Session, "after_flush", insert=True)
def _flushed(session: Session, context: object) -> None:
    ledger_of(session).flushed()


@event.listens_for(Session, "before_commit", insert=True)
def _committing(session: Session) -> None:
    for follower in followers_here():  # The transaction may be older than they are.
        follower.meet(session)
    ledger = ledger_of(session)
    ledger.levels[-1].is_failing = True
    if ledger.stores:  # The app may have added a listener to this session since.
        call_last_before_commit(session, store_rows)


@event.listens_for(Session, "after_commit", insert=True)
def _committed(session: Session) -> None:
    if (savepoint := session.get_nested_transaction()) is None:
        ledger_of(session).committed()
    else:
        ledger_of(session).released(savepoint)


@event.listens_for(Session, "after_rollback", insert=True)
def _rolled_back(session: Session) -> None:
    ledger_of(session).failing()


@event.listens_for(Session, "after_transaction_end", insert=True)
def _ended(session: Session, transaction: SessionTransaction) -> None:
    if transaction.nested or transaction.parent is None:
        ledger_of(session).ended(transaction if transaction.nested else None)
    else:  # A flush's own, or that of a bulk save, which fires no flush event.
        ledger_of(session).note_autocommit()


@event.listens_for(Engine, "after_cursor_execute")
def _ran(connection: Connection, cursor: object, statement: str, *_: object) -> None:
    if (ledger := ledger_using(connection)) is not None:
        ledger.ran(connection, statement)


@event.listens_for(Engine, "commit")
def _sending_commit(connection: Connection) -> None:
    if (ledger := ledger_using(connection)) is not None and is_aborted(connection):
        ledger.lose()


@event.listens_for(Engine, "handle_error")
def _failed(context: ExceptionContext) -> None:
    connection = context.connection
    if (
        connection is not None
        and not context.is_disconnect
        and (ledger := ledger_using(connection))
    ):
        ledger.failed(connection, context.statement, context.original_exception)
