"""The payload of format 1: JSON in which every value comes back exactly, or is refused.

A value that JSON lacks is written as ``{"$": tag, "v": value}``. Types are matched exactly, since
a subclass would come back as its base.
"""

from __future__ import annotations

import base64
import json
import math
import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from .._core.errors import UsageError
from .._core.intent import Intent, details

MAX_DEPTH = 64
_SURROGATE = re.compile("[\ud800-\udfff]")


class _Refused(Exception):
    def __init__(self, why: str) -> None:
        self.why = why
        self.path = ""


def encode(intent: Intent, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    try:
        payload = {
            "args": [_pack_at(f"args[{n}]", value, 0) for n, value in enumerate(args)],
            "kwargs": _pack_at("kwargs", kwargs, -1),
            "options": _pack_at("_dispatch_options", intent.dispatch_options, -1),
            "name": details(intent).name,
            "origin": _pack_at("_origin", intent.origin, 0),
        }
    except _Refused as refused:
        raise UsageError(
            f"The outbox cannot store {intent.name}: {refused.path} {refused.why}."
        ) from None
    present = {key: value for key, value in payload.items() if value not in (None, [], {})}
    return json.dumps(present, separators=(",", ":"))


def decode(task: Callable[..., Any], text: str | bytes) -> Intent:
    """Raises some Exception if the payload is corrupt."""
    payload = _decoder.decode(text if isinstance(text, str) else text.decode())
    args, kwargs = payload.pop("args", []), payload.pop("kwargs", {})
    intent = Intent(task, args, kwargs, payload.pop("origin", None), payload.pop("options", None))
    details(intent).name = payload.pop("name", None)
    if payload or type(args) is not list or type(kwargs) is not dict:
        raise ValueError("the payload does not have the shape of format 1")
    return intent


def _pack_at(step: str, value: object, depth: int) -> Any:
    try:
        return _pack(value, depth)
    except _Refused as refused:
        refused.path = (step + refused.path)[:200]
        raise


def _pack(value: Any, depth: int) -> Any:
    kind = type(value)
    if value is None or kind is bool:
        return value
    if kind is str:
        if not value.isascii() and _SURROGATE.search(value):
            raise _Refused("holds a lone surrogate, which is not text. Pass bytes")
        return value
    if kind is int:  # Python refuses to print very long numbers in decimal.
        return value if value.bit_length() < 64 else _tagged("int", hex(value))
    if kind is float:
        return value if math.isfinite(value) else _tagged("float", repr(value))
    if kind in _SCALARS:
        tag, pack = _SCALARS[kind]
        return _tagged(tag, pack(value))
    if kind not in (list, tuple, dict):
        raise _Refused(f"is of type {kind.__name__}. Pass an id or plain data")
    if depth >= MAX_DEPTH:
        raise _Refused(f"contains itself, or is nested more than {MAX_DEPTH} deep")
    if kind is dict:
        pairs = [
            [_pack_at(" (a key)", key, depth + 1), _pack_at(_step(key), item, depth + 1)]
            for key, item in value.items()
        ]
        plain = "$" not in value and all(type(key) is str for key in value)
        return dict(pairs) if plain else _tagged("dict", pairs)
    items = [_pack_at(f"[{n}]", item, depth + 1) for n, item in enumerate(value)]
    return items if kind is list else _tagged("tuple", items)


def _step(key: object) -> str:
    # The path reaches the log, so it names only keys that look like field names.
    return f"[{key!r}]" if isinstance(key, str) and key.isidentifier() else "[...]"


def _tagged(tag: str, value: object) -> dict[str, object]:
    return {"$": tag, "v": value}


def _pack_clock(value: datetime | time) -> list[Any]:
    zone = value.tzinfo
    key = zone.key if type(zone) is ZoneInfo else None
    if not (zone is None or key or type(zone) is timezone):
        raise _Refused(f"has a {type(zone).__name__} time zone. Use zoneinfo or datetime.timezone")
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

_TAGS: dict[str, Callable[[Any], object]] = {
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

_decoder = json.JSONDecoder(object_hook=lambda o: _TAGS[o["$"]](o["v"]) if "$" in o else o)
