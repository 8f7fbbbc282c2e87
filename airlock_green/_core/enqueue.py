"""The calls that application code makes inside a scope."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ParamSpec, overload

import greenlet

from .errors import AirlockError, BufferLimitError, NoScopeError, ScopeStateError
from .frames import NO_ENQUEUE, Judging, PolicyBlock, cleaning_up, current, set_current, unwind
from .intent import Intent
from .policies import Policy, check_policy
from .report import report_dropped
from .scope import Scope
from .states import ACTIVE

P = ParamSpec("P")


# Typing allows no keyword beside a ParamSpec, so a call with an option has unchecked arguments.
@overload
def enqueue(
    task: Callable[..., Any],
    /,
    *args: Any,
    _name: str | None,
    _origin: str | None = None,
    _dispatch_options: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> None: ...
@overload
def enqueue(
    task: Callable[..., Any],
    /,
    *args: Any,
    _origin: str | None,
    _dispatch_options: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> None: ...
@overload
def enqueue(
    task: Callable[..., Any],
    /,
    *args: Any,
    _dispatch_options: Mapping[str, Any] | None,
    **kwargs: Any,
) -> None: ...
@overload
def enqueue(task: Callable[P, Any], /, *args: P.args, **kwargs: P.kwargs) -> None: ...
def enqueue(task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
    """Ask for ``task(*args, **kwargs)`` to run if the outermost scope flushes.

    Three keywords are not passed to the task: ``_name`` overrides the intent's name, ``_origin``
    says where it came from, and ``_dispatch_options`` is a mapping for the executor.
    """
    if not callable(task):
        raise TypeError(f"enqueue() needs a callable task, not {type(task).__name__}")
    if kwargs and ("_name" in kwargs or "_origin" in kwargs or "_dispatch_options" in kwargs):
        add(_with_options(task, args, **kwargs))
        return
    scope: Scope = current()  # type: ignore[assignment]  # Only a scope is ever `_plain`.
    # The fast path builds no Intent, since no policy is there to see it. No call comes between the
    # test and the append, so another thread cannot settle the scope in between.
    if scope._plain and not cleaning_up and (room := scope._room):
        scope._room = room - 1
        scope._buffer.extend((task, args, kwargs or None))
    else:
        add(Intent(task, args, kwargs))


def _with_options(
    task: Callable[..., Any],
    args: tuple[Any, ...],
    /,
    _name: str | None = None,
    _origin: str | None = None,
    _dispatch_options: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Intent:
    if not isinstance(_name, str | None):
        raise TypeError(f"_name must be a string, not {type(_name).__name__}")
    if not isinstance(_dispatch_options, Mapping | None):
        raise TypeError(
            f"_dispatch_options must be a mapping, not {type(_dispatch_options).__name__}"
        )
    intent = Intent(task, args, kwargs, _origin, _dispatch_options)
    intent._name = _name
    return intent


def add(intent: Intent) -> None:
    """Show `intent` to the enclosing policies, and buffer it in the current scope."""
    if cleaning_up and (abandoned := cleaning_up.get(greenlet.getcurrent())) is not None:
        report_dropped(abandoned, [intent], *abandoned._why)
        return
    frame = current()
    scope = frame if type(frame) is Scope else frame._owner()
    intent._policies = frame._policies
    intent._locals = frame._locals
    if frame._watched:
        if NO_ENQUEUE not in frame._policies and (refusal := _refusal(scope, intent)):
            raise refusal
        set_current(Judging(frame))
        try:
            for each in frame._policies:
                each.on_enqueue(intent)
        finally:
            set_current(frame)
    # Tested after the policies too, since they may yield.
    if scope is None or not (scope._state is ACTIVE and scope._room):
        if refusal := _refusal(scope, intent):
            raise refusal
        assert scope is not None
    scope._room -= 1
    scope._mixed = True
    scope._buffer.extend((intent, None, None))


def _refusal(scope: Scope | None, intent: Intent) -> AirlockError | None:
    if scope is None:
        advice = (
            "Open one with `with scope():` or `@scoped`. An effect that enqueues needs its own."
        )
        if greenlet.getcurrent().parent is not None:
            advice += (
                " A plain greenlet does not inherit its spawner's scope: start it with "
                "airlock_green.spawn or airlock_green.Pool."
            )
        return NoScopeError(f"Cannot enqueue {intent.name} outside a scope. {advice}")
    if not scope._is_open():
        return ScopeStateError(
            f"Cannot enqueue {intent.name}: its scope is {scope._state} already. Work that "
            f"outlives a scope needs one of its own: use `with scope():` or airlock_green.spawn."
        )
    if scope._room:
        return None
    return BufferLimitError(
        f"Cannot enqueue {intent.name}: the scope holds max_intents={scope._max_intents}. "
        f"Raise that limit, or flush in smaller scopes."
    )


def get_current_scope() -> Scope | None:
    """The scope that ``enqueue`` would use here, if any."""
    return current()._owner()


@contextmanager
def policy(p: Policy) -> Iterator[None]:
    """Apply one more policy to what is enqueued inside the block. The buffer stays the same."""
    check_policy(p)
    block = PolicyBlock(current(), p)
    set_current(block)
    try:
        yield
    finally:
        unwind(block, block._previous)
