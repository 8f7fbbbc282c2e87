"""A scope and a database transaction in one."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy.orm import Session, SessionTransaction, scoped_session

from .._core.dispatch import allowed
from .._core.errors import AirlockError, ScopeStateError, UsageError
from .._core.executor import BatchExecutor
from .._core.factory import scope as make_scope
from .._core.intent import Intent, Policy
from .._core.marks import down_to_current
from .._core.outcome import logger
from .._core.scope import Scope
from ._watcher import Watcher, watcher_of


class TransactionalExecutor(BatchExecutor):
    """An executor that can take its intents as part of the commit."""

    def _store_in(self, session: Session, intents: list[Intent]) -> None:
        raise NotImplementedError


@contextmanager
def transaction(
    session: Session | scoped_session[Any], policy: Policy | None = None, **options: Any
) -> Iterator[Scope]:
    """Effects run only after the block's work is committed, and never if it is rolled back.

    Inside another on the same session it is a savepoint. Takes the arguments of ``scope()``.
    """
    with make_scope(policy, **options) as scope:
        work = Transaction(scope, session)
        try:
            yield scope
        except BaseException:
            work.rollback()
            raise
        work.commit()


class Transaction:
    """Ties an active scope to a session, for frameworks that commit before their scope ends.

    After `commit` the scope flushes whatever else happens, and after `rollback` it is discarded.
    """

    def __init__(self, scope: Scope, session: Session | scoped_session[Any]) -> None:
        self._registry = session.registry if isinstance(session, scoped_session) else None
        self._session = session() if isinstance(session, scoped_session) else session
        if not isinstance(self._session, Session):
            raise TypeError(f"Expected a SQLAlchemy Session or scoped_session, not {session!r}")
        self._scope = scope
        self._savepoint: SessionTransaction | None = None
        outer = watcher_of(self._session)
        if outer is not None and outer.scope.is_discarded:  # It was entered and never exited.
            outer.stop()
            self._session.rollback()
        elif outer is not None:
            if scope not in down_to_current(outer.scope):
                raise UsageError(
                    "This session is in a transaction() of another request or greenlet. Give each "
                    "one its own Session."
                )
            self._savepoint = self._session.begin_nested()
            self._watcher = outer
            return
        self._watcher = Watcher(scope, self._session)

    def commit(self) -> None:
        """Commit, unless the scope's ``should_flush`` says no. A failure rolls back and raises."""
        self._check_undecided()
        commits = self._watcher.commits
        try:
            if self._scope.should_flush(None):
                self._commit()
                self._scope._verdict = True
        except BaseException:
            if self._savepoint is None and self._watcher.commits > commits:
                self._scope._verdict = True  # Only an `after_commit` listener failed.
                self._watcher.stop()
                self._session.close()  # The one call that the session still accepts.
            else:
                self._scope._why = ("discarded", logging.WARNING)
            raise
        finally:
            if self._scope._verdict is None:
                self.rollback()
            elif self._savepoint is None:
                self._watcher.stop()

    def rollback(self) -> None:
        self._check_undecided()
        self._scope._verdict = False
        if self._savepoint is None:
            self._watcher.stop()
            if self._watcher.commits:  # The code committed by itself, and that data stays.
                self._scope._why = ("discarded", logging.WARNING)
        # Code that ends the whole transaction ends the savepoint too. All the work since then is
        # this block's.
        (self._open_savepoint() or self._session).rollback()

    def _check_undecided(self) -> None:
        if self._scope._verdict is not None:
            raise ScopeStateError("This transaction has been committed or rolled back already.")

    def _open_savepoint(self) -> SessionTransaction | None:
        each = self._session.get_nested_transaction()
        while each is not None and each is not self._savepoint:
            each = each.parent
        return each

    def _commit(self) -> None:
        session = self._session
        if self._registry is not None and self._registry.has() and self._registry() is not session:
            raise UsageError(
                "The session was removed and replaced inside the transaction, so its work cannot "
                "be committed. Leave session.remove() to the teardown."
            )
        session.flush()  # First, since the ORM's events may enqueue.
        if self._watcher.is_doomed():
            raise AirlockError(
                "The database has aborted this transaction after an error that was caught, so "
                "nothing is committed and no effect runs. Put the statement that may fail in "
                "session.begin_nested(), or call session.rollback() after it."
            )
        self._store_intents()
        if self._savepoint is None:
            session.commit()
        elif savepoint := self._open_savepoint():
            savepoint.commit()

    def _store_intents(self) -> None:
        scope = root = self._scope
        executor = scope._executor
        if not isinstance(executor, TransactionalExecutor):
            return
        while root._parent is not None:
            root = root._parent
        if root is scope:
            intents = allowed(scope.intents)
            executor._store_in(self._session, intents)
            scope._stored = set(map(id, intents))
        elif root._executor is not executor and not root._is_recorder and scope.intents:
            logger.warning(
                "A nested transaction's outbox is not used, because the outermost scope "
                "dispatches. Make the outbox the executor of that scope."
            )
