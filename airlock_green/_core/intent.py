"""The record of one call that waits for a flush."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, runtime_checkable

from .naming import short_name

JobContext: TypeAlias = Callable[[], AbstractContextManager[Any]]


@runtime_checkable
class Policy(Protocol):
    """Judges intents, and never produces them."""

    def on_enqueue(self, intent: Intent) -> None:
        """Raise `PolicyViolation` to refuse the intent at the ``enqueue`` line."""

    def allows(self, intent: Intent) -> bool:
        """Whether the intent may run. Asked once, at the flush, before any effect runs."""


@runtime_checkable
class Executor(Protocol):
    """Runs an intent, or hands it to something that will."""

    def __call__(self, intent: Intent, /) -> object: ...


class Host(Protocol):
    """The app that an intent was enqueued in."""

    def run(self, executor: Executor, intent: Intent, context: JobContext | None) -> object:
        """Call ``executor(intent)`` inside `context`, with all that this app's effects find."""

    def log(self, record: logging.LogRecord) -> None:
        """Handle a record on one of this app's intents."""


class LocalPolicies(Protocol):
    policies: tuple[Policy, ...]

    def allow(self, intent: Intent) -> bool: ...


class IntentStatus(NamedTuple):
    """What is settled about an intent. The first three come before a flush, the rest end it."""

    kind: Literal["owed", "stored", "refused", "undone", "dropped", "failed", "dispatched"]
    why: str = ""


OWED, STORED, DISPATCHED = IntentStatus("owed"), IntentStatus("stored"), IntentStatus("dispatched")


@dataclass(slots=True)
class IntentMetadata:
    """What only some intents have."""

    status: IntentStatus | None = None
    name: str | None = None
    origin: str | None = None
    options: dict[str, Any] | None = None
    local: LocalPolicies | None = None
    #: What running the intent inline means, where that is not calling its task.
    runner: Executor | None = None
    host: Host | None = None
    #: Plain data by name: what the effect must have, and what it could do without.
    carried: Mapping[str, Any] | None = None
    hints: Mapping[str, Any] | None = None
    #: The arguments that the host replaces with others of the effect's own.
    borrowed: Sequence[object] = ()
    #: Set where an effect enqueued the intent.
    generation: Any = None

    @property
    def is_undone(self) -> bool:
        return self.status is not None and self.status.kind == "undone"


class Intent:
    """A task and its arguments, held by reference. Immutable and unhashable."""

    __slots__ = ("__weakref__", "_args", "_kwargs", "_metadata", "_policies", "_task")

    _task: Callable[..., Any]
    _args: tuple[Any, ...]
    _kwargs: dict[str, Any] | None
    #: Those that have yet to judge it, innermost first.
    _policies: tuple[Policy, ...]
    _metadata: IntentMetadata | None

    def __init__(
        self,
        task: Callable[..., Any],
        args: Iterable[Any],
        kwargs: Mapping[str, Any] | None,
        origin: str | None = None,
        dispatch_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._task, self._args = task, tuple(args)
        self._kwargs = dict(kwargs) if kwargs else None
        self._policies, self._metadata = (), None
        if dispatch_options or origin is not None:
            options = dict(dispatch_options) if dispatch_options else None
            self._metadata = IntentMetadata(origin=origin, options=options)

    @property
    def task(self) -> Callable[..., Any]:
        return self._task

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args

    @property
    def kwargs(self) -> dict[str, Any]:
        """A copy of the keyword arguments."""
        return dict(self._kwargs or ())

    @property
    def origin(self) -> str | None:
        return (self._metadata or _NONE).origin

    @property
    def dispatch_options(self) -> dict[str, Any]:
        """A copy of the executor's options; empty when none were given."""
        return dict((self._metadata or _NONE).options or ())

    @property
    def name(self) -> str:
        return (self._metadata or _NONE).name or short_name(self._task)

    @property
    def local_policies(self) -> tuple[Policy, ...]:
        """The ``policy()`` blocks around the ``enqueue`` call, outermost first."""
        local = (self._metadata or _NONE).local
        return () if local is None else local.policies

    def passes_local_policies(self) -> bool:
        """Ask the local policies now. The scopes' own policies may still drop the intent."""
        local = (self._metadata or _NONE).local
        return local is None or local.allow(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Intent):
            return NotImplemented
        return self._fields() == other._fields()

    def _fields(self) -> tuple[object, ...]:
        return self._task, self._args, self._kwargs, self.origin, self.dispatch_options, self.name

    def __str__(self) -> str:
        parts = [*map(repr, self._args), *(f"{k}={v!r}" for k, v in self.kwargs.items())]
        return f"{self.name}({', '.join(parts)})"

    def __repr__(self) -> str:
        origin = "" if self.origin is None else f" origin={self.origin!r}"
        options = f" dispatch_options={self.dispatch_options!r}" if self.dispatch_options else ""
        return f"<Intent {self}{origin}{options}>"


_NONE = IntentMetadata()


def metadata_of(intent: Intent) -> IntentMetadata:
    """The intent's details, to read or to fill in."""
    if intent._metadata is None:
        intent._metadata = IntentMetadata()
    return intent._metadata


def status_of(intent: Intent) -> IntentStatus | None:
    return None if intent._metadata is None else intent._metadata.status


def is_owed(intent: Intent) -> bool:
    return status_of(intent) in (OWED, STORED)


def is_waiting(intent: Intent) -> bool:
    """Whether it has neither ended nor left with a commit."""
    return (known := status_of(intent)) is None or known.kind in ("owed", "refused")


def set_arguments(intent: Intent, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Only for an intent that no scope holds: one at its ``enqueue`` line, or a `copy_of`."""
    intent._args, intent._kwargs = args, kwargs or None


def copy_of(intent: Intent) -> Intent:
    copy = Intent(intent._task, intent._args, intent._kwargs)
    copy._metadata = replace(metadata_of(intent))
    return copy
