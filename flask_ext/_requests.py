"""Flask's own request cycle decides on a request. The WSGI layer sees only how it ends."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, cast
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask, Response, has_request_context
from flask.logging import default_handler, has_level_handler
from werkzeug.exceptions import HTTPException
from werkzeug.wrappers import Response as BaseResponse
from werkzeug.wsgi import ClosingIterator

from airlock_green import get_current_scope
from airlock_green._core import is_decided, watchers_of
from airlock_green.wsgi._exchange import KEY, RequestState
from airlock_green.wsgi._journal import logger as request_logger
from airlock_green.wsgi._middleware import serve

from ._fallback import call_with_fallback
from ._flask import close_functions, current_request
from ._host import AppHost, ContextCapture

Rule = Callable[[Response], bool]


class _FlaskRequestState(RequestState):
    capture: ContextCapture
    is_dispatching = was_dispatched = False
    #: The name of the exception that an error handler has answered.
    handled: str | None = None


class Requests:
    """Hooks into one app. Its methods are replaced on the instance, as Flask's extensions do.

    No signal or ``after_request`` function sees the final response while an exception can still
    become the app's own 500. Flask 3.2 changes their arguments, which are passed on unread.
    """

    def __init__(self, host: AppHost, rules: list[Rule]) -> None:
        self._host = host
        #: The extension's own list, which holds the rule once one is registered.
        self._rules = rules
        self._app = app = host.app
        self._inner: WSGIApplication = app.wsgi_app
        self._has_middleware = getattr(self._inner, "__self__", None) is not app
        self._followers = () if host.commits else host.followers
        self._full_dispatch: Callable[..., Response] = app.full_dispatch_request
        self._preprocess: Callable[..., Any] = app.preprocess_request
        self._handle_exception: Callable[..., Response] = app.handle_exception
        self._ensure_sync = app.ensure_sync
        self._handle: Callable[..., Any] | None = None
        vars(app).update(
            full_dispatch_request=self._dispatch,
            handle_exception=self._answer_500,
            ensure_sync=self._before_a_call,
        )
        if self._followers:
            vars(app).update(preprocess_request=self._run_before_functions)

    def wsgi_app(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        host, visit = self._host, _FlaskRequestState(environ, start_response)
        visit.capture = capture = ContextCapture(host, environ)
        if debug := self._app.config["DEBUG"]:  # `app.run(debug=True)` sets it after init_app.
            _show_request_log()
        return serve(self._inner, visit, host.scope_factory, (capture, *self._followers), debug)

    def _visit(self) -> _FlaskRequestState | None:
        visit = current_request().environ.get(KEY)
        return (
            visit
            if type(visit) is _FlaskRequestState and visit.capture.host is self._host
            else None
        )

    def _dispatch(self, *args: Any) -> Response:
        visit = self._visit()
        if visit is None or visit.is_dispatching:  # A view that dispatches requests of its own.
            return self._full_dispatch(*args)
        if self._app.handle_user_exception is not self._handle:
            # Outermost, since Flask-RESTX wraps it too, and answers without passing errors on.
            self._handle = partial(self._note_error, self._app.handle_user_exception)
            vars(self._app)["handle_user_exception"] = self._handle
        if visit.was_dispatched:  # Middleware that retries, for one.
            watchers = (visit.capture, *self._followers)
            visit.start_again(partial(self._host.scope_factory.open, watchers, "a request", True))
            visit.handled = None
        if visit.suspended is None:
            return self._judge(visit, args)
        with visit.suspended:  # Generator middleware calls the app as its body is read.
            return self._judge(visit, args)

    def _judge(self, visit: _FlaskRequestState, args: tuple[Any, ...]) -> Response:
        visit.is_dispatching, work, response = True, None, None
        try:
            if self._host.commits and self._host.sessions is not None:
                from airlock_green.db import Transaction

                work = Transaction(visit.scope, self._host.sessions)
            response = _as_response(self._app, self._full_dispatch(*args))
            status = response.status_code
            if not (self._ask_rule(response) if self._rules else status < 400):
                visit.reject(f"status {status}")
            elif visit.handled is None or self._rules:
                visit.accept()
            else:
                visit.reject(visit.handled)
            visit.streamed = type(response.response) is not list
            if visit.streamed or close_functions(response):
                self._prepare_for_later(visit, response)
            if work is not None:
                work.rollback() if visit.is_rejected else work.commit()
            return response
        except BaseException as error:
            visit.reject(type(error).__name__)
            if work is not None and not is_decided(visit.scope):
                work.rollback()
            if response is not None:
                response.close()  # An error page takes its place.
            raise
        finally:
            visit.is_dispatching, visit.was_dispatched = False, True

    def _answer_500(self, *args: Any) -> Response:
        response = self._handle_exception(*args)
        visit = self._visit() if has_request_context() else None
        if visit is not None and not visit.is_dispatching:
            visit.reject(type(args[-1]).__name__)  # It may have come before the dispatch.
            response = _as_response(self._app, response)
            self._prepare_for_later(visit, response)
        return response

    def _ask_rule(self, response: Response) -> object:
        return self._app.ensure_sync(self._rules[0])(response)

    def _prepare_for_later(self, visit: _FlaskRequestState, response: Response) -> None:
        functions = close_functions(response)
        if functions or not visit.is_rejected:
            visit.capture.remember()
        functions[:] = [partial(call_with_fallback, visit.capture, each) for each in functions]
        if self._has_middleware and response.is_streamed and not response.direct_passthrough:
            body: Any = response.response
            response.response = ClosingIterator(_watched(body, visit), getattr(body, "close", None))

    def _note_error(self, handle: Callable[..., Any], *args: Any) -> Any:
        error, visit = args[-1], self._visit()
        if visit is not None and not _is_an_answer(error):
            visit.handled = type(error).__name__
        return handle(*args)

    def _before_a_call(self, func: Callable[..., Any]) -> Callable[..., Any]:
        """Flask passes each of the app's functions through here just before it calls it."""
        call = self._ensure_sync(func)
        if func in self._app.teardown_appcontext_funcs and get_current_scope() is None:
            return partial(call_with_fallback, self._host.capture_here(), call)
        if self._followers and has_request_context() and self._is_before_function(func):
            self._start_afresh(set_aside=True)
        return call

    def _is_before_function(self, function: Callable[..., Any]) -> bool:
        functions = self._app.before_request_funcs
        names = (None, *current_request().blueprints)
        return any(function in functions.get(name, ()) for name in names)

    def _run_before_functions(self, *args: Any) -> Any:
        try:
            return self._preprocess(*args)
        finally:
            self._start_afresh(set_aside=False)

    def _start_afresh(self, set_aside: bool) -> None:
        """A commit of "last seen" must not make the intents of other functions owed."""
        from airlock_green.db._commit_binding import CommitBinding

        if (visit := self._visit()) is not None:
            for each in watchers_of(visit.scope):
                if isinstance(each, CommitBinding):
                    each.start_afresh(set_aside)


def _watched(body: Iterable[Any], visit: RequestState) -> Iterator[Any]:
    """Middleware such as Werkzeug's debugger ends a body that has failed as if it were whole."""
    try:
        for chunk in body:  # noqa: UP028 - `yield from` would close the body a second time.
            yield chunk
    except GeneratorExit:
        raise
    except BaseException as error:
        visit.body_failure = type(error).__name__
        raise


def _is_an_answer(error: BaseException) -> bool:
    """Whether `error` is a response that was raised, such as a redirect, and not a failure.

    Flask needs very little of an app's own HTTPException, so nothing more is assumed here. Where
    the exception does not tell its status, the status of the final response decides.
    """
    if not isinstance(error, HTTPException):
        return False
    code = getattr(getattr(error, "response", None), "status_code", error.code)
    return not isinstance(code, int) or code < 400


def _as_response(app: Flask, answer: Any) -> Response:
    """An ``after_request`` function may return any WSGI application, which has no status yet."""
    if not isinstance(answer, BaseResponse):
        answer = app.response_class.force_type(answer, current_request().environ)
    return cast(Response, answer)


def _show_request_log() -> None:
    """Do for the request log what Flask does for ``app.logger`` in debug mode."""
    if not request_logger.level:
        request_logger.setLevel(logging.INFO)
    if not has_level_handler(request_logger):
        request_logger.addHandler(default_handler)
