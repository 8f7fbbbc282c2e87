"""Whether a direct call is a leak where it is made, and who is told."""

from __future__ import annotations

import logging
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Literal, NamedTuple, Protocol, TypeAlias

from greenlet import getcurrent, greenlet

from .._core import Host, Watcher, log, watchers_here
from .._core.enqueue import get_current_scope
from .._core.errors import UsageError
from .._core.frames import NO_ENQUEUE
from .._core.scope import Scope
from .allowing import ALLOWED, ScopeOfTest
from .stack import Place, Stack, read_stack

Kind: TypeAlias = Literal["smtp", "http", "queue", "process"]
HoldsWrites: TypeAlias = Callable[[], bool | None]


class Leak(NamedTuple):
    """A side effect that was made directly, inside a scope or a request."""

    kind: Kind
    #: Where it went, with no headers, query string, body or credentials.
    target: str
    filename: str
    lineno: int
    #: Whether the session held writes that were not committed; None if no session is known.
    uncommitted: bool | None

    def __str__(self) -> str:
        writes = ", with writes not yet committed" if self.uncommitted else ""
        return f"{self.filename}:{self.lineno}: {self.kind} ({self.target}){writes}"


class Listener(Protocol):
    def found(self, leak: Leak) -> None: ...

    def started(self, child: object) -> None:
        """Watched code has started this thread, greenlet or future."""


#: Those that hear of every leak in the process.
listeners: list[Listener] = []


class Guard(Watcher):
    """Among the watchers of an app's scopes, it has that app's leaks logged, or refused too."""

    sees_into_boundaries = False

    def __init__(self, host: Host, refuses: bool) -> None:
        self.host, self.refuses = host, refuses


class LeakRefused(BaseException):
    """A refusal on its way through code that catches every `Exception` and tries again.

    It becomes a `UsageError` where it leaves the view.
    """


class Origin(NamedTuple):
    """What holds for a leak at one line. A thread or greenlet that starts there inherits it."""

    listeners: tuple[Listener, ...]
    guard: Guard | None
    app_line: Place | None
    uncommitted: bool | None
    request: HoldsWrites | None


@dataclass(slots=True)
class State:
    """What a greenlet is in the middle of.

    Not in a ContextVar, which a client that is called from a finalizer would then set.
    """

    #: In a call that has been judged as a whole.
    quiet: bool = False
    origin: Origin | None = None
    #: In a request of an app without the extension: asks that app's session.
    request: HoldsWrites | None = None
    #: The last call that leaked, and the last line that was refused.
    call: tuple[FrameType, Kind] | None = None
    refused: tuple[weakref.ref[Scope], Place] | None = None


_KEY = "_airlock_leaks"


def state_here() -> State:
    names = vars(getcurrent())
    return names.get(_KEY) or names.setdefault(_KEY, State())  # type: ignore[no-any-return]


def set_state(owner: greenlet, state: State) -> None:
    vars(owner)[_KEY] = state


@contextmanager
def in_state(state: State) -> Iterator[None]:
    owner, outer = getcurrent(), state_here()
    set_state(owner, state)
    try:
        yield
    finally:
        set_state(owner, outer)


def watched() -> tuple[Origin, Stack] | None:
    """None where a direct call is no leak, or nobody would hear of it."""
    state, in_scope = state_here(), _app_scope() is not None
    if state.quiet or not (in_scope or state.origin or state.request):
        return None
    watchers = watchers_here()
    guard = next((each for each in watchers if isinstance(each, Guard)), None)
    if ALLOWED in watchers or not (listeners or guard or state.origin):
        return None
    if NO_ENQUEUE in watchers:  # A policy has no other way.
        return None
    stack = read_stack()
    if stack.is_housekeeping or stack.in_effect:
        return None
    origin = state.origin
    if origin is None:
        origin = Origin(tuple(listeners), guard, None, None, state.request)
    answers = [_followed_writes(), origin.request and origin.request()]
    if origin.app_line is not None:
        answers.append(origin.uncommitted)
    known = [each for each in answers if each is not None]
    return origin._replace(
        guard=guard or origin.guard,
        app_line=origin.app_line or stack.app_line,
        uncommitted=any(known) if known else None,
    ), stack


def report(kind: Kind, target: str, origin: Origin, stack: Stack) -> None:
    """Tell of a leak that is about to happen. Raises if the app refuses leaks."""
    state, place = state_here(), origin.app_line or stack.library_line
    leak = Leak(kind, target, *place, origin.uncommitted)
    call = stack.call and (stack.call, kind)
    is_new = call is None or call != state.call  # A retry, a redirect or a batch is one leak.
    state.call = call
    if is_new:
        for listener in origin.listeners:
            listener.found(leak)
    if origin.guard is None:
        return
    message = (
        f"Leak at {leak}. It cannot be taken back if the work around it fails: make the call with "
        f"enqueue(), or mark it as meant with `with allow_direct():`."
    )
    if is_new:
        log(origin.guard.host, logging.WARNING, "%s", message)
    if origin.guard.refuses:
        raise _refusal(state, place, stack)(message)


def _refusal(state: State, place: Place, stack: Stack) -> type[BaseException]:
    scope = _app_scope()
    if scope is None or state.origin is not None:
        return UsageError  # No view is on this stack, and a pool may lose any other kind.
    before, state.refused = state.refused, (weakref.ref(scope), place)
    return LeakRefused if stack.via_third_party or before == state.refused else UsageError


def _app_scope() -> Scope | None:
    scope = get_current_scope()
    return None if isinstance(scope, ScopeOfTest) else scope


def _followed_writes() -> bool | None:
    if "airlock_green.db" not in sys.modules:  # Nothing is followed, and SQLAlchemy may be absent.
        return None
    from ..db._following import holds_writes

    return holds_writes()
