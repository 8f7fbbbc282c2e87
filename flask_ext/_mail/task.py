"""Sending a mail as an effect: when it waits, and what each way of failing leads to."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

from flask import Flask, has_request_context, request

from airlock_green import Intent, UsageError
from airlock_green._core import Surroundings, enqueue_intent, metadata_of
from airlock_green._leaks.allowing import is_direct_allowed
from airlock_green._reporting import log
from airlock_green.outbox import GiveUp, current_delivery
from airlock_green.outbox._delivery import NotDeliverableYet
from airlock_green.outbox._tasks import add_built_in
from airlock_green.signals import intent_dropped

from .._app_state import HOST, ContextCapture
from .._compat import current_app
from . import smtp
from .rendering import RenderedMail

#: Ends an attempt that the socket's timeout does not, as with a server that answers byte by byte.
_LONGEST_ATTEMPT = 900
#: How a scope's reasons for dropping an effect start.
_DROPPED_WITH_SCOPE = "discarded: "
_DROPPED_FOR_STATUS = "discarded: status "

#: The mails that were sent when an error had been raised already, by the id of their intent.
_sent_after_an_error: WeakValueDictionary[int, Intent] = WeakValueDictionary()


def must_wait() -> bool:
    """Whether a mail that is sent at this line is an effect. If not, it goes at once."""
    return Surroundings().in_explicit_scope and not is_direct_allowed()


class MailTask:
    """The task that sends the mails of one mail library. Every outbox knows it.

    Args:
        name: The name that outbox rows hold.
        extension: Where the library keeps an app's mail settings, in ``app.extensions``.
        send: Takes those settings and a mail, and returns the recipients that were refused. It
            raises if no recipient has got the mail.
    """

    def __init__(
        self, name: str, extension: str, send: Callable[[Any, RenderedMail], smtp.Refusals]
    ) -> None:
        self.name = name
        self._extension = extension
        self._send = send
        self._apps: WeakValueDictionary[str, Flask] = WeakValueDictionary()
        add_built_in(self, name, concurrency=smtp.MAX_CONNECTIONS, timeout=_LONGEST_ATTEMPT)

    def add_app(self, app: Flask) -> None:
        """Let effects that run outside the context of `app` find its mail settings."""
        self._apps[app.name] = app
        intent_dropped.connect(_warn_if_meant_to_be_sent)

    def enqueue(self, app: Flask, mail: RenderedMail) -> None:
        """Send `mail` with the settings of `app`, if the work around this line succeeds."""
        self.add_app(app)
        if self._app_named(app.name) is not app:
            raise UsageError(
                f"This mail is for another app than the current one, and both are named "
                f"{app.name!r}, so it cannot wait. Give the apps different names, or send it at "
                f"once in `with allow_direct():`."
            )
        view = request.endpoint if has_request_context() else None
        intent = Intent(self, (), {"app": app.name, **vars(mail)}, origin=view)
        if _is_after_an_error():
            _sent_after_an_error[id(intent)] = intent
        enqueue_intent(intent)

    def __call__(self, app: str, **fields: Any) -> None:
        mail = RenderedMail(**fields)
        try:
            sending_app = self._app_named(app)
            with nullcontext() if current_app() is sending_app else sending_app.app_context():
                refusals = self._send(sending_app.extensions[self._extension], mail)
        except Exception as error:
            if current_delivery() is None:
                raise
            outcome = GiveUp if smtp.is_hopeless(error) else NotDeliverableYet
            raise outcome(smtp.describe_failure(error)) from error
        if refusals:
            self._handle_refusals(sending_app, mail, refusals)

    def _app_named(self, name: str) -> Flask:
        current = current_app()
        if current is not None and self._extension not in current.extensions:
            current = None
        if current is not None and current.name == name:
            return current
        # An app may have another name in the relay's process, as one that ran as a script has.
        app = self._apps.get(name) or current
        if app is None:
            raise UsageError(f"This process has no app {name!r} on which AirlockMail is set up")
        return app

    def _handle_refusals(self, app: Flask, mail: RenderedMail, refusals: smtp.Refusals) -> None:
        """Some recipients have the mail by now, so nothing here may fail the attempt."""
        for_now = [to for to, (code, _) in refusals.items() if not smtp.is_final(code)]
        lost = dict(refusals)
        if for_now:
            try:
                self.enqueue(app, replace(mail, recipients=for_now))
            except Exception as error:
                log_error(app, "A mail cannot be tried again for its other recipients", error=error)
            else:
                lost = {to: answer for to, answer in refusals.items() if to not in for_now}
        if lost:
            message = "A mail was sent to only some of its recipients. The mail server refused %s"
            log_error(app, message, smtp.describe_refusals(lost))


def _is_after_an_error() -> bool:
    """Whether an exception is being handled, or a request that raised one is being cleaned up."""
    captures = [each for each in Surroundings().watchers if isinstance(each, ContextCapture)]
    return sys.exception() is not None or any(each.has_raised for each in captures)


def log_error(app: Flask, message: str, *args: object, error: Exception | None = None) -> None:
    log(app.extensions.get(HOST), logging.ERROR, message, *args, error=error)


def _warn_if_meant_to_be_sent(scope: object, intent: Intent, reason: str) -> None:
    """An alert from a login that answers 401, or from an error handler, must not vanish unseen."""
    if not isinstance(intent.task, MailTask):
        return
    metadata = metadata_of(intent)
    if id(intent) in _sent_after_an_error and reason.startswith(_DROPPED_WITH_SCOPE):
        cause = f"the work around it failed ({reason.removeprefix(_DROPPED_WITH_SCOPE)})"
    elif reason.startswith(_DROPPED_FOR_STATUS) and not metadata.is_undone:
        cause = f"the response had the status {reason.removeprefix(_DROPPED_FOR_STATUS)}"
    else:
        return  # It was rightly dropped, with the work that it tells of.
    log(
        metadata.host,
        logging.WARNING,
        "A mail%s was not sent, because %s. To send it even so, put the call in "
        "`with allow_direct():`.",
        "" if intent.origin is None else f" from the view {intent.origin}",
        cause,
    )
