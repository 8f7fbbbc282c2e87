"""A scope and a database transaction in one."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy.orm import Session, SessionTransaction, scoped_session

from .._core import Policy, Scope, is_inside, make_scope, root_of
from .._errors import AirlockError, ScopeStateError, UsageError
from .._reporting import log, logger
from ._commits.binding import KEPT_DATA, CommitBinding, LibraryCommitBinding, bindings_of
from ._commits.outbox_rows import TransactionalExecutor
from ._commits.session_source import SessionSource
from ._compat import commit_all, has_changes, roll_back_all
from ._writes.driver_state import is_aborted
from ._writes.session_tracker import tracker_of


@contextmanager
def transaction(
    session: Session | scoped_session[Any], policy: Policy | None = None, **options: Any
) -> Iterator[Scope]:
    """Open a scope that commits the session at its end, and then runs its effects.

    If the block raises, or the commit fails, the session is rolled back and no effect runs. Inside
    another ``transaction()`` on the same session, the block is a savepoint.

    Args:
        session: A ``Session`` or a ``scoped_session``.
        policy: A policy for the effects of this block.
        **options: The other arguments of ``scope()``, such as ``executor``.

    Returns:
        A context manager that gives the ``Scope``.

    Raises:
        AirlockError: At the end of the block, if it caught an error that made the database undo
            its writes.
        UsageError: If another request or greenlet has a ``transaction()`` open on this session.
        TypeError: If ``session`` is no ``Session`` or ``scoped_session``.

    Example:
        >>> from sqlalchemy import create_engine, text
        >>> from sqlalchemy.orm import Session
        >>> from airlock_green import enqueue
        >>> from airlock_green.db import transaction
        >>> with Session(create_engine("sqlite://")) as session, transaction(session):
        ...     _ = session.execute(text("CREATE TABLE orders (id INTEGER)"))
        ...     enqueue(print, "after the commit")
        ...     print("before the commit")
        before the commit
        after the commit
    """
    with make_scope(policy, **options) as scope:
        block = Transaction(scope, session)
        try:
            yield scope
        except BaseException:
            block.rollback()
            raise
        block.commit()


class Transaction:
    """Ties an active scope to a session, for a framework that commits before its scope ends.

    Call `commit` or `rollback` once. After `commit` the scope runs its effects whatever else
    happens, and after `rollback` it drops them. Most code wants ``transaction()``, which does both.

    Args:
        scope: A scope that has been entered.
        session: A ``Session`` or a ``scoped_session``.

    Raises:
        UsageError: If another request or greenlet has a ``Transaction`` open on this session.
        TypeError: If ``session`` is no ``Session`` or ``scoped_session``.
    """

    #: Set if this one is inside another on the same session. Otherwise `_binding` is.
    _savepoint: SessionTransaction | None = None
    _binding: CommitBinding | None = None

    def __init__(
        self, scope: Scope, session: Session | scoped_session[Any] | SessionSource
    ) -> None:
        self._scope = scope
        self._sessions = session if isinstance(session, SessionSource) else SessionSource(session)
        self._session = self._sessions.get()
        self._tracker = tracker_of(self._session)
        self._commits_before = self._tracker.commits
        outer = self._tracker.transaction
        if outer is not None and outer._can_hold(scope):  # noqa: SLF001
            self._savepoint = self._session.begin_nested()
        else:
            self._open_block()

    def _can_hold(self, inner: Scope) -> bool:
        """Whether a transaction in `inner` is a savepoint in this one."""
        if self._scope.is_discarded:  # It was entered and never exited.
            self._close_block(is_committed=False)
            roll_back_all(self._session)
            return False
        if not is_inside(inner, self._scope):
            raise UsageError(
                "This session is in a transaction() of another request or greenlet. Give each one "
                "its own Session."
            )
        return True

    def _open_block(self) -> None:
        candidates = bindings_of(self._scope)
        binding = next((each for each in candidates if each.follows(self._tracker)), None)
        self._has_own_binding = binding is None
        if binding is None:
            binding = LibraryCommitBinding(self._sessions)
            binding.begin(self._scope, self._session)
        self._binding, self._tracker.transaction = binding, self
        binding.open_block(self._tracker, self._session, self._scope)

    def _close_block(self, is_committed: bool) -> None:
        binding, self._binding = self._binding, None
        if binding is None:
            return
        self._tracker.transaction = None
        binding.close_block(self._tracker, is_committed)
        if self._has_own_binding:
            binding.stop(is_committed)

    def commit(self) -> None:
        """Commit the session, or roll it back if the scope's ``should_flush`` says no.

        If the commit fails, the session is rolled back and the error is raised.

        Raises:
            AirlockError: If an error that was caught made the database undo the writes.
            ScopeStateError: If this transaction has been committed or rolled back already.
        """
        self._check_undecided()
        commits, level = self._tracker.commits, logging.DEBUG
        try:
            if self._scope.should_flush(None):
                self._commit()
                self._scope._decide_(True)
        except BaseException:
            level = logging.WARNING
            if self._savepoint is None and self._tracker.commits > commits:
                self._scope._decide_(True)  # Only an `after_commit` listener failed.
                self._close_block(is_committed=True)
                self._session.close()  # The one call that the session still accepts.
            raise
        finally:
            if self._scope._verdict_ is not None:
                self._close_block(is_committed=True)
            else:
                self._roll_back(level)

    def rollback(self) -> None:
        """Roll the session back, and make the scope drop its effects.

        Raises:
            ScopeStateError: If this transaction has been committed or rolled back already.
        """
        self._check_undecided()
        self._roll_back(logging.DEBUG)

    def _roll_back(self, level: int) -> None:
        has_committed = self._tracker.commits > self._commits_before
        has_kept_data = has_committed and isinstance(self._binding, LibraryCommitBinding)
        self._scope._decide_(False, level=logging.WARNING if has_kept_data else level)
        self._close_block(is_committed=False)
        # Code that ends the whole transaction ends the savepoint too. All the work since then is
        # this block's.
        savepoint = self._open_savepoint()
        if savepoint is None:
            roll_back_all(self._session)
        else:
            savepoint.rollback()
        if has_kept_data and self._scope.intents:
            log(self._sessions.host, logging.WARNING, KEPT_DATA)

    def _check_undecided(self) -> None:
        if self._scope._verdict_ is not None:
            raise ScopeStateError("This transaction has been committed or rolled back already.")

    def _open_savepoint(self) -> SessionTransaction | None:
        each = self._session.get_nested_transaction()
        while each is not None and each is not self._savepoint:
            each = each.parent
        return each

    def _commit(self) -> None:
        session, binding = self._session, self._binding
        self._check_committable()
        self._warn_of_unused_outbox()
        if binding is None:
            savepoint = self._open_savepoint()
            if savepoint is not None:
                savepoint.commit()
            return
        if not session.in_transaction():
            session.begin()  # With autobegin=False, commit() would raise.
        binding.committing_block(self._tracker, session)
        commit_all(session)

    def _check_committable(self) -> None:
        session, tracker = self._session, self._tracker
        if self._sessions.is_replaced(session):
            raise UsageError(
                "The session was removed and replaced inside the transaction, so its work cannot "
                "be committed. Leave session.remove() to the teardown."
            )
        tracker.catch_up()
        aborted = list(filter(is_aborted, tracker.connections))
        # A connection that only read loses nothing, unless the commit still needs it.
        is_needed = session.in_nested_transaction() or (
            len(aborted) == len(tracker.connections) and has_changes(session)
        )
        if tracker.was_lost or tracker.has_aborted_writes() or (aborted and is_needed):
            raise AirlockError(
                "The database has aborted this transaction after an error that was caught, so "
                "nothing is committed and no effect runs. Put the statement that may fail in "
                "session.begin_nested(), or call session.rollback() after it."
            )

    def _warn_of_unused_outbox(self) -> None:
        executor, root = self._scope._settings_.executor, root_of(self._scope)
        is_overruled = root._settings_.executor is not executor and not root._has_hook_
        if is_overruled and isinstance(executor, TransactionalExecutor) and self._scope.intents:
            logger.warning(
                "A nested transaction's outbox is not used, because the outermost scope "
                "dispatches. Make the outbox the executor of that scope."
            )
