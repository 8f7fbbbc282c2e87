"""Hearing of other processes' commits, by PostgreSQL's LISTEN. Without it the relay only polls."""

from __future__ import annotations

import logging
import math
import time
from collections import deque
from contextlib import closing

import gevent
import sqlalchemy as sa
from gevent.event import Event

from .._sql.table import NAME
from .connection import Link, RelayConnection
from .logs import Outage, RelayLog

_LONGEST_RETRY = 30.0
_READABLE = 1


class Listener:
    """Listens on the connection of the relay's loop, while the loop has nothing to send."""

    def __init__(
        self, connection: RelayConnection, wake: Event, log: RelayLog, *, lease: float, is_on: bool
    ) -> None:
        self._connection = connection
        self._wake = wake
        self._log = log
        self._outage = Outage(
            log,
            "The relay cannot listen for commits, and polls meanwhile",
            "The relay listens for commits again",
        )
        #: A LISTEN that fails costs the loop its connection, so the next try is not soon.
        self._retry_after = min(lease / 2, _LONGEST_RETRY)
        self._subscribe_at = -math.inf if is_on else math.inf
        self._subscribed: Link | None = None
        #: The driver puts the notifications here that arrive amid the loop's statements.
        self._notifications: deque[object] = deque(maxlen=1)

    def wait(self, seconds: float) -> bool:
        """Wait for a notification or for `wake`. Returns whether rows may have been stored."""
        link = self._subscribed
        if link is None or link is not self._connection.link:
            if self._connection.is_open and time.monotonic() >= self._subscribe_at:
                self._subscribe()
                return True  # For what was stored while nobody listened.
            self._wake.wait(seconds)
            return False
        if self._has_heard(link):
            return True
        with closing(gevent.get_hub().loop.io(link.driver.fileno(), _READABLE)) as readable:
            readable.start(self._wake.set)
            self._wake.wait(seconds)
        return self._has_heard(link)

    def _subscribe(self) -> None:
        try:
            self._subscribed = self._connection.run(self._listen)
        except sa.exc.SQLAlchemyError as error:
            # The loop meets any other failure too, and warns of it.
            is_silent = isinstance(getattr(error, "orig", None), TimeoutError)
            self._outage.failed(error, logging.WARNING if is_silent else logging.INFO)
            self._subscribe_at = time.monotonic() + self._retry_after
            return
        self._outage.ended()
        if self._subscribed is None:
            self._subscribe_at = math.inf
            message = "The relay is behind a connection pooler, so it finds rows by polling."
            self._log.say(logging.INFO, message)

    def _listen(self, link: Link) -> Link | None:
        if not link.is_direct:
            # LISTEN would stay with one of the pooler's connections, and the notifications would go
            # to whichever client has it next.
            return None
        if hasattr(link.driver, "pgconn"):
            link.driver.add_notify_handler(self._notifications.append)
        else:
            link.driver.notifies = self._notifications
        with link.statements(), closing(link.driver.cursor()) as cursor:
            cursor.execute(f"LISTEN {NAME}")
        return link

    def _has_heard(self, link: Link) -> bool:
        """Read what has arrived. Neither driver waits for more."""
        try:
            if hasattr(link.driver, "pgconn"):
                link.driver.pgconn.consume_input()
                self._notifications.extend(iter(link.driver.pgconn.notifies, None))
            else:
                link.driver.poll()
        except Exception as error:
            self._connection.disconnect()
            raise sa.exc.OperationalError(None, None, error) from error
        has_heard = bool(self._notifications)
        self._notifications.clear()
        return has_heard
