"""Flask-Mail, with mail that waits for the commit. It needs the extra ``mail``."""

from __future__ import annotations

import smtplib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Self

from flask import Flask, current_app

from airlock_green import allow_direct
from airlock_green._validation import needs_extra

from ._compat import unproxied

with needs_extra("mail"):
    from flask_mail import Attachment, Connection, Mail, Message, email_dispatched

from ._mail import smtp
from ._mail.rendering import RecordingSMTP, RenderedMail
from ._mail.task import MailTask, log_error, must_wait

__all__ = ["AirlockMail"]

_MESSAGE_ATTRIBUTES = (
    *("subject", "sender", "recipients", "cc", "bcc", "reply_to", "body", "html", "alts"),
    *("date", "msgId", "charset", "extra_headers", "mail_options", "rcpt_options", "attachments"),
)


class AirlockMail(Mail):
    """Flask-Mail's ``Mail``, whose mail is sent only if the work before it is committed.

    In a request, a unit or a scope, sending a message checks and renders it at once, and makes the
    SMTP call an effect. That holds for ``send``, ``send_message`` and ``connect``, and for
    extensions that send through ``app.extensions["mail"]``. With an outbox, the mail survives a
    crash, and it is tried for a day if the mail server is down.

    Elsewhere a mail goes at once, as it does with ``Mail``: outside any scope, in an effect, a
    command or the body of a queue's task, and in ``with allow_direct():``.

    It reads the same ``MAIL_*`` config keys as ``Mail``, and has no others.

    Args:
        app: The app to set up at once. An app factory calls ``init_app(app)`` instead.

    Example:
        >>> from flask import Flask, abort
        >>> from flask_ext import Airlock
        >>> from flask_ext.mail import AirlockMail
        >>> app = Flask("shop")
        >>> app.config.update(TESTING=True, MAIL_DEFAULT_SENDER="shop@example.com")
        >>> mail, airlock = AirlockMail(app), Airlock(app)
        >>> @app.post("/orders/<card>")
        ... def checkout(card):
        ...     mail.send_message(f"Paid with a {card} card", ["ada@example.com"], "Thank you")
        ...     if card == "declined":
        ...         abort(409)
        ...     return "Thank you"
        >>> with mail.record_messages() as sent:
        ...     for card in ("good", "declined"):
        ...         response = app.test_client().post(f"/orders/{card}")
        >>> [message.subject for message in sent]
        ['Paid with a good card']
    """

    #: Tells the leak finder that sending through this object is no leak.
    _airlock_holds_mail = True

    def init_app(self, app: Flask) -> Any:
        """Read the app's ``MAIL_*`` config keys.

        Args:
            app: The app. One object can serve several.

        Returns:
            The app's mail settings, which are also ``app.extensions["mail"]``.
        """
        state = super().init_app(app)
        # Extensions such as Flask-Security send through the state, and never see this object.
        connect = partial(_connect, state.connect, None)
        vars(state).update(connect=connect, _airlock_holds_mail=True)
        _task.add_app(app)
        return state

    def connect(self) -> Connection:
        """Return a connection for a ``with`` block, to send several messages.

        Returns:
            A Flask-Mail ``Connection``. It contacts the server only for mail that goes at once.

        Raises:
            RuntimeError: If the current app was not given to ``init_app``.
        """
        return _connect(super().connect, self.app)


def _connect(plain_connect: Callable[[], Connection], app: Flask | None) -> Connection:
    connection = plain_connect()
    if type(connection) is not Connection:  # A test has put a mock in its place.
        return connection
    return _WaitingConnection(connection.mail, app or unproxied(current_app))


class _WaitingConnection(Connection):
    """Decides for each message whether it waits, since ``allow_direct()`` may cover only some."""

    _airlock_holds_mail = True

    def __init__(self, state: Any, app: Flask) -> None:
        super().__init__(state)
        self.host, self.num_emails = None, 0
        self._app = app
        self._has_yet_to_connect = False

    def __enter__(self) -> Self:
        self._has_yet_to_connect = must_wait()
        return self if self._has_yet_to_connect else super().__enter__()

    def send(self, message: Message, envelope_from: Any = None) -> None:
        if must_wait():
            for mail in _render(self.mail, message, envelope_from):
                _task.enqueue(self._app, mail)
            return
        if self._has_yet_to_connect:
            super().__enter__()
            self._has_yet_to_connect = False
        super().send(message, envelope_from)


class _Rendered(BaseException):
    """Stops Flask-Mail before it signals that a mail was sent. No wrapper is to catch it."""


class _StoppingSMTP(RecordingSMTP):
    def sendmail(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        super().sendmail(*args, **kwargs)
        raise _Rendered


def _render(state: Any, message: Message, envelope_from: Any) -> list[RenderedMail]:
    """Have Flask-Mail check and render a message, just as it does when it sends one."""
    recorder = _StoppingSMTP()
    with allow_direct(), suppress(_Rendered):
        _connection_on(recorder, state).send(message, envelope_from)
    for mail in recorder.mails:
        attachments = [vars(each) for each in message.attachments or ()]
        mail.keep_attributes({**vars(message), "attachments": attachments}, _MESSAGE_ATTRIBUTES)
    return recorder.mails


def _connection_on(host: Any, state: Any) -> Connection:
    connection = Connection(state)
    connection.host, connection.num_emails = host, 0
    return connection


def _send(state: Any, mail: RenderedMail) -> smtp.Refusals:
    refusals: smtp.Refusals = {}
    if not state.suppress:
        with smtp.turn_at(f"{state.server}:{state.port}"):
            refusals = smtp.transfer(_open_host(state), mail)
    if email_dispatched.receivers:
        try:
            # Without a host this only sends the signal, whose arguments differ between versions.
            _connection_on(None, state).send(_restore_message(mail))
        except Exception as error:
            message = "A mail was sent, but a receiver of email_dispatched failed"
            log_error(unproxied(current_app), message, error=error)
    return refusals


def _open_host(state: Any) -> smtplib.SMTP:
    """Connect as Flask-Mail does, but with a timeout, for which it has no setting."""
    host: smtplib.SMTP
    if getattr(Connection.configure_host, "__module__", None) != Connection.__module__:
        # The app has replaced that method, perhaps to verify the server's certificate.
        host = Connection(state).configure_host()
        smtp.set_timeout(host, smtp.TIMEOUT)
        return host
    host_class = smtplib.SMTP_SSL if state.use_ssl else smtplib.SMTP
    host = host_class(state.server, state.port, timeout=smtp.TIMEOUT)
    try:
        host.set_debuglevel(int(state.debug))
        if state.use_tls:
            host.starttls()
        if state.username and state.password:
            host.login(state.username, state.password)
    except BaseException:
        host.close()
        raise
    return host


def _restore_message(mail: RenderedMail) -> Message:
    attributes = mail.restored_attributes()
    attributes["attachments"] = [_restore(Attachment, each) for each in attributes["attachments"]]
    message: Message = _restore(Message, attributes)
    return message


def _restore(kind: type, attributes: dict[str, Any]) -> Any:
    """Make an object without its constructor, since that of Message looks up the host's name."""
    instance: Any = object.__new__(kind)
    vars(instance).update(attributes)
    return instance


_task = MailTask("airlock_green.flask_mail", "mail", _send)
