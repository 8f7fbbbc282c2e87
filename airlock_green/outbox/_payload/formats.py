"""How a call is written as a payload, and read back. docs/reference/outbox-format.md has more."""

from __future__ import annotations

import json
import re
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..._core import Intent, metadata_of
from ..._errors import Refusal
from .encryption import Encryption, is_encrypted
from .values import TAGS, Packer, Reference, Refused, tagged

FORMATS = (1, 2, 3)
#: The last key of a payload. Only the database's clock can give it, after the rest is encrypted.
_NOT_AFTER = re.compile(r',"not_after":([0-9.e+]+)}\Z')
_REFERENCES = ("codec", "model", "queue")


@dataclass(slots=True)
class Extras:
    """What a row holds beside the call itself."""

    #: The library's carried values, which an effect can do without.
    hints: Mapping[str, Any] = field(default_factory=dict)
    #: The values of the app's own carriers.
    carried: Mapping[str, Any] = field(default_factory=dict)
    #: The `once` key. Format 3 only says that there is one, which is read as "".
    once: str | None = None
    #: For a task that goes by a queue's name: how to find it.
    queue: Mapping[str, Any] | None = None
    #: For a queue's own call, such as ``.delay()``: the note of the runner that finishes it.
    held: Mapping[str, Any] | None = None


@dataclass(slots=True)
class Call:
    """A payload, read. From format 2 on, its values may hold References."""

    task: str
    #: False if its values are ready to use as they are.
    may_hold_references: bool
    args: list[Any]
    kwargs: dict[str, Any]
    options: dict[str, Any]
    name: str | None
    origin: str | None
    extras: Extras
    #: Seconds since 1970 by the database's clock, after which the effect must not start.
    not_after: float | None = None


def encode(
    intent: Intent,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    options: dict[str, Any] | None = None,
    extras: Extras | None = None,
    packer: Packer | None = None,
    needs_format_3: bool = False,
) -> str:
    """The payload as plain text, in the oldest format that can hold it."""
    packer, extras = packer or Packer(), extras or Extras()
    try:
        payload = _pack_call(intent, args, kwargs, options, packer)
        more = _pack_extras(extras, packer, needs_format_3)
    except Refused as refused:
        raise Refusal(
            f"The outbox cannot store {intent.name}: {refused.path} {refused.why}."
        ) from refused.__cause__
    if needs_format_3 or packer.needs_format_2 or _need_format_2(extras):
        payload = {"format": 3 if needs_format_3 else 2, **payload, **more}
    elif more:
        # A reader of format 1 refuses a key that it does not know, except in a tagged value.
        pairs = packer.pack("", list(map(list, options.items())), -2) if options else []
        payload["options"] = {**tagged("dict", pairs), "hints": {}, **more}
    return _dumps(payload)


def _pack_call(
    intent: Intent,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    options: dict[str, Any] | None,
    packer: Packer,
) -> dict[str, Any]:
    metadata, packed = metadata_of(intent), {}
    if args:
        packed["args"] = packer.pack("args", list(args), -1)
    if kwargs:
        packed["kwargs"] = packer.pack("kwargs", kwargs, -1)
    packer.takes_models = False  # The rest is read before the effect has a session.
    if options:
        packed["options"] = packer.pack("_dispatch_options", options, -1)
    if metadata.name is not None:
        packed["name"] = metadata.name
    if metadata.origin is not None:
        packed["origin"] = packer.pack("_origin", metadata.origin)
    return packed


def _pack_extras(extras: Extras, packer: Packer, hides_key: bool) -> dict[str, Any]:
    packed: dict[str, Any] = {}
    if extras.hints:
        packed["hints"] = packer.pack("the carried values", dict(extras.hints), -2)
    if extras.carried:
        packed["carried"] = packer.pack_carried(extras.carried)
    if extras.once:
        packed["once"] = True if hides_key else extras.once
    if extras.queue:
        packed["queue"] = packer.pack("the task", extras.queue, -1)
    if extras.held:
        packed["held"] = extras.held
    return packed


def _need_format_2(extras: Extras) -> bool:
    # A reader of format 1 publishes Celery's held calls, but would run RQ's itself.
    is_held_by_another = extras.held is not None and extras.held["by"] != "celery"
    return bool(extras.carried or extras.queue or extras.once) or is_held_by_another


def with_not_after(payload: str, moment: float) -> str:
    """Add the option to a payload of format 3, which may be encrypted."""
    return f'{payload[:-1]},"not_after":{moment!r}}}'


def _without_not_after(payload: str) -> tuple[str, float | None]:
    found = _NOT_AFTER.search(payload, max(len(payload) - 50, 0))
    if found is None:
        return payload, None
    return payload[: found.start()] + "}", float(found[1])


def format_of(payload: str) -> int:
    for version in FORMATS[1:]:
        if payload.startswith(f'{{"format":{version}'):
            return version
    return 1


def decode(
    task: str, text: str | bytes, version: int = 1, encryption: Encryption | None = None
) -> Call:
    """Read a payload, and run none of the app's code.

    Raises `NotDeliverableYet` if its key is missing, and any other Exception if it is corrupt.
    """
    if isinstance(text, bytes):
        text = text.decode()
    not_after = None
    if version >= 3:
        text, not_after = _without_not_after(text)
        text = (encryption or Encryption()).decrypt(text)
    payload = _decoders[version].decode(text)
    take = payload.pop
    args, kwargs, options = take("args", []), take("kwargs", {}), take("options", {})
    is_whole = type(args) is list and type(kwargs) is dict and isinstance(options, dict)
    if version >= 2:
        extras = _take_extras(payload)
        kinds = {type(extras.carried), type(extras.queue), type(extras.held)}
        is_whole &= take("format", None) == version and kinds == {dict}
    elif type(options) is _Hinted:
        extras = Extras(hints=options.hints, held=options.held)
    else:
        extras = Extras()
    name, origin = take("name", None), take("origin", None)
    if payload or not is_whole or type(extras.hints) is not dict:
        raise ValueError(f"the payload does not have the shape of format {version}")
    may_hold_references = version >= 2 and '"$"' in text  # Each is a tagged value.
    return Call(task, may_hold_references, args, kwargs, options, name, origin, extras, not_after)


def _take_extras(payload: dict[str, Any]) -> Extras:
    take = payload.pop
    once = take("once", None)
    return Extras(
        hints=take("hints", {}),
        carried=take("carried", {}),
        once="" if once is True else once,
        queue=take("queue", {}),
        held=take("held", {}),
    )


def show_arguments(text: str | bytes, encryption: Encryption | None = None) -> str:
    """The arguments of a payload, for people to read."""
    text = text if isinstance(text, str) else text.decode(errors="replace")
    try:
        call = decode("", text, format_of(text), encryption)
        parts = [*map(_show, call.args), *(f"{k}={_show(v)}" for k, v in call.kwargs.items())]
    except Exception:
        parts = ["<encrypted>" if is_encrypted(text) else text]
    return ", ".join(parts)[:2000]


class _Shown(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxstring = self.maxother = 500
        self.maxlist = self.maxtuple = self.maxdict = self.maxset = self.maxfrozenset = 50

    def repr_Reference(self, reference: Reference, level: int) -> str:
        return f"<{reference.value[0]} {self.repr1(reference.value[-1], level - 1)}>"


class _Hinted(dict[str, Any]):
    hints: dict[str, Any]
    held: dict[str, Any] | None


def _untag(tags: Mapping[str, Callable[[Any], object]], found: dict[str, Any]) -> object:
    if "$" not in found:
        return found
    if "hints" not in found:
        value = tags[found["$"]](found["v"])
        if isinstance(value, Reference):
            value.origin = found.get("origin")
        return value
    options = _Hinted(found["v"])
    options.hints, options.held = found["hints"], found.get("held")
    return options


_show = _Shown().repr
_dumps = json.JSONEncoder(separators=(",", ":")).encode
_TAGS_OF_2: dict[str, Callable[[Any], object]] = {
    **TAGS,
    "set": set,
    "frozenset": frozenset,
    **{tag: partial(Reference, tag) for tag in _REFERENCES},
}
_decoders = {
    version: json.JSONDecoder(object_hook=partial(_untag, tags))
    for version, tags in ((1, TAGS), (2, _TAGS_OF_2), (3, _TAGS_OF_2))
}
