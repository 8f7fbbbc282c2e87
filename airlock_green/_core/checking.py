"""Letting an executor refuse an intent at its ``enqueue`` line, where the app can see why."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .executor import check_intent
from .intent import Executor, Intent
from .judging import allowed
from .outcome import OutcomeReporter

if TYPE_CHECKING:
    from .scope import Scope


def check_at_enqueue(intent: Intent, scope: Scope) -> None:
    """Fail the intent, and raise, if the executor that it is sure to reach would refuse it."""
    root = scope._root_  # The outermost scope is the one that dispatches.
    if root._has_hook_:
        return
    try:
        check_intent(root._executor_, intent, nested=scope is not root and not scope._spares_owed_)
    except Exception as error:
        if _has_another_way_out(intent, scope) or not allowed([intent]):
            return
        report = OutcomeReporter(scope)
        report.failed(intent, error, log=False)
        report.raise_interrupt()
        raise


def _has_another_way_out(intent: Intent, scope: Scope) -> bool:
    """Whether a commit would make another scope outermost, whose executor takes the intent."""
    *inner, root = scope._lineage_()
    if root._nesting_.captures == "all":
        return False
    for each in reversed(inner):
        if each._nesting_.is_independent and each._executor_ is not root._executor_:
            return _takes(each._executor_, intent)
        if each._nesting_.captures == "all":
            break
    return False


def _takes(executor: Executor, intent: Intent) -> bool:
    try:
        check_intent(executor, intent)
    except Exception:
        return False
    return True
