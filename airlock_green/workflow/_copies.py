"""Copying plain containers, and carrying a change of a copy back to its original."""

from __future__ import annotations

from typing import Any, TypeAlias

CONTAINERS = frozenset({dict, list, set, tuple})
_MISSING: Any = object()

#: By id, a container and its latest copy. The container is kept so that its id is not used again.
Earlier: TypeAlias = dict[int, tuple[Any, Any]]


def fresh(value: Any, earlier: Earlier | None = None, made: dict[int, Any] | None = None) -> Any:
    """A deep copy of plain containers. Other objects stay themselves.

    With `earlier`, a part that has not changed since its last copy shares that copy.
    """
    kind, key = type(value), id(value)
    if kind not in CONTAINERS:
        return value
    if made is None:
        made = {}
    elif key in made:
        return made[key]
    if earlier is not None and key in earlier and _same(earlier[key][1], value):
        return earlier[key][1]
    copy: Any
    if kind is tuple:
        copy = made[key] = tuple(fresh(item, earlier, made) for item in value)
    else:
        copy = made[key] = value.copy()
        if kind is not set:
            for place, item in value.items() if kind is dict else enumerate(value):
                if type(item) in CONTAINERS:
                    copy[place] = fresh(item, earlier, made)
    if earlier is not None:
        earlier[key] = value, copy
    return copy


def carry_over(before: Any, after: Any, original: Any, done: set[int]) -> bool:
    """Change `original` in place as `before` was changed into `after`.

    False if some of that is left out, because the same part of `original` has changed as well.
    `done` collects the ids of the containers that it meets, as one may stand in several places.
    """
    if _same(before, after):
        return True
    kind = type(before)
    if not (kind in CONTAINERS and kind is type(after) is type(original)):
        return False
    if id(original) in done:
        return True
    done.add(id(original))
    if kind is set:
        original -= before - after
        original |= after - before
    elif kind is dict:
        results = [_carry_item(key, before, after, original, done) for key in before | after]
        return all(results)
    elif kind is list and _same(before, after[: len(before)]):
        original += after[len(before) :]
    elif not _same(before, original[: len(before)]):
        return False  # Its items may have moved.
    elif len(before) == len(after):
        for index, (old, new) in enumerate(zip(before, after, strict=True)):
            if not carry_over(old, new, original[index], done):
                if kind is tuple:
                    return False
                original[index] = new
    elif kind is list:
        # The items that stay are to be the original's own, not their copies.
        own = iter(original[: len(before)])
        original[: len(before)] = [_next_same(own, item) for item in after]
    else:
        return False
    return True


def _carry_item(key: Any, before: Any, after: Any, original: Any, done: set[int]) -> bool:
    old, new, present = (each.get(key, _MISSING) for each in (before, after, original))
    if carry_over(old, new, present, done):
        return True
    if not _same(old, present):
        return False
    if new is _MISSING:
        del original[key]
    else:
        original[key] = new
    return True


def _next_same(items: Any, wanted: Any) -> Any:
    return next((item for item in items if _same(item, wanted)), wanted)


def _same(one: Any, other: Any) -> bool:
    try:
        return one is other or bool(one == other)
    except Exception:  # Some values, such as arrays, refuse to be compared.
        return False
