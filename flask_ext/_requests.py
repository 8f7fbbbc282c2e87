"""Flask's own request cycle decides on a request. The WSGI layer sees only how it ends.

Where Flask has no hook, a method is wrapped on the one app, as Flask's own extensions do. Flask 3.2
changes those methods' arguments, so they are passed on unread.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Response, has_request_context
from flask.logging import default_handler, has_level_handler
from werkzeug.exceptions import HTTPException
from werkzeug.wrappers import Response as BaseResponse
from werkzeug.wsgi import ClosingIterator

from airlock_green import Scope, get_current_scope
from airlock_green.wsgi._exchange import KEY, RequestState
from airlock_green.wsgi._middleware import serve

from ._app_state import AppHost, ContextCapture
from ._commands import call_with_fallback
from ._compat import close_functions, current_request

if TYPE_CHECKING:
    from airlock_green.db._commits import AppCommitBinding

request_logger = logging.getLogger("airlock_green.requests")

Rule = Callable[[Response], bool]


class _FlaskRequestState(RequestState):
    capture: ContextCapture
    is_dispatching = was_dispatched = False
    #: Whether the view has yet to start, during a dispatch where the app commits by itself.
    is_before_view = False
    #: The name of the exception that an error handler has answered.
    handled: str | None = None
    #: Those of its scope, where the app commits by itself.
    bindings: Sequence[AppCommitBinding] = ()


class Requests:
    """Runs each request of one app in a scope, and decides whether it has succeeded."""

    def __init__(self, host: AppHost, rules: list[Rule]) -> None:
        self._host = host
        #: The extension's own list, which holds the rule once one is registered.
        self._rules = rules
        self._app = app = host.app
        self._inner: WSGIApplication = app.wsgi_app
        self._has_middleware = getattr(self._inner, "__self__", None) is not app
        #: Set if the app commits by itself, so that it matters which of its functions does.
        self._bindings_of: Callable[[Scope], list[AppCommitBinding]] | None = None
        self._error_wrapper: object = None
        # No hook sees the final response while a failed commit can still become the app's own 500.
        self._wrap("full_dispatch_request", self._dispatch)
        # `request_finished` shows the 500 response only if no `after_request` function fails.
        self._wrap("handle_exception", self._answer_500)
        # There is no hook between two `before_request` functions, or around a teardown function.
        self._wrap("ensure_sync", self._prepare_call)
        if host.sessions is not None and not host.commits:
            from airlock_green.db._commits import app_bindings_of  # It needs the SQLAlchemy extra.

            self._bindings_of = app_bindings_of
            # Tools such as the leak finder patch the class later, so it is looked up at each call.
            vars(app).setdefault("dispatch_request", lambda *a: type(app).dispatch_request(app, *a))
            self._wrap("dispatch_request", self._run_view)  # The view has no signals of its own.

    def _wrap(self, name: str, wrapper: Callable[..., Any]) -> None:
        """Call `wrapper` in the place of the app's method, with that method and its arguments."""
        vars(self._app)[name] = partial(wrapper, getattr(self._app, name))

    def _wrap_error_handlers(self) -> None:
        """Flask sends no signal for an exception that an error handler answers.

        The wrapper must be outermost, so each request checks that. Flask-RESTX wraps the same
        method, and answers without passing errors on.
        """
        if getattr(self._app.handle_user_exception, "func", None) != self._note_error:
            self._wrap("handle_user_exception", self._note_error)
        self._error_wrapper = self._app.handle_user_exception

    def wsgi_app(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        state = _FlaskRequestState(environ, start_response)
        state.capture = ContextCapture(self._host, environ)
        debug = self._app.config["DEBUG"]  # `app.run(debug=True)` sets it after init_app.
        if debug:
            _show_request_log()
        return serve(self._inner, state, self._host.scope_factory, (state.capture,), debug)

    def _state(self) -> _FlaskRequestState | None:
        state = current_request().environ.get(KEY)
        if type(state) is _FlaskRequestState and state.capture.host is self._host:
            return state
        return None

    # Whether the request has succeeded.

    def _dispatch(self, dispatch: Callable[..., Response], *args: Any) -> Response:
        state = self._state()
        if state is None or state.is_dispatching:  # A view may dispatch requests of its own.
            return dispatch(*args)
        if self._app.handle_user_exception is not self._error_wrapper:
            self._wrap_error_handlers()
        if state.was_dispatched:  # Middleware may retry.
            state.start_again(self._host.scope_factory, (state.capture,))
            state.handled, state.capture.has_raised = None, False
        if state.suspended is None:
            return self._respond(state, dispatch, args)
        with state.suspended:  # Generator middleware calls the app as its body is read.
            return self._respond(state, dispatch, args)

    def _respond(
        self, state: _FlaskRequestState, dispatch: Callable[..., Response], args: tuple[Any, ...]
    ) -> Response:
        transaction = response = None
        state.is_dispatching = True
        try:
            if self._host.commits:
                transaction = self._host.begin(state.scope)
            elif self._bindings_of is not None:
                state.bindings, state.is_before_view = self._bindings_of(state.scope), True
            answer = dispatch(*args)
            response = answer if isinstance(answer, BaseResponse) else self._as_response(answer)
            self._judge(state, response)
            state.streamed = type(response.response) is not list
            if state.streamed or close_functions(response):
                self._prepare_for_later(state, response)
            if transaction is not None:
                if state.is_rejected:
                    transaction.rollback()
                else:
                    transaction.commit()
            return response
        except BaseException as error:
            state.reject(type(error).__name__)
            if transaction is not None and state.scope._verdict_ is None:
                transaction.rollback()
            if response is not None:
                response.close()  # An error page takes its place.
            raise
        finally:
            state.is_dispatching = state.is_before_view = False
            state.was_dispatched = True

    def _as_response(self, answer: Any) -> Response:
        """An ``after_request`` function may return any WSGI app, which has no status yet."""
        response = self._app.response_class.force_type(answer, current_request().environ)
        return cast(Response, response)

    def _judge(self, state: _FlaskRequestState, response: Response) -> None:
        if self._rules:
            is_success = self._app.ensure_sync(self._rules[0])(response)
        else:
            is_success = response.status_code < 400
        if not is_success:
            state.reject_status(response.status_code)
        elif state.handled is not None and not self._rules:
            state.reject(state.handled)
        else:
            state.accept()
            for binding in state.bindings:
                binding.end_request()

    def _note_error(self, handle: Callable[..., Any], *args: Any) -> Any:
        error = args[-1]
        state = self._state()
        if state is not None and not _is_an_answer(error):
            state.handled = type(error).__name__
            state.capture.has_raised = True
        return handle(*args)

    def _answer_500(self, handle: Callable[..., Response], *args: Any) -> Response:
        state = self._state() if has_request_context() else None
        if state is not None:
            state.capture.has_raised = True
        response = handle(*args)
        if state is not None and not state.is_dispatching:
            state.reject(type(args[-1]).__name__)  # It may have come before the dispatch.
            if not isinstance(response, BaseResponse):
                response = self._as_response(response)
            self._prepare_for_later(state, response)
        return response

    def _prepare_for_later(self, state: _FlaskRequestState, response: Response) -> None:
        """A streamed body and a close function run when the request's context is gone."""
        functions = close_functions(response)
        if functions or not state.is_rejected:
            state.capture.remember()
        functions[:] = [partial(call_with_fallback, state.capture, each) for each in functions]
        if self._has_middleware and response.is_streamed and not response.direct_passthrough:
            body: Any = response.response
            response.response = ClosingIterator(_watched(body, state), getattr(body, "close", None))

    # Which of the app's functions is running.

    def _prepare_call(
        self, ensure_sync: Callable[..., Callable[..., Any]], func: Callable[..., Any]
    ) -> Callable[..., Any]:
        call = ensure_sync(func)
        if func in self._app.teardown_appcontext_funcs and get_current_scope() is None:
            return partial(call_with_fallback, self._host.capture_here(), call)
        if self._bindings_of is not None and self._is_before_function(func):
            state = self._state()
            if state is not None and state.is_before_view:
                return partial(_run_before_function, state.bindings, call)
        return call

    def _is_before_function(self, func: Callable[..., Any]) -> bool:
        functions = self._app.before_request_funcs
        if not functions or not has_request_context():
            return False
        names = (None, *current_request().blueprints)
        return any(func in functions.get(name, ()) for name in names)

    def _run_view(self, run: Callable[..., Any], *args: Any) -> Any:
        state = self._state()
        if state is None or not state.is_before_view:
            return run(*args)
        state.is_before_view = False
        for binding in state.bindings:
            binding.start_view()
        try:
            return run(*args)
        finally:
            for binding in state.bindings:
                binding.end_view()


def _run_before_function(
    bindings: Sequence[AppCommitBinding], call: Callable[..., Any], *args: Any
) -> Any:
    """One that answers the request, or raises, has taken the view's place."""
    for binding in bindings:
        binding.start_hook()
    goes_on = False
    try:
        answer = call(*args)
        goes_on = answer is None
        return answer
    finally:
        if not goes_on:
            for binding in bindings:
                binding.end_view()


def _watched(body: Iterable[Any], state: RequestState) -> Iterator[Any]:
    """Middleware such as Werkzeug's debugger ends a body that has failed as if it were whole."""
    try:
        for chunk in body:  # noqa: UP028 - `yield from` would close the body a second time.
            yield chunk
    except GeneratorExit:
        raise
    except BaseException as error:
        state.body_failure = type(error).__name__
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


def _show_request_log() -> None:
    """Do for the request log what Flask does for ``app.logger`` in debug mode."""
    if not request_logger.level:
        request_logger.setLevel(logging.INFO)
    if not has_level_handler(request_logger):
        request_logger.addHandler(default_handler)
