"""The body of a response that runs application code."""

from __future__ import annotations

import sys
import threading
import weakref
from collections.abc import Iterable, Iterator

from .._core import Block, DropCause, Nesting, Scope, SuspendedScope, WorkKind, open_job, reserve
from ._exchange import KEY, RequestState

_STREAM = Nesting(captures="unless independent", sends_as_parent=True)
_UNREAD = DropCause("discarded", "the body was not read to its end")


def close(body: object) -> None:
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
            close(body)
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
                if objection is None and self._request.body_failure is not None:
                    objection = DropCause("discarded", self._request.body_failure)
                objection = objection or self._request.objection()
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
        scope._clean_up_(body.close)
    request.log()
