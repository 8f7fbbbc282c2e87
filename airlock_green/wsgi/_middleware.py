"""A request from the server's call to the body that it gets back."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from .._core import (
    AppScopeFactory,
    Executor,
    JobContext,
    OnError,
    Policy,
    SuspendedScope,
    Watcher,
    WorkKind,
)
from ._exchange import KEY, RequestState
from ._request_log import RequestLog
from ._stream import ScopedBody, close


class AirlockMiddleware:
    """Wraps a WSGI app so that every request is a scope. A Flask app uses ``Airlock`` instead.

    A request that succeeds runs its effects before the body is sent, and any other drops them. It
    succeeds if the app raises nothing and the status is below 400. What a streamed body enqueues
    runs once that body has been read to its end.

    Args:
        app: The WSGI app.
        policy: Judges every effect of a request.
        executor: Runs each effect. By default the task is called in place.
        on_error: What a failing effect does, as for ``scope()``. By default it is logged, and the
            response stands.
        job_context: Makes a context manager to enter around each job, and around the effects.
        should_flush: Is given the status code, and returns whether the request has succeeded.
        debug: Whether to log a line on what became of each request's effects, at INFO level, to
            the logger ``airlock_green.requests``.
        **scope_options: The other keywords of ``scope()``.

    Raises:
        TypeError: An argument has the wrong type, or an option is unknown.
        ValueError: `on_error` has no meaning.

    Example:
        >>> from airlock_green import enqueue
        >>> from airlock_green.wsgi import AirlockMiddleware
        >>> def shop(environ, start_response):
        ...     enqueue(print, "receipt sent")
        ...     start_response("200 OK", [])
        ...     return [b"thank you"]
        >>> application = AirlockMiddleware(shop)
        >>> application({}, lambda status, headers: None)
        receipt sent
        [b'thank you']
    """

    def __init__(
        self,
        app: WSGIApplication,
        policy: Policy | None = None,
        *,
        executor: Executor | None = None,
        on_error: OnError = "log",
        job_context: JobContext | None = None,
        should_flush: Callable[[int], bool] | None = None,
        debug: bool = False,
        **scope_options: Any,
    ) -> None:
        self._app = app
        self._scope_factory = AppScopeFactory(
            policy, executor, on_error, job_context, **scope_options
        )
        self._should_flush = should_flush
        self._debug = debug

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        """Serve one request."""
        request = RequestState(environ, start_response)
        request.should_flush = self._should_flush
        return serve(self._app, request, self._scope_factory, (), self._debug)


def serve(
    app: WSGIApplication,
    request: RequestState,
    scope_factory: AppScopeFactory,
    watchers: tuple[Watcher, ...],
    debug: bool,
) -> Iterable[bytes]:
    """Call `app` in a new scope, and end that scope as soon as the outcome is known."""
    environ = request.environ
    outer = environ.get(KEY)
    wrapper = environ.get("wsgi.file_wrapper")
    # An app that is mounted in another has its own outcome, executor and context.
    request.scope = scope_factory.open(watchers, WorkKind.REQUEST, independent=outer is not None)
    if debug:
        request.request_log = RequestLog(environ)
        request.scope._watch_(request.request_log)
    environ[KEY] = request
    if wrapper is not None and not isinstance(wrapper, type):  # uWSGI's is a function.
        environ["wsgi.file_wrapper"] = partial(request.note_file, wrapper)
    body = None
    try:
        try:
            body = app(environ, request.start_response)
        finally:
            # An intent may hold the request, and so the environ: leave no cycle through it.
            environ[KEY] = outer
            if wrapper is not None:
                environ["wsgi.file_wrapper"] = wrapper
        if not (request.streamed and request.runs_code(body, wrapper)):
            request.end_scope()
            if debug:
                request.log()
            return body
        if request.has_answered:
            request.end_scope()
        else:
            request.suspended = SuspendedScope(request.scope)
        return ScopedBody(body, request)
    except BaseException as error:
        try:
            request.end_scope(request.failure_in(error))
        finally:
            request.log()
            close(body)
        raise
