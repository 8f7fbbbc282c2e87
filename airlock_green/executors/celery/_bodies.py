"""A scope around the body of a Celery task."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any
from weakref import WeakSet

from ..._core import Nesting, Scope, each_call_in, make_scope

#: If it captured a unit, the unit's effects would not go to the app's executor.
_OF_A_BODY = Nesting(captures="unless independent", is_implicit=True)

_scoped: WeakSet[Callable[..., Any]] = WeakSet()


def in_a_scope(run: Any) -> Any:
    """What takes the place of `run`, which is as it stands in a class."""
    if isinstance(run, staticmethod | classmethod):
        return type(run)(_wrap(run.__func__))
    if isinstance(run, FunctionType):
        return _wrap(run)
    if hasattr(run, "__get__") or not callable(run):
        return run
    return staticmethod(_wrap(run))


def _new_scope() -> Scope:
    return make_scope()._describe_(_OF_A_BODY)


def _wrap(function: Callable[..., Any]) -> Callable[..., Any]:
    if function in _scoped:  # A subclass has inherited it.
        return function
    wrapper = each_call_in(_new_scope, function)
    # Lock mixins make their keys with `inspect.getcallargs`, which does not follow `__wrapped__`.
    with suppress(ValueError):
        vars(wrapper)["__signature__"] = inspect.signature(function)
    _scoped.add(wrapper)
    return wrapper
