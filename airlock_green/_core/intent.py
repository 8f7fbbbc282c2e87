"""The record of one call that waits for its scope to end."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeAlias, runtime_checkable

from .._naming import short_name

if TYPE_CHECKING:
    from .app_scopes import Generation
    from .policies import LocalPolicies

#: Makes the context manager that is entered around a job or an effect.
JobContext: TypeAlias = Callable[[], AbstractContextManager[Any]]


@runtime_checkable
class Policy(Protocol):
    """Decides which effects may run. Any object with these two methods is a policy.

    A policy judges effects and never adds any: ``enqueue`` raises ``PolicyEnqueueError`` inside
    one. Subclass ``AllowAll`` to write only one of the methods.

    Example:
        >>> from airlock_green import AllowAll, enqueue, scope
        >>> class StaffOnly(AllowAll):
        ...     def allows(self, intent):
        ...         return intent.args[0].endswith("@example.com")
        >>> with scope(StaffOnly()):
        ...     enqueue(print, "ada@example.com")
        ...     enqueue(print, "customer@example.org")
        ada@example.com
    """

    def on_enqueue(self, intent: Intent) -> None:
        """Look at the intent at its ``enqueue`` line. Raise ``PolicyViolation`` to refuse it."""

    def allows(self, intent: Intent) -> bool:
        """Return whether the effect may run. It is asked once, before any effect of the scope."""


@runtime_checkable
class Executor(Protocol):
    """Runs an effect, or hands it to something that will. Any function of one intent will do.

    Example:
        >>> from airlock_green import enqueue, scope
        >>> def announce(intent):
        ...     print("running", intent)
        ...     intent.task(*intent.args, **intent.kwargs)
        >>> with scope(executor=announce):
        ...     enqueue(print, "hello")
        running print('hello')
        hello
    """

    def __call__(self, intent: Intent, /) -> object:
        """Run the effect or pass it on. An exception fails this effect."""


class Host(Protocol):
    """The app that an intent was enqueued in."""

    def run(self, executor: Executor, intent: Intent, context: JobContext | None) -> None:
        """Call ``executor(intent)`` inside `context`, with all that this app's effects find."""

    def log(self, record: logging.LogRecord) -> None:
        """Handle a record on one of this app's intents."""


class DropCause(NamedTuple):
    """Why an intent does not run. Code decides on the fields, and people read the `text`."""

    kind: Literal[
        "discarded", "rollback", "policy", "duplicate", "abandoned", "outlived", "undispatched"
    ]
    #: Words for people, such as the name of an exception.
    detail: str = ""
    #: The status of the response, where that is why a request's scope was discarded.
    response_status: str | None = None

    @classmethod
    def for_status(cls, code: int | str) -> DropCause:
        return cls("discarded", f"status {code}", response_status=str(code))

    @property
    def text(self) -> str:
        """The documented ``reason`` of signals, logs and the recorder."""
        return f"{self.kind}: {self.detail}" if self.detail else self.kind


class IntentStatus(NamedTuple):
    """What is known of an intent's outcome.

    Three kinds come before its scope ends. It is *owed* once the writes before it are committed,
    *stored* once it has left as part of such a commit, and *refused* once a policy has said no.
    The other kinds are final. *Undone* means dropped because its writes were rolled back.
    """

    kind: Literal["owed", "stored", "refused", "undone", "dropped", "failed", "dispatched"]
    #: That of an intent that is refused, undone or dropped.
    cause: DropCause | None = None
    #: The name of the exception of one that has failed.
    error: str = ""

    @property
    def why(self) -> str:
        return self.error if self.cause is None else self.cause.text


OWED = IntentStatus("owed")
STORED = IntentStatus("stored")
DISPATCHED = IntentStatus("dispatched")
#: The statuses of an intent that is still to be handed to an executor.
DUE = (None, OWED)


@dataclass(slots=True)
class IntentMetadata:
    """What only some intents have. The others are spared the memory."""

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
    borrowed: Sequence[Any] = ()
    #: This is set where an effect enqueued the intent.
    generation: Generation | None = None
    #: What the outbox has noted for storing it. A copy of the intent starts without it.
    storage: Any = field(default=None, init=False)

    @property
    def is_due(self) -> bool:
        """Whether it is still to be handed to an executor."""
        return self.status in DUE

    @property
    def is_owed(self) -> bool:
        """Whether the writes before it are committed."""
        return self.status is OWED or self.status is STORED

    @property
    def is_stored(self) -> bool:
        """Whether it has left with a commit, so that its scope's end only reports it."""
        return self.status is STORED

    @property
    def is_waiting(self) -> bool:
        """Whether it has neither ended nor left with a commit."""
        return self.status is None or self.status.kind in ("owed", "refused")

    @property
    def has_ended(self) -> bool:
        """Whether its end has been reported."""
        return self.status is not None and self.status.kind not in ("owed", "stored", "refused")

    @property
    def is_undone(self) -> bool:
        return self.status is not None and self.status.kind == "undone"

    @property
    def drop_cause(self) -> DropCause | None:
        """Why it does not run. It is set before ``intent_dropped`` is sent."""
        return None if self.status is None else self.status.cause

    def mark_stored(self) -> None:
        self.status = STORED


_NO_METADATA = IntentMetadata()


class Intent:
    """The record of one ``enqueue`` call: a task, and the arguments to call it with.

    Policies, executors and signal receivers are given intents. An intent is immutable and
    unhashable, and two are equal if they describe the same call. It holds its arguments by
    reference. Make one yourself only to test a policy or an executor.

    Args:
        task: The callable that the effect calls.
        args: Its positional arguments.
        kwargs: Its keyword arguments, or None.
        origin: A label that says where the intent came from.
        dispatch_options: Options for the executor.

    Example:
        >>> from airlock_green import enqueue, scope
        >>> with scope() as block:
        ...     enqueue(print, "hello", end="!\\n")
        hello!
        >>> intent = block.intents[0]
        >>> intent.name, intent.args, list(intent.kwargs)
        ('print', ('hello',), ['end'])
    """

    __slots__ = ("__weakref__", "_args_", "_kwargs_", "_metadata_", "_policies_", "_task_")

    def __init__(
        self,
        task: Callable[..., Any],
        args: Iterable[Any],
        kwargs: Mapping[str, Any] | None,
        origin: str | None = None,
        dispatch_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._task_ = task
        self._args_ = tuple(args)
        self._kwargs_ = dict(kwargs) if kwargs else None
        #: The policies that have yet to judge it, innermost first.
        self._policies_: tuple[Policy, ...] = ()
        #: Read this only to avoid making it. Otherwise use `metadata_of`.
        self._metadata_: IntentMetadata | None = None
        if dispatch_options or origin is not None:
            options = dict(dispatch_options) if dispatch_options else None
            self._metadata_ = IntentMetadata(origin=origin, options=options)

    @property
    def task(self) -> Callable[..., Any]:
        """The callable that was given to ``enqueue``."""
        return self._task_

    @property
    def args(self) -> tuple[Any, ...]:
        """The positional arguments."""
        return self._args_

    @property
    def kwargs(self) -> dict[str, Any]:
        """A copy of the keyword arguments."""
        return dict(self._kwargs_ or ())

    @property
    def origin(self) -> str | None:
        """The ``_origin`` that was given to ``enqueue``, or None."""
        return (self._metadata_ or _NO_METADATA).origin

    @property
    def dispatch_options(self) -> dict[str, Any]:
        """A copy of the executor's options. It is empty if none were given."""
        return dict((self._metadata_ or _NO_METADATA).options or ())

    @property
    def name(self) -> str:
        """The ``_name`` that was given, or else the short name of the queue's task or function."""
        return (self._metadata_ or _NO_METADATA).name or short_name(self._task_)

    @property
    def local_policies(self) -> tuple[Policy, ...]:
        """The policies of the ``policy()`` blocks around the ``enqueue`` call, outermost first."""
        local = (self._metadata_ or _NO_METADATA).local
        return () if local is None else local.policies

    def passes_local_policies(self) -> bool:
        """Return whether the local policies allow it. A scope's own policy may still drop it."""
        local = (self._metadata_ or _NO_METADATA).local
        return local is None or local.allow(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Intent):
            return NotImplemented
        return _fields(self) == _fields(other)

    def __str__(self) -> str:
        keywords = [f"{name}={value!r}" for name, value in self.kwargs.items()]
        return f"{self.name}({', '.join([*map(repr, self._args_), *keywords])})"

    def __repr__(self) -> str:
        origin = "" if self.origin is None else f" origin={self.origin!r}"
        options = f" dispatch_options={self.dispatch_options!r}" if self.dispatch_options else ""
        return f"<Intent {self}{origin}{options}>"

    # The library's own operations. The package's docstring explains their names.

    def _copy_(self) -> Intent:
        """A copy with metadata of its own, which no policy has yet to judge."""
        copy = Intent(self._task_, self._args_, self._kwargs_)
        copy._metadata_ = replace(metadata_of(self))
        return copy

    def _set_call_(
        self, args: tuple[Any, ...], kwargs: dict[str, Any], task: Callable[..., Any] | None = None
    ) -> None:
        """Change an intent that no scope holds: one at its ``enqueue`` line, or a copy."""
        self._args_ = args
        self._kwargs_ = kwargs or None
        if task is not None:
            self._task_ = task


def _fields(intent: Intent) -> tuple[object, ...]:
    call = intent.task, intent.args, intent.kwargs
    return *call, intent.origin, intent.dispatch_options, intent.name


def metadata_of(intent: Intent) -> IntentMetadata:
    """The intent's metadata, to read or to fill in."""
    if intent._metadata_ is None:
        intent._metadata_ = IntentMetadata()
    return intent._metadata_
