"""Values as JSON, in which each comes back exactly, or is refused.

A value that JSON lacks is written as ``{"$": tag, "v": value}``. Types are matched exactly, since
a subclass would come back as its base.
"""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from ...db._models import as_plain_collection

MAX_DEPTH = 64
_SURROGATE = re.compile("[\ud800-\udfff]")
#: The classes of Flask-Babel, speaklater, Babel and Django that stand for text not yet made.
_LAZY = {"LazyString", "_LazyString", "LazyProxy", "__proxy__"}
#: What the names of carried values start with, where they are attributes of Flask's ``g``.
_OF_G = "g."


class Refused(Exception):
    """A value cannot be stored. `path` says where it stands, and `why` goes on from there."""

    def __init__(self, why: str) -> None:
        self.why = why
        self.path = ""

    def add_step(self, step: str) -> None:
        self.path = (step + self.path)[:200]


@dataclass(slots=True, eq=False)
class Reference:
    """A value that only the app can make: by a codec, from a model's key, or with a queue."""

    tag: str
    value: Any
    #: Where a model's row is. It stands beside the value, where older relays ignore it.
    origin: dict[str, Any] | None = None


class Packer:
    """Packs the values of one payload. `refer` is asked about each of a type that it lacks."""

    def __init__(self, refer: Callable[[Any], Reference | None] = lambda value: None) -> None:
        self._refer = refer
        self.needs_format_2 = False
        self.takes_models = True
        #: Whether it has met a list, a dict or a set, or a `Reference`. Those may change later.
        self.has_containers = self.has_references = False
        #: What each lazy string said, and what each relationship's collection held, by its id.
        self.texts: dict[int, object] = {}

    def pack(self, step: str, value: object, depth: int = 0) -> Any:
        """A `depth` below 0 is for a container of the library's own, around the app's values."""
        try:
            return self._pack(value, depth)
        except Refused as refused:
            refused.add_step(step)
            raise

    def pack_carried(self, carried: Mapping[str, Any]) -> Any:
        """Only the attributes of ``g`` may hold models. The rest is read before any session."""
        packed = {}
        for name, value in carried.items():
            self.takes_models = name.startswith(_OF_G)
            packed[name] = self.pack(f"the carried value {name}", value)
        self.takes_models = False
        return tagged("dict", list(map(list, packed.items()))) if "$" in packed else packed

    def _pack(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if value is None or kind is bool or (kind is str and value.isascii()):
            return value
        if kind in _SCALAR_TYPES:
            return _pack_scalar(value, kind)
        if depth >= MAX_DEPTH:
            raise Refused(f"contains itself, or is nested more than {MAX_DEPTH} deep")
        self.has_containers |= depth >= 0 and kind in (list, dict, set)
        if kind is dict:
            return self._pack_dict(value, depth + 1)
        if kind in (list, tuple, set, frozenset):
            return self._pack_items(value, kind, depth + 1)
        return self._pack_object(value, kind, depth + 1)

    def _pack_items(self, items: Iterable[Any], kind: type, depth: int) -> Any:
        packed: list[Any] = []
        try:
            for item in items:
                packed.append(self._pack(item, depth))
        except Refused as refused:
            refused.add_step(f"[{len(packed)}]")
            raise
        self.needs_format_2 |= kind in (set, frozenset)
        return packed if kind is list else tagged(kind.__name__, packed)

    def _pack_object(self, value: Any, kind: type, depth: int) -> Any:
        reference = self._refer(value)
        if reference is not None:
            return self._pack_reference(reference, kind, depth)
        content = _content_now(value)
        if content is value:
            return self._pack(_plain(value), depth)
        self.texts[id(value)] = content
        return self._pack(content, depth)

    def _pack_reference(self, reference: Reference, kind: type, depth: int) -> Any:
        self.needs_format_2 = self.has_references = True
        if reference.tag != "model":
            return tagged(reference.tag, self._pack(reference.value, depth))
        if not self.takes_models:
            raise Refused(f"is of type {kind.__name__}. A model can only be an argument")
        try:
            packed = tagged("model", self._pack(reference.value, depth))
        except Refused as refused:
            raise Refused(f"is of type {kind.__name__}, and its key {refused.why}") from None
        return {**packed, "origin": self.pack(" (its origin)", reference.origin, depth)}

    def _pack_dict(self, value: dict[Any, Any], depth: int) -> Any:
        pairs, is_plain = [], True
        for key, item in value.items():
            is_name = type(key) is str and key.isascii()
            packed_key = key if is_name else self.pack(" (a key)", key, depth)
            is_plain = is_plain and type(packed_key) is str and packed_key != "$"
            try:
                pairs.append([packed_key, self._pack(item, depth)])
            except Refused as refused:
                refused.add_step(_step(key))
                raise
        return dict(pairs) if is_plain else tagged("dict", pairs)


def _pack_scalar(value: Any, kind: type) -> Any:
    if kind is str:
        if _SURROGATE.search(value):
            raise Refused("holds a lone surrogate, which is not text. Pass bytes")
        return value
    if kind is int:  # Python refuses to print very long numbers in decimal.
        return value if value.bit_length() < 64 else tagged("int", hex(value))
    if kind is float:
        return value if math.isfinite(value) else tagged("float", repr(value))
    tag, pack = _SCALARS[kind]
    return tagged(tag, pack(value))


def is_built_in(kind: type) -> bool:
    """Whether a Packer stores values of this type by itself, exactly."""
    return kind in _SCALAR_TYPES or kind in (type(None), bool, list, tuple, dict, set, frozenset)


def _content_now(value: Any) -> Any:
    """What a lazy string says, or a relationship's collection holds. Others stay as they are."""
    kind = type(value)
    if any(base.__name__ in _LAZY for base in kind.__mro__):
        return value.value if kind.__name__ == "LazyProxy" else str(value)
    return as_plain_collection(value)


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


def resolve(value: Any, make: Callable[[Reference], Any]) -> Any:
    """`value` with each Reference replaced by what `make` gives for it, the innermost first."""
    kind = type(value)
    if kind is Reference:
        return make(Reference(value.tag, resolve(value.value, make), resolve(value.origin, make)))
    if kind is dict:
        return {resolve(key, make): resolve(item, make) for key, item in value.items()}
    if kind in (list, tuple, set, frozenset):
        return kind([resolve(item, make) for item in value])
    return value


def holds_a_model(value: Any) -> bool:
    """Whether `value`, as it was read from a row, has a Reference to a model anywhere in it."""
    tags = set()
    resolve(value, lambda reference: tags.add(reference.tag))
    return "model" in tags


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
_SCALAR_TYPES = {str, int, float, *_SCALARS}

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
