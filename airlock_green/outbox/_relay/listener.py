"""Hearing of other processes' commits, by PostgreSQL's LISTEN. Without it the relay only polls."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

import gevent
import sqlalchemy as sa
from gevent.socket import wait_read

from ..._greenlets.forks import not_in_forks
from .._sql.table import NAME
from .connection import Link, RelayConnection
from .logs import Outage, RelayLog

_LONGEST_SILENCE = 30.0


class Listener:
    def __init__(
        self,
        connection: RelayConnection,
        lease: float,
        log: RelayLog,
        wake: Callable[[], None],
        may_connect: Callable[[], bool],
    ) -> None:
        self._connection = connection
        #: Seconds without a notification, after which it checks that the connection still works.
        self._silence = min(lease / 2, _LONGEST_SILENCE)
        self._log = log
        self._outage = Outage(
            log,
            "The relay cannot listen for commits, and polls meanwhile",
            "The relay listens for commits again",
        )
        self._wake = wake
        #: The loop comes first, where the server has only one connection to give.
        self._may_connect = may_connect

    @contextmanager
    def running(self) -> Iterator[None]:
        greenlet = gevent.spawn(self._keep_listening)
        try:
            yield
        finally:
            greenlet.kill(timeout=0.5)

    @not_in_forks()
    def _keep_listening(self) -> None:
        with closing(self._connection):
            while True:
                try:
                    self._wait_for_the_loop()
                    self._listen()
                except sa.exc.SQLAlchemyError as error:
                    # The loop meets any other failure too, and warns of it.
                    is_silent = isinstance(getattr(error, "orig", None), TimeoutError)
                    self._outage.failed(error, logging.WARNING if is_silent else logging.INFO)
                else:
                    return
                gevent.sleep(1)

    def _wait_for_the_loop(self) -> None:
        while not self._may_connect():
            gevent.sleep(0.02)

    def _listen(self) -> None:
        """Returns only if listening is of no use here."""
        while True:
            descriptor = self._connection.run(_subscribe)
            if descriptor is None:
                message = "The relay is behind a connection pooler, so it finds rows by polling."
                self._log.say(logging.INFO, message)
                return
            self._outage.ended()
            self._wake()  # For what was stored while nobody listened.
            with suppress(TimeoutError):
                while True:
                    wait_read(descriptor, self._silence, TimeoutError())
                    self._wake()
                    self._connection.run(_read_notifications)


def _subscribe(link: Link) -> int | None:
    """Returns the descriptor on which notifications arrive."""
    if not link.is_direct:
        # LISTEN would stay with one of the pooler's connections, and the notifications would go to
        # whichever client has it next.
        return None
    driver: Any = link.driver
    if not driver.autocommit:
        driver.autocommit = True
        if hasattr(driver, "pgconn"):
            driver.add_notify_handler(lambda notification: None)  # Else psycopg keeps each one.
    with closing(driver.cursor()) as cursor:
        cursor.execute(f"LISTEN {NAME}")
    return int(driver.fileno())


def _read_notifications(link: Link) -> None:
    driver = link.driver
    if hasattr(driver, "pgconn"):
        driver.pgconn.consume_input()
        while driver.pgconn.notifies():
            pass
    else:
        driver.poll()
        driver.notifies.clear()
