"""Encrypting whole payloads, with keys that can be rotated."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..._validation import needs_extra
from .._delivery import NotDeliverableYet

if TYPE_CHECKING:
    from cryptography.fernet import Fernet, MultiFernet

# An encrypted payload is a JSON object as well, so that it says which format it has.
_START, _END = '{"format":3,"encrypted":"', '"}'


class Encryption:
    """The keys of one outbox. Without any, payloads are stored as plain text."""

    def __init__(self) -> None:
        self._fernet: MultiFernet | None = None

    @property
    def is_on(self) -> bool:
        return self._fernet is not None

    def use(self, keys: Iterable[str | bytes]) -> None:
        """From here on, encrypt with the first of `keys` and decrypt with any of them."""
        with needs_extra("encryption"):
            from cryptography.fernet import MultiFernet

        # The errors never show a key, since they end up in logs.
        if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
            raise TypeError("The outbox's keys must be a list of Fernet keys, such as [new, old]")
        fernets = [_read_key(number, key) for number, key in enumerate(keys, start=1)]
        if not fernets:
            raise ValueError("The outbox's list of keys is empty. Leave it out to encrypt nothing")
        self._fernet = MultiFernet(fernets)

    def encrypt(self, payload: str) -> str:
        if self._fernet is None:
            return payload
        return _START + self._fernet.encrypt(payload.encode()).decode() + _END

    def decrypt(self, payload: str) -> str:
        """Return a plain payload as it is. Raises `NotDeliverableYet` if its key is missing."""
        if not is_encrypted(payload):
            return payload
        if self._fernet is None:
            raise NotDeliverableYet("The row is encrypted, and this relay has no keys")
        from cryptography.fernet import InvalidToken

        token = payload.removeprefix(_START).removesuffix(_END)
        try:
            return self._fernet.decrypt(token.encode()).decode()
        except InvalidToken:
            # Fernet cannot tell a wrong key from a damaged token, and a key may yet be deployed.
            raise NotDeliverableYet(
                "The row is encrypted, and no key of this relay opens it"
            ) from None


def is_encrypted(payload: str) -> bool:
    return payload.startswith(_START)


def _read_key(number: int, key: str | bytes) -> Fernet:
    from cryptography.fernet import Fernet

    try:
        return Fernet(key)
    except (TypeError, ValueError):
        raise ValueError(
            f"The outbox's key number {number} is not a Fernet key. Make one with "
            f"cryptography.fernet.Fernet.generate_key()"
        ) from None
