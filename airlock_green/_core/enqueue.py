"""The one way in."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, ParamSpec, cast, overload

import greenlet

from .buffer import came_too_late
from .errors import NoScopeError, ScopeStateError
from .fallback import FallbackScope
from .frames import NO_ENQUEUE, NOWHERE, Frame, PolicyBlock, current, here, overrides
from .intent import Intent, IntentMetadata, Policy
from .policy import check_policy
from .scope import ACTIVE, Scope, check_options, is_open, scope_of

P = ParamSpec("P")
_allocate = object.__new__

#: Adapters add functions that say what to do about a missing scope here, or return "".
no_scope_advice: list[Callable[[], str]] = []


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
    if callable(task):
        # Not the constructor: its copies and checks would be a third of this function's time.
        intent = _allocate(Intent)
        intent._task, intent._args = task, args
        intent._kwargs = intent._metadata = None
    elif type(task) is _Ready:
        intent = task.intent
    else:
        raise TypeError(f"enqueue() needs a callable task, not {type(task).__name__}")
    scope: Scope = current()  # type: ignore[assignment]  # Only a scope has room.
    frame: Frame = scope
    buffer = scope._buffer
    if len(buffer) >= scope._room or overrides:
        frame, scope = _find_scope(intent)
        buffer = scope._buffer
    intent._policies = frame._policies
    if kwargs:
        _take_keywords(intent, kwargs, scope)
    if watchers := frame._watchers:
        for watcher in watchers:
            watcher.before_enqueue(intent, scope)
    buffer.append(intent)
    # Another thread may have settled the scope meanwhile, or another greenlet while a policy ran.
    if scope._state is not ACTIVE and not is_open(scope) and came_too_late(buffer, intent):
        raise _too_late(intent, scope)
    if watchers:
        for watcher in watchers:
            watcher.after_enqueue(intent, scope)


class _Ready(NamedTuple):
    intent: Intent


def add(intent: Intent) -> None:
    """Enqueue an intent that an adapter has built."""
    enqueue(cast(Any, _Ready(intent)))


def _take_keywords(intent: Intent, kwargs: dict[str, Any], scope: Scope) -> None:
    name, origin = kwargs.pop("_name", None), kwargs.pop("_origin", None)
    options = kwargs.pop("_dispatch_options", None)
    intent._kwargs = kwargs or None
    if name is None and origin is None and options is None:
        return
    if not isinstance(name, str | None):
        raise TypeError(f"_name must be a string, not {type(name).__name__}")
    if not isinstance(options, Mapping | None):
        raise TypeError(f"_dispatch_options must be a mapping, not {type(options).__name__}")
    intent._metadata = IntentMetadata(None, name, origin, dict(options) if options else None)
    if options:
        check_options(intent, scope)


def _find_scope(intent: Intent) -> tuple[Frame, Scope]:
    """The frame whose policies and watchers apply here, and the scope that buffers."""
    frame = each = here()
    if NO_ENQUEUE in frame._watchers:
        NO_ENQUEUE.before_enqueue(intent, None)
    while not isinstance(each, FallbackScope | Scope) or each._left:
        if each is NOWHERE:
            raise _no_scope(intent)
        each = each._previous
    if isinstance(each, FallbackScope):
        frame, each = each.seen_from(frame), each.scope
    if not is_open(each):
        raise _too_late(intent, each)
    if len(each._buffer) >= each._room:
        each._make_room(1, f"enqueue {intent.name}")
    return frame, each


def _no_scope(intent: Intent) -> NoScopeError:
    advice = ["Open one with `with scope():` or `@scoped`. An effect that enqueues needs its own."]
    if greenlet.getcurrent().parent is not None:
        advice.append(
            "A plain greenlet does not inherit its spawner's scope: start it with "
            "airlock_green.spawn or airlock_green.Pool."
        )
    advice[:0] = filter(None, (advise() for advise in no_scope_advice))
    return NoScopeError(f"Cannot enqueue {intent.name} outside a scope. {' '.join(advice)}")


def _too_late(intent: Intent, scope: Scope) -> ScopeStateError:
    return ScopeStateError(
        f"Cannot enqueue {intent.name}: its scope is {scope._state} already. Work that "
        f"outlives a scope needs one of its own: use `with scope():` or airlock_green.spawn."
    )


def get_current_scope() -> Scope | None:
    """The scope that ``enqueue`` would use here, if any."""
    return scope_of(here())


def holds_back() -> bool:
    """Whether a call that can go out at once must go through `add` here."""
    return get_current_scope() is not None or NO_ENQUEUE in here()._watchers


@contextmanager
def policy(p: Policy) -> Iterator[None]:
    """Apply one more policy to what is enqueued inside the block. The buffer stays the same."""
    check_policy(p)
    with PolicyBlock(p):
        yield
