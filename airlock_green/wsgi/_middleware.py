"""A request from the server's call to the body that it gets back."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from .._core import AppScopeFactory, Executor, JobContext, OnError, Policy, SuspendedScope, Watcher
from ._exchange import KEY, RequestState
from ._journal import Journal
from ._stream import Stream, close


class AirlockMiddleware:
    """Runs each request in a scope that flushes, before the body is sent, if the request succeeds.

    A request succeeds if nothing is raised and its status is below 400, or passes `should_flush`.
    `job_context` is also entered around the flush. `debug` logs a line for each request that
    enqueued. The other arguments are those of ``scope()``.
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
        visit = RequestState(environ, start_response)
        visit.should_flush = self._should_flush
        return serve(self._app, visit, self._scope_factory, (), self._debug)


def serve(
    app: WSGIApplication,
    visit: RequestState,
    scope_factory: AppScopeFactory,
    watchers: tuple[Watcher, ...],
    debug: bool,
) -> Iterable[bytes]:
    environ = visit.environ
    outer, wrapper = environ.get(KEY), environ.get("wsgi.file_wrapper")
    # An app that is mounted in another has its own verdict, executor and context.
    visit.scope = scope_factory.open(watchers, "a request", through=outer is not None)
    if debug:
        visit.journal = Journal(environ)
        visit.scope._watch_(visit.journal)
    environ[KEY] = visit
    if wrapper is not None and not isinstance(wrapper, type):  # uWSGI's is a function.
        environ["wsgi.file_wrapper"] = partial(visit.note_file, wrapper)
    body = None
    try:
        try:
            body = app(environ, visit.start_response)
        finally:
            # An intent may hold the request, and so the environ: leave no cycle through it.
            environ[KEY] = outer
            if wrapper is not None:
                environ["wsgi.file_wrapper"] = wrapper
        if not (visit.streamed and visit.runs_code(body, wrapper)):
            visit.settle()
            visit.log()
            return body
        if visit.has_answered:
            visit.settle()
        else:
            visit.suspended = SuspendedScope(visit.scope)
        return Stream(body, visit)
    except BaseException as error:
        try:
            visit.settle(visit.failure_in(error))
        finally:
            visit.log()
            close(body)
        raise
