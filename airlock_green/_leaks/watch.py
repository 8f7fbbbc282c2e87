"""Whether a direct call is a leak where it is made, and telling those who want to know."""

from __future__ import annotations

import logging
import sys
import weakref
from dataclasses import dataclass
from types import FrameType
from typing import Literal, NamedTuple, TypeAlias

from greenlet import getcurrent, greenlet

from .._core import Host, Scope, Surroundings, Watcher, get_current_scope, lineage
from .._errors import UsageError
from .._reporting import log
from .exemptions import ALLOWED, ScopeOfTest, is_mail_everywhere
from .findings import Kind, Leak, LeakListener, Moment, Risk, Send, listeners
from .stack import Line, SourcePlace, Stack, flask_context, read_stack
from .writes import WatchedRequest

#: How a send showed: by a real call, by a call that reaches nobody, or by the call of a mock.
Evidence: TypeAlias = Literal["call", "attempt", "mock"]

_WARNING = (
    "Leak at %s. It cannot be taken back if the work around it fails: make the call with "
    "enqueue(), or mark it as meant with `with allow_direct():`."
)


@dataclass(eq=False)
class Guard(Watcher):
    """Among the watchers of an app's scopes, it has that app's leaks logged, or refused too."""

    sees_into_app_scopes = False

    host: Host
    refuses: bool


class LeakRefused(BaseException):
    """A refusal on its way through code that catches every `Exception` and tries again.

    It becomes a `UsageError` where it leaves the view.
    """


class LeakOrigin(NamedTuple):
    """What holds for a leak at one line. A thread or greenlet that starts there inherits it."""

    listeners: tuple[LeakListener, ...]
    guard: Guard | None
    request: WatchedRequest | None
    app_line: SourcePlace | None
    lines: tuple[Line, ...]
    uncommitted: bool | None
    moment: Moment
    is_in_format_1: bool


@dataclass(slots=True)
class State:
    """What a greenlet is in the middle of.

    It is not in a ContextVar, which a client that is called from a finalizer would then set.
    """

    #: In a call that has been judged as a whole.
    quiet: bool = False
    #: That call runs the body of a task, whose jobs are no more watched than it is.
    in_task: bool = False
    #: In a mock of a queue's call. A test may have that mock run the task's body.
    in_mocked_task: bool = False
    #: In a thread or a greenlet: the line that started it.
    origin: LeakOrigin | None = None
    request: WatchedRequest | None = None
    #: In the request's view, or in a function that runs just before or after the view.
    is_dispatching: bool = False
    #: How many calls have been found to leak, counting each retry.
    reports: int = 0
    #: The last call that leaked, by which a retry inside that call is known.
    call: tuple[FrameType, Kind, list[Line]] | None = None
    #: The last line that was refused, and its scope.
    refused: tuple[weakref.ref[Scope], SourcePlace] | None = None


_KEY = "_airlock_leaks"


def state_here() -> State:
    names = getcurrent().__dict__
    if _KEY not in names:
        names[_KEY] = State()
    state: State = names[_KEY]
    return state


def set_state(owner: greenlet, state: State) -> None:
    owner.__dict__[_KEY] = state


class InState:
    """A block in which the current greenlet has another state."""

    def __init__(self, state: State) -> None:
        self._state = state

    def __enter__(self) -> None:
        self._owner, self._outer = getcurrent(), state_here()
        set_state(self._owner, self._state)

    def __exit__(self, *exc_info: object) -> None:
        set_state(self._owner, self._outer)
        # That frame leads back to the state, and the cycle would keep all the app's locals alive.
        self._state.call = None


def may_be_watched() -> bool:
    """The part of `watched` that is quick, since it does not read the stack."""
    state = state_here()
    in_plain_request = state.request is not None and not state.request.has_scope
    if state.quiet or not (in_plain_request or state.origin or _app_scope()):
        return False
    if state.request is None and state.origin is None and _in_scope_of_a_task():
        return False
    surroundings = Surroundings()
    # A policy cannot enqueue, so it has no other way to send.
    return ALLOWED not in surroundings.watchers and not surroundings.in_policy


def watched() -> tuple[LeakOrigin, Stack] | None:
    """None where a direct call is no leak, or nobody would hear of it."""
    if not may_be_watched():
        return None
    state, in_scope = state_here(), _app_scope() is not None
    guard = _guard_here()
    if not (listeners or guard or state.origin):
        return None
    stack = read_stack()
    if not stack.is_apps_work or (stack.start == "middleware" and not in_scope):
        return None
    origin = _origin_here(state, stack, guard, in_scope)
    if state.in_mocked_task:  # Those who count mocks hear of the mock's call instead.
        others = tuple(each for each in origin.listeners if not each.counts_mocks)
        origin = origin._replace(listeners=others)
    return origin, stack


def _origin_here(state: State, stack: Stack, guard: Guard | None, in_scope: bool) -> LeakOrigin:
    """What holds at this line, with what it inherits from the line that started its thread."""
    parent = state.origin
    request = parent.request if parent else state.request
    own_writes = request.holds_writes() if request else None
    uncommitted = _followed_writes()
    if request and not request.has_scope:
        uncommitted = _either(uncommitted, own_writes)
    if parent and parent.app_line:  # The line that started this thread takes the blame.
        uncommitted = _either(uncommitted, parent.uncommitted)
        return parent._replace(guard=guard or parent.guard, uncommitted=uncommitted)

    # A followed session also holds what a fixture has flushed, so a request speaks for itself.
    is_early = bool(own_writes if request else uncommitted)
    moment = _new_moment(request, is_early, has_database=(uncommitted, own_writes) != (None, None))
    if parent:  # A library started this thread, as for an async view, so this line takes the blame.
        return parent._replace(
            guard=guard or parent.guard,
            app_line=stack.app_line,
            lines=(*stack.lines, *parent.lines),
            uncommitted=uncommitted,
            moment=moment,
        )
    return LeakOrigin(
        listeners=tuple(each.at_this_moment() for each in listeners),
        guard=guard,
        request=request,
        app_line=stack.app_line,
        lines=tuple(stack.lines),
        uncommitted=uncommitted,
        moment=moment,
        is_in_format_1=in_scope or state.is_dispatching,
    )


def _new_moment(request: WatchedRequest | None, is_early: bool, has_database: bool) -> Moment:
    moment = Moment(Risk.LOW if has_database else Risk.NO_DATABASE)
    if is_early:
        moment.raise_risk(Risk.BEFORE_A_WRITE)
    if request:
        request.moments.append(moment)
    return moment


def report(
    kind: Kind, target: str, client: str, evidence: Evidence, origin: LeakOrigin, stack: Stack
) -> None:
    """Tell of a leak. Raises if the call is a real one, and its app refuses leaks."""
    client = stack.mail_extension or client
    if is_mail_everywhere(flask_context()[0], client):
        return
    state, place = state_here(), origin.app_line or stack.library_line
    state.reports += 1
    is_repeat = _is_repeat(state, kind, stack)
    send = Send(
        leak=Leak(kind, target, *place, origin.uncommitted),
        lines=origin.lines,
        risk=origin.moment.risk,
        client=client,
        is_from_child=state.origin is not None and state.origin.app_line is not None,
        is_in_format_1=origin.is_in_format_1 and evidence == "call",
    )
    if not is_repeat:
        _tell(origin, send, evidence)
    guard = origin.guard
    if guard is not None and evidence != "mock" and not is_repeat:
        log(guard.host, logging.WARNING, _WARNING, str(send.leak))
    if guard is not None and evidence == "call" and guard.refuses:
        raise _refusal(state, place, stack)(_WARNING % (send.leak,))


def _tell(origin: LeakOrigin, send: Send, evidence: Evidence) -> None:
    for listener in origin.listeners:
        if listener.counts_mocks or evidence != "mock":
            origin.moment.tell(listener, send)


def _is_repeat(state: State, kind: Kind, stack: Stack) -> bool:
    """Whether this is the call that leaked last, going on to a retry, a redirect or a batch."""
    own_lines = [line for line in stack.lines if line.is_own]
    last, state.call = state.call, None if stack.call is None else (stack.call, kind, own_lines)
    return last is not None and last == state.call


def _refusal(state: State, place: SourcePlace, stack: Stack) -> type[BaseException]:
    """The class to raise: `LeakRefused` where something is likely to swallow a `UsageError`."""
    scope = _app_scope()
    if scope is None or state.origin is not None:
        return UsageError  # No view is on this stack, and a pool may lose any other kind.
    refused = (weakref.ref(scope), place)
    is_trying_again = refused == state.refused
    state.refused = refused
    return LeakRefused if stack.via_third_party or is_trying_again else UsageError


def _guard_here() -> Guard | None:
    return next((each for each in Surroundings().watchers if isinstance(each, Guard)), None)


def _app_scope() -> Scope | None:
    scope = get_current_scope()
    return None if isinstance(scope, ScopeOfTest) else scope


def _in_scope_of_a_task() -> bool:
    scope = get_current_scope()
    return scope is not None and any(each._nesting_.is_implicit for each in lineage(scope))


def _either(first: bool | None, second: bool | None) -> bool | None:
    """Whether either answer is yes. None if neither is known."""
    return first if second is None else first or second


def _followed_writes() -> bool | None:
    if "airlock_green.db" not in sys.modules:  # Nothing is followed, and SQLAlchemy may be absent.
        return None
    from ..db._commits import holds_writes

    return holds_writes()
