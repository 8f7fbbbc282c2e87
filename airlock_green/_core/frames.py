"""The library's one context variable, and the frames that it points to.

A frame says what surrounds an ``enqueue`` line. A scope is a frame, and so is a ``policy()`` block.
Frames link to the one that they replaced, so that whatever a block leaves open can be found and
closed. The variable is set back by value, never by token: a token is refused in a copy of its
Context, which is where a framework may run async code.

No finalizer may set the variable: CPython 3.11 can crash if the cycle collector does so in the
middle of another ``set``. So a frame can be *left* while it is still the value. `here` skips it.
"""

from __future__ import annotations

import gc
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, TypeVar

from greenlet import getcurrent

from .buffer import Buffer, Slot
from .errors import PolicyEnqueueError
from .intent import Intent, Policy, metadata_of
from .outcome import logger
from .policy import watches_enqueue

T = TypeVar("T")
R = TypeVar("R")


class Watcher:
    """Sees what is enqueued in a frame, and in those inside it. `scope` is always a Scope."""

    #: Whether it also sees into a request or a unit, which brings watchers of its own.
    sees_into_boundaries = True
    #: Whether it makes intents owed, so that a scope which fails must still pass those on.
    owes = False

    def before_enqueue(self, intent: Intent, scope: Any) -> None:
        """At the ``enqueue`` line. It may fill in the intent's details, or raise to refuse it."""

    def after_enqueue(self, entry: Intent | Slot, scope: Any) -> None:
        """`scope` has buffered an intent, or kept a place for a job."""

    def for_jobs(self) -> Watcher:
        """Where a job is submitted: the watcher to ask for `start` once the job runs."""
        return self

    def start(self, scope: Any, work: object) -> Watcher | None:
        """The watcher for `scope`, in which `work` is about to run apart from this frame."""
        return self

    def around(self) -> AbstractContextManager[Any] | None:
        """What to enter around that work, inside its job context."""
        return None

    def after_job(self) -> None:
        """That work has returned, and its job context is about to end."""


class Frame:
    #: Every enclosing policy and watcher, innermost first.
    _policies: tuple[Policy, ...] = ()
    _watchers: tuple[Watcher, ...] = ()
    _previous: Frame
    _left = False
    #: Only a scope has a buffer, and `_room` for it to grow to.
    _buffer: Buffer = []  # noqa: RUF012
    _room = 0
    #: Whether it stands in for a finalizer. A frame that is opened there never becomes current.
    _stands_in = False

    def _abandon(self) -> None:
        """Close this frame, which the code that opened it left open."""


NOWHERE = Frame()
_variable: ContextVar[Frame] = ContextVar("airlock_green", default=NOWHERE)
current = _variable.get
set_current = _variable.set
#: By greenlet, what counts before the variable: `JUDGING` while a policy runs, or the frame that
#: stands in while a finalizer cleans up. Neither lasts beyond one call.
overrides: dict[object, Frame] = {}
JUDGING = Frame()


def here() -> Frame:
    """The frame that applies at this line."""
    frame = current()
    while frame._left:
        frame = frame._previous
    if overrides and (override := overrides.get(getcurrent())) is not None:
        return _Judging(frame) if override is JUDGING else override
    return frame


def is_collecting() -> bool:
    """Whether the cycle collector is at work. It then refuses to start again."""
    before = gc.get_stats()[0]["collections"]
    gc.collect(0)
    return bool(gc.get_stats()[0]["collections"] == before)


def unwind(frame: Frame, then: Frame) -> None:
    """Make `then` current in place of `frame`, and abandon what was left open above `frame`.

    Does nothing where `frame` is not open in this context: this context's own frames must stay.
    """
    left_open = []
    top = current()
    while top is not frame:
        if top is NOWHERE:
            return
        if not top._left:
            left_open.append(top)
        top = top._previous
    set_current(then)
    interrupt = None
    for each in left_open:
        try:
            each._abandon()
        except BaseException as error:
            interrupt = interrupt or error
    if interrupt is not None:
        raise interrupt


class Block(Frame):
    """A frame for a ``with`` block, which starts with all that surrounds it."""

    def __enter__(self) -> None:
        self._previous = previous = here()
        self._policies, self._watchers = previous._policies, previous._watchers
        if not previous._stands_in:
            set_current(self)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, GeneratorExit):  # Perhaps from the collector.
            self._left = True
        else:
            unwind(self, self._previous)


class Unscoped:
    """A block with no scope and no policy, as effects run in."""

    def __enter__(self) -> None:
        self._outer = current()
        set_current(NOWHERE)

    def __exit__(self, *exc_info: object) -> None:
        unwind(NOWHERE, self._outer)


class _NoEnqueue(Watcher):
    def before_enqueue(self, intent: Intent, scope: Any) -> None:
        raise PolicyEnqueueError(
            f"A policy tried to enqueue {intent.name}. Policies judge effects and never produce "
            f"them: enqueue it from the code that the policy guards."
        )


NO_ENQUEUE = _NoEnqueue()


class _Judging(Frame):
    """What a policy finds. The scopes and jobs that are opened there inherit its guard."""

    _watchers = (NO_ENQUEUE,)

    def __init__(self, previous: Frame) -> None:
        self._previous = previous


def judging(ask: Callable[[T], R], what: T) -> R:
    """Call ``ask(what)``, in which nothing may enqueue."""
    key = getcurrent()
    if key in overrides:
        return ask(what)
    try:
        overrides[key] = JUDGING
        return ask(what)
    finally:
        del overrides[key]
        while type(frame := current()) is _Judging:  # Set as a block in the policy ended.
            set_current(frame._previous)


class _Asking(Watcher):
    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def before_enqueue(self, intent: Intent, scope: Any) -> None:
        judging(self.policy.on_enqueue, intent)


def add_policy(frame: Frame, policy: Policy) -> None:
    """Make `policy` the innermost of a new frame. If it was there already, it is asked once."""
    outer = frame._policies
    frame._policies = (policy, *[p for p in outer if p is not policy]) if outer else (policy,)
    if watches_enqueue(policy):
        others = [w for w in frame._watchers if type(w) is not _Asking or w.policy is not policy]
        frame._watchers = (_Asking(policy), *others)


class _Local(Watcher):
    def __init__(self, policies: tuple[Policy, ...]) -> None:
        self.policies = policies

    def before_enqueue(self, intent: Intent, scope: Any) -> None:
        metadata_of(intent).local = self

    def allow(self, intent: Intent) -> bool:
        return all(judging(policy.allows, intent) for policy in reversed(self.policies))


class PolicyBlock(Block):
    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def __enter__(self) -> None:
        super().__enter__()
        add_policy(self, self._policy)
        outer = next((w.policies for w in self._watchers if type(w) is _Local), ())
        others = [each for each in self._watchers if type(each) is not _Local]
        self._watchers = (_Local((*outer, self._policy)), *others)

    def _abandon(self) -> None:
        logger.warning("A local policy (%s) was left open", type(self._policy).__name__)
