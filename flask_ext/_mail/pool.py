"""The SMTP connections of a process: how many there are, their reuse, and when none is opened.

A mail takes a turn on a connection to its server. In a relay, the connection then stays open for
the next mail of the same account. Once the server has refused a relay, that opens one connection at
a time, after growing pauses.
"""

from __future__ import annotations

import smtplib
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from flask import Flask, current_app

from airlock_green._greenlets.hub import hub_will_run, is_patched
from airlock_green._process import PerProcess
from airlock_green.outbox import GiveUp
from airlock_green.outbox._relay.attempt import Attempt

from . import smtp
from .rendering import RenderedMail

#: The defaults of ``AIRLOCK_MAIL_CONNECTIONS`` and ``MAIL_MAX_EMAILS``.
CONNECTIONS, _MAILS_PER_CONNECTION = 10, 100
#: The seconds after which a connection without work is closed.
_IDLE = 3.0
#: The seconds between tries at a server that refuses. They double from the first to the longest.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0
#: The seconds that a mail waits for its turn.
_TIMEOUT_FOR_A_TURN = 300


def most_connections(app: Flask) -> int:
    settings = app.extensions.get("airlock")
    return CONNECTIONS if settings is None else int(settings.mail_connections)


def number_in_config(key: str) -> float | None:
    """A mail library may ignore a setting that is no positive number, so that stops no mail."""
    try:
        number = float(current_app.config[key])
    except (KeyError, TypeError, ValueError):
        return None
    return number if number > 0 else None


class ServerUnavailable(Exception):
    """The server has refused this relay, which will not ask again for `seconds`."""

    def __init__(self, why: str, seconds: float) -> None:
        super().__init__(why)
        self.seconds = seconds
        #: Whether it was this mail that asked.
        self.was_probe = False


def send(account: smtp.Account, mail: RenderedMail, attempt: Attempt | None) -> smtp.Refusals:
    """Send `mail` for the current app. `attempt` is None unless a relay is sending its row."""
    server = _servers.get().setdefault(account.server, _Server())
    if attempt is None:
        with server.turn(account, None, time.monotonic() + _TIMEOUT_FOR_A_TURN) as connection:
            connection.open()
            return smtp.transfer(connection, mail)
    sender = _Sender(account, server)
    if account.has_own_connect and attempt.call and attempt.call.extras.carried:
        sender.keeps_connections = False  # It may connect to the server of this mail's tenant.
    else:
        sender = attempt.resources.get(_RelaySenders).by_account.setdefault(account, sender)
    return sender.send(mail, attempt)


class _Connection(smtp.Connection):
    def __init__(self, account: smtp.Account, sender: _Sender | None) -> None:
        super().__init__(account, is_in_a_relay=sender is not None)
        self.sender = sender
        self.idle_since = 0.0


class _Server:
    """All the connections of this process to one server, whichever relay or app has opened them."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        #: Those that someone is opening, using or closing.
        self._busy: list[_Connection] = []
        #: The longest idle first.
        self._idle: list[_Connection] = []

    def open_ones_of(self, sender: _Sender) -> int:
        with self._changed:
            everyone = self._busy + self._idle
        return sum(each.sender is sender and each.host is not None for each in everyone)

    @contextmanager
    def turn(
        self, account: smtp.Account, sender: _Sender | None, deadline: float
    ) -> Iterator[_Connection]:
        """Wait for an idle connection of `sender`, or for leave to open the one that this gives."""
        most = most_connections(current_app)
        with self._changed:
            while (connection := self._find(account, sender, most)) is None:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"All the connections to {account.server} stayed busy")
                self._changed.wait(_FIRST_PAUSE)  # Nobody tells of the end of a pause.
            self._busy.append(connection)
            in_the_way = self._idle.pop(0) if self._idle and self._count() > most else None
        try:
            if in_the_way is not None:
                in_the_way.hang_up()
            yield connection
        finally:
            self._give_back(connection)

    def _count(self) -> int:
        return len(self._busy) + len(self._idle)

    def _find(self, account: smtp.Account, sender: _Sender | None, most: int) -> _Connection | None:
        for connection in reversed(self._idle):
            if connection.sender is sender:
                self._idle.remove(connection)
                return connection
        if len(self._busy) >= most:
            return None
        if sender is None or sender.may_open(
            [each for each in self._busy if each.sender is sender]
        ):
            return _Connection(account, sender)
        return None

    def _give_back(self, connection: _Connection) -> None:
        try:
            if connection.sender is None or not connection.sender.keeps_connections:
                connection.hang_up()
        finally:
            with self._changed:
                self._busy.remove(connection)
                if connection.host is not None:
                    connection.idle_since = time.monotonic()
                    self._idle.append(connection)
                self._changed.notify_all()

    def close_idle(self, sender: _Sender, seconds: float) -> None:
        """Close the connections of `sender` that have been idle for so long."""
        with self._changed:
            since = time.monotonic() - seconds
            old = [
                each for each in self._idle if each.sender is sender and each.idle_since <= since
            ]
            self._idle = [each for each in self._idle if each not in old]
            self._busy += old
        try:
            for connection in old:
                if not connection.hang_up():  # The others would wait for an answer in vain too.
                    break
        finally:
            for connection in old:
                connection.close()
                self._give_back(connection)


_servers: PerProcess[dict[str, _Server]] = PerProcess(dict)


class _Sender:
    """Sends the mails of one account in one relay, and remembers whether the server refuses it."""

    def __init__(self, account: smtp.Account, server: _Server) -> None:
        self._account = account
        self._server = server
        # A socket of gevent's works only in the thread that made it, and a relay's threads vary.
        self.keeps_connections = hub_will_run() or not is_patched()
        #: What the server said, until it has let a new connection in again.
        self._refusal: str | None = None
        #: Whether other connections were open then, so that it may only have been one too many.
        self._was_one_too_many = False
        self._pause = self._next_try = 0.0

    def send(self, mail: RenderedMail, attempt: Attempt) -> smtp.Refusals:
        deadline, has_probed = time.monotonic() + _TIMEOUT_FOR_A_TURN, False
        try:
            while True:
                with self._server.turn(self._account, self, deadline) as connection:
                    refusals = self._send_on_old(connection, mail, attempt)
                    if refusals is not None:
                        return refusals
                    if self._open(connection):
                        return self._transfer(connection, mail, attempt)
                has_probed = True  # A connection that is open already may yet take the mail.
        except ServerUnavailable as error:
            error.was_probe = has_probed
            raise

    def may_open(self, busy: Sequence[_Connection]) -> bool:
        """Whether to open a connection beside these. Raises if none is worth waiting for."""
        wait = self._next_try - time.monotonic()
        if self._refusal is None:
            # The first goes alone, so that a wrong password costs one login and not ten.
            opening = sum(each.host is None for each in busy)
            return opening <= 2 * (len(busy) - opening)
        if wait <= 0 or (self._was_one_too_many and not busy):
            return all(each.host is not None for each in busy)
        if not busy:
            raise ServerUnavailable(self._refusal, wait)
        return False

    def _send_on_old(
        self, connection: _Connection, mail: RenderedMail, attempt: Attempt
    ) -> smtp.Refusals | None:
        """Returns None, and hangs up, if the mail needs a new connection."""
        most = number_in_config("MAIL_MAX_EMAILS") or _MAILS_PER_CONNECTION
        if connection.host is not None and connection.mails < most:
            has_worked = connection.has_sent_message
            try:
                return self._transfer(connection, mail, attempt, is_old=True)
            except OSError as error:
                # A server ends a session by hanging up, or by refusing the start of the next mail.
                is_tired = has_worked and isinstance(error, smtplib.SMTPSenderRefused)
                if connection.has_sent_message or not (is_tired or connection.host is None):
                    raise
        connection.hang_up()
        return None

    def _open(self, connection: _Connection) -> bool:
        try:
            connection.open()
        except Exception as error:
            self._note_refusal(error)
            return False
        if time.monotonic() >= self._next_try:
            self._refusal = None
        return True

    def _transfer(
        self, connection: _Connection, mail: RenderedMail, attempt: Attempt, is_old: bool = False
    ) -> smtp.Refusals:
        if attempt.is_too_late():
            raise GiveUp("The mail's not_after passed while it waited for a connection")
        try:
            refusals = smtp.transfer(connection, mail)
        except OSError as error:
            if smtp.refuses_every_mail(error):
                connection.hang_up()
                if connection.has_sent_message or not is_old:  # Else a new connection will tell.
                    self._note_refusal(error)
            raise
        if self._refusal is None:
            self._pause = 0.0
        return refusals

    def _note_refusal(self, error: Exception) -> None:
        self._refusal = smtp.describe_failure(error)
        self._was_one_too_many = self._server.open_ones_of(self) > 0
        now = time.monotonic()
        if now >= self._next_try:  # Connections that are refused together count once.
            self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)
            self._next_try = now + self._pause

    def close_idle(self, seconds: float) -> None:
        self._server.close_idle(self, seconds)


class _RelaySenders:
    """The senders of one relay. It is one of that relay's resources."""

    def __init__(self) -> None:
        self.by_account: dict[smtp.Account, _Sender] = {}

    def close_idle(self) -> None:
        for sender in list(self.by_account.values()):
            sender.close_idle(_IDLE)

    def close(self) -> None:
        for sender in list(self.by_account.values()):
            sender.keeps_connections = False  # A mail on a thread may outlast its relay.
            sender.close_idle(0)
