"""Values as JSON, in which each comes back exactly, or is refused.

A value that JSON lacks is written as ``{"$": tag, "v": value}``. Types are matched exactly, since
a subclass would come back as its base.
"""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

MAX_DEPTH = 64
_SURROGATE = re.compile("[\ud800-\udfff]")
#: The classes of Flask-Babel, speaklater, Babel and Django that stand for text not yet made.
_LAZY = {"LazyString", "_LazyString", "LazyProxy", "__proxy__"}


class Refused(Exception):
    def __init__(self, why: str) -> None:
        self.why = why
        self.path = ""


class Reference:
    """A value that only the app can make: by a codec, from a model's key, or with a queue."""

    def __init__(self, tag: str, value: Any) -> None:
        self.tag = tag
        self.value = value


class Packer:
    """Packs the values of one payload. `refer` is asked about each of a type that it lacks."""

    def __init__(self, refer: Callable[[Any], Reference | None] = lambda value: None) -> None:
        self._refer = refer
        self.needs_format_2 = False
        self.takes_models = True
        #: What each lazy string said, by its id.
        self.texts: dict[int, object] = {}

    def pack(self, step: str, value: object, depth: int = 0) -> Any:
        try:
            return self._pack(value, depth)
        except Refused as refused:
            refused.path = (step + refused.path)[:200]
            raise

    def _pack(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if value is None or kind is bool:
            return value
        if kind is str:
            if not value.isascii() and _SURROGATE.search(value):
                raise Refused("holds a lone surrogate, which is not text. Pass bytes")
            return value
        if kind is int:  # Python refuses to print very long numbers in decimal.
            return value if value.bit_length() < 64 else tagged("int", hex(value))
        if kind is float:
            return value if math.isfinite(value) else tagged("float", repr(value))
        if kind in _SCALARS:
            tag, pack = _SCALARS[kind]
            return tagged(tag, pack(value))
        if depth >= MAX_DEPTH:
            raise Refused(f"contains itself, or is nested more than {MAX_DEPTH} deep")
        if kind is dict:
            return self._pack_dict(value, depth + 1)
        if kind in (list, tuple, set, frozenset):
            items = [self.pack(f"[{n}]", item, depth + 1) for n, item in enumerate(value)]
            self.needs_format_2 |= kind in (set, frozenset)
            return items if kind is list else tagged(kind.__name__, items)
        if reference := self._refer(value):
            if reference.tag == "model" and not self.takes_models:
                raise Refused(f"is of type {kind.__name__}. A model can only be an argument")
            self.needs_format_2 = True
            return tagged(reference.tag, self._pack(reference.value, depth + 1))
        if any(base.__name__ in _LAZY for base in kind.__mro__):
            text = self.texts[id(value)] = (
                value.value if kind.__name__ == "LazyProxy" else str(value)
            )
            return self._pack(text, depth + 1)
        return self._pack(_plain(value), depth + 1)

    def _pack_dict(self, value: dict[Any, Any], depth: int) -> Any:
        pairs = [
            [self.pack(" (a key)", key, depth), self.pack(_step(key), item, depth)]
            for key, item in value.items()
        ]
        is_plain = all(type(key) is str and key != "$" for key, _ in pairs)
        return dict(pairs) if is_plain else tagged("dict", pairs)


def is_built_in(kind: type) -> bool:
    """Whether a Packer stores values of this type by itself, exactly."""
    plain = (type(None), bool, str, int, float, list, tuple, dict, set, frozenset)
    return kind in plain or kind in _SCALARS


def _plain(value: Any) -> Any:
    """The text or number that `value` is meant as."""
    kind = type(value)
    if isinstance(value, Enum) and isinstance(value, str | int):
        return value.value
    if issubclass(kind, str) and hasattr(kind, "__html__"):
        return str.__str__(value)
    raise Refused(
        f"is of type {kind.__name__}. Pass an id or plain data, or give it an outbox.codec()"
    )


def resolve(value: Any, make: Callable[[str, Any], Any]) -> Any:
    """`value` with each Reference replaced by what `make` gives for it, the innermost first."""
    kind = type(value)
    if kind is Reference:
        return make(value.tag, resolve(value.value, make))
    if kind is dict:
        return {resolve(key, make): resolve(item, make) for key, item in value.items()}
    if kind in (list, tuple, set, frozenset):
        return kind([resolve(item, make) for item in value])
    return value


def _step(key: object) -> str:
    # The path reaches the log, so it names only keys that look like field names.
    return f"[{key!r}]" if isinstance(key, str) and key.isidentifier() else "[...]"


def tagged(tag: str, value: object) -> dict[str, object]:
    return {"$": tag, "v": value}


def _pack_clock(value: datetime | time) -> list[Any]:
    zone = value.tzinfo
    key = zone.key if type(zone) is ZoneInfo else None
    if not (zone is None or key or type(zone) is timezone):
        raise Refused(f"has a {type(zone).__name__} time zone. Use zoneinfo or datetime.timezone")
    return [value.isoformat(), key, value.fold]


def _unpack_clock(kind: Any, text: str, key: str | None, fold: int) -> Any:
    value = kind.fromisoformat(text)
    return value.replace(tzinfo=ZoneInfo(key) if key else value.tzinfo, fold=fold)


_SCALARS: dict[type, tuple[str, Callable[[Any], object]]] = {
    bytes: ("bytes", lambda value: base64.b64encode(value).decode()),
    Decimal: ("decimal", str),
    UUID: ("uuid", str),
    date: ("date", date.isoformat),
    datetime: ("datetime", _pack_clock),
    time: ("time", _pack_clock),
    timedelta: ("timedelta", lambda value: [value.days, value.seconds, value.microseconds]),
}

TAGS: dict[str, Callable[[Any], object]] = {
    "int": lambda text: int(text, 16),
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "bytes": lambda text: base64.b64decode(text, validate=True),
    "decimal": Decimal,
    "uuid": UUID,
    "date": date.fromisoformat,
    "datetime": lambda parts: _unpack_clock(datetime, *parts),
    "time": lambda parts: _unpack_clock(time, *parts),
    "timedelta": lambda parts: timedelta(*parts),
}
