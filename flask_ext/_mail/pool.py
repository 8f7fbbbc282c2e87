"""The SMTP connections of a process: how many there are, their reuse, and when none is opened.

A mail takes a turn on a connection to its server. In a relay, the connection then stays open for
the next mail of the same account. Once the server has refused a relay, that opens one connection at
a time, after growing pauses.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from flask import Flask, current_app

from airlock_green._greenlets.hub import hub_will_run, is_patched
from airlock_green._process import PerProcess
from airlock_green.outbox import GiveUp, RetryAfter
from airlock_green.outbox._delivery import NotDeliverableYet
from airlock_green.outbox._relay.attempt import Attempt

from .._config import Settings
from . import smtp
from .rendering import RenderedMail

#: The defaults of ``AIRLOCK_MAIL_CONNECTIONS`` and ``MAIL_MAX_EMAILS``.
CONNECTIONS, _MAILS_PER_CONNECTION = Settings.mail_connections, 100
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


def send(account: smtp.Account, mail: RenderedMail, attempt: Attempt | None) -> smtp.Refusals:
    """Send `mail` for the current app. `attempt` is None unless a relay is sending its row."""
    most = most_connections(current_app)
    pool = _pools.get().setdefault((account.server, most), _ConnectionPool(most))
    if attempt is None:
        with pool.turn(None, time.monotonic() + _TIMEOUT_FOR_A_TURN) as connection:
            connection.open(account, is_in_a_relay=False)
            return smtp.transfer(connection, mail)
    mailer = _RelayMailer(account, pool, keeps_connections=False)
    # The app's own way of connecting may choose a server by what this mail carries.
    if not (account.has_own_connect and attempt.call and attempt.call.extras.carried):
        # A socket of gevent's works only in the thread that made it, and a relay's threads vary.
        mailer.keeps_connections = hub_will_run() or not is_patched()
        mailer = attempt.resources.setdefault(account, mailer)
    return mailer.send(mail, attempt)


class _PooledConnection(smtp.Connection):
    #: Whose it is, while it is open or busy. It is None outside a relay.
    mailer: _RelayMailer | None = None
    #: Whether someone is opening, using or closing it.
    is_busy = False
    idle_since = 0.0


class _ConnectionPool:
    """The connections of this process to one server, whichever relay or app opens them."""

    def __init__(self, size: int) -> None:
        self._changed = threading.Condition()
        self._connections = [_PooledConnection() for _ in range(size)]

    def of(self, mailer: _RelayMailer) -> list[_PooledConnection]:
        return [each for each in self._connections if each.mailer is mailer]

    @contextmanager
    def turn(self, mailer: _RelayMailer | None, deadline: float) -> Iterator[smtp.Connection]:
        """Wait for an open connection of `mailer`, or for a closed one that it may open."""
        with self._changed:
            while (connection := self._choose(mailer)) is None:
                if time.monotonic() > deadline:
                    raise TimeoutError("All the connections to the mail server stayed busy")
                self._changed.wait(_FIRST_PAUSE)  # Nobody tells of the end of a pause.
            was_anothers = connection.mailer is not mailer
            connection.mailer, connection.is_busy = mailer, True
        try:
            if was_anothers:
                connection.hang_up()
            yield connection
        finally:
            self._give_back(connection)

    def _choose(self, mailer: _RelayMailer | None) -> _PooledConnection | None:
        free = [each for each in self._connections if not each.is_busy]
        free.sort(key=lambda each: (each.is_open, each.idle_since))
        own = [each for each in free if each.is_open and each.mailer is mailer]
        if own:
            return own[-1]  # The others may then stay idle until they are closed.
        return free[0] if free and (mailer is None or mailer.may_open(self.of(mailer))) else None

    def _give_back(self, connection: _PooledConnection) -> None:
        try:
            if connection.mailer is None or not connection.mailer.keeps_connections:
                connection.hang_up()
        finally:
            with self._changed:
                connection.is_busy, connection.idle_since = False, time.monotonic()
                if not connection.is_open:
                    connection.mailer = None
                self._changed.notify_all()

    def close_idle(self, mailer: _RelayMailer, since: float) -> None:
        with self._changed:
            old = [each for each in self.of(mailer) if not each.is_busy and each.idle_since < since]
            for connection in old:
                connection.is_busy = True
        try:
            for connection in old:
                if not connection.hang_up():  # The others would wait for an answer in vain too.
                    break
        finally:
            for connection in old:
                connection.close()
                self._give_back(connection)


_pools: PerProcess[dict[tuple[str, int], _ConnectionPool]] = PerProcess(dict)


@dataclass(eq=False)
class _RelayMailer:
    """Sends the mails of one account in one relay, and remembers whether the server refuses it."""

    account: smtp.Account
    pool: _ConnectionPool
    keeps_connections: bool
    #: What the server said, until it has let a new connection in again.
    _refusal: str | None = None
    #: Whether other connections were open then, so that it may only have been one too many.
    _was_one_too_many: bool = False
    _pause: float = 0.0
    _next_try: float = 0.0

    def send(self, mail: RenderedMail, attempt: Attempt) -> smtp.Refusals:
        deadline, has_probed = time.monotonic() + _TIMEOUT_FOR_A_TURN, False
        try:
            while True:
                with self.pool.turn(self, deadline) as connection:
                    refusals = self._send_on_old(connection, mail, attempt)
                    if refusals is not None:
                        return refusals
                    if self._open(connection, attempt):
                        return self._transfer(connection, mail, attempt)
                has_probed = True  # A connection that is open already may yet take the mail.
        except NotDeliverableYet as error:
            if has_probed:  # This mail asks again, whatever its own backoff has grown to.
                error.longest = error.shortest
            raise

    def may_open(self, busy: Sequence[smtp.Connection]) -> bool:
        """Whether to open a connection beside these. Raises if none is worth waiting for."""
        opening = sum(not each.is_open for each in busy)
        if self._refusal is None:
            # The first goes alone, so that a wrong password costs one login and not ten.
            return opening <= 2 * (len(busy) - opening)
        wait = self._next_try - time.monotonic()
        if wait <= 0 or (self._was_one_too_many and not busy):
            return not opening
        if not busy:
            raise NotDeliverableYet(self._refusal, shortest=wait)
        return False

    def _send_on_old(
        self, connection: smtp.Connection, mail: RenderedMail, attempt: Attempt
    ) -> smtp.Refusals | None:
        """Returns None, and hangs up, if the mail needs a new connection."""
        most = number_in_config("MAIL_MAX_EMAILS") or _MAILS_PER_CONNECTION
        if connection.is_open and connection.mails < most:
            has_worked = connection.has_sent_message
            try:
                return self._transfer(connection, mail, attempt)
            except OSError as error:
                refuses_more = has_worked and smtp.may_be_a_sessions_limit(error)
                if connection.has_sent_message or (connection.is_open and not refuses_more):
                    raise
        connection.hang_up()
        return None

    def _open(self, connection: smtp.Connection, attempt: Attempt) -> bool:
        try:
            connection.open(self.account, is_in_a_relay=True)
        except (GiveUp, RetryAfter):  # A back end of the app's own may raise these.
            raise
        except Exception as error:
            self._note_refusal(error, attempt)
            return False
        if time.monotonic() >= self._next_try:
            self._refusal = None
        return True

    def _transfer(
        self, connection: smtp.Connection, mail: RenderedMail, attempt: Attempt
    ) -> smtp.Refusals:
        if attempt.is_too_late():
            raise GiveUp("The mail's not_after passed while it waited for a connection")
        try:
            refusals = smtp.transfer(connection, mail)
        except OSError as error:
            if smtp.refuses_every_mail(error):
                connection.hang_up()
                if connection.has_sent_message or connection.mails == 1:  # Else a new one tells.
                    self._note_refusal(error, attempt)
            raise
        if self._refusal is None:
            self._pause = 0.0
        return refusals

    def _note_refusal(self, error: Exception, attempt: Attempt) -> None:
        self._refusal = smtp.describe_failure(error, attempt.is_encrypted)
        self._was_one_too_many = any(each.is_open for each in self.pool.of(self))
        now = time.monotonic()
        if now >= self._next_try:  # Connections that are refused together count once.
            self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)
            self._next_try = now + self._pause

    def close_idle(self) -> None:
        self.pool.close_idle(self, time.monotonic() - _IDLE)

    def close(self) -> None:
        self.keeps_connections = False  # A mail on a thread may outlast its relay.
        self.pool.close_idle(self, math.inf)
