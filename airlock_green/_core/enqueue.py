"""The one way in."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FunctionType
from typing import Any, ParamSpec, overload

import greenlet

from .._errors import NoScopeError
from .app_scopes import FallbackScope
from .frames import NO_ENQUEUE, NOWHERE, current, here, overrides
from .intent import Intent, Policy, metadata_of
from .policies import PolicyBlock, check_policy
from .scope import Scope

P = ParamSpec("P")

#: Other packages add functions that say what to do about a missing scope here, or return "".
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
    """Ask for ``task(*args, **kwargs)`` to run later, if the work around this line succeeds.

    Nothing runs now. The current scope holds the call, which is named an *effect*. When the
    outermost scope ends well, it runs its effects in the order in which they were enqueued. If a
    scope fails, its effects are dropped. In a web app every request is a scope, and where the app's
    database session is followed, an effect runs only if the writes before it are committed.

    The arguments are held by reference, so the effect sees later changes to them. The task's
    result is thrown away. What it raises is handled as the scope's ``on_error`` says.

    Args:
        task: Any callable, or a task of a queue. It cannot be a coroutine function or a generator
            function. With the outbox, it must be registered there, or be a queue's task.
        *args: The task's positional arguments.
        **kwargs: The task's keyword arguments. The three below are not passed on to it.

    Keyword Args:
        _name (str): The name that logs and policies use for the effect, in place of the task's.
        _origin (str): A label that says where the effect came from, kept as ``Intent.origin``.
        _dispatch_options (dict): Options for the executor. A queue's executor takes that queue's
            own, such as ``countdown``. The outbox and the queues take ``not_before`` (seconds, a
            timedelta or an aware datetime). Only the outbox honours ``not_after`` (a time in the
            same forms) and the keys ``once``, ``replace`` and ``order``.

    Raises:
        NoScopeError: There is no scope here. A plain thread or greenlet starts with none.
        ScopeStateError: The scope has ended already.
        PolicyViolation: A policy refuses the effect.
        PolicyEnqueueError: The call comes from a policy.
        BufferLimitError: The scope holds ``max_intents`` effects already.
        UsageError: The executor cannot take the task, an argument or an option.
        TypeError: `task` is not callable, or ``_name`` or ``_dispatch_options`` has the wrong type.

    Example:
        >>> from airlock_green import enqueue, scope
        >>> def send_receipt(order_id):
        ...     print("receipt for order", order_id)
        >>> with scope():
        ...     enqueue(send_receipt, 7)
        ...     print("order stored")
        order stored
        receipt for order 7

        If the block raises, the receipt is never sent.

        >>> with scope():
        ...     enqueue(send_receipt, 8)
        ...     raise ValueError("out of stock")
        Traceback (most recent call last):
        ValueError: out of stock
    """
    if task.__class__ is not FunctionType and not callable(task):
        raise TypeError(f"enqueue() needs a callable task, not {type(task).__name__}")
    intent = _intent_with_keywords(task, args, kwargs) if kwargs else Intent(task, args, None)
    frame = current()
    if type(frame) is Scope and not (frame._is_left_ or overrides):
        frame._add_(intent, frame)  # As a rule, there is no need to search for the scope.
    else:
        enqueue_intent(intent)


def _intent_with_keywords(
    task: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Intent:
    name = kwargs.pop("_name", None)
    origin = kwargs.pop("_origin", None)
    options = kwargs.pop("_dispatch_options", None)
    if name is not None and not isinstance(name, str):
        raise TypeError(f"_name must be a string, not {type(name).__name__}")
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"_dispatch_options must be a mapping, not {type(options).__name__}")
    intent = Intent(task, args, kwargs, origin, options)
    if name is not None:
        metadata_of(intent).name = name
    return intent


def enqueue_intent(intent: Intent) -> None:
    """Give an intent to the scope that applies at this line."""
    frame = holder = here()
    if NO_ENQUEUE in frame._watchers_:
        NO_ENQUEUE.before_enqueue(intent, None)
    while not isinstance(holder, FallbackScope | Scope) or holder._is_left_:
        if holder is NOWHERE:
            raise _no_scope(intent)
        holder = holder._previous_
    if isinstance(holder, FallbackScope):
        holder.scope._add_(intent, holder.seen_from(frame))
    else:
        holder._add_(intent, frame)


def _no_scope(intent: Intent) -> NoScopeError:
    advice = ["Open one with `with scope():` or `@scoped`. An effect that enqueues needs its own."]
    if greenlet.getcurrent().parent is not None:
        advice.append(
            "A plain greenlet does not inherit its spawner's scope: start it with "
            "airlock_green.spawn or airlock_green.Pool."
        )
    advice[:0] = filter(None, (advise() for advise in no_scope_advice))
    return NoScopeError(f"Cannot enqueue {intent.name} outside a scope. {' '.join(advice)}")


@contextmanager
def policy(p: Policy) -> Iterator[None]:
    """Apply one more policy to the effects that are enqueued inside a ``with`` block.

    The block is no scope: its effects wait in the scope around it, among the others. The policy
    also applies to the scopes and jobs that start in the block.

    Args:
        p: The policy.

    Raises:
        TypeError: `p` is a class, or lacks ``on_enqueue`` or ``allows``.

    Example:
        >>> from airlock_green import DropAll, enqueue, policy, scope
        >>> with scope():
        ...     with policy(DropAll()):
        ...         enqueue(print, "preview")
        ...     enqueue(print, "receipt")
        receipt
    """
    check_policy(p)
    with PolicyBlock(p):
        yield
