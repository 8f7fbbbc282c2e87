"""What surrounds a line: asking about it, and putting it aside while a generator is suspended."""

from __future__ import annotations

from collections.abc import Callable

from greenlet import getcurrent

from .app_scopes import FallbackScope
from .frames import NO_ENQUEUE, NOWHERE, Watcher, current, here, overrides, set_current
from .intent import DropCause
from .nesting import CAPTURING_INDEPENDENT, Nesting, Place
from .scope import Scope, scope_of


def get_current_scope() -> Scope | None:
    """Return the innermost scope around this line, or None if there is none.

    In an app's command or effect it returns None, although ``enqueue`` works there.

    Example:
        >>> from airlock_green import get_current_scope, scope
        >>> with scope() as block:
        ...     get_current_scope() is block
        True
    """
    return scope_of(here())


class Surroundings:
    """What surrounds the line that makes this object."""

    __slots__ = ("_frame",)

    def __init__(self) -> None:
        self._frame = here()

    @property
    def watchers(self) -> tuple[Watcher, ...]:
        """Those that would see an ``enqueue``, and those of a fallback scope around the line."""
        frame = self._frame
        while frame is not NOWHERE:
            if isinstance(frame, FallbackScope):
                return (*frame.scope._watchers_, *self._frame._watchers_)
            if isinstance(frame, Scope):
                nesting = frame._nesting_
                if nesting.sends_as_parent or nesting.captures not in CAPTURING_INDEPENDENT:
                    break  # This is another piece of work than that of the fallback scope.
            frame = frame._previous_
        return self._frame._watchers_

    @property
    def fallback(self) -> FallbackScope | None:
        """The fallback scope that ``enqueue`` would use."""
        frame = self._frame
        while frame is not NOWHERE and not isinstance(frame, FallbackScope | Scope):
            frame = frame._previous_
        return frame if isinstance(frame, FallbackScope) else None

    @property
    def in_policy(self) -> bool:
        """Whether a policy is running, so that ``enqueue`` would raise."""
        return NO_ENQUEUE in self._frame._watchers_

    @property
    def in_finalizer(self) -> bool:
        """Whether a finalizer is cleaning up, so that whatever is enqueued will be dropped."""
        return self._frame._stands_in_

    @property
    def holds_back(self) -> bool:
        """Whether a queue's own call, which could go out at once, must be enqueued instead."""
        return scope_of(self._frame) is not None or self.in_policy

    @property
    def in_explicit_scope(self) -> bool:
        """Whether the line is in a scope that the app has asked for, or in a job of one.

        It is not in a policy, nor where only an implicit scope or a fallback scope applies.
        """
        if self.in_policy:
            return False
        frame = self._frame
        while frame is not NOWHERE and not frame._hides_scopes_:
            if not isinstance(frame, Scope) or frame._is_left_ or frame._nesting_.is_implicit:
                frame = frame._previous_
            elif frame._nesting_.sends_as_parent and frame._parent_ is not None:
                frame = frame._parent_
            else:
                return True
        return False


class SuspendedScope:
    """An active scope that is current only inside ``with`` blocks of this object."""

    def __init__(self, scope: Scope) -> None:
        """Take `scope`, which is current, out of the way."""
        self.scope = scope
        self._suspend()

    def __enter__(self) -> None:
        self.scope._resume_at_(self._innermost)

    def __exit__(self, *exc_info: object) -> None:
        if self.scope.is_active:
            self._suspend()

    def _suspend(self) -> None:
        #: Where the code left off. It may hold a scope or a policy open across a yield.
        self._innermost = current()
        set_current(self.scope._previous_)


class _StandIn(Scope):
    _stands_in_ = True


def clean_up_in_finalizer(clean_up: Callable[[], object], cause: DropCause) -> None:
    """Call `clean_up` without setting the variable, and drop what it enqueues for `cause`."""
    stand_in = _StandIn()._describe_(Nesting(is_hidden=True), Place(NOWHERE, None)).__enter__()
    key = getcurrent()
    outer = overrides.get(key)
    overrides[key] = stand_in
    try:
        clean_up()
    finally:
        if outer is None:
            del overrides[key]
        else:
            overrides[key] = outer
        stand_in._give_up_(cause)
