"""The policy protocol and the built-in policies."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import Any, Protocol, runtime_checkable

from . import report
from .errors import PolicyViolation
from .intent import Intent
from .naming import dotted_names, short_name, unwrap


@runtime_checkable
class Policy(Protocol):
    """Judges intents, and never produces them."""

    def on_enqueue(self, intent: Intent) -> None:
        """Raise `PolicyViolation` to refuse the intent at the ``enqueue`` line."""

    def allows(self, intent: Intent) -> bool:
        """Whether the intent may run. Asked once, at the flush, before any effect runs."""


def check_policy(policy: object) -> None:
    if isinstance(policy, type):
        raise TypeError(f"policy must be an instance: write {policy.__name__}(), with parentheses")
    if not (hasattr(policy, "on_enqueue") and hasattr(policy, "allows")):
        raise TypeError(f"policy must have on_enqueue() and allows() methods; {policy!r} does not")


class AllowAll:
    """Lets every intent run."""

    def on_enqueue(self, intent: Intent) -> None:
        pass

    def allows(self, intent: Intent) -> bool:
        return True


class DropAll:
    """Drops every intent at the flush."""

    def on_enqueue(self, intent: Intent) -> None:
        pass

    def allows(self, intent: Intent) -> bool:
        return False


class AssertNoEffects:
    """Raises `PolicyViolation` at any ``enqueue``."""

    def on_enqueue(self, intent: Intent) -> None:
        raise PolicyViolation(
            f"{intent.name} was enqueued under AssertNoEffects. Move the call out of that block, "
            f"or use DropAll to drop effects quietly."
        )

    def allows(self, intent: Intent) -> bool:
        return False


class BlockTasks:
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
        self._raise_on_enqueue = raise_on_enqueue

    def on_enqueue(self, intent: Intent) -> None:
        if self._raise_on_enqueue and not self.allows(intent):
            raise PolicyViolation(
                f"{intent.name} is blocked by BlockTasks. Take it off the list, or leave out "
                f"raise_on_enqueue to drop it quietly."
            )

    def allows(self, intent: Intent) -> bool:
        if (intent._name or short_name(intent._task)) in self._names:
            return False
        if self._tasks and (intent.task in self._tasks or unwrap(intent.task) in self._tasks):
            return False
        return not self._dotted or self._dotted.isdisjoint(dotted_names(intent.task))


class LogOnFlush:
    """Logs each intent that reaches it at the flush, with its arguments, and lets it run."""

    def __init__(self, logger: logging.Logger | None = None) -> None:
        self._logger = logger or report.logger

    def on_enqueue(self, intent: Intent) -> None:
        pass

    def allows(self, intent: Intent) -> bool:
        self._logger.info("Flushing %s", intent)
        return True


def watches_enqueue(policy: Policy) -> bool:
    """False only where ``on_enqueue`` is known to do nothing, so that the call can be spared."""
    if type(policy) is BlockTasks:
        return policy._raise_on_enqueue
    return type(policy) not in (AllowAll, DropAll, LogOnFlush)
