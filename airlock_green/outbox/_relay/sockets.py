"""Reaching under a database's driver: to end a wait that it cannot end, and to cut a fork off."""

from __future__ import annotations

import os
import socket
from contextlib import suppress
from typing import Any

from gevent import monkey

from ..._process import call_after_fork

_native_socket = monkey.get_original("socket", "socket")


class DriverSocket:
    """The socket under a driver's connection, by a descriptor of our own.

    The driver may close its descriptor at any time, and that number may then be used again.
    """

    def __init__(self, descriptor: int) -> None:
        self._drivers_descriptor = descriptor
        self._socket: socket.socket = _native_socket(fileno=os.dup(descriptor))
        _open_sockets.add(self)

    @classmethod
    def of(cls, driver: Any) -> DriverSocket | None:
        holder = getattr(driver, "_sock", driver)  # PyMySQL has no fileno().
        try:
            return cls(holder.fileno())
        except (AttributeError, OSError):
            return None

    def shut_down(self) -> None:
        """End any wait on it, in any thread."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        _open_sockets.discard(self)
        self._socket.close()

    def leave_to_parent(self) -> None:
        """In a forked child, give the driver a socket that leads nowhere."""
        with suppress(OSError), _native_socket(socket.AF_UNIX, socket.SOCK_DGRAM) as nowhere:
            if os.path.sameopenfile(self._drivers_descriptor, self._socket.fileno()):
                os.dup2(nowhere.fileno(), self._drivers_descriptor, inheritable=False)
        self.close()


_open_sockets: set[DriverSocket] = set()


def _leave_sockets_to_parent() -> None:
    """A child would keep the parent's connections open after its death, or end them at its own."""
    for each in list(_open_sockets):
        each.leave_to_parent()


call_after_fork(_leave_sockets_to_parent)
