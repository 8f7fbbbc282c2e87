"""A scope and a database transaction in one."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy.orm import Session, SessionTransaction, scoped_session

from .._core import (
    decide,
    executor_of,
    has_hook,
    is_decided,
    is_inside,
    log,
    logger,
    root_of,
)
from .._core.errors import AirlockError, ScopeStateError, UsageError
from .._core.factory import scope as make_scope
from .._core.intent import Intent, Policy
from .._core.scope import Scope
from ._commit_binding import CommitBinding
from ._following import watching
from ._sessions import Sessions
from ._sqlalchemy import commit_all, has_changes, roll_back_all
from ._storing import TransactionalExecutor
from ._write_tracker import ROLLED_BACK, Ending, TransactionLevel, WriteTracker, ledger_of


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


class _Committer(CommitBinding):
    """Ties every intent to the open transaction, whether or not that has written."""

    commits = True

    def __init__(self, sessions: Sessions, is_alone: bool) -> None:
        super().__init__(sessions, owes=False)
        self.is_committing = False
        self._is_alone = is_alone

    def start(self, scope: Scope, work: object) -> CommitBinding | None:
        return super().start(scope, work) if self._is_alone else None

    def _ledger_here(self) -> WriteTracker | None:
        return self._ledgers[0]

    def _work_before(self, ledger: WriteTracker) -> TransactionLevel | None:
        return ledger.levels[-1]

    def committed(self, work: TransactionLevel, by_itself: bool) -> None:
        if not by_itself:
            super().committed(work, by_itself)

    def undone(self, work: TransactionLevel, ending: Ending) -> None:
        if not (self.is_committing and work.savepoint is None and ending is ROLLED_BACK):
            self._drop(self._tied.pop(work, []), ending)

    def stores(self) -> bool:
        return self.is_committing

    def _due(self, own: Scope, work: TransactionLevel) -> list[Intent]:
        return own.intents if root_of(own) is own else []

    def finish(self, committed: bool) -> None:
        if committed:
            self._tied.clear()  # What an `after_commit` listener enqueued.
        self.stop(committed)


class Transaction:
    """Ties an active scope to a session, for frameworks that commit before their scope ends.

    After `commit` the scope flushes whatever else happens, and after `rollback` it is discarded.
    """

    def __init__(self, scope: Scope, session: Session | scoped_session[Any] | Sessions) -> None:
        self._sessions = session if isinstance(session, Sessions) else Sessions(session)
        self._session = self._sessions.get()
        self._ledger = ledger = ledger_of(self._session)
        self._scope = scope
        self._savepoint: SessionTransaction | None = None
        self._committer: _Committer | None = None
        self._commits_before = ledger.commits
        outer: Transaction | None = ledger.transaction
        if outer is not None and outer._scope.is_discarded:  # It was entered and never exited.  # noqa: SLF001
            outer._release(committed=False)  # noqa: SLF001
            roll_back_all(self._session)
        elif outer is not None:
            if not is_inside(scope, outer._scope):  # noqa: SLF001
                raise UsageError(
                    "This session is in a transaction() of another request or greenlet. Give each "
                    "one its own Session."
                )
            self._savepoint = self._session.begin_nested()
            return
        ledger.transaction = self
        followers = [each for each in watching(scope) if each.uses(self._session)]
        if not any(each.owes for each in followers):  # Else it commits as the app itself would.
            self._committer = _Committer(self._sessions, is_alone=not followers)
            self._committer.begin(scope)
            # A rollback with nothing begun fires no event. Beginning early would fire one, but
            # would also break `with session.begin():`.
            self._patched_before = vars(self._session).get("rollback")
            self._session_rollback = self._session.rollback
            vars(self._session)["rollback"] = self._own_rollback

    def commit(self) -> None:
        """Commit, unless the scope's ``should_flush`` says no. A failure rolls back and raises."""
        self._check_undecided()
        commits, level = self._ledger.commits, logging.DEBUG
        try:
            if self._scope.should_flush(None):
                self._commit()
                decide(self._scope, True)
        except BaseException:
            level = logging.WARNING
            if self._savepoint is None and self._ledger.commits > commits:
                decide(self._scope, True)  # Only an `after_commit` listener failed.
                self._release(committed=True)
                self._session.close()  # The one call that the session still accepts.
            raise
        finally:
            if is_decided(self._scope):
                self._release(committed=True)
            else:
                self._roll_back(level)

    def rollback(self) -> None:
        self._check_undecided()
        self._roll_back(logging.DEBUG)

    def _roll_back(self, level: int) -> None:
        has_kept_data = self._committer is not None and self._ledger.commits > self._commits_before
        decide(self._scope, False, level=logging.WARNING if has_kept_data else level)
        self._release(committed=False)
        # Code that ends the whole transaction ends the savepoint too. All the work since then is
        # this block's.
        if (savepoint := self._open_savepoint()) is None:
            roll_back_all(self._session)
        else:
            savepoint.rollback()
        if has_kept_data and self._scope.intents:
            log(
                self._sessions.host,
                logging.WARNING,
                "The code committed by itself and then failed, so its data stays and its effects "
                "are dropped. To follow such commits, use Airlock(..., commit=False), or "
                "airlock_green.db.follow() in place of transaction().",
            )

    def _release(self, committed: bool) -> None:
        if self._ledger.transaction is self:
            self._ledger.transaction = None
            if self._committer is not None:
                del vars(self._session)["rollback"]
                if self._patched_before is not None:
                    vars(self._session)["rollback"] = self._patched_before
                self._committer.finish(committed)

    def _own_rollback(self) -> None:
        if self._committer is not None and not self._session.in_transaction():
            self._committer.undone(self._ledger.levels[0], ROLLED_BACK)
        self._session_rollback()

    def _check_undecided(self) -> None:
        if is_decided(self._scope):
            raise ScopeStateError("This transaction has been committed or rolled back already.")

    def _open_savepoint(self) -> SessionTransaction | None:
        each = self._session.get_nested_transaction()
        while each is not None and each is not self._savepoint:
            each = each.parent
        return each

    def _commit(self) -> None:
        session, committer = self._session, self._committer
        if self._sessions.is_replaced(session):
            raise UsageError(
                "The session was removed and replaced inside the transaction, so its work cannot "
                "be committed. Leave session.remove() to the teardown."
            )
        if self._ledger.was_lost or self._ledger.is_aborted():
            raise AirlockError(
                "The database has aborted this transaction after an error that was caught, so "
                "nothing is committed and no effect runs. Put the statement that may fail in "
                "session.begin_nested(), or call session.rollback() after it."
            )
        self._warn_of_unused_outbox()
        if self._savepoint is not None:
            if (savepoint := self._open_savepoint()) is not None:
                savepoint.commit()
            return
        if committer is not None:
            committer.is_committing = True
            if not (has_changes(session) or session.in_nested_transaction()):
                committer.store(session)  # Needs no flush, so the app's listeners can see the rows.
        commit_all(session)

    def _warn_of_unused_outbox(self) -> None:
        executor, root = executor_of(self._scope), root_of(self._scope)
        is_overruled = executor_of(root) is not executor and not has_hook(root)
        if is_overruled and isinstance(executor, TransactionalExecutor) and self._scope.intents:
            logger.warning(
                "A nested transaction's outbox is not used, because the outermost scope "
                "dispatches. Make the outbox the executor of that scope."
            )
