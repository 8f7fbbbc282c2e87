"""The built-in policies, which policies surround a line, and asking them about an intent."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from types import FunctionType
from typing import TYPE_CHECKING, Any

from .._errors import PolicyViolation
from .._naming import dotted_names, short_name, unwrap
from .._reporting import logger
from .frames import Block, Watcher, judging
from .intent import DUE, DropCause, Intent, IntentStatus, Policy, metadata_of

if TYPE_CHECKING:
    from .scope import Scope


# The built-in policies.


def check_policy(policy: object) -> None:
    if isinstance(policy, type):
        raise TypeError(f"policy must be an instance: write {policy.__name__}(), with parentheses")
    if not (hasattr(policy, "on_enqueue") and hasattr(policy, "allows")):
        raise TypeError(f"policy must have on_enqueue() and allows() methods; {policy!r} does not")


class _BuiltIn:
    def on_enqueue(self, intent: Intent) -> None:
        """Accept the intent at its ``enqueue`` line."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class AllowAll(_BuiltIn):
    """A policy that lets every effect run. It is a handy base class for policies of your own.

    Example:
        >>> from airlock_green import AllowAll, enqueue, scope
        >>> class NoAdverts(AllowAll):
        ...     def allows(self, intent):
        ...         return intent.origin != "marketing"
        >>> with scope(NoAdverts()):
        ...     enqueue(print, "sale!", _origin="marketing")
        ...     enqueue(print, "receipt")
        receipt
    """

    def allows(self, intent: Intent) -> bool:
        """Return True."""
        return True


class DropAll(_BuiltIn):
    """A policy that drops every effect when the scope ends, as for a dry run.

    Example:
        >>> from airlock_green import DropAll, enqueue, scope
        >>> with scope(DropAll()) as dry_run:
        ...     enqueue(print, "receipt")
        >>> dry_run.intents
        [<Intent print('receipt')>]
    """

    def allows(self, intent: Intent) -> bool:
        """Return False."""
        return False


class AssertNoEffects(_BuiltIn):
    """A policy for code that must have no effects: any ``enqueue`` raises ``PolicyViolation``.

    Example:
        >>> from airlock_green import AssertNoEffects, PolicyViolation, enqueue, scope
        >>> try:
        ...     with scope(AssertNoEffects()):
        ...         enqueue(print, "receipt")
        ... except PolicyViolation:
        ...     print("refused")
        refused
    """

    def on_enqueue(self, intent: Intent) -> None:
        """Raise ``PolicyViolation``."""
        raise PolicyViolation(
            f"{intent.name} was enqueued under AssertNoEffects. Move the call out of that block, "
            f"or use DropAll to drop effects quietly."
        )

    def allows(self, intent: Intent) -> bool:
        """Return False."""
        return False


class BlockTasks(_BuiltIn):
    """A policy that drops the effects of certain tasks, and lets the others run.

    Args:
        names: One task or several. Give each as itself, by its short name (``"newsletter"``), or
            by its dotted name (``"shop.mail.newsletter"``).
        raise_on_enqueue: Whether to raise ``PolicyViolation`` at the ``enqueue`` line, instead of
            dropping the effect quietly when the scope ends.

    Raises:
        TypeError: An item is neither a string nor callable.

    Example:
        >>> from airlock_green import BlockTasks, enqueue, scope
        >>> def newsletter():
        ...     print("news")
        >>> with scope(BlockTasks("newsletter")):
        ...     enqueue(newsletter)
        ...     enqueue(print, "receipt")
        receipt
    """

    def __init__(
        self,
        names: str | Callable[..., Any] | Iterable[str | Callable[..., Any]],
        *,
        raise_on_enqueue: bool = False,
    ) -> None:
        self._names: set[str] = set()
        self._tasks: list[Callable[..., Any]] = []
        for item in [names] if isinstance(names, str) or callable(names) else names:
            if isinstance(item, str):
                self._names.add(item)
            elif callable(item):
                self._tasks.append(item)
            else:
                raise TypeError(f"BlockTasks takes names or tasks, not {item!r}")
        self._dotted = {name for name in self._names if "." in name}
        self._only_short_names = not (self._dotted or self._tasks)
        self._raise_on_enqueue_ = raise_on_enqueue

    def on_enqueue(self, intent: Intent) -> None:
        """Raise ``PolicyViolation`` for a blocked task, if `raise_on_enqueue` is set."""
        if self._raise_on_enqueue_ and not self.allows(intent):
            raise PolicyViolation(
                f"{intent.name} is blocked by BlockTasks. Take it off the list, or leave out "
                f"raise_on_enqueue to drop it quietly."
            )

    def allows(self, intent: Intent) -> bool:
        """Return whether the intent's task is not among those blocked."""
        task = intent._task_
        is_plain_function = type(task) is FunctionType and intent._metadata_ is None
        name = task.__name__ if is_plain_function else intent.name
        if name in self._names:
            return False
        if self._only_short_names:
            return True
        if task in self._tasks or unwrap(task) in self._tasks:
            return False
        return not self._dotted or self._dotted.isdisjoint(dotted_names(task))

    def __repr__(self) -> str:
        blocked = [*sorted(self._names), *map(short_name, self._tasks)]
        option = ", raise_on_enqueue=True" if self._raise_on_enqueue_ else ""
        return f"{type(self).__name__}({blocked!r}{option})"


class LogOnFlush(_BuiltIn):
    """A policy that logs each effect at INFO level when the scope ends, and lets it run.

    The line holds the effect's arguments, so do not use this where those are secret.

    Args:
        logger: Where to log. The default is the logger ``airlock_green``.

    Example:
        >>> import logging
        >>> from airlock_green import LogOnFlush, enqueue, scope
        >>> with scope(LogOnFlush(logging.getLogger("shop.audit"))):
        ...     enqueue(print, "receipt")
        receipt
    """

    def __init__(self, logger: logging.Logger | None = None) -> None:
        self._logger = logger or logging.getLogger("airlock_green")

    def allows(self, intent: Intent) -> bool:
        """Log the intent, and return True."""
        self._logger.info("Flushing %s", intent)
        return True

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._logger!r})"


def watches_enqueue(policy: Policy) -> bool:
    """False only where ``on_enqueue`` is known to do nothing. Raises for what is no policy."""
    if type(policy) is BlockTasks:
        return policy._raise_on_enqueue_
    check_policy(policy)
    return getattr(policy.on_enqueue, "__func__", None) is not _BuiltIn.on_enqueue


# Applying policies.


@dataclass(eq=False)
class AskAtEnqueue(Watcher):
    """Calls a policy's ``on_enqueue``."""

    policy: Policy

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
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


@dataclass(eq=False)
class LocalPolicies(Watcher):
    """Notes on each intent the ``policy()`` blocks around its ``enqueue`` line."""

    policies: tuple[Policy, ...]

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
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
        outer = next((w.policies for w in watchers if type(w) is LocalPolicies), ())
        others = [each for each in watchers if type(each) is not LocalPolicies]
        self._watchers_ = (LocalPolicies((*outer, self._policy)), *others)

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
            if intent._metadata_ is not None and intent._metadata_.status not in DUE:
                return intent, None
    except BaseException as error:
        return intent, error
    return None


def allowed(intents: list[Intent]) -> list[Intent]:
    """Judge ahead of the flush, which keeps these answers and reports the drops."""
    remaining = iter(intents)
    while stopped := judging(next_stopped, remaining):
        _, error = stopped
        if error is not None:
            raise error
    for intent in intents:
        intent._policies_ = ()
    return [intent for intent in intents if metadata_of(intent).status in DUE]
