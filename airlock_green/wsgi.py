"""A scope for every request of any WSGI app."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from greenlet import getcurrent

from ._core.executor import Executor, JobContext
from ._core.factory import defaults
from ._core.factory import scope as make_scope
from ._core.frames import Frame, Unscoped, cleaning_up, current, set_current
from ._core.intent import Policy
from ._core.jobs import enter_job
from ._core.scope import OnError, Scope, allocate, blank, check_on_error
from ._core.states import EXITED
from ._core.summary import summarize

__all__ = ["AirlockMiddleware", "Exchange"]

_request_logger = logging.getLogger("airlock_green.requests")


class Exchange:
    """One request, as ``environ["airlock.exchange"]``, for frameworks that know more than WSGI."""

    __slots__ = ("_accepted", "_label", "_objection", "_server", "_status", "scope", "streamed")

    def __init__(self, scope: Scope, start_response: StartResponse) -> None:
        #: The request's scope.
        self.scope = scope
        #: Set to False where iterating the body runs no application code, to spare it a scope.
        self.streamed = True
        self._server = start_response
        self._accepted = False
        self._status: str | None = None
        self._objection: str | None = None
        #: Names the request in the debug log, until its line is written.
        self._label: str | None = None

    @property
    def is_rejected(self) -> bool:
        return self._objection is not None

    def accept(self) -> None:
        """Flush whatever the status, unless the request is rejected or raises."""
        self._accepted = True

    def reject(self, why: str) -> None:
        """Discard whatever the status. `why` becomes part of the reason for each drop."""
        self._objection = self._objection or why

    def _start_response(self, status: str, headers: Any, exc_info: Any = None) -> Any:
        self._status = status
        if exc_info is None:
            return self._server(status, headers)
        return self._server(status, headers, exc_info)

    def _object(self, should_flush: Callable[[int], bool] | None) -> str | None:
        """Why the response does not count as a success, if it does not."""
        if self._accepted or self._objection is not None:
            return self._objection
        if self._status is None:
            return "no response"
        if self._status < "400" if should_flush is None else should_flush(int(self._status[:3])):
            return None
        return f"status {self._status[:3]}"

    def _log(self, *scopes: Scope) -> None:
        label, self._label = self._label, None
        if label is not None and (summary := summarize(self.scope, *scopes)):
            _request_logger.info("%s: %s", label, summary)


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
        check_on_error(on_error)
        if policy is not None or executor is not None:
            scope_options |= {"policy": policy, "executor": executor}
        make_scope(**scope_options)  # A bad option fails now, not at the first request.
        self._app = app
        self._options = scope_options
        self._on_error = on_error
        self._job_context = job_context
        self._should_flush = should_flush
        self._debug = debug

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        # The second is what the first would return; each call shows in a trivial request.
        scope = make_scope(**self._options) if self._options or defaults else blank(allocate(Scope))
        scope._on_error = self._on_error
        scope._custom = scope._flush_in_context = True
        if self._job_context is not None:
            scope.job_context = self._job_context
        exchange = Exchange(scope, start_response)
        if self._debug:
            scope._journal = []
            exchange._label = f"{environ.get('REQUEST_METHOD')} {environ.get('PATH_INFO')!r}"
        outer = environ.get("airlock.exchange")
        environ["airlock.exchange"] = exchange
        scope.__enter__()
        try:
            body = self._app(environ, exchange._start_response)
        except BaseException as error:
            try:
                scope._finish(error)
            finally:
                exchange._log()
            raise
        finally:
            # An intent may hold the request, and so the environ: leave no cycle through it.
            environ["airlock.exchange"] = outer
        try:
            streamed = exchange.streamed and _runs_code(body, environ)
            if streamed and exchange._status is None:
                scope.exit()  # A generator app gives its status with its first chunk.
            elif (objection := exchange._object(self._should_flush)) is None:
                scope.__exit__(None, None, None)
                if self._debug and not streamed:
                    exchange._log()
            else:
                scope._finish(None, objection)
                exchange._log()
            return _Stream(body, exchange, self._should_flush) if streamed else body
        except BaseException as error:
            scope._abort(error)
            exchange._log()
            _close(body)
            raise


def _runs_code(body: Iterable[bytes], environ: WSGIEnvironment) -> bool:
    if type(body) in (list, tuple):
        return False
    # The server takes its fast path for files only if it gets its own wrapper back.
    wrapper = environ.get("wsgi.file_wrapper")
    return not (isinstance(wrapper, type) and isinstance(body, wrapper))


def _close(body: Iterable[bytes]) -> None:
    if hasattr(body, "close"):
        with Unscoped():
            body.close()


class _Stream:
    """A body with a scope that is current only while a chunk is being made.

    The scope is a job that outlives the request's scope, so it follows that one's verdict, policies
    and executor.
    """

    def __init__(
        self, body: Iterable[bytes], exchange: Exchange, should_flush: Callable[[int], bool] | None
    ) -> None:
        self._body: Iterable[bytes] | None = body
        self._chunks: Iterator[bytes] = self._iterate(body)
        self._exchange = exchange
        self._should_flush = should_flush
        outer = current()
        self._scope = enter_job(exchange.scope, None)
        #: Where the body left off: it may hold a scope or a policy open across a yield.
        self._frame: Frame = self._scope
        set_current(outer)

    @staticmethod
    def _iterate(body: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in body:  # noqa: UP028 - `yield from` would close the body a second time.
            yield chunk

    def __iter__(self) -> Iterator[bytes]:
        return self

    def __next__(self) -> bytes:
        if not self._scope.is_active:
            raise StopIteration
        self._resume()
        try:
            chunk = next(self._chunks)
            self._frame = current()
            if self._exchange.scope._is_open():
                set_current(self._scope._previous)
                try:
                    self._settle_request(None, self._exchange._object(self._should_flush))
                finally:
                    set_current(self._frame)
        except StopIteration:
            pass
        except BaseException as error:
            self._end(error, None)
            raise
        else:
            set_current(self._scope._previous)
            return chunk
        self._end(None, None)
        raise StopIteration

    def close(self) -> None:
        body, self._body = self._body, None
        if body is None:
            return
        if not self._scope.is_active:
            _close(body)
            return
        self._resume()  # The body's clean-up belongs to its scope.
        try:
            if hasattr(body, "close"):
                body.close()
        finally:
            self._end(None, "the body was not read to its end")

    def __del__(self) -> None:
        # Test clients drop a body without closing it.
        if self._scope.is_active:
            self._scope._state = EXITED
            self._scope._finish(None, "the body was not read to its end")
            self._settle_request(None, "the body was not read to its end")
            cleaning_up[getcurrent()] = self._scope
            try:
                if self._body is not None and hasattr(self._body, "close"):
                    self._body.close()
            finally:
                del cleaning_up[getcurrent()]

    def _resume(self) -> None:
        self._scope._previous = current()
        set_current(self._frame)

    def _settle_request(self, error: BaseException | None, objection: str | None) -> None:
        if self._exchange.scope._is_open():
            self._exchange.scope._finish(error, objection)

    def _end(self, error: BaseException | None, objection: str | None) -> None:
        try:
            self._scope.exit()
            if error is None and objection is None:
                objection = self._exchange._object(self._should_flush)
            self._settle_request(error, objection)
            self._scope._finish(error, objection)
        except BaseException as failure:
            self._exchange.scope._abort(failure)
            self._scope._abort(failure)
            raise
        finally:
            self._exchange._log(self._scope)
