"""A run's data: what each pass wrote, what a handler sees, and what its compensation sees.

Every write has a time, and the newest one that a pass can see is the key's value. A compensation
reads the same writes as of the time when its task ended, so no task copies the whole data. A list
or a dict can change with no write, so at that time those that were in use are copied.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import suppress
from operator import itemgetter
from typing import Any, TypeAlias
from weakref import WeakSet

from ._names import normal, spelled_in

_now = itertools.count().__next__
_time = itemgetter(0)
_DELETED: Any = object()
CONTAINERS = frozenset({dict, list, set, tuple})
_MISSING: Any = object()

#: By id, a container and its latest copy. The container is kept so that its id is not used again.
Earlier: TypeAlias = dict[int, tuple[Any, Any]]
#: For each key, its writes with the times when they reached a layer.
Writes: TypeAlias = dict[Any, list[tuple[int, "Write"]]]


class Write:
    """A value that was given to a key, with the contents that it has had since."""

    __slots__ = ("__weakref__", "_copies", "time", "value")

    def __init__(self, value: Any) -> None:
        self.time = _now()
        self.value = value
        self._copies: list[tuple[int, Any]] = []

    def remember(self, earlier: Earlier) -> None:
        with suppress(RecursionError):
            self._copies.append((_now(), fresh(self.value, earlier)))

    def as_of(self, time: float) -> Any:
        """The copy that stands for the value at `time`, which is shared; or the value itself."""
        count = bisect(self._copies, time, key=_time)
        return self._copies[count - 1][1] if count else self.value


class Past:
    """How much of a run's past its compensations need. A run that has none keeps nothing."""

    def __init__(self) -> None:
        #: When the latest task that has a compensation ended.
        self.needed_until = -1
        self._used: WeakSet[Write] = WeakSet()
        self._earlier: Earlier = {}

    def note_use(self, write: Write | None) -> None:
        """A task has had this value, and may have changed it in place."""
        if write is not None and type(write.value) in CONTAINERS:
            self._used.add(write)

    def keep(self) -> int:
        """Keep the present for a compensation, and return its time."""
        while self._used:
            self._used.pop().remember(self._earlier)
        self.needed_until = _now()
        return self.needed_until


class Layer:
    """The writes of one pass, over those of the passes around it."""

    def __init__(self, outer: Layer | None = None) -> None:
        self.outer = outer
        self.past: Past = Past() if outer is None else outer.past
        #: The keys that are not in NFKC, so that a name which is missing costs no search.
        self.odd_keys: set[str] = set() if outer is None else outer.odd_keys
        self.writes: Writes = {}
        #: The writes of the outermost layer, and of each one down to this.
        self.chain: list[Writes] = [self.writes] if outer is None else [*outer.chain, self.writes]

    def put(self, key: Any, write: Write) -> None:
        """Make `write` the key's value, unless a newer one is here already."""
        if isinstance(key, str) and normal(key) != key:
            self.odd_keys.add(key)
        history = self.writes.setdefault(key, [])
        if not history or history[-1][1].time < write.time:
            if history and history[-1][0] > self.past.needed_until:
                history.pop()
            history.append((_now(), write))

    def find(self, key: Any, time: float) -> Write | None:
        """The write that gives the key its value at `time`, if it has one."""
        newest = None
        for writes in self.chain:
            if (history := writes.get(key)) and (count := bisect(history, time, key=_time)):
                write = history[count - 1][1]
                if newest is None or newest.time < write.time:
                    newest = write
        return None if newest is None or newest.value is _DELETED else newest

    def keys(self) -> dict[Any, None]:
        """Every key that ever had a value, those of the outermost layer first."""
        return {key: None for writes in self.chain for key in writes}

    def merge(self) -> None:
        """Hand the writes to the layer around this one."""
        assert self.outer is not None
        for key, history in self.writes.items():
            self.outer.put(key, history[-1][1])


class _View(MutableMapping[str, Any]):
    """A layer at one time, under keys of the view's own. It acts as a dict, and copies into one."""

    _layer: Layer
    #: What this view alone has under a key; None where it has nothing.
    _own: dict[Any, Write | None]
    _time: float = math.inf

    def _find(self, key: Any) -> Write | None:
        return self._own[key] if key in self._own else self._layer.find(key, self._time)

    def __iter__(self) -> Iterator[str]:
        return iter([key for key in self._layer.keys() | self._own if self._find(key)])

    def copy(self) -> dict[str, Any]:
        return dict(self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**other, **self}

    def __ior__(self, other: Mapping[str, Any]) -> Any:
        self.update(other)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __repr__(self) -> str:
        return repr(dict(self))


class Data(_View):
    """The data as one task sees it: its inputs, over the present values in its pass."""

    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        self._own = {}
        #: What the task last read or wrote under each key; None where it found nothing.
        self._seen: dict[Any, Write | None] = {}
        #: Where its inputs came from, which it may change in place as well.
        self._sources: list[Write | None] = []
        self.assigned: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        write = self._seen[key] = self._find(key)
        if write is None:
            raise KeyError(key)
        self._layer.past.note_use(write)
        return write.value

    def __setitem__(self, key: str, value: Any) -> None:
        self._own.pop(key, None)
        write = self._seen[key] = Write(value)
        self._layer.put(key, write)
        self._layer.past.note_use(write)
        self.assigned[key] = value

    def __delitem__(self, key: str) -> None:
        if self._find(key) is None:
            raise KeyError(key)
        self[key] = _DELETED
        self._seen[key] = None
        del self.assigned[key]

    def spelling(self, name: str) -> str:
        """The key that is `name` in some spelling, or else `name` itself."""
        if self._find(name):
            return name
        return spelled_in(filter(self._find, (normal(name), *self._layer.odd_keys)), name)

    def add_inputs(self, inputs: Mapping[str, Any]) -> None:
        """Show these values, which were just read from the data, to this task alone."""
        self._sources = list(self._seen.values())
        self._own = {name: Write(value) for name, value in inputs.items()}
        self._seen.update(self._own)

    def leave(self) -> None:
        """The task is done, and may have changed in place what it read long ago."""
        for write in (*self._sources, *self._seen.values()):
            self._layer.past.note_use(write)

    def as_left(self, own: Mapping[str, Any]) -> Left:
        """The data as the task saw it and left it, with `own` on top, for its compensation."""
        self._seen.update({name: Write(value) for name, value in own.items()})
        self.leave()
        return Left(self._layer, self._seen.copy())


class Left(_View):
    """The data at the end of one task. What is assigned or deleted here reaches nobody else."""

    def __init__(self, layer: Layer, seen: dict[Any, Write | None]) -> None:
        self._layer = layer
        self._own = seen
        self._time = layer.past.keep()
        self._lent: list[tuple[str, Write, Any]] = []

    def __getitem__(self, key: str) -> Any:
        if (write := self._find(key)) is None:
            raise KeyError(key)
        if (value := write.as_of(self._time)) is not write.value:
            self[key] = value = fresh(value)
            self._lent.append((key, write, value))
        return value

    def __setitem__(self, key: str, value: Any) -> None:
        self._own[key] = Write(value)

    def __delitem__(self, key: str) -> None:
        if self._find(key) is None:
            raise KeyError(key)
        self._own[key] = None

    def hand_back(self) -> list[str]:
        """Change the originals as their copies were changed. Returns the keys where that failed."""
        clashes = []
        for key, write, copy in self._lent:
            self._layer.past.note_use(write)
            if not carry_over(write.as_of(self._time), copy, write.value, set()):
                clashes.append(key)
        return clashes


def key_for(data: Mapping[str, Any], name: str) -> str:
    """The key of `data` that is `name` in some spelling, or else `name` itself."""
    if isinstance(data, Data):
        return data.spelling(name)
    return name if name in data else spelled_in(data, name)


# Copying plain containers, and carrying a change of a copy back to its original.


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
        return True
    if kind is dict:
        results = [_carry_item(key, before, after, original, done) for key in before | after]
        return all(results)
    return _carry_sequence(before, after, original, done)


def _carry_sequence(before: Any, after: Any, original: Any, done: set[int]) -> bool:
    is_list = type(before) is list
    if is_list and _same(before, after[: len(before)]):
        original += after[len(before) :]
    elif not _same(before, original[: len(before)]):
        return False  # Its items may have moved.
    elif len(before) == len(after):
        for index, (old, new) in enumerate(zip(before, after, strict=True)):
            if not carry_over(old, new, original[index], done):
                if not is_list:
                    return False
                original[index] = new
    elif is_list:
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
