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
from airlock_green.outbox._relay.attempt import Attempt

from ._compat import unproxied

with needs_extra("mail"):
    from flask_mail import Attachment, Connection, Mail, Message, email_dispatched

from ._mail import pool, smtp
from ._mail.base import BaseAirlockMail, check_going_at_once, context_if_none, hold, must_wait
from ._mail.rendering import RecordingSMTP, RenderedMail
from ._mail.task import MailLibrary, log_error

__all__ = ["AirlockMail"]

_MESSAGE_ATTRIBUTES = (
    *("subject", "sender", "recipients", "cc", "bcc", "reply_to", "body", "html", "alts"),
    *("date", "msgId", "charset", "extra_headers", "mail_options", "rcpt_options", "attachments"),
)


class AirlockMail(BaseAirlockMail, Mail):
    """Flask-Mail's ``Mail``, whose mail is sent only if the work before it is committed.

    In a request, a unit or a scope, sending a message checks and renders it at once, and makes the
    SMTP call an effect. That holds for ``send``, ``send_message`` and ``connect``, and for
    extensions that send through ``app.extensions["mail"]``. With an outbox, the mail survives a
    crash, and it is tried for a day if the mail server is down.

    In an effect and in ``with allow_direct():``, a mail goes at once, as it does with ``Mail``.
    What happens in a thread, a queue's task, a command or a script depends on `everywhere`.

    It reads the same ``MAIL_*`` config keys as ``Mail``. A mail that has waited also honours
    ``MAIL_TIMEOUT``.

    Args:
        app: The app to set up at once. An app factory calls ``init_app(app)`` instead.
        everywhere: Whether a mail that is sent outside any scope is stored in the outbox too,
            before the call returns. It follows no commit. By default such a mail goes at once.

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

    def init_app(self, app: Flask) -> Any:
        """Read the app's ``MAIL_*`` config keys.

        Args:
            app: The app. One object can serve several.

        Returns:
            The app's mail settings, which are also ``app.extensions["mail"]``.
        """
        state = self._set_up(_library, app, super().init_app)
        # Extensions such as Flask-Security send through the state, and never see this object.
        vars(state).update(connect=partial(_connect, state.connect, None))
        return state

    def connect(self) -> Connection:
        """Return a connection for a ``with`` block, to send several messages.

        Returns:
            A Flask-Mail ``Connection``. It contacts the server only for mail that goes at once.

        Raises:
            RuntimeError: If the current app was not given to ``init_app``.
        """
        return _connect(super().connect, self._app_here())


def _connect(plain_connect: Callable[[], Connection], app: Flask | None) -> Connection:
    app = app or unproxied(current_app)
    with context_if_none(app):
        connection = plain_connect()
    if type(connection) is not Connection:  # A test has put a mock in its place.
        return connection
    return _WaitingConnection(connection.mail, app)


class _WaitingConnection(Connection):
    """Decides for each message whether it waits, since ``allow_direct()`` may cover only some."""

    _airlock_holds_mail = True

    def __init__(self, state: Any, app: Flask) -> None:
        super().__init__(state)
        self.host, self.num_emails = None, 0
        self._app = app
        self._has_yet_to_connect = False

    def __enter__(self) -> Self:
        self._has_yet_to_connect = must_wait(self._app, self.mail)
        return self if self._has_yet_to_connect else super().__enter__()

    def send(self, message: Message, envelope_from: Any = None) -> None:
        at_once = partial(self._send_at_once, message, envelope_from)
        if not must_wait(self._app, self.mail):
            check_going_at_once(self._app)
            at_once()
            return
        with context_if_none(self._app):
            for mail in _render(self.mail, message, envelope_from):
                hold(_library, self._app, mail, at_once)

    def _send_at_once(self, message: Message, envelope_from: Any) -> None:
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


def _send(state: Any, mail: RenderedMail, attempt: Attempt | None) -> smtp.Refusals:
    refusals = {} if state.suppress else pool.send(_account_of(state), mail, attempt)
    if email_dispatched.receivers:
        try:
            # Without a host this only sends the signal, whose arguments differ between versions.
            _connection_on(None, state).send(_restore_message(mail))
        except Exception as error:
            message = "A mail was sent, but a receiver of email_dispatched failed"
            log_error(unproxied(current_app), message, error=error)
    return refusals


def _account_of(state: Any) -> smtp.Account:
    # An app may replace that method, perhaps to verify the server's certificate.
    is_replaced = getattr(Connection.configure_host, "__module__", None) != Connection.__module__
    return smtp.Account(
        app=current_app.name,
        server=f"{state.server}:{state.port}",
        login=(state.username, state.password, state.use_tls, state.use_ssl),
        timeout=pool.number_in_config("MAIL_TIMEOUT"),
        connect=partial(_open_as_the_app_does if is_replaced else _open_host, state),
        has_own_connect=is_replaced,
    )


def _open_as_the_app_does(state: Any, timeout: float) -> smtplib.SMTP:
    return Connection(state).configure_host()


def _open_host(state: Any, timeout: float) -> smtplib.SMTP:
    """Connect as Flask-Mail does, but with a timeout, for which it has no setting."""
    host_class = smtplib.SMTP_SSL if state.use_ssl else smtplib.SMTP
    host = host_class(state.server, state.port, timeout=timeout)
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


_library = MailLibrary("airlock_green.flask_mail", "mail", _send, AirlockMail)
