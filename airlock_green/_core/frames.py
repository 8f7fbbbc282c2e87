"""The library's one context variable, and the frames that it points to.

A frame says where an ``enqueue`` lands and under which policies. A scope is a frame, and so is a
``policy()`` block. Frames link to the one that they replaced, so that whatever a block leaves open
can be found and closed. The variable is set back by value, never by token: a token is refused in a
copy of its Context, which is where Flask runs async views.
"""

from __future__ import annotations

from contextvars import ContextVar
from typing import TYPE_CHECKING

from .errors import PolicyEnqueueError
from .report import logger

if TYPE_CHECKING:
    from .intent import Intent
    from .policies import Policy
    from .scope import Scope


class Frame:
    __slots__ = ()

    #: True only on an unsettled scope with no policy, where `enqueue` need only append.
    _plain = False
    #: Every enclosing policy, innermost first, each object once.
    _policies: tuple[Policy, ...] = ()
    #: Whether any of them does anything in `on_enqueue`.
    _watched = False
    #: The enclosing `policy()` blocks, outermost first.
    _locals: tuple[Policy, ...] = ()
    _previous: Frame

    def _owner(self) -> Scope | None:
        """The scope that buffers what is enqueued here."""
        return None

    def _abandon(self) -> None:
        """Close this frame, which the code that opened it left open."""


NOWHERE = Frame()
_variable: ContextVar[Frame] = ContextVar("airlock_green", default=NOWHERE)
current = _variable.get
set_current = _variable.set
#: By greenlet, the scope that a finalizer is cleaning up after. A finalizer must not set the
#: variable: CPython 3.11 can crash if the collector does so in the middle of another ``set``.
cleaning_up: dict[object, Scope] = {}


def with_policy(policy: Policy, enclosing: tuple[Policy, ...]) -> tuple[Policy, ...]:
    if not enclosing:
        return (policy,)
    return (policy, *(other for other in enclosing if other is not policy))


class PolicyBlock(Frame):
    _watched = True

    def __init__(self, previous: Frame, policy: Policy) -> None:
        self._previous = previous
        self._policies = with_policy(policy, previous._policies)
        self._locals = (*previous._locals, policy)

    def _owner(self) -> Scope | None:
        return self._previous._owner()

    def _abandon(self) -> None:
        logger.warning("A local policy (%s) was left open", type(self._locals[-1]).__name__)


class _NoEnqueue:
    def on_enqueue(self, intent: Intent) -> None:
        raise PolicyEnqueueError(
            f"A policy tried to enqueue {intent.name}. Policies judge effects and never produce "
            f"them: enqueue it from the code that the policy guards."
        )

    def allows(self, intent: Intent) -> bool:
        return False


NO_ENQUEUE = _NoEnqueue()


class Judging(Frame):
    """Current while a policy runs. Its guard is a policy, so scopes opened there inherit it."""

    _policies = (NO_ENQUEUE,)
    _watched = True

    def __init__(self, previous: Frame) -> None:
        self._previous = previous

    def _owner(self) -> Scope | None:
        return self._previous._owner()


def unwind(frame: Frame, then: Frame) -> None:
    """Make `then` current in place of `frame`, and abandon what was left open above `frame`.

    Does nothing where `frame` is not open in this context, as when the garbage collector closes a
    generator from another greenlet: that greenlet's own frames must stay.
    """
    left_open = []
    top = current()
    while top is not frame:
        if top is NOWHERE:
            return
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


class Unscoped:
    """A block with no scope and no policy, as effects run in."""

    __slots__ = ("_outer",)

    def __enter__(self) -> None:
        self._outer = current()
        if self._outer is not NOWHERE:
            set_current(NOWHERE)

    def __exit__(self, *exc_info: object) -> None:
        if current() is not self._outer:
            unwind(NOWHERE, self._outer)
