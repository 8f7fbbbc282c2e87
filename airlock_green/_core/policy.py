"""The built-in policies."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import Any

from .._errors import PolicyViolation
from .._naming import dotted_names, short_name, unwrap
from .intent import Intent, Policy


def check_policy(policy: object) -> None:
    if isinstance(policy, type):
        raise TypeError(f"policy must be an instance: write {policy.__name__}(), with parentheses")
    if not (hasattr(policy, "on_enqueue") and hasattr(policy, "allows")):
        raise TypeError(f"policy must have on_enqueue() and allows() methods; {policy!r} does not")


class _BuiltIn:
    def on_enqueue(self, intent: Intent) -> None:
        pass

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class AllowAll(_BuiltIn):
    """Lets every intent run."""

    def allows(self, intent: Intent) -> bool:
        return True


class DropAll(_BuiltIn):
    """Drops every intent at the flush."""

    def allows(self, intent: Intent) -> bool:
        return False


class AssertNoEffects(_BuiltIn):
    """Raises `PolicyViolation` at any ``enqueue``."""

    def on_enqueue(self, intent: Intent) -> None:
        raise PolicyViolation(
            f"{intent.name} was enqueued under AssertNoEffects. Move the call out of that block, "
            f"or use DropAll to drop effects quietly."
        )

    def allows(self, intent: Intent) -> bool:
        return False


class BlockTasks(_BuiltIn):
    """Drops the tasks given by short name, by dotted name or as themselves."""

    def __init__(
        self,
        names: str | Callable[..., Any] | Iterable[str | Callable[..., Any]],
        *,
        raise_on_enqueue: bool = False,
    ) -> None:
        given = [names] if isinstance(names, str) or callable(names) else list(names)
        for item in given:
            if not (isinstance(item, str) or callable(item)):
                raise TypeError(f"BlockTasks takes names or tasks, not {item!r}")
        self._names = frozenset(item for item in given if isinstance(item, str))
        self._dotted = frozenset(name for name in self._names if "." in name)
        self._tasks = [item for item in given if not isinstance(item, str)]
        self._only_short_names = not (self._dotted or self._tasks)
        self._raise_on_enqueue_ = raise_on_enqueue

    def on_enqueue(self, intent: Intent) -> None:
        if self._raise_on_enqueue_ and not self.allows(intent):
            raise PolicyViolation(
                f"{intent.name} is blocked by BlockTasks. Take it off the list, or leave out "
                f"raise_on_enqueue to drop it quietly."
            )

    def allows(self, intent: Intent) -> bool:
        if intent.name in self._names:
            return False
        if self._only_short_names:
            return True
        task = intent.task
        if task in self._tasks or unwrap(task) in self._tasks:
            return False
        return not self._dotted or self._dotted.isdisjoint(dotted_names(task))

    def __repr__(self) -> str:
        blocked = [*sorted(self._names), *map(short_name, self._tasks)]
        option = ", raise_on_enqueue=True" if self._raise_on_enqueue_ else ""
        return f"{type(self).__name__}({blocked!r}{option})"


class LogOnFlush(_BuiltIn):
    """Logs each intent that reaches it at the flush, with its arguments, and lets it run."""

    def __init__(self, logger: logging.Logger | None = None) -> None:
        self._logger = logger or logging.getLogger("airlock_green")

    def allows(self, intent: Intent) -> bool:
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
