"""Replacing some of an intent's arguments, wherever they stand in lists, tuples and dicts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from airlock_green import Intent
from airlock_green._core import set_arguments

_PLAIN = frozenset((str, int, float, bool, bytes, type(None)))
_DEEPEST = 32


def replace_arguments(intent: Intent, replace: Callable[[Any], Any]) -> None:
    """A container in which nothing is replaced stays the same object."""
    args, kwargs = intent.args, intent.kwargs
    if not _PLAIN.issuperset(map(type, (*args, *kwargs.values()))):
        set_arguments(intent, _walk(args, replace, ()), _walk(kwargs, replace, ()))


def _walk(value: Any, replace: Callable[[Any], Any], above: tuple[int, ...]) -> Any:
    kind = type(value)
    is_record = issubclass(kind, tuple) and hasattr(kind, "_make")
    if kind not in (list, tuple, dict) and not is_record:
        return value if kind in _PLAIN else replace(value)
    old = list(value.values()) if kind is dict else value
    if _PLAIN.issuperset(map(type, old)) or id(value) in above or len(above) > _DEEPEST:
        return value
    inside = (*above, id(value))
    new = [_walk(each, replace, inside) for each in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return value
    if kind is dict:
        return dict(zip(value, new, strict=True))
    return kind(*new) if is_record else kind(new)
