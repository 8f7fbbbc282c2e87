"""A request, from the server's call to the end of the body that it gets back."""

from __future__ import annotations

import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from .._core import (
    AppScopeFactory,
    Block,
    DropCause,
    Executor,
    JobContext,
    Nesting,
    OnError,
    Policy,
    Scope,
    SuspendedScope,
    Watcher,
    WorkKind,
    clean_up_in_finalizer,
    open_job,
    reserve,
)
from ._exchange import KEY, RequestState
from ._request_log import RequestLog

_STREAM = Nesting(captures="unless independent", sends_as_parent=True)
_UNREAD = DropCause("discarded", "the body was not read to its end")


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
            _close(body)
        raise


def _close(body: object) -> None:
    if hasattr(body, "close"):
        with Block():  # Whatever it leaves open ends here, and not in the next request.
            body.close()


class ScopedBody:
    """A body with a scope that is current only while a chunk is being made.

    The scope is a job that outlives the request's scope, so it has that one's policies and
    executor, and is dropped if that one is.
    """

    def __init__(self, body: Iterable[bytes], request: RequestState) -> None:
        self._body: object = body
        self._chunks = _iterate(body)
        self._request = request
        self._scope = open_job(reserve(request.scope, keep=False), WorkKind.STREAM, _STREAM)
        self._suspended = SuspendedScope(self._scope)
        # Test clients drop a body without closing it. Unlike `__del__`, this comes before the
        # collector closes the body's generator.
        self._finalizer = weakref.finalize(self, _abandon, body, self._scope, request)

    def __iter__(self) -> Iterator[bytes]:
        return self

    def __next__(self) -> bytes:
        if not self._scope.is_active:
            raise StopIteration
        with self._suspended:
            try:
                chunk = self._next_chunk()
            except StopIteration:
                pass
            except BaseException as error:
                self._end(self._request.failure_in(error), None)
                raise
            else:
                self._request.sent += len(chunk or b"")
                return chunk
            self._end(None, None)
        raise StopIteration

    def _next_chunk(self) -> bytes:
        request = self._request
        if request.suspended is None:
            return next(self._chunks)
        # A generator app, or one under generator middleware, answers with its first chunk.
        outer = request.environ.get(KEY)
        request.environ[KEY] = request
        try:
            chunk = next(self._chunks)
        finally:
            request.environ[KEY] = outer
        # The status may change until the first bytes are sent.
        if request.is_judged or (chunk and request.has_answered):
            request.end_scope()
        return chunk

    def close(self) -> None:
        body, self._body = self._body, None
        if not self._scope.is_active:
            _close(body)
            return
        # A server may stop once it has the promised bytes. If it failed to send them, it is
        # handling that error now.
        is_whole = self._request.is_whole() and not isinstance(sys.exception(), OSError)
        objection = None if is_whole else _UNREAD
        with self._suspended:  # The body's clean-up belongs to its scope.
            try:
                if hasattr(body, "close"):
                    body.close()
            except BaseException as error:
                self._end(error, objection)
                raise
            self._end(None, objection)

    def _end(self, error: BaseException | None, objection: DropCause | None) -> None:
        self._finalizer.detach()
        try:
            self._request.end_scope(error, objection)
            if error is None:
                objection = objection or self._request.objection_to_body()
            self._scope._end_(error, objection)
        except BaseException as failure:
            self._scope._abort_(failure)
            raise
        finally:
            self._request.log()


def _iterate(body: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in body:  # noqa: UP028 - `yield from` would close the body a second time.
        yield chunk


def _abandon(body: object, scope: Scope, request: RequestState) -> None:
    for each in (request.scope, scope):
        each._give_up_(_UNREAD)
    if hasattr(body, "close") and threading.main_thread().is_alive():  # Not at exit.
        clean_up_in_finalizer(body.close, _UNREAD)
    request.log()
