"""What the library's own tasks keep from one effect to the next, such as SMTP connections."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Protocol, Self, TypeVar

import gevent

from ..._greenlets.forks import not_in_forks

#: Seconds between the looks for what has been idle for too long.
_LOOK_EVERY = 1.0


class Resource(Protocol):
    def close_idle(self) -> None: ...

    def close(self) -> None: ...


R = TypeVar("R", bound=Resource)


class RelayResources:
    """A ``with`` block around the life of one relay, which closes the resources that it holds."""

    def __init__(self) -> None:
        self._by_key: dict[Hashable, Any] = {}

    def setdefault(self, key: Hashable, new: R) -> R:
        resource: R = self._by_key.setdefault(key, new)
        return resource

    def __enter__(self) -> Self:
        self._closer = gevent.spawn(self._keep_closing_idle)
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._closer.kill()
        for resource in list(self._by_key.values()):
            resource.close()

    @not_in_forks()
    def _keep_closing_idle(self) -> None:
        while True:
            gevent.sleep(_LOOK_EVERY)
            for resource in list(self._by_key.values()):
                resource.close_idle()
