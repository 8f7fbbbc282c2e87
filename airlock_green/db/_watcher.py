"""Follows the commits and rollbacks that code makes on a session inside a transaction scope."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, event
from sqlalchemy.orm import Session, SessionTransaction

from .._core.marks import Mark, drop_since, mark_now
from .._core.scope import Scope
from ._drivers import is_doomed, warn_if_blocking
from ._sqlite import begin_before_savepoint

_KEY = "airlock_green.watcher"


def watcher_of(session: Session) -> Watcher | None:
    return session.info.get(_KEY)


class Watcher:
    """Drops the intents that were enqueued during work that the session undoes."""

    def __init__(self, scope: Scope, session: Session) -> None:
        self.scope = scope
        self.session = session
        #: How many times the outermost transaction has committed.
        self.commits = 0
        self._since_commit = mark_now(scope)
        self._savepoints: dict[SessionTransaction, Mark] = {}
        self._committed: SessionTransaction | None = None
        self._doomed = False
        self._rolling_back = False
        session.info[_KEY] = self
        # A rollback with nothing begun fires no event. Beginning early would fire one, but would
        # also break `with session.begin():`.
        self._session_rollback = session.rollback
        self._patched_before = vars(session).get("rollback")
        vars(session)["rollback"] = self._rollback

    def stop(self) -> None:
        if self.session.info.get(_KEY) is self:
            del self.session.info[_KEY], vars(self.session)["rollback"]
            if self._patched_before is not None:
                vars(self.session)["rollback"] = self._patched_before

    def is_doomed(self) -> bool:
        return any(map(is_doomed, self._connections()))

    def _connections(self) -> set[Connection]:
        # No public call lists them without opening one.
        root = self.session.get_transaction()
        return {entry[0] for entry in root._connections.values()} if root else set()

    def _rollback(self) -> None:
        if not self.session.in_transaction():
            drop_since(self.scope, self._since_commit, "rollback")
        self._rolling_back = True
        try:
            self._session_rollback()
        finally:
            self._rolling_back = False

    def after_transaction_create(self, transaction: SessionTransaction) -> None:
        if transaction.nested:
            self._savepoints[transaction] = mark_now(self.scope)
            for connection in self._connections():
                begin_before_savepoint(connection)

    def after_begin(self, transaction: SessionTransaction, connection: Connection) -> None:
        warn_if_blocking(connection.engine)
        if transaction.parent is None and self.session.in_nested_transaction():
            begin_before_savepoint(connection)

    def before_commit(self) -> None:
        self._doomed = self.is_doomed()

    def after_commit(self) -> None:
        if not self._doomed:
            savepoint = self.session.get_nested_transaction()
            self._committed = savepoint or self.session.get_transaction()
            self.commits += savepoint is None

    def after_transaction_end(self, transaction: SessionTransaction) -> None:
        # The one event that a rollback, a failed commit and a bare close() all fire.
        kept = transaction is self._committed
        if transaction.nested:
            mark = self._savepoints.pop(transaction, self._since_commit)
            if not kept:
                drop_since(self.scope, mark, "rollback: to a savepoint")
        elif transaction.parent is None:
            if kept:
                self._since_commit = mark_now(self.scope)
            elif self._rolling_back:
                drop_since(self.scope, self._since_commit, "rollback")
            else:
                reason = "rollback: the transaction ended without a commit"
                drop_since(self.scope, self._since_commit, reason, logging.WARNING)


def _forward(name: str) -> Callable[..., None]:
    def listener(session: Session, *args: Any) -> None:
        if watcher := watcher_of(session):
            getattr(watcher, name)(*args)

    return listener


# On the class: adding listeners to each request's session would cost more than the request.
# Inserted first, so that a listener that raises after a commit cannot hide that commit.
for _name in (
    "after_transaction_create",
    "after_begin",
    "before_commit",
    "after_commit",
    "after_transaction_end",
):
    event.listen(Session, _name, _forward(_name), insert=True)
