"""What happens at the line that sends a mail: whether it waits, and with which options."""

from __future__ import annotations

import logging
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, TypeVar
from weakref import WeakSet, WeakValueDictionary

from flask import Flask, has_app_context, has_request_context, request

from airlock_green import Intent, UsageError
from airlock_green._core import Block, Surroundings, Watcher, enqueue_intent, metadata_of
from airlock_green._process import PerProcess
from airlock_green._reporting import log
from airlock_green.executors._options import seconds_until
from airlock_green.signals import intent_dropped

from .._app_state import HOST, ContextCapture
from .._compat import current_app, real_app
from .._sends import Site, outbox_of, send_without_scope, site_here
from .rendering import RenderedMail
from .task import MailLibrary, MailTask

R = TypeVar("R")
Time = float | timedelta | datetime

#: The attributes of a mail library's settings that say where mail goes.
_SERVER_AND_LOGIN = ("backend", "server", "port", "username", "password")
#: The packages that stand between the app's line and the code here.
_LIBRARIES = ("airlock_green", "flask_ext", "flask_mail", "flask_mailman")

#: The mails that were sent when an error had been raised already, by the id of their intent.
_sent_after_an_error: WeakValueDictionary[int, Intent] = WeakValueDictionary()
#: Has an entry once a mail has gone unprotected.
_unprotected: PerProcess[dict[str, object]] = PerProcess(dict)
_apps_that_change_settings: WeakSet[Flask] = WeakSet()


class BaseAirlockMail:
    """What the two ``AirlockMail`` classes add to their library's ``Mail`` in the same way."""

    #: Tells the leak finder that sending through this object is no leak.
    _airlock_holds_mail = True
    app: Any

    def __init__(self, app: Flask | None = None, *, everywhere: bool = False) -> None:
        self._everywhere = everywhere
        self._apps: WeakSet[Flask] = WeakSet()
        super().__init__(app)  # type: ignore[call-arg]

    @contextmanager
    def options(
        self,
        *,
        not_before: Time | None = None,
        not_after: Time | None = None,
        bulk: bool | None = None,
    ) -> Iterator[None]:
        """Give options to the mails that are sent in a ``with`` block, also by extensions.

        A block inside another keeps the options that it does not name. The block does not reach a
        thread, an effect or a queue's task that starts in it. A mail that goes at once ignores
        `not_after` and `bulk`, and raises ``UsageError`` for `not_before`.

        Args:
            not_before: The earliest time to send each mail: seconds from when it is stored, a
                timedelta or an aware datetime. It needs the outbox.
            not_after: The latest time, in the same forms. A mail that is not sent by then becomes
                a dead letter.
            bulk: Whether the mails give way to the others, as a newsletter should. They then use
                at most half of the connections.

        Raises:
            UsageError: If a time is in none of those forms.
        """
        times = {"not_before": not_before, "not_after": not_after}
        times = {name: value for name, value in times.items() if value is not None}
        for name, value in times.items():
            try:
                seconds_until(value)
            except ValueError as error:
                raise UsageError(f"The mail option {name} {error}.") from None
        outer = _options_here()
        with Block(_Options(outer.times | times, outer.is_bulk if bulk is None else bulk)):
            yield

    def _set_up(self, library: MailLibrary, app: Flask, init_app: Callable[[Flask], Any]) -> Any:
        """Call the library's own `init_app`, and return the settings that it makes."""
        app = real_app(app)
        before = app.extensions.get(library.extension)
        settings = init_app(app)
        # A view may set the app up anew with another object, which must not end the protection.
        everywhere = self._everywhere or getattr(before, "_airlock_everywhere", False)
        vars(settings).update(_airlock_holds_mail=True, _airlock_everywhere=everywhere)
        if before is not None and has_request_context():
            _warn_if_changed(app, before, settings)
        self._apps.add(app)
        library.apps[app.name] = app
        intent_dropped.connect(_warn_if_meant_to_be_sent)
        return settings

    def _app_here(self) -> Flask | None:
        """With ``everywhere=True``, an object that serves one app needs no app context."""
        app: Flask | None = current_app() if self.app is None else real_app(self.app)
        if app is None and self._everywhere and len(self._apps) == 1:
            return next(iter(self._apps))
        return app


@dataclass(eq=False)
class _Options(Watcher):
    """It watches nothing, and is inherited as watchers are: by scopes and jobs, not by effects."""

    times: dict[str, Any] = field(default_factory=dict)
    is_bulk: bool = False


def _options_here() -> _Options:
    found = [each for each in Surroundings().watchers if isinstance(each, _Options)]
    return found[-1] if found else _Options()


def context_if_none(app: Flask) -> AbstractContextManager[object]:
    """The mail libraries need an app context, and a thread may have pushed none."""
    return nullcontext() if has_app_context() else app.app_context()


def must_wait(app: Flask, settings: Any) -> bool:
    """Whether a mail that is sent at this line is rendered and held. If not, it goes at once."""
    site = site_here()
    if site is Site.ELSEWHERE:
        return getattr(settings, "_airlock_everywhere", False) and outbox_of(app) is not None
    return site is Site.SCOPE


def hold(
    library: MailLibrary, app: Flask, mail: RenderedMail, at_once: Callable[[], R]
) -> R | None:
    """Make `mail` an effect. Outside a scope, the rule for sends may call `at_once` instead."""
    library.apps[app.name] = app
    if library.app_named(app.name) is not app:
        raise UsageError(
            f"This mail is for another app than the current one, and both are named "
            f"{app.name!r}, so it cannot wait. Give the apps different names, or send it at "
            f"once in `with allow_direct():`."
        )
    options, view = _options_here(), request.endpoint if has_request_context() else None
    task = library.bulk_task if options.is_bulk else library.task
    intent = task.intent(app, mail, view, options.times)
    if site_here() is Site.ELSEWHERE:
        return send_without_scope(app, intent, at_once)
    if _is_after_an_error():
        _sent_after_an_error[id(intent)] = intent
    enqueue_intent(intent)
    return None


def check_going_at_once(app: Flask) -> None:
    """Refuse a mail that was meant for later, and warn of the first that nothing protects."""
    if "not_before" in _options_here().times:
        raise UsageError(
            "This mail has the option not_before, but it would go at once. Send it in a request or "
            "a unit, or with AirlockMail(everywhere=True), and not in `with allow_direct():`."
        )
    if site_here() is not Site.ELSEWHERE or app.testing or outbox_of(app) is None:
        return
    this_mail = object()
    if _unprotected.get().setdefault("first", this_mail) is this_mail:
        message = (
            "The mail at %s is sent outside a request, so it goes at once and is not retried if "
            "it fails. To store such mail in the outbox, write AirlockMail(everywhere=True)."
        )
        log(app.extensions[HOST], logging.WARNING, message, _sending_line())


def _sending_line() -> str:
    for frame, line in traceback.walk_stack(sys._getframe()):  # noqa: SLF001
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            return f"{frame.f_code.co_filename}:{line}"
    return "an unknown line"


def _warn_if_changed(app: Flask, before: object, settings: object) -> None:
    names = [n for n in _SERVER_AND_LOGIN if getattr(before, n, None) != getattr(settings, n, None)]
    if names and app not in _apps_that_change_settings:
        _apps_that_change_settings.add(app)
        message = (
            "init_app has changed the mail's %s during a request. A mail does not keep its "
            "settings: all waiting mail is sent with those that the relay's process has at that "
            "time. For a server per tenant, send from a function with @airlock.effect."
        )
        log(app.extensions.get(HOST), logging.WARNING, message, " and ".join(names))


def _is_after_an_error() -> bool:
    """Whether an exception is being handled, or a request that raised one is being cleaned up."""
    captures = [each for each in Surroundings().watchers if isinstance(each, ContextCapture)]
    return sys.exception() is not None or any(each.has_raised for each in captures)


def _warn_if_meant_to_be_sent(scope: object, intent: Intent, reason: str) -> None:
    """An alert from a login that answers 401, or from an error handler, must not vanish unseen."""
    if not isinstance(intent.task, MailTask):
        return
    metadata = metadata_of(intent)
    cause = metadata.drop_cause
    if cause is None or cause.kind != "discarded" or not cause.detail:
        return
    if id(intent) in _sent_after_an_error:
        why = f"the work around it failed ({cause.detail})"
    elif cause.response_status and not metadata.is_undone:
        why = f"the response had the status {cause.response_status}"
    else:
        return  # It was rightly dropped, with the work that it tells of.
    log(
        metadata.host,
        logging.WARNING,
        "A mail%s was not sent, because %s. To send it even so, put the call in "
        "`with allow_direct():`.",
        "" if intent.origin is None else f" from the view {intent.origin}",
        why,
    )
