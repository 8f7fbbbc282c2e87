"""The named operations for a scope that stands around those that would otherwise be roots."""

from __future__ import annotations

from typing import cast

from .dispatch import allowed
from .executor import BatchExecutor, check_inline, is_batch, run_inline
from .frames import judging
from .intent import Executor, Intent, Policy
from .policy import watches_enqueue
from .scope import Scope, lineage


def root_without(outer: Scope, scope: Scope) -> Scope:
    """The root that `scope` would have, were `outer` not there. `outer` itself if it has none.

    A job has none: where there is no scope, it opens a plain ``scope()``.
    """
    inner = lineage(scope)
    inner = inner[: next((n for n, each in enumerate(inner) if each is outer), len(inner))]
    return inner[-1] if inner and inner[-1]._role != "job" else outer


def put_under(policy: Policy, intent: Intent) -> None:
    """At the ``enqueue`` line: make `policy` the outermost of those that judge the intent."""
    if not any(each is policy for each in intent._policies):
        intent._policies += (policy,)
        if watches_enqueue(policy):
            judging(policy.on_enqueue, intent)


def refusal_by(executor: Executor, intent: Intent) -> Exception | None:
    """Why `executor` would refuse the intent, if it would be asked."""
    try:
        if is_batch(executor):
            cast(BatchExecutor, executor)._check(intent, nested=False)
        elif executor is run_inline:
            check_inline(intent)
    except Exception as error:
        if allowed([intent]):
            return error
    return None
