"""The extension object, which ties Flask's request cycle to the WSGI middleware."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask, Response, got_request_exception, request
from flask.logging import default_handler, has_level_handler

from airlock_green.wsgi import AirlockMiddleware, Exchange

from ._cli import make_group
from ._config import Settings, read_settings
from ._outbox import answer_500_if_unstored, relay_in_each_worker

if TYPE_CHECKING:
    from ._transactions import RequestTransactions

Rule = TypeVar("Rule", bound=Callable[[Response], bool])

# One lookup of the request, where each attribute of the proxy would make its own.
_current_request = request._get_current_object  # type: ignore[attr-defined]


class Airlock:
    """Runs each request in a scope whose effects go out only if the request succeeds.

    With `session`, a scoped session such as ``db.session`` or a function that returns the request's
    session, each request is also a transaction, committed before the response.
    """

    def __init__(self, app: Flask | None = None, *, session: Any = None) -> None:
        self._rule: Callable[[Response], bool] | None = None
        self._session = session
        self._transactions: RequestTransactions | None = None
        if session is not None:
            from ._transactions import RequestTransactions  # Needs the SQLAlchemy extra.

            self._transactions = RequestTransactions(session)
        if app is not None:
            self.init_app(app)

    def init_app(self, app: Flask) -> None:
        """Read the app's ``AIRLOCK_*`` config, and wrap its ``wsgi_app``."""
        if "airlock" in app.extensions:
            raise RuntimeError(
                f"Airlock is set up on {app.name!r} already. Was init_app() called twice?"
            )
        settings = replace(read_settings(app.config), session=self._session)
        inner: WSGIApplication = app.wsgi_app
        if self._transactions is not None:
            inner = self._transactions.install(app, inner)
        outer = _wrap(app, inner, settings)
        if (outbox := settings.outbox) is not None:
            outer = answer_500_if_unstored(app, outer)
            if settings.relay is not None:
                relay_in_each_worker(app, outbox, settings.relay)
        app.wsgi_app = outer  # type: ignore[method-assign,assignment]
        self._judge_responses(app)
        got_request_exception.connect(_reject, app)
        app.cli.add_command(make_group(app, settings))
        app.extensions["airlock"] = settings

    def should_flush(self, rule: Rule) -> Rule:
        """Decide with ``rule(response)``, in place of "the status is below 400".

        A request with an unhandled exception is discarded without asking.
        """
        self._rule = rule
        return rule

    def _judge_responses(self, app: Flask) -> None:
        # Only `finalize_request` sees the response after every `after_request` function, while an
        # exception can still become the app's own 500. Flask 3.2 changes its arguments.
        finalize = app.finalize_request

        def finalize_request(first: Any, /, *args: Any, **kwargs: Any) -> Response:
            # CPython makes the plain call in line, and the other through C.
            response = finalize(first, *args, **kwargs) if args or kwargs else finalize(first)
            environ = _current_request().environ
            exchange: Exchange | None = environ.get("airlock.exchange")
            if exchange is not None:
                # `call_on_close` functions are application code too.
                exchange.streamed = type(response.response) is not list or bool(response._on_close)
                if self._rule is not None or self._transactions is not None:
                    self._decide(app, exchange, environ, response)
            return response

        app.finalize_request = finalize_request  # type: ignore[method-assign,assignment]

    def _decide(
        self, app: Flask, exchange: Exchange, environ: WSGIEnvironment, response: Response
    ) -> None:
        try:
            if not exchange.is_rejected:
                rule = self._rule
                if response.status_code < 400 if rule is None else app.ensure_sync(rule)(response):
                    exchange.accept()
                else:
                    exchange.reject(f"status {response.status_code}")
            if self._transactions is not None:
                self._transactions.end(environ, commit=not exchange.is_rejected)
        except BaseException:
            response.close()  # An error page takes its place.
            raise


def _reject(app: Flask, exception: BaseException, **_: object) -> None:
    if request and (exchange := request.environ.get("airlock.exchange")):
        exchange.reject(type(exception).__name__)


def _wrap(app: Flask, inner: WSGIApplication, settings: Settings) -> WSGIApplication:
    options: dict[str, Any] = {
        "executor": settings.executor,
        "on_error": settings.on_error,
        "job_context": app.app_context,
    }
    if settings.max_intents is not None:
        options["max_intents"] = settings.max_intents
    quiet = AirlockMiddleware(inner, settings.policy, **options).__call__
    verbose = AirlockMiddleware(inner, settings.policy, debug=True, **options)
    config = app.config

    def wsgi_app(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if config["DEBUG"]:  # Read each time: `app.run(debug=True)` sets it after init_app.
            _show_request_log()
            return verbose(environ, start_response)
        return quiet(environ, start_response)

    return wsgi_app


def _show_request_log() -> None:
    """Do for the request log what Flask does for ``app.logger`` in debug mode."""
    logger = logging.getLogger("airlock_green.requests")
    if not logger.level:
        logger.setLevel(logging.INFO)
    if not has_level_handler(logger):
        logger.addHandler(default_handler)
