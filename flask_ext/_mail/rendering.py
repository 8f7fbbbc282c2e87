"""A mail as plain data: what goes to the server, and what its message object looked like."""

from __future__ import annotations

import base64
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from airlock_green.outbox._payload.values import Packer, Refused, is_built_in

#: Stands in for an attachment's data, so that a large one is not stored twice.
_IN_CONTENT = "base64_in_content"
_LARGE = 1024


@dataclass(frozen=True)
class RenderedMail:
    """Outbox rows hold these fields under these names, so none may be renamed or removed."""

    sender: str
    recipients: list[str]
    content: bytes
    mail_options: list[str] = field(default_factory=list)
    rcpt_options: list[str] = field(default_factory=list)
    #: Those of the message object, for signals and for back ends that do not speak SMTP.
    attributes: dict[str, Any] = field(default_factory=dict)

    def keep_attributes(self, attributes: Mapping[str, Any], of_library: Collection[str]) -> None:
        """Copy a message's attributes, so that later changes to it have no effect.

        In those of the mail library, an object such as a lazy translation becomes its text, as it
        does in the content. An attribute of the app's own is kept only if an effect's argument
        could hold it without a codec.
        """
        for name, value in attributes.items():
            if name in of_library:
                self.attributes[name] = self._copy(value, str)
            else:
                with suppress(Exception):  # The plain library would not even have looked at it.
                    self.attributes[name] = self._copy(value, _as_an_argument)

    def restored_attributes(self) -> dict[str, Any]:
        """A new copy of the attributes that were kept."""
        return {name: self._restore(value) for name, value in self.attributes.items()}

    def _copy(self, value: Any, convert: Callable[[object], object]) -> Any:
        if isinstance(value, Mapping):
            return {self._copy(k, convert): self._copy(v, convert) for k, v in value.items()}
        if isinstance(value, tuple):
            return tuple(self._copy(item, convert) for item in value)
        if isinstance(value, list | set | frozenset):
            return [self._copy(item, convert) for item in value]
        if isinstance(value, bytes | bytearray | memoryview):
            return self._find_in_content(bytes(value))
        if isinstance(value, str):
            return value.encode(errors="replace").decode()  # No database takes a lone surrogate.
        return value if _is_stored_exactly(value) else self._copy(convert(value), convert)

    def _find_in_content(self, data: bytes) -> Any:
        if len(data) < _LARGE:
            return data
        encoded = base64.encodebytes(data).rstrip().replace(b"\n", b"\r\n")
        start = self.content.find(encoded)
        return data if start < 0 else {_IN_CONTENT: [start, start + len(encoded)]}

    def _restore(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self._restore, value))
        if not isinstance(value, dict):
            return value
        if _IN_CONTENT in value:
            start, end = value[_IN_CONTENT]
            return base64.decodebytes(self.content[start:end])
        return {key: self._restore(item) for key, item in value.items()}


def _is_stored_exactly(value: object) -> bool:
    try:
        Packer().pack("", value)
    except Refused:  # Even a datetime is refused, if its time zone is of another library.
        return False
    return is_built_in(type(value))


def _as_an_argument(value: object) -> object:
    """The text of a lazy string, or the number of an ``IntEnum``. It raises for other objects."""
    packed = Packer().pack("", value)
    if not isinstance(packed, str | int):
        raise Refused("is no plain data")
    return packed


class RecordingSMTP:
    """Takes the place of an ``smtplib.SMTP``, and keeps what a mail library would have sent."""

    def __init__(self) -> None:
        self.mails: list[RenderedMail] = []

    def sendmail(
        self,
        from_addr: str,
        to_addrs: Sequence[str],
        msg: bytes,
        mail_options: Sequence[str] = (),
        rcpt_options: Sequence[str] = (),
    ) -> dict[str, Any]:
        # smtplib does not notice that all recipients were refused if one of them is named twice.
        recipients = list(dict.fromkeys(to_addrs))
        options = list(mail_options), list(rcpt_options)
        self.mails.append(RenderedMail(from_addr, recipients, msg, *options))
        return {}
