"""A scope around the body of a Celery task."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any
from weakref import WeakSet

from ..._core import let_units_through
from ..._core.factory import scope
from ..._core.scope import Scope

_scoped: WeakSet[Callable[..., Any]] = WeakSet()


def in_a_scope(run: Any) -> Any:
    """What takes the place of `run`, which is as it stands in a class."""
    if isinstance(run, staticmethod | classmethod):
        return type(run)(_wrap(run.__func__))
    if isinstance(run, FunctionType):
        return _wrap(run)
    return run if hasattr(run, "__get__") or not callable(run) else staticmethod(_wrap(run))


def _new_scope() -> Scope:
    body = scope()
    let_units_through(body)  # Or it would run a unit's effects, in place of the app's executor.
    return body


def _wrap(function: Callable[..., Any]) -> Callable[..., Any]:
    if function in _scoped:
        return function

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with _new_scope():
            return function(*args, **kwargs)

    @functools.wraps(function)
    async def call_async(*args: Any, **kwargs: Any) -> Any:
        with _new_scope():
            return await function(*args, **kwargs)

    wrapper = call_async if inspect.iscoroutinefunction(function) else call
    # Lock mixins make their keys with `inspect.getcallargs`, which does not follow `__wrapped__`.
    with suppress(ValueError):
        vars(wrapper)["__signature__"] = inspect.signature(function)
    _scoped.add(wrapper)
    return wrapper
