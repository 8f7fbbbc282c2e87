"""The process-wide defaults, and ``scope()`` and ``@scoped``, which apply them."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast, overload

from .._naming import short_name
from .executor import OnError, check_executor
from .intent import Executor, Policy
from .policies import check_policy
from .scope import Scope

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S", bound=Scope)

#: Holds only the defaults that somebody set, and a "stamp" that is new with each change.
defaults: dict[str, Any] = {}


def configure(
    *,
    scope_cls: type[Scope] | None = None,
    policy: Policy | None = None,
    executor: Executor | None = None,
    scope_kwargs: Mapping[str, Any] | None = None,
) -> None:
    """Set process-wide defaults for ``scope()``.

    They also apply to requests, to transactions, and to jobs that start outside any scope. Those
    that are left out keep their values. An argument of ``scope()`` overrules its default.

    Args:
        scope_cls: The subclass of ``Scope`` to make.
        policy: The policy of a scope that is given none.
        executor: The executor of a scope that is given none.
        scope_kwargs: More keywords for the class, such as ``on_error``.

    Raises:
        TypeError: An argument is not what its name says.

    Example:
        >>> from airlock_green import DropAll, configure, enqueue, reset_configuration, scope
        >>> configure(policy=DropAll())
        >>> with scope():
        ...     enqueue(print, "never printed")
        >>> reset_configuration()
    """
    given: dict[str, Any] = {}
    if scope_cls is not None:
        _check_class(scope_cls)
        given["scope_cls"] = scope_cls
    if policy is not None:
        check_policy(policy)
        given["policy"] = policy
    if executor is not None:
        check_executor(executor)
        given["executor"] = executor
    if scope_kwargs is not None:
        given["scope_kwargs"] = dict(scope_kwargs)
    defaults.update(given, stamp=object())


def get_configuration() -> dict[str, Any]:
    """Return a copy of the defaults, as a dict with the keys that ``configure`` takes."""
    return {
        "scope_cls": defaults.get("scope_cls"),
        "policy": defaults.get("policy"),
        "executor": defaults.get("executor"),
        "scope_kwargs": dict(defaults.get("scope_kwargs", ())),
    }


def reset_configuration() -> None:
    """Forget all that ``configure`` set."""
    defaults.clear()


def _check_class(cls: object) -> None:
    if not (isinstance(cls, type) and issubclass(cls, Scope)):
        raise TypeError(f"The scope class must be a subclass of Scope, not {cls!r}")


@overload
def scope(
    policy: Policy | None = None,
    *,
    _cls: type[S],
    executor: Executor | None = None,
    on_error: OnError = ...,
    **kwargs: Any,
) -> S: ...
@overload
def scope(
    policy: Policy | None = None,
    *,
    _cls: None = None,
    executor: Executor | None = None,
    on_error: OnError = ...,
    **kwargs: Any,
) -> Scope: ...
def scope(policy: Policy | None = None, executor: Any = None, **options: Any) -> Scope:
    """Make a scope: a ``with`` block that holds what is enqueued in it until it ends.

    If the block ends without an exception, the scope runs its effects, in order. Any exception
    drops them, and so does a kill or a ``gevent.Timeout``. Inside another scope, the effects wait
    for the outermost one, whose executor and ``on_error`` then apply. Do not hold a scope open
    across a ``yield``: it would take what the generator's consumer enqueues.

    Args:
        policy: Judges every effect that is enqueued inside, in nested scopes and jobs too.
        executor: Runs each effect. By default the task is called in place.
        **options: The keywords below, and any that a subclass of yours takes.

    Keyword Args:
        on_error (str): What an effect that raises does. With ``"raise"``, the default, the rest
            do not run and the exception comes out. With ``"continue"`` the rest run, and an
            ``ExceptionGroup`` comes out. With ``"log"`` the rest run, and each failure is logged.
        max_intents (int): How many effects the scope may hold. The default is 1,000,000.
        job_context: A function that makes a context manager, which is entered around each job and
            each background effect.
        _cls (type): The subclass of ``Scope`` to make.

    Returns:
        The new scope. What was not given comes from ``configure``.

    Raises:
        TypeError: An argument has the wrong type, or an option is unknown.
        ValueError: ``on_error`` or ``max_intents`` has no meaning.

    Example:
        >>> from airlock_green import enqueue, scope
        >>> with scope():
        ...     enqueue(print, "receipt")
        ...     with scope():
        ...         enqueue(print, "invoice")
        ...     print("work done")
        work done
        receipt
        invoice
    """
    if not (options or defaults):
        return Scope(policy, executor)
    cls: type[Scope] = options.pop("_cls", None) or defaults.get("scope_cls", Scope)
    _check_class(cls)
    chosen = dict(defaults.get("scope_kwargs", ()))
    for name, value in (("policy", policy), ("executor", executor)):
        if value is not None:
            chosen[name] = value
        elif name in defaults:
            chosen[name] = defaults[name]
    return cls(**chosen | options)


@overload
def scoped(function: F, /) -> F: ...
@overload
def scoped(
    policy: Policy | None = None,
    *,
    _cls: type[Scope] | None = None,
    executor: Executor | None = None,
    on_error: OnError = ...,
    **kwargs: Any,
) -> Callable[[F], F]: ...
def scoped(policy: Any = None, **options: Any) -> Any:
    """Decorate a function or a coroutine function so that each call runs in a new scope.

    Write ``@scoped``, or ``@scoped(...)`` with the arguments of ``scope()``.

    Args:
        policy: Judges every effect that a call enqueues.
        **options: The keywords of ``scope()``.

    Raises:
        TypeError: The function is a generator function, whose body would start after its scope
            has ended.

    Example:
        >>> from airlock_green import enqueue, scoped
        >>> @scoped
        ... def place_order(number):
        ...     enqueue(print, "receipt for order", number)
        ...     print("order stored")
        >>> place_order(7)
        order stored
        receipt for order 7
    """
    if callable(policy) and not hasattr(policy, "allows"):
        return scoped(**options)(policy)
    if policy is not None:
        check_policy(policy)
    refusal = (
        "@scoped cannot wrap the generator function {}: the scope would end before its body "
        "starts. Open a scope around the loop that consumes it."
    )
    new_scope = functools.partial(scope, policy, **options)
    return lambda function: each_call_in(new_scope, function, refusal)


def each_call_in(
    block: Callable[[], AbstractContextManager[Any]], function: F, refusal: str | None = None
) -> F:
    """Wrap `function` so that each call runs in a new `block`.

    If there is a `refusal`, a generator function gets it as an error, with its name filled in.
    """
    is_generator = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    if is_generator and refusal is not None:
        raise TypeError(refusal.format(short_name(function)))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with block():
            return function(*args, **kwargs)

    @functools.wraps(function)
    async def call_async(*args: Any, **kwargs: Any) -> Any:
        with block():
            return await function(*args, **kwargs)

    return cast(F, call_async if inspect.iscoroutinefunction(function) else call)
