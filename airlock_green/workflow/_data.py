"""A run's data: what each pass wrote, what a handler sees, and what its compensation sees.

Every write has a time, and the newest one that a pass can see is the key's value. A compensation
reads the same writes as of the time when its task ended, so no task copies the whole data.
"""

from __future__ import annotations

import itertools
from bisect import bisect
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import suppress
from operator import itemgetter
from typing import Any

from ._names import normal, spelled_in

_now = itertools.count().__next__
_time = itemgetter(0)
_CONTAINERS = frozenset({dict, list, set, tuple})
_DELETED: Any = object()


def fresh(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A deep copy of plain containers. Other objects stay themselves."""
    kind = type(value)
    if kind not in _CONTAINERS:
        return value
    if copies is None:
        copies = {}
    elif id(value) in copies:
        return copies[id(value)]
    copy: Any
    if kind is tuple:
        copy = copies[id(value)] = tuple(fresh(item, copies) for item in value)
    else:
        copy = copies[id(value)] = value.copy()
        if kind is not set:
            for key, item in value.items() if kind is dict else enumerate(value):
                if type(item) in _CONTAINERS:
                    copy[key] = fresh(item, copies)
    return copy


class Write:
    """A value that was given to a key, with the contents that it has had since."""

    __slots__ = ("_copies", "time", "value")

    def __init__(self, value: Any) -> None:
        self.time = _now()
        self.value = value
        self._copies: list[tuple[int, Any]] = []

    def remember(self) -> None:
        """Keep a container's contents, which a later task may change in place."""
        if type(self.value) in _CONTAINERS:
            with suppress(Exception):  # Some items, such as arrays, refuse to be compared.
                if self._copies and self._copies[-1][1] == self.value:
                    return
            with suppress(RecursionError):
                self._copies.append((_now(), fresh(self.value)))

    def as_of(self, time: int) -> Any:
        count = bisect(self._copies, time, key=_time)
        return fresh(self._copies[count - 1][1]) if count else self.value


class Layer:
    """The writes of one pass, over those of the passes around it."""

    def __init__(self, outer: Layer | None = None, *, keeps_history: bool = False) -> None:
        self.outer = outer
        self.keeps_history: bool = keeps_history if outer is None else outer.keeps_history
        #: The keys that are not in NFKC, so that a name which is missing costs no search.
        self.odd_keys: set[str] = set() if outer is None else outer.odd_keys
        #: For each key, its writes with the times when they reached this layer.
        self.writes: dict[Any, list[tuple[int, Write]]] = {}

    def put(self, key: Any, write: Write) -> None:
        """Make `write` the key's value, unless a newer one is here already."""
        if isinstance(key, str) and normal(key) != key:
            self.odd_keys.add(key)
        history = self.writes.setdefault(key, [])
        if not history or history[-1][1].time < write.time:
            if not self.keeps_history:
                history.clear()
            history.append((_now(), write))

    def find(self, key: Any, time: int) -> Write | None:
        """The write that gives the key its value at `time`, if it has one."""
        newest = None
        for layer in self.chain():
            if (history := layer.writes.get(key)) and (count := bisect(history, time, key=_time)):
                write = history[count - 1][1]
                if newest is None or newest.time < write.time:
                    newest = write
        return None if newest is None or newest.value is _DELETED else newest

    def keys(self) -> dict[Any, None]:
        """Every key that ever had a value, those of the outermost layer first."""
        return {key: None for layer in reversed([*self.chain()]) for key in layer.writes}

    def chain(self) -> Iterator[Layer]:
        layer: Layer | None = self
        while layer is not None:
            yield layer
            layer = layer.outer

    def merge(self) -> None:
        """Hand the writes to the layer around this one."""
        assert self.outer is not None
        for key, history in self.writes.items():
            self.outer.put(key, history[-1][1])


class _LikeDict(MutableMapping[str, Any]):
    """What a dict can do and a MutableMapping cannot. Every copy is a plain dict."""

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


class Data(_LikeDict):
    """The data as one task sees it: its inputs, over the present values in its pass."""

    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        self._inputs: dict[str, Write] = {}
        #: What the task last read or wrote under each key; None where it found nothing.
        self._seen: dict[Any, Write | None] = {}
        #: Where its inputs came from, which it may change in place as well.
        self._sources: list[Write | None] = []
        self.assigned: dict[str, Any] = {}

    def _find(self, key: Any) -> Write | None:
        return self._inputs.get(key) or self._layer.find(key, _now())

    def __getitem__(self, key: str) -> Any:
        write = self._seen[key] = self._find(key)
        if write is None:
            raise KeyError(key)
        return write.value

    def __setitem__(self, key: str, value: Any) -> None:
        self._inputs.pop(key, None)
        write = self._seen[key] = Write(value)
        self._layer.put(key, write)
        self.assigned[key] = value

    def __delitem__(self, key: str) -> None:
        if self._find(key) is None:
            raise KeyError(key)
        self[key] = _DELETED
        self._seen[key] = None
        del self.assigned[key]

    def __iter__(self) -> Iterator[str]:
        return iter([key for key in self._layer.keys() | self._inputs if self._find(key)])

    def spelling(self, name: str) -> str:
        """The key that is `name` in some spelling, or else `name` itself."""
        if self._find(name):
            return name
        return spelled_in(filter(self._find, (normal(name), *self._layer.odd_keys)), name)

    def add_inputs(self, inputs: Mapping[str, Any]) -> None:
        """Show these values, which were just read from the data, to this task alone."""
        self._sources = list(self._seen.values())
        self._inputs = {name: Write(value) for name, value in inputs.items()}
        self._seen.update(self._inputs)

    def leave(self, own: Mapping[str, Any]) -> _LikeDict:
        """The data as the task saw it and left it, with `own` on top, for its compensation."""
        seen = self._seen | {name: Write(value) for name, value in own.items()}
        if self._layer.keeps_history:
            for write in filter(None, (*self._sources, *seen.values())):
                write.remember()
        return _Left(self._layer, seen)


class _Left(_LikeDict):
    """The data at the end of one task. Changes to it reach nobody else."""

    def __init__(self, layer: Layer, seen: dict[Any, Write | None]) -> None:
        self._layer = layer
        self._seen = seen
        self._time = _now()
        self._values: dict[str, Any] = {}

    def _find(self, key: Any) -> Write | None:
        return self._seen[key] if key in self._seen else self._layer.find(key, self._time)

    def __getitem__(self, key: str) -> Any:
        if key not in self._values:
            if (write := self._find(key)) is None:
                raise KeyError(key)
            self._values[key] = write.as_of(self._time)
        return self._values[key]

    def __setitem__(self, key: str, value: Any) -> None:
        self._seen[key] = Write(value)
        self._values[key] = value

    def __delitem__(self, key: str) -> None:
        if self._find(key) is None:
            raise KeyError(key)
        self._seen[key] = None
        self._values.pop(key, None)

    def __iter__(self) -> Iterator[str]:
        return iter([key for key in self._layer.keys() | self._seen if self._find(key)])


def first_layer(values: Mapping[str, Any], *, keeps_history: bool) -> Layer:
    layer = Layer(keeps_history=keeps_history)
    data = Data(layer)
    data.update(values)
    data.leave({})
    return layer


def key_for(data: Mapping[str, Any], name: str) -> str:
    """The key of `data` that is `name` in some spelling, or else `name` itself."""
    if isinstance(data, Data):
        return data.spelling(name)
    return name if name in data else spelled_in(data, name)
