"""The library's one context variable, and the frames that it points to.

A frame says which policies and watchers surround an ``enqueue`` line. A scope is a frame, and so is
a ``policy()`` block.

Frames link to the one that they replaced, so that whatever a block leaves open can be found and
closed. The variable is set back by value, never by token: a token is refused in a copy of its
Context, which is where a framework may run async code.

No finalizer may set the variable: CPython 3.11 can crash if the cycle collector does so in the
middle of another ``set``. So a frame can be *left* while it is still the value. `here` skips it.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from greenlet import getcurrent

from .._errors import PolicyEnqueueError
from .intent import Intent, Policy

if TYPE_CHECKING:
    from .buffer import Slot
    from .scope import Scope

T = TypeVar("T")
R = TypeVar("R")


class WorkKind(Enum):
    """The work that a scope is opened for, where that is neither a job nor an effect."""

    REQUEST = auto()
    STREAM = auto()
    UNIT = auto()
    COMMAND = auto()
    CLEAN_UP = auto()


#: What a scope is opened for. It may be an effect, a job's function, or the inputs of a ``map``.
ScopeWork: TypeAlias = WorkKind | Intent | Callable[..., object] | Iterable[object]


class Watcher:
    """Sees what is enqueued in a scope or a block, and in those inside it."""

    #: Whether it also sees into a request or a unit inside, which brings watchers of its own.
    sees_into_app_scopes = True
    #: Whether it makes intents owed, so that a scope which fails must still pass those on.
    owes = False

    def before_enqueue(self, intent: Intent, scope: Scope) -> None:
        """At the ``enqueue`` line. It may fill in the intent's metadata, or raise to refuse it."""

    def after_enqueue(self, entry: Intent | Slot, scope: Scope) -> None:
        """`scope` has buffered an intent, or kept a place for a job."""

    def for_jobs(self) -> Watcher:
        """Where a job is submitted: return the watcher to ask for `start` once the job runs."""
        return self

    def start(self, scope: Scope, work: ScopeWork) -> Watcher | None:
        """Return the watcher for `scope`, in which `work` is about to run by itself."""
        return self

    def around(self) -> AbstractContextManager[object] | None:
        """Return what to enter around that work, inside its job context."""
        return None

    def after_job(self) -> None:
        """That work has returned, and its job context is about to end."""


class Frame:
    """What surrounds a line. The core may read these attributes, but only the frame sets them."""

    #: Every enclosing policy and watcher, innermost first.
    _policies_: tuple[Policy, ...] = ()
    _watchers_: tuple[Watcher, ...] = ()
    #: The frame that is current again when this one ends.
    _previous_: Frame
    #: Whether it has ended in a place where the variable could not be set.
    _is_left_ = False
    #: Whether it stands in for a finalizer. A frame that is opened there never becomes current.
    _stands_in_ = False
    #: Whether the code in it is to act as if it had no scope, whatever is further out.
    _hides_scopes_ = False

    def _add_watcher_(self, watcher: Watcher) -> None:
        self._watchers_ = (*self._watchers_, watcher)

    def _abandon_(self) -> None:
        """Close this frame, which the code that opened it left open."""


NOWHERE = Frame()
_variable: ContextVar[Frame] = ContextVar("airlock_green", default=NOWHERE)
current = _variable.get
set_current = _variable.set
#: By greenlet, what counts before the variable: `_JUDGING` while a policy runs, or the frame that
#: stands in while a finalizer cleans up. Neither lasts beyond one call.
overrides: dict[object, Frame] = {}
_JUDGING = Frame()


def here() -> Frame:
    """The frame that applies at this line."""
    frame = current()
    while frame._is_left_:
        frame = frame._previous_
    override = overrides.get(getcurrent()) if overrides else None
    if override is None:
        return frame
    return _InsidePolicy(frame) if override is _JUDGING else override


def frames_inside(outer: Frame) -> list[Frame] | None:
    """The frames that are open inside `outer`, innermost first. None if it is not open here."""
    found = []
    frame = current()
    while frame is not outer:
        if frame is NOWHERE:
            return None
        if not frame._is_left_:
            found.append(frame)
        frame = frame._previous_
    return found


def unwind(frame: Frame, then: Frame) -> None:
    """Make `then` current in place of `frame`, and abandon what was left open inside `frame`.

    Does nothing where `frame` is not open in this context: this context's own frames must stay.
    """
    if current() is frame:  # Nothing was left open.
        set_current(then)
        return
    left_open = frames_inside(frame)
    if left_open is None:
        return
    set_current(then)
    interrupt = None
    for each in left_open:
        try:
            each._abandon_()
        except BaseException as error:
            interrupt = interrupt or error
    if interrupt is not None:
        raise interrupt


@dataclass(eq=False)
class DetachedFrame(Frame):
    """Policies and watchers by themselves, with no link to the frames that they came from."""

    _policies_: tuple[Policy, ...]
    _watchers_: tuple[Watcher, ...]
    _previous_ = NOWHERE


class Block(Frame):
    """A ``with`` block that has all that surrounds it, and perhaps more watchers."""

    _own_watchers: tuple[Watcher, ...] = ()

    def __init__(self, *watchers: Watcher) -> None:
        self._own_watchers = watchers

    def __enter__(self) -> None:
        previous = self._previous_ = here()
        self._policies_ = previous._policies_
        self._watchers_ = previous._watchers_ + self._own_watchers
        if not previous._stands_in_:
            set_current(self)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, GeneratorExit):  # The collector may be closing a generator.
            self._is_left_ = True
        else:
            unwind(self, self._previous_)

    def _put_aside_(self) -> None:
        """End the block for now. Entering it again puts it inside what is current then."""
        unwind(self, self._previous_)
        self._previous_ = NOWHERE


class Unscoped:
    """A ``with`` block that has no scope and no policy, as effects run in."""

    def __enter__(self) -> None:
        self._outer = current()
        set_current(NOWHERE)

    def __exit__(self, *exc_info: object) -> None:
        unwind(NOWHERE, self._outer)


# While a policy runs.


class _NoEnqueue(Watcher):
    def before_enqueue(self, intent: Intent, scope: Scope | None) -> None:
        raise PolicyEnqueueError(
            f"A policy tried to enqueue {intent.name}. Policies judge effects and never produce "
            f"them: enqueue it from the code that the policy guards."
        )


NO_ENQUEUE = _NoEnqueue()


class _InsidePolicy(Frame):
    """What a policy finds. The scopes and jobs that are opened there inherit its watcher."""

    _watchers_ = (NO_ENQUEUE,)

    def __init__(self, previous: Frame) -> None:
        self._previous_ = previous


def judging(ask: Callable[[T], R], what: T) -> R:
    """Call ``ask(what)``, in which nothing may enqueue."""
    key = getcurrent()
    if key in overrides:
        return ask(what)
    try:
        overrides[key] = _JUDGING
        return ask(what)
    finally:
        del overrides[key]
        while type(current()) is _InsidePolicy:  # A block in the policy has set it, as it ended.
            set_current(current()._previous_)


# Finalizers.


def is_collecting() -> bool:
    """Whether the cycle collector is at work. It then refuses to start again."""
    before = gc.get_stats()[0]["collections"]
    gc.collect(0)
    return bool(gc.get_stats()[0]["collections"] == before)
