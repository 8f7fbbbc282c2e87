"""The one walk over a call's arguments, to copy them or to replace some of them."""

from __future__ import annotations

from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from operator import is_
from types import FunctionType, MethodType
from typing import Any
from uuid import UUID

#: Types whose values never change and hold nothing that could be replaced.
ATOMS = frozenset(
    (type(None), bool, int, float, str, bytes, date, datetime, time, timedelta, Decimal, UUID)
)
_DEEPEST = 100

Replace = Callable[[Any], Any]


def replaced(value: Any, replace: Replace) -> Any:
    """Return `value` with ``replace(leaf)`` in the place of each leaf.

    The walk goes into lists, tuples, named tuples, sets, dicts, partials and bound methods. A leaf
    is anything else that is not one of `ATOMS`, or a container that is inside itself or nested too
    deep. A container in which nothing is replaced stays the same object.
    """
    return _walk(value, replace, always_copy=False, above=())


def copied(value: Any, replace: Replace = lambda leaf: leaf) -> Any:
    """Do as `replaced` does, and copy every container, so that later changes do not reach it."""
    return _walk(value, replace, always_copy=True, above=())


def is_plain_call(task: object, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> bool:
    """Whether a walk would find nothing. Most calls are so, and this answers much sooner."""
    values = (*args, *kwargs.values()) if kwargs else args
    return type(task) is FunctionType and ATOMS.issuperset(map(type, values))


def _walk(value: Any, replace: Replace, always_copy: bool, above: tuple[int, ...]) -> Any:
    if type(value) in ATOMS:
        return value
    parts = _parts_of(value)
    if parts is None or id(value) in above or len(above) >= _DEEPEST:
        return replace(value)
    new_parts = parts
    if not ATOMS.issuperset(map(type, parts)):
        inside = (*above, id(value))
        new_parts = [_walk(part, replace, always_copy, inside) for part in parts]
    is_same = new_parts is parts or all(map(is_, parts, new_parts))
    if is_same and not always_copy:
        return value
    return _rebuild(value, new_parts)


def _parts_of(value: Any) -> list[Any] | None:
    """What a container holds, or None for a leaf. A subclass is a leaf, since it may hold more."""
    kind = type(value)
    if kind in (list, tuple, set, frozenset) or _is_named_tuple(kind):
        return list(value)
    if kind is dict:
        return [*value.keys(), *value.values()]
    if kind is partial:
        return [value.func, value.args, value.keywords]
    if kind is MethodType:
        return [value.__self__]
    return None


def _rebuild(old: Any, parts: list[Any]) -> Any:
    kind = type(old)
    if kind is dict:
        half = len(parts) // 2
        return dict(zip(parts[:half], parts[half:], strict=True))
    if kind is partial:
        function, args, keywords = parts
        new = partial(function, *args, **keywords)
        vars(new).update(vars(old))
        return new
    if kind is MethodType:
        return MethodType(old.__func__, parts[0])
    return kind._make(parts) if _is_named_tuple(kind) else kind(parts)


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_make")
