"""What ``outbox=`` does while ``app.testing`` is true, so that an app's tests find their mail.

Many tests change the config after ``init_app``, so it is read anew for each scope.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from airlock_green import Executor, Scope
from airlock_green._core import ScopeWork, Watcher, WorkKind
from airlock_green.db._commits import bindings_of
from airlock_green.db._writes import Work, WriteTracker, tracker_of

if TYPE_CHECKING:
    from airlock_green.outbox import Outbox

    from ._app_state import AppHost


def adapt_to_tests(host: AppHost, outbox: Outbox) -> None:
    """Under ``app.testing``, run effects at the end of their scope, and store nothing."""
    unstored = outbox._unstored_()

    def choose_executor() -> Executor | None:
        wants_real_outbox = host.app.config.get("AIRLOCK_EXECUTOR") is outbox
        return unstored if host.app.testing and not wants_real_outbox else None

    host.scope_factory.override_executor = choose_executor
    # It comes first, so that it acts before the effects of uncommitted work are dropped.
    host.scope_factory.watchers = (_FixtureWork(host), *host.scope_factory.watchers)


class _FixtureWork(Watcher):
    """Keeps the work that a test has left uncommitted from costing a request its effects.

    A test that pushes an app context shares its session with its requests. If its fixtures only
    add or flush their rows, a view that has no reason to commit would lose its mail. So effects
    that still wait for that transaction when the request succeeds run without a commit.
    """

    def __init__(self, host: AppHost) -> None:
        self._host = host

    def start(self, scope: Scope, work: ScopeWork) -> None:
        sessions = self._host.sessions
        if not self._host.app.testing or work is not WorkKind.REQUEST or sessions is None:
            return
        session = sessions.peek()
        if session is None:
            return
        tracker = tracker_of(session)
        if tracker.holds_known_writes() or session.in_nested_transaction():
            scope._before_end_(partial(_stop_waiting, tracker, tracker.levels[0]))


def _stop_waiting(tracker: WriteTracker, of_test: Work, scope: Scope, succeeded: bool) -> None:
    # Once the test's transaction has ended, all that is uncommitted is the view's own.
    if succeeded and tracker.levels[0] is of_test:
        for binding in bindings_of(scope):
            binding.untie(tracker)
