"""Flask-Mailman, with mail that waits for the commit. It needs the extra ``mailman``."""

from __future__ import annotations

import copy
import email
import smtplib
from collections.abc import Iterable
from email.message import Message
from email.mime.base import MIMEBase
from functools import cache, partial
from typing import Any

from flask import Flask, current_app

from airlock_green import UsageError, allow_direct
from airlock_green._validation import needs_extra
from airlock_green.outbox._relay.attempt import Attempt

with needs_extra("mailman"):
    from flask_mailman import EmailMessage, EmailMultiAlternatives, Mail
    from flask_mailman.backends.smtp import EmailBackend as SMTPBackend
    from flask_mailman.message import MIMEMixin

from ._compat import real_app
from ._mail import pool, smtp
from ._mail.base import BaseAirlockMail, check_going_at_once, context_if_none, hold, must_wait
from ._mail.rendering import RecordingSMTP, RenderedMail
from ._mail.task import MailLibrary

__all__ = ["AirlockMail"]

#: Not Mailman's base class, since an app's back end need not inherit from that.
_Backend: Any = object
#: Those that a subclass may set on the class, where ``vars()`` does not find them.
_CLASS_ATTRIBUTES = ("content_subtype", "mixed_subtype", "alternative_subtype", "encoding")
_MESSAGE_ATTRIBUTES = (
    *("subject", "body", "from_email", "to", "cc", "bcc", "reply_to", "extra_headers"),
    *("alternatives", "attachments", *_CLASS_ATTRIBUTES),
)


class AirlockMail(BaseAirlockMail, Mail):  # type: ignore[misc]
    """Flask-Mailman's ``Mail``, whose mail is sent only if the work before it is committed.

    In a request, a unit or a scope, sending a message checks and renders it at once, and makes the
    call to the back end an effect. That holds for ``message.send()``, ``send_mail``,
    ``send_mass_mail`` and ``get_connection``, and for extensions that send through
    ``app.extensions["mailman"]``. With an outbox, the mail survives a crash, and it is tried for a
    day if the mail server is down.

    In an effect and in ``with allow_direct():``, a mail goes at once, as it does with ``Mail``.
    What happens in a thread, a queue's task, a command or a script depends on `everywhere`.

    It reads the same ``MAIL_*`` config keys as ``Mail``, and works with any ``MAIL_BACKEND``.
    A mail that waits is always sent with that config. If its connection was given another back end,
    server or login, sending raises :class:`~airlock_green.UsageError`.

    Args:
        app: The app to set up at once. An app factory calls ``init_app(app)`` instead.
        everywhere: Whether a mail that is sent outside any scope is stored in the outbox too,
            before the call returns. It follows no commit. By default such a mail goes at once.

    Example:
        >>> from flask import Flask, abort
        >>> from flask_mailman import EmailMessage
        >>> from flask_ext import Airlock
        >>> from flask_ext.mailman import AirlockMail
        >>> app = Flask("shop")
        >>> app.config.update(TESTING=True, MAIL_DEFAULT_SENDER="shop@example.com")
        >>> mail, airlock = AirlockMail(app), Airlock(app)
        >>> @app.post("/orders/<card>")
        ... def checkout(card):
        ...     EmailMessage(f"Paid with a {card} card", "Thanks", to=["ada@example.com"]).send()
        ...     if card == "declined":
        ...         abort(409)
        ...     return "Thank you"
        >>> for card in ("good", "declined"):
        ...     response = app.test_client().post(f"/orders/{card}")
        >>> [message.subject for message in mail.outbox]
        ['Paid with a good card']
    """

    def init_app(self, app: Flask) -> Any:
        """Read the app's ``MAIL_*`` config keys.

        Args:
            app: The app. One object can serve several.

        Returns:
            The app's mail settings, which are also ``app.extensions["mailman"]``.
        """
        state = self._set_up(_library, app, super().init_app)
        # Messages, and extensions such as Flask-Security, send through the state.
        vars(state).update(import_backend=self.import_backend, _airlock_app=real_app(app))
        return state

    def get_connection(self, *args: Any, **kwargs: Any) -> Any:
        """Return a connection of the back end. It takes the same arguments as in ``Mail``."""
        with context_if_none(self._app_here() or real_app(current_app)):
            return super().get_connection(*args, **kwargs)

    def import_backend(self, backend_name: Any) -> Any:
        """Return the class that ``get_connection`` makes a connection from.

        Args:
            backend_name: A name, an import path or a class, as for ``MAIL_BACKEND``.

        Returns:
            A subclass of that back end, which contacts its server only for mail that goes at once.
        """
        backend = super().import_backend(backend_name)
        return _waiting_class_for(backend) if isinstance(backend, type) else backend


@cache
def _waiting_class_for(backend: type) -> type:
    if issubclass(backend, _WaitingBackend):
        return backend
    return type(backend.__name__, (_WaitingBackend, backend), {})


class _WaitingBackend(_Backend):  # type: ignore[misc]
    """Goes in front of a back end's class, and decides for each send whether it waits."""

    _airlock_holds_mail = True

    def __init__(self, mailman: Any = None, fail_silently: bool = False, **options: Any) -> None:
        self._airlock_state = mailman or current_app.extensions["mailman"]
        self._airlock_app = real_app(getattr(self._airlock_state, "_airlock_app", current_app))
        self._airlock_options = options
        super().__init__(mailman=mailman, fail_silently=fail_silently, **options)

    def open(self) -> Any:
        return False if self._airlock_must_wait() else super().open()

    def send_messages(self, email_messages: Iterable[EmailMessage]) -> Any:
        app = self._airlock_app
        if not self._airlock_must_wait():
            check_going_at_once(app)
            return super().send_messages(email_messages)
        self._refuse_own_settings()
        with context_if_none(app):
            mails = [(each, mail) for each in email_messages or () for mail in _render(self, each)]
            counts = [
                hold(_library, app, mail, partial(self._send_at_once, message, mail))
                for message, mail in mails
            ]
        return sum(count != 0 for count in counts)

    def _airlock_must_wait(self) -> bool:
        return must_wait(self._airlock_app, self._airlock_state)

    def _send_at_once(self, message: EmailMessage, mail: RenderedMail) -> Any:
        """Send a mail that was rendered and is not stored after all. Returns 0 if that fails."""
        if not isinstance(self, SMTPBackend):
            return super().send_messages([message])
        try:  # The back end has had its say already, and must not change the message twice.
            _library.task(app=self._airlock_app.name, **vars(mail))
        except OSError:
            if self.fail_silently:
                return 0
            raise
        return 1

    def _refuse_own_settings(self) -> None:
        """A mail that waits is sent with the app's config, since no password may be stored."""
        state = self._airlock_state
        configured = {**vars(state), "host": state.server}
        names = [
            name
            for name, value in self._airlock_options.items()
            if value not in (None, configured.get(name)) and name != "timeout"
        ]
        if type(self) is not state.import_backend(state.backend):
            names.append("backend")
        if names:
            raise UsageError(
                f"This mail cannot wait, because its connection has settings of its own "
                f"({', '.join(names)}), and those are never stored. Put them in the app's MAIL_* "
                f"config, or send it at once in `with allow_direct():`."
            )


def _render(backend: Any, message: EmailMessage) -> list[RenderedMail]:
    if isinstance(backend, SMTPBackend):
        # The back end renders the message itself, since a subclass may sign or redirect it.
        renderer, recorder = copy.copy(backend), RecordingSMTP()
        vars(renderer).update(connection=recorder, open=lambda: False, close=lambda: None)
        with allow_direct():
            super(_WaitingBackend, renderer).send_messages([message])
        mails = recorder.mails
    else:
        content = message.message().as_bytes(linesep="\r\n")
        recipients = [str(each) for each in message.recipients()]
        mails = [RenderedMail(str(message.from_email or ""), recipients, content)]
    for mail in mails:
        mail.keep_attributes(_attributes_of(message), _MESSAGE_ATTRIBUTES)
    return mails


def _attributes_of(message: EmailMessage) -> dict[str, Any]:
    found = {name: getattr(message, name) for name in _CLASS_ATTRIBUTES if hasattr(message, name)}
    found |= vars(message)
    found["attachments"] = [_attachment_as_data(each) for each in message.attachments]
    found.pop("connection", None)
    return found


def _attachment_as_data(attachment: Any) -> Any:
    """A MIME part becomes its bytes. Any other attachment is a tuple, and stays one."""
    if isinstance(attachment, MIMEBase):
        return attachment.as_bytes()
    filename, content, *mimetype = attachment
    if isinstance(content, EmailMessage):
        content = content.message()
    return (filename, content, *mimetype)


def _send(state: Any, mail: RenderedMail, attempt: Attempt | None) -> smtp.Refusals:
    with allow_direct():
        backend = state.get_connection()
        if isinstance(backend, SMTPBackend):
            return pool.send(_account_of(backend), mail, attempt)
        if backend.send_messages([_restore_message(mail)]) == 0:
            raise OSError("The back end reports that it has sent nothing")
    return {}


def _account_of(backend: Any) -> smtp.Account:
    own_classes = set(type(backend).__mro__) - {_WaitingBackend, *SMTPBackend.__mro__}
    return smtp.Account(
        app=current_app.name,
        server=f"{backend.host}:{backend.port}",
        login=(backend.username, backend.password, backend.use_tls, backend.use_ssl),
        timeout=backend.timeout,
        connect=partial(_open_host, backend),
        has_own_connect=any("open" in vars(each) for each in own_classes),
    )


def _open_host(unopened: Any, timeout: float) -> smtplib.SMTP:
    backend = copy.copy(unopened)  # A back end holds only one connection.
    backend.timeout = timeout
    try:
        backend.open()
    except BaseException:
        if backend.connection is not None:  # STARTTLS or the login has failed.
            backend.connection.close()
        raise
    host: smtplib.SMTP = backend.connection
    return host


def _restore_message(mail: RenderedMail) -> EmailMessage:
    """The message for a back end that does not speak SMTP, and may read any of its attributes."""
    message = EmailMultiAlternatives() if "alternatives" in mail.attributes else EmailMessage()
    attributes = mail.restored_attributes()
    attributes["attachments"] = [
        _parse(each) if isinstance(each, bytes) else each for each in attributes["attachments"]
    ]
    as_stored = {name: copy.copy(value) for name, value in attributes.items()}
    render_again = message.message

    def render() -> Any:
        rendered = _parse(mail.content)
        if all(getattr(message, name) == value for name, value in as_stored.items()):
            return rendered
        changed = render_again()  # The back end has changed the message, as to mark its subject.
        for header in ("Date", "Message-ID"):
            changed.replace_header(header, rendered[header])
        return changed

    vars(message).update(attributes, message=render)
    return message


class _ParsedMIME(MIMEMixin, MIMEBase):  # type: ignore[misc]
    """What the parser makes, with the classes and the ``as_bytes(linesep=)`` that Mailman needs."""

    __init__ = Message.__init__


def _parse(content: bytes) -> Message:
    parsed: Message = email.message_from_bytes(content.replace(b"\r\n", b"\n"), _ParsedMIME)
    return parsed


_library = MailLibrary("airlock_green.flask_mailman", "mailman", _send, AirlockMail)
