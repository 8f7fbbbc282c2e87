"""The codecs of one outbox: how the app's own types are stored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._errors import UsageError
from .._delivery import Unknown
from .values import Reference, Refused, is_built_in


class Codecs:
    """A class may have several names. Rows get its first, and any of them can be read."""

    def __init__(self) -> None:
        self._dumps: dict[type, tuple[str, Callable[[Any], Any]]] = {}
        self._loads: dict[str, tuple[type, Callable[[Any], Any]]] = {}

    def add(
        self, kind: type, name: str, dump: Callable[[Any], Any], load: Callable[[Any], Any]
    ) -> None:
        if not isinstance(kind, type):
            raise TypeError(f"A codec is for a class, not for {kind!r}")
        if not (isinstance(name, str) and name and name.isprintable()):
            raise ValueError(f"A codec's name must be printable text, not {name!r}")
        if not (callable(dump) and callable(load)):
            raise TypeError(f"The codec {name!r} needs a function to dump and one to load")
        if is_built_in(kind):
            raise UsageError(f"The outbox stores {kind.__name__} by itself, so it takes no codec.")
        if self._loads.setdefault(name, (kind, load))[0] is not kind:
            raise UsageError(f"Another codec is registered as {name!r}.")
        self._dumps.setdefault(kind, (name, dump))

    def refer(self, value: object) -> Reference | None:
        """What stands in a row for `value`, or None if its class has no codec."""
        if type(value) not in self._dumps:
            return None
        name, dump = self._dumps[type(value)]
        try:
            return Reference("codec", [name, dump(value)])
        except Exception as error:
            raise Refused(f"made the codec {name!r} raise {type(error).__name__}") from error

    def make(self, name: str, data: object) -> object:
        if name not in self._loads:
            raise Unknown(f"No codec is registered as {name!r} in this relay")
        return self._loads[name][1](data)
