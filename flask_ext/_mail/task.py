"""The effect that sends a mail, and what each way of failing leads to."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from flask import Flask

from airlock_green import Intent, UsageError
from airlock_green._core import enqueue_intent
from airlock_green._reporting import log
from airlock_green.outbox import GiveUp, RetryAfter
from airlock_green.outbox._delivery import BULK_MAIL_TASKS, ExplainedFailure, NotDeliverableYet
from airlock_green.outbox._hosts import OutboxHost
from airlock_green.outbox._payload.formats import Call
from airlock_green.outbox._relay.attempt import Attempt, current_attempt
from airlock_green.outbox._tasks import add_built_in

from .._app_state import HOST, AppHost
from .._compat import current_app, in_app
from . import pool, smtp
from .rendering import RenderedMail

#: Ends an attempt that the socket's timeout does not, as with a server that answers byte by byte.
_LONGEST_ATTEMPT = 1800
#: A mail that the server has got and not answered is given up from this attempt on.
_MOST_COPIES = 3

#: Takes an app's mail settings, a mail and a relay's attempt at it, if there is one. It returns the
#: recipients that were refused, and raises if none has got the mail.
Send = Callable[[Any, RenderedMail, Attempt | None], smtp.Refusals]


class MailLibrary:
    """Flask-Mail or Flask-Mailman, with the apps that use it and the tasks that send its mail.

    Args:
        task: The name that the outbox's rows hold.
        extension: Where the library keeps an app's mail settings, in ``app.extensions``.
        send: Sends one mail.
        set_up: Gives an app those settings.
    """

    def __init__(
        self, task: str, extension: str, send: Send, set_up: Callable[[Flask], object]
    ) -> None:
        self.extension = extension
        self.send = send
        self._set_up = set_up
        self.apps: WeakValueDictionary[str, Flask] = WeakValueDictionary()
        self.task = MailTask(self, task, share=1)
        self.bulk_task = MailTask(self, BULK_MAIL_TASKS[task], share=0.5)

    def app_named(self, name: str) -> Flask:
        """The app whose settings apply to a mail of the app with this name."""
        current = current_app()
        if current is not None and current.name == name:
            is_configured = "MAIL_SERVER" in current.config or "MAIL_BACKEND" in current.config
            if self.extension not in current.extensions and is_configured:
                self._set_up(current)  # The app does that in a view, which has not run here.
            if self.extension in current.extensions:
                return current
        # An app may have another name in the relay's process, as one that ran as a script has.
        app = self.apps.get(name) or current
        if app is None or self.extension not in app.extensions:
            raise UsageError(f"This process has no app {name!r} on which AirlockMail is set up")
        return app


class MailTask:
    """Every outbox knows this task. In a relay it may use `share` of the connections."""

    def __init__(self, library: MailLibrary, name: str, share: float) -> None:
        self.name = name
        self._library = library
        concurrency = partial(_concurrency, share)
        add_built_in(
            self, name, timeout=_LONGEST_ATTEMPT, concurrency_for=concurrency, describe=_describe
        )

    def intent(
        self, app: Flask, mail: RenderedMail, view: str | None, options: Mapping[str, Any]
    ) -> Intent:
        return Intent(self, (), {"app": app.name, **vars(mail)}, view, options or None)

    def __call__(self, app: str, **fields: Any) -> None:
        mail, attempt = RenderedMail(**fields), current_attempt.get()
        if attempt is not None and attempt.task != self.name:  # Another effect runs this inline.
            attempt = None
        try:
            sending_app = self._library.app_named(app)
            with in_app(sending_app):
                settings = sending_app.extensions[self._library.extension]
                refusals = self._library.send(settings, mail, attempt)
        except Exception as error:
            if attempt is None or isinstance(error, GiveUp | RetryAfter | NotDeliverableYet):
                raise
            # The relay logs the traceback of the cause, which helps only with a bug.
            is_expected = isinstance(error, OSError | UsageError)
            raise _failure(error, attempt) from (None if is_expected else error)
        if refusals:
            self._handle_refusals(sending_app, mail, refusals, attempt)

    def _handle_refusals(
        self, app: Flask, mail: RenderedMail, refusals: smtp.Refusals, attempt: Attempt | None
    ) -> None:
        """Some recipients have the mail by now, so nothing here may fail the attempt.

        In a relay, those that are refused for good get a row of their own. When the server refuses
        that too, it is a dead letter like any other.
        """
        for_now, for_good = smtp.split_refusals(refusals)
        lost = dict(refusals)
        for group in filter(None, (for_now, for_good) if attempt else (for_now,)):
            try:
                self._send_again(app, replace(mail, recipients=list(group)), attempt)
            except Exception as error:
                log_error(app, "A mail cannot be tried again for its other recipients", error=error)
            else:
                lost = {to: answer for to, answer in lost.items() if to not in group}
        if lost:
            message = "A mail was sent to only some of its recipients. The mail server refused %s"
            log_error(app, message, smtp.describe_refusals(lost))

    def _send_again(self, app: Flask, mail: RenderedMail, attempt: Attempt | None) -> None:
        view, options = None, {}
        if attempt is not None and attempt.call is not None:
            view = attempt.call.origin
            if attempt.not_after is not None:
                options["not_after"] = datetime.fromtimestamp(attempt.not_after, UTC)
        enqueue_intent(self.intent(app, mail, view, options))


def _concurrency(share: float, hosts: Sequence[OutboxHost]) -> int:
    limits = [pool.most_connections(each.app) for each in hosts if isinstance(each, AppHost)]
    return max(int(share * max(limits, default=pool.CONNECTIONS)), 1)


def _failure(error: Exception, attempt: Attempt) -> Exception:
    """What to tell the relay."""
    why = smtp.describe_failure(error, attempt.is_encrypted)
    if isinstance(error, smtp.Unanswered):
        return ExplainedFailure(why, is_final=attempt.delivery.attempt >= _MOST_COPIES)
    if smtp.is_hopeless(error):
        return ExplainedFailure(why, is_final=True)
    return NotDeliverableYet(why)


def _describe(call: Call, is_encrypted: bool) -> str:
    """Tells an operator which mail a dead letter is."""
    view = "" if call.origin is None else f" from the view {call.origin}"
    recipients = None if is_encrypted else call.kwargs.get("recipients")
    to = f" to {', '.join(map(str, recipients))}" if isinstance(recipients, list) else ""
    return f"a mail{view}{to}" if view or to else ""


def log_error(app: Flask, message: str, *args: object, error: Exception | None = None) -> None:
    log(app.extensions.get(HOST), logging.ERROR, message, *args, error=error)
