"""One connection to an SMTP server: handing it a rendered mail, and reading what it answers."""

from __future__ import annotations

import re
import smtplib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from .rendering import RenderedMail

#: The seconds for which a server may make no progress.
TIMEOUT = 30.0
#: A relay waits this many times as long for the answer to a whole message: RFC 5321's ten minutes.
_PATIENCE = 20
#: The seconds for the answer to QUIT, on which nothing depends.
_TIMEOUT_FOR_QUIT = 2
_CHUNK_SIZE = 64 * 1024

_CLOSING, _TOO_MANY_RECIPIENTS = 421, 452
#: To a sender or a message it means "too large", and to a recipient "too many recipients".
_TOO_MUCH = 552
_BAD_LOGIN = (530, 534, 535, 538)
_QUOTA_USED_UP = "5.4.5"
_ADDRESS = re.compile(r"""(?:"[^"]*"|[^\s<>(),;:]+)@[^\s<>(),;:]+""")

#: The code and the text of an answer of the server.
Answer = tuple[int, bytes | str]
#: The answer for each recipient that the server has refused.
Refusals = Mapping[str, Answer]


@dataclass(frozen=True)
class Account:
    """Where an app's mail goes, and under which login. Equal accounts share connections."""

    app: str
    server: str
    login: tuple[object, ...] = field(repr=False)
    #: ``MAIL_TIMEOUT``, if it is set.
    timeout: float | None
    #: Opens a connection that has the given timeout, and logs in.
    connect: Callable[[float], smtplib.SMTP] = field(compare=False, repr=False)
    #: Whether code of the app's own does that, which may choose another server for each mail.
    has_own_connect: bool


class Unanswered(OSError):
    """The whole message was sent, and the server has neither accepted nor refused it."""


class Connection:
    """It can be opened again once it is closed."""

    host: smtplib.SMTP | None = None
    timeout = timeout_for_answer = TIMEOUT
    #: How many mails it has been given since it was opened.
    mails = 0
    #: Whether the server has got the whole of the last one.
    has_sent_message = False

    @property
    def is_open(self) -> bool:
        return self.host is not None

    def open(self, account: Account, is_in_a_relay: bool) -> None:
        self.timeout = self.timeout_for_answer = account.timeout or TIMEOUT
        if is_in_a_relay and not account.timeout:
            self.timeout_for_answer *= _PATIENCE
        self.host, self.mails = account.connect(self.timeout), 0

    def hang_up(self) -> bool:
        """Say goodbye and close, whatever the server does. Returns whether it has answered."""
        try:
            if self.host is not None:
                _set_timeout(self.host, _TIMEOUT_FOR_QUIT)
                self.host.quit()
        except Exception:
            return False
        finally:
            self.close()
        return True

    def close(self) -> None:
        host, self.host = self.host, None
        if host is not None:
            with suppress(Exception):
                host.close()


def _set_timeout(host: smtplib.SMTP, seconds: float) -> None:
    socket = getattr(host, "sock", None)
    if socket is not None:
        socket.settimeout(seconds)


def transfer(connection: Connection, mail: RenderedMail) -> Refusals:
    """Send `mail`, and raise unless the server has accepted it for some recipient.

    The connection stays open only if it can take another mail.
    """
    host = connection.host
    assert host is not None
    connection.mails += 1
    connection.has_sent_message = False
    try:
        with _watching_sends(connection, host):
            refusals = host.sendmail(
                mail.sender, mail.recipients, mail.content, mail.mail_options, mail.rcpt_options
            )
    except BaseException as error:
        is_refused = any(400 <= code <= 599 for code, _ in _answers_in(error))
        if not is_refused or getattr(host, "sock", None) is None:
            connection.close()
        if connection.has_sent_message and not is_refused and isinstance(error, OSError):
            raise Unanswered(error) from error
        raise
    return refusals if isinstance(refusals, dict) else {}  # A test's mock returns anything.


@contextmanager
def _watching_sends(connection: Connection, host: smtplib.SMTP) -> Iterator[None]:
    """Notice when the message has left, and give each part of the dialogue its timeout."""
    send: Any = getattr(host, "send", None)  # A test's stand-in may have none.

    def send_in_chunks(data: str | bytes) -> None:
        # A socket's timeout covers a whole `sendall`, which a large mail on a slow line outlasts.
        _set_timeout(host, connection.timeout)
        for start in range(0, len(data), _CHUNK_SIZE):
            send(data[start : start + _CHUNK_SIZE])
        if isinstance(data, bytes):  # smtplib sends its commands as text.
            connection.has_sent_message = True
            _set_timeout(host, connection.timeout_for_answer)

    vars(host)["send"] = send_in_chunks
    try:
        yield
    finally:
        vars(host)["send"] = send


# What the server's answers mean.


def _answers_in(error: BaseException) -> list[Answer]:
    """The answers with which the server has refused a mail. Any other error has none."""
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return list(error.recipients.values())
    if isinstance(error, smtplib.SMTPSenderRefused | smtplib.SMTPDataError):
        return [(error.smtp_code, error.smtp_error)]
    return []


def _is_about_the_account(answer: Answer) -> bool:
    return answer[0] in _BAD_LOGIN or _describe_answer(answer).split()[1:2] == [_QUOTA_USED_UP]


def _is_final(answer: Answer) -> bool:
    return 500 <= answer[0] <= 599 and not _is_about_the_account(answer)


def refuses_every_mail(error: Exception) -> bool:
    """Whether the server has refused the account or the connection, and not just this mail."""
    return any(each[0] == _CLOSING or _is_about_the_account(each) for each in _answers_in(error))


def may_be_a_sessions_limit(error: Exception) -> bool:
    """Whether the server may have refused the mail only because others came before it."""
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return all(code in (_TOO_MANY_RECIPIENTS, _TOO_MUCH) for code, _ in _answers_in(error))
    return isinstance(error, smtplib.SMTPSenderRefused)


def is_hopeless(error: Exception) -> bool:
    """Whether the server has refused this very mail for good.

    A refused account or sender is no such case: it hits every mail, until someone mends the set-up.
    """
    if isinstance(error, smtplib.SMTPSenderRefused):  # The size is announced with the sender.
        return error.smtp_code == _TOO_MUCH and not refuses_every_mail(error)
    answers = _answers_in(error)
    return bool(answers) and all(map(_is_final, answers))


def split_refusals(refusals: Refusals) -> tuple[Refusals, Refusals]:
    """Of a mail that others have got: the recipients refused for now, and those for good."""
    for_good = {
        to: each for to, each in refusals.items() if _is_final(each) and each[0] != _TOO_MUCH
    }
    return {to: each for to, each in refusals.items() if to not in for_good}, for_good


def describe_failure(error: Exception, hides_addresses: bool) -> str:
    """Servers quote the addresses that they refuse, and a row's error is never encrypted."""
    text = _describe_failure(error)
    return _ADDRESS.sub("[address]", text) if hides_addresses else text


def _describe_failure(error: Exception) -> str:
    """The relay's log takes failures for repeats if their texts are alike up to the colon."""
    if isinstance(error, Unanswered):
        return f"The mail may have been delivered: the server got it and gave no answer ({error})"
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return f"The mail server refused the recipients: {describe_refusals(error.recipients)}"
    if isinstance(error, smtplib.SMTPResponseException):
        answer = _describe_answer((error.smtp_code, error.smtp_error))
        return f"The mail server answered: {answer} ({type(error).__name__})"
    return f"The mail could not be sent: {type(error).__name__}: {error}"


def describe_refusals(refusals: Refusals) -> str:
    return ", ".join(f"{to} ({_describe_answer(answer)})" for to, answer in refusals.items())


def _describe_answer(answer: Answer) -> str:
    code, text = answer
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    return " ".join([str(code), *text.split()])
