"""Applying policies: which ones surround a line, and asking them about an intent."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from .._reporting import logger
from .frames import Block, judging
from .intent import DropCause, Intent, IntentStatus, Policy, metadata_of
from .policy import watches_enqueue
from .watcher import Watcher


class AskAtEnqueue(Watcher):
    """Calls a policy's ``on_enqueue``."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def before_enqueue(self, intent: Intent, scope: Any) -> None:
        judging(self.policy.on_enqueue, intent)


def with_policy(
    policy: Policy, policies: tuple[Policy, ...], watchers: tuple[Watcher, ...]
) -> tuple[tuple[Policy, ...], tuple[Watcher, ...]]:
    """A frame's policies and watchers, with `policy` as the innermost. None is asked twice."""
    if policies:
        policies = tuple(each for each in policies if each is not policy)
    if watches_enqueue(policy):
        others = [w for w in watchers if type(w) is not AskAtEnqueue or w.policy is not policy]
        watchers = (AskAtEnqueue(policy), *others)
    return (policy, *policies), watchers


def add_outermost_policy(policy: Policy, intent: Intent) -> None:
    """At the ``enqueue`` line: have `policy` judge the intent too, after all the others."""
    if not any(each is policy for each in intent._policies_):
        intent._policies_ += (policy,)
        if watches_enqueue(policy):
            judging(policy.on_enqueue, intent)


class _NoteLocalPolicies(Watcher):
    def __init__(self, policies: tuple[Policy, ...]) -> None:
        self.policies = policies

    def before_enqueue(self, intent: Intent, scope: Any) -> None:
        metadata_of(intent).local = self

    def allow(self, intent: Intent) -> bool:
        return all(judging(policy.allows, intent) for policy in reversed(self.policies))


class PolicyBlock(Block):
    """The frame of a ``policy()`` block."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def __enter__(self) -> None:
        super().__enter__()
        self._policies_, watchers = with_policy(self._policy, self._policies_, self._watchers_)
        outer = next((w.policies for w in watchers if type(w) is _NoteLocalPolicies), ())
        others = [each for each in watchers if type(each) is not _NoteLocalPolicies]
        self._watchers_ = (_NoteLocalPolicies((*outer, self._policy)), *others)

    def _abandon_(self) -> None:
        logger.warning("A local policy (%s) was left open", type(self._policy).__name__)


def next_stopped(intents: Iterator[Intent]) -> tuple[Intent, BaseException | None] | None:
    """Ask policies until an intent is not to be run, and return that one.

    The error is that of a policy that raised. Call this through `judging`.
    """
    try:
        for intent in intents:
            for policy in intent._policies_:
                if not policy.allows(intent):
                    cause = DropCause("policy", type(policy).__name__)
                    metadata_of(intent).status = IntentStatus("refused", cause)
                    break
            if intent._metadata_ is not None and not intent._metadata_.is_due:
                return intent, None
    except BaseException as error:
        return intent, error
    return None


def allowed(intents: list[Intent]) -> list[Intent]:
    """Judge ahead of the flush, which keeps these answers and reports the drops."""
    remaining = iter(intents)
    while True:
        stopped = judging(next_stopped, remaining)
        if stopped is None:
            break
        _, error = stopped
        if error is not None:
            raise error
    for intent in intents:
        intent._policies_ = ()
    return [intent for intent in intents if metadata_of(intent).is_due]
