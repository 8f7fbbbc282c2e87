"""A loopback proxy in front of a test's database, which counts traffic and causes faults."""

from __future__ import annotations

import socket
import struct
import threading
from contextlib import suppress
from typing import Literal, Self

from sqlalchemy.engine import make_url

from .servers import HOST

Fault = Literal["reset", "silence"]


class _Connection:
    def __init__(self, client: socket.socket, server: socket.socket) -> None:
        self.client, self.server = client, server
        self.is_silent = self.is_closed = self.awaits_answer = False
        self.round_trips = 0
        for each in (client, server):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def count(self, source: socket.socket) -> None:
        """A round trip begins when the client sends, and ends when the server does."""
        self.round_trips += source is self.client and not self.awaits_answer
        self.awaits_answer = source is self.client

    def suffer(self, fault: Fault) -> None:
        if fault == "silence":
            self.is_silent = True
            return
        with suppress(OSError):
            self.client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.shut_down()

    def shut_down(self) -> None:
        self.is_closed = True
        for each in (self.client, self.server):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)


class Proxy:
    """A silent connection passes nothing on, not even its end, as when a network drops packets."""

    def __init__(self, url: str) -> None:
        behind = make_url(url)
        self._server_address = behind.host, behind.port
        self._listener = socket.create_server((HOST, 0))
        front = behind.set(host=HOST, port=self._listener.getsockname()[1])
        if front.get_backend_name() == "mysql":  # Under TLS it could not see the words.
            front = front.update_query_dict({"ssl_disabled": "true"})
        self.url = front.render_as_string(False)
        self._connections: list[_Connection] = []
        self._trap: tuple[bytes, Fault] | None = None
        #: Whether the fault of `cause_at` has happened.
        self.has_struck = False
        #: Whether new connections are silent from their start.
        self.is_silent = False
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def open_connections(self) -> int:
        return sum(not each.is_closed for each in list(self._connections))

    @property
    def round_trips(self) -> int:
        return sum(each.round_trips for each in list(self._connections))

    def cause(self, fault: Fault) -> None:
        """Let the fault happen to each connection that is open."""
        for connection in list(self._connections):
            connection.suffer(fault)

    def cause_at(self, words: bytes, fault: Fault) -> None:
        """Let the fault happen to the first connection whose client sends these words."""
        self._trap = words, fault

    def _accept(self) -> None:
        while True:
            try:
                client, _ = self._listener.accept()
            except OSError:
                return
            try:
                connection = _Connection(client, socket.create_connection(self._server_address))
            except OSError:  # The database is down.
                client.close()
                continue
            connection.is_silent = self.is_silent
            self._connections.append(connection)
            for ends in ((client, connection.server), (connection.server, client)):
                threading.Thread(target=self._pump, args=(connection, *ends), daemon=True).start()

    def _pump(self, connection: _Connection, source: socket.socket, target: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(65536):
                connection.count(source)
                trap = self._trap
                if trap and source is connection.client and trap[0] in data:
                    self._trap, self.has_struck = None, True
                    connection.suffer(trap[1])
                if not connection.is_silent:
                    target.sendall(data)
        if not connection.is_silent:
            connection.shut_down()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        for connection in self._connections:
            connection.shut_down()
            connection.client.close()
            connection.server.close()
