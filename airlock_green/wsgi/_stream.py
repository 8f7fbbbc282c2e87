"""The body of a response that runs application code."""

from __future__ import annotations

import sys
import threading
import weakref
from collections.abc import Iterable, Iterator

from .._core import Block, Nesting, Scope, SuspendedScope, open_job, reserve
from ._exchange import KEY, RequestState

_STREAM = Nesting(captures="unless independent", sends_as_parent=True)
_UNREAD = "the body was not read to its end"


def close(body: object) -> None:
    if hasattr(body, "close"):
        with Block():  # Whatever it leaves open ends here, and not in the next request.
            body.close()


class Stream:
    """A body with a scope that is current only while a chunk is being made.

    The scope is a job that outlives the request's scope, so it follows that one's verdict, policies
    and executor.
    """

    def __init__(self, body: Iterable[bytes], visit: RequestState) -> None:
        self._body: object = body
        self._chunks = _iterate(body)
        self._visit = visit
        self._scope = open_job(reserve(visit.scope, keep=False), "a streamed response", _STREAM)
        self._turns = SuspendedScope(self._scope)
        # Test clients drop a body without closing it. Unlike `__del__`, this comes before the
        # collector closes the body's generator.
        self._finalizer = weakref.finalize(self, _abandon, body, self._scope, visit)

    def __iter__(self) -> Iterator[bytes]:
        return self

    def __next__(self) -> bytes:
        if not self._scope.is_active:
            raise StopIteration
        with self._turns:
            try:
                chunk = next(self._chunks) if self._visit.suspended is None else self._start()
            except StopIteration:
                pass
            except BaseException as error:
                self._end(self._visit.failure_in(error), None)
                raise
            else:
                self._visit.sent += len(chunk or b"")
                return chunk
            self._end(None, None)
        raise StopIteration

    def _start(self) -> bytes:
        """A generator app, or one under generator middleware, answers with its first chunk."""
        visit = self._visit
        outer, visit.environ[KEY] = visit.environ.get(KEY), visit
        try:
            chunk = next(self._chunks)
        finally:
            visit.environ[KEY] = outer
        if visit.is_judged or (chunk and visit.has_answered):  # Until then, the status may change.
            visit.settle()
        return chunk

    def close(self) -> None:
        body, self._body = self._body, None
        if not self._scope.is_active:
            close(body)
            return
        # A server may stop once it has the promised bytes. If it failed to send them, it is
        # handling that error now.
        is_whole = self._visit.is_whole() and not isinstance(sys.exception(), OSError)
        objection = None if is_whole else _UNREAD
        with self._turns:  # The body's clean-up belongs to its scope.
            try:
                if hasattr(body, "close"):
                    body.close()
            except BaseException as error:
                self._end(error, objection)
                raise
            self._end(None, objection)

    def _end(self, error: BaseException | None, objection: str | None) -> None:
        self._finalizer.detach()
        try:
            self._visit.settle(error, objection)
            if error is None:
                objection = objection or self._visit.body_failure or self._visit.objection()
            self._scope._end_(error, objection)
        except BaseException as failure:
            self._scope._abort_(failure)
            raise
        finally:
            self._visit.log()


def _iterate(body: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in body:  # noqa: UP028 - `yield from` would close the body a second time.
        yield chunk


def _abandon(body: object, scope: Scope, visit: RequestState) -> None:
    for each in (visit.scope, scope):
        each._give_up_(f"discarded: {_UNREAD}")
    if hasattr(body, "close") and threading.main_thread().is_alive():  # Not at exit.
        scope._clean_up_(body.close)
    visit.log()
