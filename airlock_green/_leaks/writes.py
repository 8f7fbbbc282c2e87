"""What one request has written, and how that raises the risk of the sends before it.

`airlock_green.db` knows what a session holds, whoever wrote it. The report must leave out what a
fixture wrote, and must work for an app that has never imported that package.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .._flask_sqlalchemy import extension_of, sessions_in_use
from .findings import Moment, Risk
from .mock_internals import is_mock
from .stack import flask_context

if TYPE_CHECKING:
    from flask import Flask
    from sqlalchemy.engine import Transaction
    from sqlalchemy.orm import Session, SessionTransaction


@dataclass(eq=False)
class WatchedRequest:
    """One Flask request, and what it has sent and written so far."""

    app: Flask
    #: Whether its app has the extension. The request's scope then says what is watched.
    has_scope: bool
    #: By the id of a connection, the latest transaction in which it has written there.
    transactions: dict[int, Transaction | None] = field(default_factory=dict)
    #: The lines at which it has sent something, or started a thread that may.
    moments: list[Moment] = field(default_factory=list)
    #: How many times a session has really committed.
    commits: int = 0
    #: The transaction of the last flush that had only changes which `settle` has left out.
    settled_flush: SessionTransaction | None = None
    #: Those changes, each with the objects that its ids stand for.
    _settled: dict[tuple[object, ...], object] = field(default_factory=dict)

    def settle(self) -> None:
        """Leave out what is uncommitted now: a fixture's work, or what the app has committed."""
        self.transactions.clear()
        self._settled = {}
        with suppress(RuntimeError):  # There is no app context yet, and so no session.
            for session in _sessions_of(self.app) or ():
                self._settled.update(_pending_changes(session))

    def holds_writes(self) -> bool | None:
        """None if it has written nothing, and its app has no session that can be asked."""
        if any(each and each.is_active for each in list(self.transactions.values())):
            return True
        sessions = _sessions_of(flask_context()[0])
        return None if sessions is None else any(map(self._has_own_changes, sessions))

    def has_only_settled_changes(self, session: Session) -> bool:
        has_changes = bool(self._settled and (session.new or session.deleted or session.dirty))
        return has_changes and not self._has_own_changes(session)

    def _has_own_changes(self, session: Session) -> bool:
        return any(change not in self._settled for change, _ in _pending_changes(session))

    def raise_risk(self, risk: Risk) -> None:
        """The request writes or commits, after all that it has sent so far."""
        for moment in self.moments:
            moment.raise_risk(risk)
        if risk is Risk.BEFORE_A_WRITE:
            self.moments = []


def _sessions_of(app: Flask | None) -> list[Session] | None:
    """The sessions that the app's database extension has here. None if they cannot be asked."""
    db = None if app is None else extension_of(app)
    if db is None or is_mock(db) or is_mock(vars(db).get("session")):
        return None  # A mock would record the questions.
    return sessions_in_use(db, sys.modules["flask.globals"].g)


def _pending_changes(session: Session) -> Iterator[tuple[tuple[object, ...], Any]]:
    """Each change that a flush would write, as a key of ids and the objects that have those."""
    from sqlalchemy import inspect

    for kind in ("new", "deleted", "dirty"):
        for model in getattr(session, kind):
            yield (kind, id(model)), model
            for attribute in inspect(model).attrs:
                added, _, removed = attribute.history  # It loads nothing.
                values = (*(added or ()), *(removed or ()))
                if values:
                    yield (id(model), attribute.key, *map(id, values)), values
