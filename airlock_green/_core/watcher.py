"""The hook through which other packages see what is enqueued."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from enum import StrEnum, auto
from typing import Any, TypeAlias

from .buffer import Slot
from .intent import Intent


class WorkKind(StrEnum):
    """The work that a scope is opened for, where that is neither a job nor an effect."""

    REQUEST = "a request"
    STREAM = auto()
    UNIT = auto()
    COMMAND = auto()
    CLEAN_UP = auto()


#: What a scope is opened for. It may be an effect, a job's function, or the inputs of a ``map``.
ScopeWork: TypeAlias = WorkKind | Intent | Callable[..., object] | Iterable[object]


class Watcher:
    """Sees what is enqueued in a scope or a block, and in those inside it.

    The argument `scope` is always a `Scope`, which this file cannot import.
    """

    #: Whether it also sees into a request or a unit inside, which brings watchers of its own.
    sees_into_app_scopes = True
    #: Whether it makes intents owed, so that a scope which fails must still pass those on.
    owes = False

    def before_enqueue(self, intent: Intent, scope: Any) -> None:
        """At the ``enqueue`` line. It may fill in the intent's metadata, or raise to refuse it."""

    def after_enqueue(self, entry: Intent | Slot, scope: Any) -> None:
        """`scope` has buffered an intent, or kept a place for a job."""

    def for_jobs(self) -> Watcher:
        """Where a job is submitted: return the watcher to ask for `start` once the job runs."""
        return self

    def start(self, scope: Any, work: ScopeWork) -> Watcher | None:
        """Return the watcher for `scope`, in which `work` is about to run by itself."""
        return self

    def around(self) -> AbstractContextManager[Any] | None:
        """Return what to enter around that work, inside its job context."""
        return None

    def after_job(self) -> None:
        """That work has returned, and its job context is about to end."""
