"""Handing a rendered mail to an SMTP server, and reading what the server answers."""

from __future__ import annotations

import os
import smtplib
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from .rendering import RenderedMail

#: The seconds for which a server may make no progress.
TIMEOUT = 30.0
#: How many connections a process opens to one server.
MAX_CONNECTIONS = 10
#: The seconds that a mail waits for one of those connections.
_TIMEOUT_FOR_A_TURN = 300
#: The seconds for the answer to QUIT, on which nothing depends.
_TIMEOUT_FOR_QUIT = 2
_CHUNK_SIZE = 64 * 1024
_MESSAGE_TOO_LARGE = 552

#: The code and the text of the server's answer, for each recipient that it has refused.
Refusals = Mapping[str, tuple[int, bytes]]

# The process is part of the key, because a forked child would inherit turns that nobody gives back.
_turns: dict[tuple[int, str], threading.Semaphore] = {}


@contextmanager
def turn_at(server: str) -> Iterator[None]:
    """Wait until this process has fewer than `MAX_CONNECTIONS` open to `server`."""
    turns = _turns.setdefault((os.getpid(), server), threading.Semaphore(MAX_CONNECTIONS))
    if not turns.acquire(timeout=_TIMEOUT_FOR_A_TURN):
        raise TimeoutError(f"All {MAX_CONNECTIONS} connections to {server} stayed busy")
    try:
        yield
    finally:
        turns.release()


def transfer(host: smtplib.SMTP, mail: RenderedMail) -> Refusals:
    """Send `mail` and close the connection. It raises only if no recipient has got the mail."""
    try:
        _send_in_chunks(host)
        refusals = host.sendmail(
            mail.sender, mail.recipients, mail.content, mail.mail_options, mail.rcpt_options
        )
    finally:
        hang_up(host)
    return refusals if isinstance(refusals, dict) else {}  # A test's mock returns anything.


def hang_up(host: smtplib.SMTP) -> None:
    """Close a connection, whatever the server does."""
    try:
        with suppress(Exception):
            set_timeout(host, _TIMEOUT_FOR_QUIT)
            host.quit()
    finally:
        with suppress(Exception):
            host.close()


def set_timeout(host: smtplib.SMTP, seconds: float) -> None:
    socket = getattr(host, "sock", None)
    if socket is not None:
        socket.settimeout(seconds)


def _send_in_chunks(host: smtplib.SMTP) -> None:
    """A socket's timeout covers a whole ``sendall``, which a large mail on a slow line outlasts."""
    send: Callable[[Any], None] | None = getattr(host, "send", None)
    if send is None:  # It is a test's stand-in.
        return

    def send_in_chunks(data: str | bytes) -> None:
        for start in range(0, len(data), _CHUNK_SIZE):
            send(data[start : start + _CHUNK_SIZE])

    vars(host)["send"] = send_in_chunks


def is_final(code: int) -> bool:
    """Whether an answer with this code means that another attempt is pointless."""
    return 500 <= code <= 599


def is_hopeless(error: Exception) -> bool:
    """Whether the server has refused this very mail for good.

    A refused login or sender is no such case: it hits every mail, until someone mends the set-up.
    """
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return all(is_final(code) for code, _ in error.recipients.values())
    if isinstance(error, smtplib.SMTPSenderRefused):  # The size is announced with the sender.
        return error.smtp_code == _MESSAGE_TOO_LARGE
    return isinstance(error, smtplib.SMTPDataError) and is_final(error.smtp_code)


def describe_failure(error: Exception) -> str:
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return f"The mail server refused {describe_refusals(error.recipients)}"
    if isinstance(error, smtplib.SMTPResponseException):
        answer = _describe_answer(error.smtp_code, error.smtp_error)
        return f"The mail server answered {answer} ({type(error).__name__})"
    return f"The mail could not be sent: {type(error).__name__}: {error}"


def describe_refusals(refusals: Refusals) -> str:
    return ", ".join(f"{to} ({_describe_answer(*answer)})" for to, answer in refusals.items())


def _describe_answer(code: int, text: bytes | str) -> str:
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    return " ".join([str(code), *text.split()])
